"""What a layer of the optimizer is, and what passes from one to the next."""

from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np
from msgspec import Struct
from msgspec.structs import astuple

from ..algorithm import Algorithm, Measurement, State
from ..arrays import Array, Mask
from ..bias_observer import BiasObserver
from ..learning.local_cost import LocalModel
from ..planning.horizon import Indices
from ..qp import Minimum, Program
from ..sample import Sample
from ..settings import Settings
from ..traits import Traits


class SteadyPrediction(NamedTuple):
    """The `outputs` at which the plant would come to rest under these `inputs`.

    Attributes:
        sample, applied, measured: what that was predicted from, with its inputs and its outputs.
        modelled, free: the model's outputs now, and how far those are from its steady state.
        samples, observer: the samples since the last, and the filter's update over them.
        pending: how far the outputs' bias still is from the one in `outputs`.
    """

    inputs: Array
    outputs: Array
    sample: Sample
    applied: Array
    measured: Array
    modelled: Array
    free: Array
    samples: Array
    observer: BiasObserver
    pending: Array


class LoadEffect(NamedTuple):
    """What the measured loads add to the outputs `now`, and at rest; and their model's state."""

    now: Array
    steady: Array
    transient: Array


class Signals(Struct, frozen=True):
    """One sample on its way to becoming a command. Each layer passes on a changed copy.

    Attributes:
        sample: what was measured, with what the layers so far have made of it.
        before: the algorithm's state before this step.
        state: its state so far.
        previous: the command before this step.
        command: the command so far.
        restarting: the runs that start from rest at this sample, if any do.
        ready: the runs whose algorithm may step on this sample; None for all.
        dither: what an estimator wants added to the command.
        wanted: the algorithm's command with any dither, before the input limits.
        load: the effect of the measured loads, if there are any.
        prediction: the predictor's, if there is one and the sample had outputs.
        local: a learner's model about that prediction.
        program: the quadratic program that gave the step, if one did, and its minimum.
        measurement: what the algorithm is to be told, in its own scaled inputs.
        projected: the nearest x that meets the output limits, or breaks them least.
        jumped: the runs whose algorithm was reset, if any was.
        switching: this node's share of the guard, if the nodes coordinate.
    """

    sample: Sample
    before: State
    state: State
    previous: Array
    command: Array
    restarting: Mask | None = None
    ready: Mask | None = None
    dither: Array | None = None
    wanted: Array | None = None
    load: LoadEffect | None = None
    prediction: SteadyPrediction | None = None
    measurement: Measurement = Measurement(np.zeros(0))
    local: LocalModel | None = None
    program: tuple[Program, Minimum] | None = None
    projected: Array | None = None
    jumped: Mask | None = None
    switching: Array | None = None


class LayerState(Struct, frozen=True):
    """What a layer remembers. Each field is an array, which broadcasts against a batch.

    A node stores the fields under their class's name and their own, so both are a stored format.
    """

    def where(self, mask: Mask | None, other: Self) -> Self:
        """This state in the runs that the mask picks, and the other elsewhere. None picks all."""
        if mask is None:
            return self
        pairs = zip(astuple(self), astuple(other), strict=True)
        return type(self)(
            *[np.where(mask[..., None] if a.ndim > mask.ndim else mask, a, b) for a, b in pairs]
        )


S = TypeVar("S", bound=LayerState | None)


class Layer(Struct, Generic[S], frozen=True):
    """One link of the chain: fixed values, and pure functions over a state of its own."""

    @classmethod
    def of(cls, settings: Settings, algorithm: Algorithm) -> Self | None:
        """The layer, if the settings ask for it. Raises FieldError if they lack what it needs."""
        raise NotImplementedError

    @classmethod
    def declare(cls, settings: Settings, traits: Traits) -> Traits:
        """The traits of the chain so far, amended by this layer's if the settings ask for it."""
        return traits

    def start(self) -> S:
        """Its state before the first sample."""
        raise NotImplementedError

    def restart(self, state: S, signals: Signals) -> tuple[S, Signals]:
        """Called on the whole chain, before any update, if some runs are `restarting`.

        By default a layer keeps what it has learnt.
        """
        return state, signals

    def update(self, state: S, signals: Signals) -> tuple[S, Signals]:
        raise NotImplementedError

    def readout(self, state: S) -> dict[str, Array]:
        """What a user may want to see of one run's state."""
        return {}

    def free_response(self, state: S, signals: Signals, ahead: Indices) -> Array | float:
        """Its part in how far the outputs will be from the prediction, if the command is held.

        There is a row for each of the samples `ahead`, and a last one for the steady state.
        """
        return 0.0


class Stateless(Layer[None], frozen=True):
    """A layer that remembers nothing, and so has nothing to restart."""

    def start(self) -> None:
        return None


class Scaled(Struct, frozen=True):
    """An algorithm that works on x = u/scale, as the plant's side sees it."""

    algorithm: Algorithm
    scale: Array | None

    def probe(self, z: State) -> Array:
        """The input at which it needs the next gradient."""
        x = self.algorithm.probe(z)
        return x if self.scale is None else x * self.scale

    def to_x(self, u: Array) -> Array:
        return u if self.scale is None else u / self.scale

    def position(self, signals: Signals) -> Array:
        """The x at which the sample was taken."""
        inputs = signals.sample.inputs
        return signals.before.x if inputs is None else self.to_x(inputs)
