"""A run's metrics, worked out block by block so that memory does not grow with its length."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....controller.arrays import Array
from ...design.loop import Loop
from ...design.performance import MeanCost

BINS = 100
"""A run's envelope is its largest error in each of this many equal parts."""

_DIVERGED_AT = 1e6
_SETTLED_WITHIN = 0.01
# A cost makes several copies of its rows, which for a whole block would double a batch's memory.
_COSTED_AT_ONCE = 64


class Score:
    """Scores a batch of runs that share their task. One run is a batch of one.

    Args:
        keep: the steps at which to keep the trajectories. The last step reached is always kept.
        band: the error within which a run counts as settled; by default 1% of where it began.
        costed: the steps over which to take each run's mean cost.
    """

    def __init__(
        self,
        loops: Sequence[Loop],
        keep: NDArray[np.intp] | None = None,
        band: float | None = None,
        costed: NDArray[np.intp] | None = None,
    ) -> None:
        self._loop = loop = loops[0]
        runs, u0 = len(loops), np.array([each.settings.u0 for each in loops])
        goals = np.nan_to_num(loop.optimum.landmarks(loop.duration))
        distance = np.linalg.norm(u0[:, None] - goals, axis=-1).max(axis=1)
        self.band = _SETTLED_WITHIN * distance if band is None else np.full(runs, band)
        size = np.maximum(np.linalg.norm(u0, axis=1), np.linalg.norm(goals, axis=1).max())
        self.limit = _DIVERGED_AT * np.maximum(size, np.linalg.norm(loop.task.spans()))
        self._keep, self._costed, self._next = keep, costed, 0
        self._cost: MeanCost | None = None

        self.diverged = np.zeros(runs, dtype=bool)
        self.last = np.zeros(runs, dtype=int)
        self.u, self.y = u0, np.full((runs, len(loop.task.plant.outputs)), np.nan)
        self.error, self.tail = np.full(runs, np.nan), np.full(runs, np.nan)
        self.envelope = np.full((BINS, runs), np.nan)
        self._last_unsettled = np.zeros(runs, dtype=int)
        self.recent = np.full(runs, np.inf)
        self.excess, self.excess_step = np.full(runs, -np.inf), np.zeros(runs, dtype=int)
        self.kept: list[tuple[NDArray[np.intp], Array, Array]] = []

    def add(self, u: Array, y: Array) -> None:
        """Take the commands and the true outputs of the next samples, with time as first axis."""
        u, y = u.reshape(len(u), len(self.last), -1), y.reshape(len(y), len(self.last), -1)
        steps = np.arange(self._next, self._next + len(u))
        self._next += len(u)
        size = np.vecdot(u, u)
        finite = np.isfinite(size + np.vecdot(y, y))
        wild = np.logical_or.accumulate(~finite | (size > self.limit**2), axis=0)
        # The first sample beyond the limit still counts, to show how the run ended.
        counted = finite & ~np.vstack([self.diverged, self.diverged | wild[:-1]])
        self.diverged |= wild[-1]

        gap = u - self._loop.optimum.path(steps * self._loop.period)[:, None]
        error = np.where(counted, np.sqrt(np.vecdot(gap, gap)), np.nan)
        self._note_errors(steps, error)
        if self._loop.task.limits_outputs:
            bounds = self._loop.task.bounds(steps[:, None] * self._loop.period)
            excess = np.where(counted, bounds.excess(y), -np.inf)
            worse = (most := excess.max(axis=0)) > self.excess
            self.excess[worse] = most[worse]
            self.excess_step[worse] = steps[excess.argmax(axis=0)][worse]
        runs = np.flatnonzero(counted[0])
        rows = counted.sum(axis=0)[runs] - 1
        self.last[runs], self.error[runs] = steps[rows], error[rows, runs]
        self.u[runs], self.y[runs] = u[rows, runs], y[rows, runs]
        if self._keep is not None:
            rows = _rows_of(self._keep, steps)
            self.kept.append((steps[rows], u[rows], y[rows]))
        if self._costed is not None:
            costed = _rows_of(self._costed, steps)
            for first in range(0, len(costed), _COSTED_AT_ONCE):
                rows = costed[first : first + _COSTED_AT_ONCE]
                self._note_costs(steps[rows], u[rows], y[rows])

    def mean_costs(self) -> Array:
        """NaN for a run that did not get to its end."""
        means = self._cost.value if self._cost else np.nan
        return np.where(self.diverged | (self.last < self._loop.steps), np.nan, means)

    def metrics(self, run: int = 0) -> dict[str, Any]:
        """The summary's fields that depend on the trajectory alone. NaN stands for unknown."""
        loop, last, u, y = self._loop, int(self.last[run]), self.u[run], self.y[run]
        t = last * loop.period
        settled = (
            last == loop.steps and self.error[run] <= self.band[run] and not self.diverged[run]
        )
        fields = {
            "steps": last,
            "u_final": u,
            "y_final": y,
            "cost_final": float(loop.task.cost(loop.task.at(t).objective, u, y))
            if np.isfinite(y).all()
            else np.nan,
            "optimum": loop.optimum.at(t).u,
            "final_error": float(self.error[run]),
            "tail_error": float((self.error if self.diverged[run] else self.tail)[run]),
            "settling_time": self.time_unsettled(run) if settled else np.nan,
        }
        if loop.task.limits_outputs:
            fields["worst_violation"] = max(0.0, float(self.excess[run]))
            fields["final_violation"] = float(loop.task.bounds(t).violation(y))
        return fields

    def time_unsettled(self, run: int) -> float:
        """The last time at which the error lay outside the band."""
        return int(self._last_unsettled[run]) * self._loop.period

    def _note_costs(self, steps: NDArray[np.intp], u: Array, y: Array) -> None:
        task, costs = self._loop.task, np.full(u.shape[:2], np.nan)
        # A user's cost may raise on what is left of a run that has diverged.
        if (sound := ~self.diverged).any():
            objective = task.at(steps[:, None] * self._loop.period).objective
            costs[:, sound] = task.cost(objective, u[:, sound], y[:, sound])
        self._cost = MeanCost.of(costs, self._cost)

    def _note_errors(self, steps: NDArray[np.intp], error: Array) -> None:
        self.recent = error.max(axis=0)
        if steps[-1] >= (first := self._loop.tail_from):
            self.tail = np.fmax(self.tail, np.fmax.reduce(error[steps >= first]))
        unsettled = np.where(error > self.band, steps[:, None], 0)
        self._last_unsettled = np.maximum(self._last_unsettled, unsettled.max(axis=0))
        bins, firsts = np.unique(steps * BINS // (self._loop.steps + 1), return_index=True)
        self.envelope[bins] = np.fmax(self.envelope[bins], np.fmax.reduceat(error, firsts))


def _rows_of(wanted: NDArray[np.intp], steps: NDArray[np.intp]) -> NDArray[np.intp]:
    """Where the wanted steps lie in a block of consecutive ones."""
    first, last = np.searchsorted(wanted, [steps[0], steps[-1] + 1])
    return np.asarray(wanted[first:last] - steps[0])
