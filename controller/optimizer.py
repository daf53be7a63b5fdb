"""An algorithm in a sampled loop: a measurement goes in, a command comes out."""

from collections.abc import Mapping
from math import ceil
from typing import Any, NamedTuple

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from .algorithm import Algorithm, State
from .algorithms import ALGORITHMS
from .arrays import Array, Mask, anywhere, placed
from .layers import CHAIN, ESTIMATION
from .layers.layer import Layer, LayerState, Scaled, Signals, Stateless
from .layers.membership import JointState, Membership
from .limits import InputLimits
from .names import unknown
from .sample import GAP, Sample
from .settings import Settings
from .shadow_prices import shadow_prices

_FORECAST_POINTS, _LONGEST_STRIDE = 32, 10**6


class Memory(NamedTuple):
    """All that an optimizer carries from one sample to the next. Each layer has a place."""

    state: State
    command: Array
    layers: tuple[LayerState | None, ...]

    def where(self, mask: Mask, other: "Memory") -> "Memory":
        """This memory in the runs that the mask picks, and the other elsewhere."""
        pairs = zip(self.layers, other.layers, strict=True)
        return Memory(
            self.state.where(mask, other.state),
            np.where(mask, self.command, other.command),
            tuple(own and others and own.where(mask, others) for own, others in pairs),
        )


class Step(NamedTuple):
    """The outcome of a sample. `switching` is this node's share, if the nodes coordinate."""

    memory: Memory
    jumped: Mask | None
    switching: Array | None


class Outlook(Struct, frozen=True, omit_defaults=True):
    """Why a loop is where it is, and where it is going.

    Attributes:
        input_prices, output_prices, settled: its `ShadowPrices`.
        path: with a model, the outputs if the command is held. There is a row for each of the
            times `ahead`, in seconds, and a last one for the steady state.
    """

    input_prices: Array
    output_prices: Array
    settled: bool
    ahead: Array | None = None
    path: Array | None = None


class Optimizer:
    """The chain of layers that the settings ask for, around an algorithm.

    It is a pure function from (memory, sample) to a `Step`, for one run or a batch. On one node of
    a team, the chain is that for all inputs, and a `Membership` encloses it.
    """

    def __init__(self, settings: Settings, algorithm: Algorithm) -> None:
        self.settings = settings
        self.algorithm = algorithm
        self._member = Membership.of(settings, algorithm)
        self._layers = self._chain(self._member.whole if self._member else settings)
        self._bounded = self._member and (np.array(self._member.limits[:2]), self._layers)

    @classmethod
    def checked(
        cls, settings: Settings, catalogue: Mapping[str, type[Algorithm]] = ALGORITHMS
    ) -> "Optimizer":
        """An optimizer from settings that may be wrong. Raises ValueError, naming the field."""
        settings.check()
        if settings.algorithm not in catalogue:
            raise ValueError(unknown("algorithm", settings.algorithm, catalogue))
        return cls(settings, catalogue[settings.algorithm].from_parameters(settings.parameters))

    def start(self) -> Memory:
        u0 = self.settings.u0
        x = Scaled(self.algorithm, self.settings.scale).to_x(u0)
        return Memory(State.at_rest(x), u0, tuple(layer.start() for layer in self._layers))

    def with_limits(self, **limits: Array | None) -> "Optimizer":
        """With other values for some of the settings' limits. It must `adopt` this one's memory."""
        return Optimizer(replace(self.settings, **limits), self.algorithm)

    def adopt(self, memory: Memory) -> Memory:
        """The memory of an optimizer with other limits, whose chain differs in stateless layers."""
        states = filter(None, memory.layers)
        layers = (None if isinstance(each, Stateless) else next(states) for each in self._layers)
        return memory._replace(layers=tuple(layers))

    def readout(self, memory: Memory) -> dict[str, Array]:
        """What its layers show of one run's memory."""
        pairs = zip(self._layers, memory.layers, strict=True)
        return {key: value for layer, own in pairs for key, value in layer.readout(own).items()}

    def step(self, memory: Memory, sample: Sample) -> Step:
        signals = Signals(sample, memory.state, memory.state, memory.command, memory.command)
        states, layers = list(memory.layers), self._layers
        if self._member:
            assert isinstance(states[-1], JointState)
            signals, bounds = self._member.joined(states[-1], signals)
            layers = self._within(bounds)
        late = sample.restart or sample.elapsed > GAP * self.settings.period
        if anywhere(late):
            signals = _restarted(layers, states, replace(signals, restarting=np.asarray(late)))
        for i, layer in enumerate(layers):
            states[i], signals = layer.update(states[i], signals)
        memory = Memory(signals.state, signals.command, tuple(states))
        return Step(memory, signals.jumped, signals.switching)

    def outlook(
        self,
        memory: Memory,
        sample: Sample,
        command: Array,
        limits: Mapping[str, Array],
        margin: Array,
        seconds: float,
    ) -> Outlook:
        """Explain one run's step from this memory and sample to this command. It changes nothing.

        Args:
            limits: those that were in force in place of the settings' own.
            margin: for each output, how near a limit counts as on it.
            seconds: how far ahead to look.
        """
        signals = Signals(sample, memory.state, memory.state, memory.command, memory.command)
        states, settings = list(memory.layers), replace(self.settings, **limits).joint()
        own: list[int] | slice = slice(None)
        if self._member:
            assert isinstance(states[-1], JointState)
            signals, bounds = self._member.joined(states[-1], signals)
            own = self._member.own
            bounds[:, own] = np.array(InputLimits.or_infinite(settings)[:2])[:, own]
            settings = replace(settings, u_min=bounds[0], u_max=bounds[1])
            command = placed(command, own, signals.command)
        if sample.restart or sample.elapsed > GAP * settings.period:
            signals = _restarted(self._layers, states, replace(signals, restarting=np.array(True)))
        layers = [layer for layer in self._layers if isinstance(layer, ESTIMATION)]
        for i, layer in enumerate(layers):
            states[i], signals = layer.update(states[i], signals)
        at = Scaled(self.algorithm, settings.scale).probe(signals.state)
        of_inputs, of_outputs, settled = shadow_prices(settings, at, signals.sample, margin)
        if (prediction := signals.prediction) is None:
            return Outlook(of_inputs[own], of_outputs, settled)
        stride = ceil(np.clip(seconds / settings.period / _FORECAST_POINTS, 1, _LONGEST_STRIDE))
        ahead, signals = stride * np.arange(_FORECAST_POINTS + 1), replace(signals, command=command)
        path = prediction.outputs
        for layer, state in zip(layers, states, strict=False):
            path = np.add(path, layer.free_response(state, signals, ahead))
        return Outlook(of_inputs[own], of_outputs, settled, ahead * settings.period, path)

    def _chain(self, settings: Settings) -> list[Layer[Any]]:
        layers = [*(kind.of(settings, self.algorithm) for kind in CHAIN), self._member]
        return [layer for layer in layers if layer]

    def _within(self, bounds: Array) -> list[Layer[Any]]:
        """A team's chain under these bounds. They seldom change, so the last one is kept."""
        assert self._member and self._bounded
        last, layers = self._bounded
        if bounds.ndim > 2 and (bounds == bounds[:, :1]).all():
            bounds = bounds[:, 0]
        if not np.array_equal(bounds, last):
            layers = self._chain(replace(self._member.whole, u_min=bounds[0], u_max=bounds[1]))
            self._bounded = bounds, layers
        return layers


def _restarted(
    layers: list[Layer[Any]], states: list[LayerState | None], signals: Signals
) -> Signals:
    """Restart each layer, and put its new state in the place of its old one."""
    for i, layer in enumerate(layers):
        states[i], signals = layer.restart(states[i], signals)
    return signals
