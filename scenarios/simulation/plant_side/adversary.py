"""The disturbances of a run, or of a batch of runs, sample by sample."""

from collections.abc import Callable, Sequence
from math import prod
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ....controller.arrays import Array, clip, compact, times, unit
from ....controller.perturbation import CHANNELS
from ....plants.differences import jacobian
from ...design.disturbance_sites import placed
from ...design.loop import Loop
from ...spec.disturbances import Feedback, OpenLoop, Orbit, Waveform
from .orbit import Circle, lead

# Rounding in `unit` may add an ulp or two to a length.
_JUST_INSIDE = 1 - 1e-15


class _Member(NamedTuple):
    row: int
    spec: Feedback
    loop: Loop


class _Watcher:
    """The same kind of feedback disturbance, in each run of a batch that has it."""

    def __init__(self, members: list[_Member], batch: tuple[int, ...], touched: list[int]) -> None:
        _, first, loop = members[0]
        size = len(loop.entry_names(first.on))
        self.on_resets, self.mask = first.on_resets, entry_mask(size, touched)
        self.rows = np.array([row for row, *_ in members]) if batch else ...
        self.bounds = np.zeros((*batch, 1))
        self.bounds[self.rows] = _rows(
            [[spec.sign * spec.bound * _JUST_INSIDE] for _, spec, _ in members], batch
        )
        self.circle: Circle | None = None
        if orbits := [(spec, own) for _, spec, own in members if isinstance(spec, Orbit)]:
            fields = [_orbit_fields(*orbit) for orbit in orbits]
            plane, grip, ahead, self.ends = (
                _rows(each, batch) for each in zip(*fields, strict=True)
            )
            self.circle, self.last_end = Circle(plane, grip, ahead, loop.scale), self.ends.max()

    def own(self, values: Array) -> Array:
        """The rows of its runs. A plain vector is the same for every run."""
        return values[self.rows] if values.ndim > 1 else values


def _orbit_fields(spec: Orbit, loop: Loop) -> tuple[ArrayLike, ...]:
    ahead = lead(loop, spec.curvature or loop.problem.lipschitz)
    return spec.axes(loop.task.read, loop.scale), [spec.grip], [ahead], [spec.end or np.inf]


def _rows(values: Sequence[ArrayLike], batch: tuple[int, ...]) -> Array:
    return np.array(values if batch else values[0], dtype=float)


class Adversary:
    """Open-loop disturbances are made a block of samples ahead, and the rest at each sample."""

    def __init__(self, loops: Sequence[Loop], batch: tuple[int, ...]) -> None:
        self._loop, self._batch = loops[0], batch
        self._waveforms: list[tuple[str, int, list[int] | slice, Waveform]] = []
        feedback: dict[str, dict[tuple[int, str, tuple[int, ...]], list[_Member]]] = {}
        self._block: dict[str, Array] = {}
        self._sizes: dict[str, int] = {}
        for row, loop in enumerate(loops):
            for place, (spec, touched, site) in enumerate(placed(loop)):
                size = self._sizes[spec.on] = len(loop.entry_names(spec.on))
                if isinstance(spec, OpenLoop):
                    where = slice(None) if len(touched) == size else touched
                    self._waveforms.append((spec.on, row, where, spec.waveform(site)))
                elif isinstance(spec, Feedback):
                    groups = feedback.setdefault(spec.on, {})
                    key = (place, spec.type, tuple(touched))
                    groups.setdefault(key, []).append(_Member(row, spec, loop))
        # In the scenario's order, since the order of a sum decides its last bit.
        self._watchers = {
            channel: [_Watcher(groups[key], batch, list(key[-1])) for key in sorted(groups)]
            for channel, groups in feedback.items()
        }
        self._adjoints = {channel: self._response(channel) for channel in self._watchers}
        self.channels = set(self._sizes)
        self.watches = bool(self._watchers)
        self.orbits = any(each.circle for own in self._watchers.values() for each in own)
        self.inside = [channel for channel in CHANNELS if channel in self.channels]

    def prepare(self, t: Array) -> None:
        """Make the open-loop values for these sample times: no more than at the first call."""
        self._times = t
        # The blocks are large, and fresh memory is slow, so they are used again.
        for channel in {channel for channel, *_ in self._waveforms} - self._block.keys():
            self._block[channel] = np.empty((prod(self._batch), len(t), self._sizes[channel]))
        for block in self._block.values():
            block.fill(0.0)
        for channel, row, touched, waveform in self._waveforms:
            self._block[channel][row][: len(t), touched] += waveform(t)

    def value(self, channel: str, i: int, move: Array, gradient: Array, slope: Array) -> Array:
        """At sample i of the block, given what the `Process` shows of the loop."""
        if channel in self._block:
            total = self._block[channel][slice(None) if self._batch else 0, i].copy()
        else:
            total = np.zeros((*self._batch, self._sizes[channel]))
        for watcher in self._watchers.get(channel, ()):
            mask, own = watcher.mask, watcher.own
            if not watcher.circle:
                aim = self.aim(channel, watcher.on_resets, move, gradient)
                total += watcher.bounds * unit(aim if mask is None else aim * mask)
            elif (t := self._times[i]) < watcher.last_end:
                # Letting go at once would jolt the ball off its circle.
                bounds = own(watcher.bounds) * clip(2 - 2 * t / watcher.ends, 0.0, 1.0)
                # An orbit is dear, so it is worked out for its own runs alone.
                total[watcher.rows] += bounds * watcher.circle.push(
                    self.adjoint(channel, mask), abs(bounds), own(move), own(slope)
                )
        return total

    def aim(self, channel: str, on_resets: bool, move: Array, gradient: Array) -> Array:
        """The direction that raises ⟨g, ẋ⟩ or the clock, and so brakes or resets the optimizer."""
        if channel not in CHANNELS:
            adjoint = self._adjoints[channel]
            return move if adjoint is None else times(adjoint, move)
        one = np.ones_like(move[..., :1])
        if channel == "clock":
            # An older clock means less damping, but a sooner reset.
            return one if on_resets else -one
        if on_resets:
            return np.concatenate([0 * move, unit(gradient), one], axis=-1)
        # A misread velocity enters the flow through the damping, so with the opposite sign.
        velocity = move if channel == "state" else -move
        return np.concatenate([move * (channel == "state"), velocity, 0 * one], axis=-1)

    def adjoint(self, channel: str, mask: Array | None) -> Callable[[Array], Array]:
        """From a direction of the inputs to the one in a channel that works against it."""
        return lambda way: self.aim(channel, False, way, way) * (1.0 if mask is None else mask)

    def _response(self, channel: str) -> Array | None:
        """The transpose of the map from this channel to the gradient."""
        if channel not in ("output", "plant"):
            return None
        return compact(np.ascontiguousarray(gradient_response(self._loop, channel).T))


def entry_mask(size: int, touched: list[int]) -> Array | None:
    return None if len(touched) == size else np.isin(np.arange(size), touched).astype(float)


def gradient_response(loop: Loop, channel: str) -> Array:
    """How the gradient at steady state moves with a disturbance on the `output` or the `plant`."""
    task, response = loop.task, loop.derivation.response
    plant, load = task.nominal_plant, task.load.at(0.0)
    if not response.any():
        # A cost that ignores the outputs feels them through its limits, or its measured value.
        response = plant.sensitivity(task.u0, load).T
    if channel == "output":
        return response
    return response @ jacobian(lambda w: plant.steady_output(task.u0, w), load, 1e-3)
