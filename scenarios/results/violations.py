"""Output limits that a run broke: at its end, or grossly on its way."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...controller.arrays import Array, Mask, clip
from ..design.loop import Loop
from ..design.noise import NoiseLevels

# Shares of an output's range, or else of its way to its limit.
_WITHIN, _GROSS = 0.01, 0.25


class Violation(NamedTuple):
    """By how much an output lay outside its limits, beside what it may, and when it did most."""

    output: int
    size: float
    allowed: float
    time: float
    by_a_load: bool = False


class Violations:
    """`travel` is each input's way to its optimum."""

    def __init__(
        self, loop: Loop, arrays: Mapping[str, Array], travel: Array, noise: NoiseLevels
    ) -> None:
        task = loop.task
        self._task, self._noise = task, noise
        self._t, self._u, y = arrays["t"], arrays["u"], arrays["y"]
        self._bounds = bounds = task.bounds(self._t)
        self._outside = np.abs(y - clip(y, bounds.y_min, bounds.y_max))
        self._rounding, self._sizes = 1e-9 * np.abs(y).max(axis=0), np.zeros(y.shape[1])
        if self._outside.any():
            ranges = np.where(task.y_max > task.y_min, task.y_max - task.y_min, np.inf)
            # An output that starts on its limit never travels, but the inputs could have moved it.
            H = task.plant.sensitivity(self._u[-1], task.load.at(self._t[-1]))
            if np.all(travel <= 1e-6 * task.spans()):
                # It starts at its optimum, so a tenth of the ranges stands in for the way there.
                travel = task.spans() / 10
            # A run must not earn itself a wider allowance by going further outside.
            within = clip(y, np.minimum(bounds.y_min, y[0]), np.maximum(bounds.y_max, y[0]))
            self._sizes = np.minimum(
                ranges, np.maximum(np.ptp(within, axis=0), np.abs(H) @ travel / 10)
            )

    def at_the_end(self, tail: Mask) -> Violation | None:
        """Noise and probing may excuse a peak, but not being outside for most of the time."""
        outside, band = self._outside[tail], _WITHIN * self._sizes + self._rounding
        late = self._outside[self._t >= min(0.75 * self._t[-1], self._t[tail][0])]
        lasting = np.minimum(np.median(outside, axis=0), np.median(late, axis=0))
        for sizes, allowed in ((outside.max(axis=0), band + self._noise.outputs), (lasting, band)):
            for i in np.flatnonzero(sizes > allowed):
                return Violation(int(i), sizes[i], allowed[i], self._t[-1])
        return None

    def on_the_way(self) -> Violation | None:
        """An output that began outside, or that a limit stepped past, has passed nothing."""
        limits = np.broadcast_arrays(self._bounds.y_min, self._bounds.y_max, self._outside)[:2]
        rows = np.arange(len(self._t))[:, None]
        stepped = np.logical_or(*(side != np.roll(side, 1, axis=0) for side in limits))
        stepped &= not any(each.linear for each in self._task.moving_bounds.values())
        last_inside = np.maximum.accumulate(np.where(self._outside == 0, rows, -1))
        outside = self._outside * (last_inside >= np.maximum.accumulate(rows * stepped))
        allowed = _GROSS * self._sizes + self._noise.outputs + self._rounding
        for i in np.flatnonzero(outside.max(axis=0) > allowed):
            peak = int(outside[:, i].argmax())
            by_a_load = self._by_a_load(int(i), last_inside[peak, i], peak)
            return Violation(int(i), outside[peak, i], allowed[i], self._t[peak], by_a_load)
        return None

    def _by_a_load(self, output: int, start: int, peak: int) -> bool:
        """Whether the inputs would have kept it inside, but for the last change of the load."""
        task, t = self._task, self._t[peak]
        corners = task.load.times[task.load.times <= t]
        if not task.load.varies or not len(corners):
            return False
        before = corners[-1] if task.load.linear else corners[max(len(corners) - 2, 0)]
        old, new = (task.plant.steady_output(self._u[start], task.load.at(s)) for s in (before, t))
        return bool(abs(new[output] - old[output]) > self._outside[peak, output] / 2)
