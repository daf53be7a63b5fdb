"""Filters for a loop that overdrives, or whose outputs each have their own.

The margin is that of `bias_filter`, but it is no longer quadratic in one time constant. So the
loop's frequency response is formed from the very observer and plan that will run, and bisected.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from msgspec.structs import replace

from ....controller.arrays import Array
from ....controller.bias_observer import BiasObserver
from ....controller.planning.plan import Blocks, MovePlan
from ....controller.settings import Coast, InternalModel
from ....controller.transient import Transient
from ....plants.step_response import Spectrum
from .bias_filter import FilterDesign, reach_of

# The standard deviation that the sensors' noise may give an input, as a share of its range.
_JITTER = 0.01
_BISECTIONS, _DOUBLINGS = 4, 12


class OutputFilters:
    """`floors` are the shortest filters that each output is to have, in seconds."""

    def __init__(self, design: FilterDesign, model: InternalModel, floors: Array) -> None:
        self._design, self._model, self._floors = design, model, floors
        self._z = design.z

    @cached_property
    def shortest(self) -> Array:
        """All slow down together until the margin holds. Then each group speeds up alone."""
        floors = self._floors if self._model.coast else self._floors.max() + 0 * self._floors
        filters = floors * _least(lambda factor: self._holds(floors * factor))
        octaves = np.round(np.log2(floors / floors.min()))
        # A slow output that used up the whole margin would leave none for the quick ones.
        filters = filters * (1.5 if octaves.any() and np.any(filters > floors) else 1.0)
        for octave in np.unique(octaves) if octaves.any() else ():
            own = octaves == octave

            def with_own(factor: float, own: Array = own, others: Array = filters) -> Array:
                return np.where(own, floors * factor, others)

            known = float(np.max(filters / floors, where=own, initial=1.0))
            filters = with_own(_least(lambda factor: self._holds(with_own(factor)), known))
        return np.asarray(filters)

    def calming(self, noise: Array, spans: Array) -> float:
        """By what factor they must be longer, for sensors with this standard deviation."""
        if not (self._model.overdrive and noise.any()):
            return 1.0
        widths = np.diff(np.angle(self._z), prepend=0.0)

        def is_quiet(factor: float) -> bool:
            gains = np.abs([*self._controllers(self.shortest * factor)])
            variances = np.einsum("f,cfij,j->ci", widths / np.pi, gains**2, noise**2)
            return bool(np.all(variances <= (_JITTER * spans) ** 2))

        # Beyond its own lag a plant is not overdriven, and its noise is that of any other loop.
        return _least(is_quiet, max(float(np.max(self._model.overdrive.lags / self.shortest)), 1.0))

    def _holds(self, filters: Array) -> bool:
        design, z = self._design, self._z[:, None, None]
        misses, remainders, margins = self._errors
        decay = np.exp(-design.period / filters.max())
        remainders = remainders * (1 - decay) / (1 - decay / z)
        to_target = self._planner(filters)[0]
        algorithms = [to_target @ each for each in self._algorithms]
        for i, controller in enumerate(self._controllers(filters)):
            loops = controller @ misses
            if i < len(algorithms):
                loops = loops + algorithms[i] @ remainders
            loci = np.linalg.eigvals(-loops * z**-design.late).real
            for own, margin in zip(loci, margins, strict=True):
                if (reach := reach_of(own[0], margin)) and own.min() < -reach:
                    return False
        return True

    def _controllers(self, filters: Array) -> Iterator[Spectrum]:
        """From the residual to the command: through each algorithm, and on each set of limits."""
        design, (to_target, of_pending) = self._design, self._planner(filters)
        final, pending = self._observer(filters)
        targets: list[Spectrum | Array] = [
            each @ design.assumed.per_output for each in self._algorithms
        ]
        targets += [-design.holding(*limits) for limits in design.limit_sets]
        # A plan answers what is pending even if nothing moves its target.
        for target in targets or [0 * design.assumed.per_output]:
            yield to_target @ target * final[:, None] + of_pending * pending[:, None]

    @cached_property
    def _algorithms(self) -> list[Spectrum]:
        """From an error in the gradient to the algorithm's command."""
        modes = self._design.modes[1]
        return [
            np.asarray(-(modes * each[:, None]) @ modes.T) for each in self._design.algorithms()
        ]

    @cached_property
    def _errors(self) -> tuple[Spectrum, Spectrum, list[float]]:
        """At each corner: the model's error, the gradient's beside that, and the margin to keep."""
        design, z = self._design, self._z[:, None, None]
        assumed, found = design.assumed, []
        model = assumed.plant.sampled().spectrum(self._z)
        for place in design.places:
            for plant, margin in design.corners(place.plant):
                remainder = (place.per_input - assumed.per_input) / z
                remainder = remainder + (place.per_output - assumed.per_output) @ plant
                if design.guards(margin):
                    found.append((plant - model, remainder, margin))
        misses, remainders, margins = zip(*found, strict=True)
        return np.array(misses), np.array(remainders), list(margins)

    def _observer(self, filters: Array) -> Spectrum:
        """From the residual to the final bias and to what is pending, for each output."""
        period, overdrive = self._design.period, self._model.overdrive
        # Without lags nothing is ever pending, as with lags that are over at once.
        by_lag = period / overdrive.lags if overdrive else np.full(len(filters), 1e3)
        observer = BiasObserver.of(period / filters, by_lag, np.exp(-by_lag))
        maps = np.moveaxis(np.array(observer.updated(*np.eye(3)[..., None])), -1, 0)
        loop = np.eye(2) - maps[..., :2] / self._z[:, None, None, None]
        return np.asarray(np.moveaxis(np.linalg.solve(loop, maps[..., 2:])[..., 0], -1, 0))

    def _planner(self, filters: Array) -> tuple[Spectrum, Spectrum]:
        """From the target, and from the pending bias, to the command."""
        design, z = self._design, self._z[:, None, None]
        (p, n), scale = self._model.response.gain.shape, design.scale
        if not self._model.overdrive:
            return np.eye(n) + 0 * z, np.zeros((n, p)) + 0 * z
        model = replace(self._model, filter=1.0, coast=Coast(filters, filters))
        blocks, free = self._blocks
        of_outputs = scale[:, None] * MovePlan.of(blocks, model, scale, design.period).gain[:n]
        of_last = -of_outputs @ blocks.jump.reshape(-1, n) / scale
        of_pending = (of_outputs.reshape(n, -1, p) * blocks.remains).sum(axis=1)
        closed = np.linalg.inv(np.eye(n) - of_last / z - of_outputs @ free)
        return closed @ (np.eye(n) - of_last), closed @ of_pending

    @cached_property
    def _blocks(self) -> tuple[Blocks, Spectrum]:
        """With the transfer function from the past commands to the free response."""
        blocks = Blocks.of(self._model, self._design.scale, self._design.period)
        free = blocks.horizon.distances_of(_states(blocks.horizon.transient, self._z))[:, :-1]
        return blocks, free.reshape(len(self._z), -1, free.shape[-1]).astype(complex)


def _states(model: Transient, z: Spectrum) -> Spectrum:
    """From the inputs to the model's state, one sample later."""
    back, outputs = 1 / z[:, None, None], len(model.gain)
    moved = model.B[model.queued :]
    tail = np.linalg.solve(np.eye(len(model.A)) - model.A * back, moved)
    rows = [back * (model.C @ tail)]
    for first in range(model.queued - outputs, 0, -outputs):
        rows.append(back * (model.B[first : first + outputs] + rows[-1]))
    return np.asarray(np.concatenate([*rows[::-1], back * (model.A @ tail)], axis=1) * (1 - back))


def _least(suffices: Callable[[float], bool], enough: float | None = None) -> float:
    """About the least factor from 1 on that does. One that is `enough` is not tried."""
    if enough == 1 or suffices(1.0):
        return 1.0
    low, high = 1.0, enough or 2.0
    for _ in range(0 if enough else _DOUBLINGS):
        if suffices(high):
            break
        low, high = high, 2 * high
    for _ in range(_BISECTIONS):
        middle = (low * high) ** 0.5
        low, high = (low, middle) if suffices(middle) else (middle, high)
    return high
