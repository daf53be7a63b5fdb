"""A run in its user's terms: what it costs, and how soon its outputs arrive."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...controller.arrays import TINY, Array
from .loop import Loop

PROBING_LOSS = 0.05
"""The loss within which a loop that probes has settled."""

# A task that varies is solved at so many times of a run's tail, and at up to so many in all.
_TAIL_TIMES, _MOST_TIMES = 32, 200


class LossScale(NamedTuple):
    """Turns a run's tail cost into its loss: the share of the possible gain that it misses.

    That gain is the difference from leaving the inputs at u0, and is negative for a profit. Where
    it is small, a tenth of the most in the run stands in. NaN if there is no optimum, or nothing
    to gain.
    """

    best: float
    gain: float

    @classmethod
    def of(cls, loop: Loop, t: Array) -> "LossScale":
        """Over these times of the tail."""
        task = loop.task
        best, idle = np.transpose([_costs(loop, each) for each in (t if task.varies else t[:1])])
        others = [_costs(loop, each) for each in task.extremes(loop.duration)]
        most = np.nan_to_num(np.abs(np.diff(others))).max()
        gain = max(np.abs(idle - best).mean(), most / 10)
        if not gain > 1e-11 * np.abs(best).max() or _starts_at_its_optimum(loop):
            gain = np.nan
        return cls(float(MeanCost.of(best).value), task.sign * float(gain))

    def loss(self, cost: float) -> float:
        return (cost - self.best) / self.gain


def tail_rows(loop: Loop, t: Array) -> NDArray[np.intp]:
    """Those of a run's rows that its loss is taken over. They lie in its last tenth."""
    rows = np.flatnonzero(t >= loop.tail_from * loop.period * (1 - 1e-12))
    if loop.task.varies and len(rows):
        rows = rows[np.unique(np.linspace(0, len(rows) - 1, _TAIL_TIMES).astype(int))]
    return rows


class MeanCost(NamedTuple):
    """Summed in order, so that a run has the same bits in any batch and in blocks of any size.

    The `total` is of the differences from the `first` cost, which a large constant would swamp.
    """

    first: Array
    total: Array
    samples: int

    @classmethod
    def of(cls, costs: Array, before: "MeanCost | None" = None) -> "MeanCost":
        """With time as the first axis."""
        first, total, samples = before or (costs[0], 0 * costs[0], 0)
        total = np.concatenate([total[None], costs - first]).cumsum(axis=0)[-1]
        return cls(first, total, samples + len(costs))

    @property
    def value(self) -> Array:
        return self.first + self.total / self.samples


def tail_loss(loop: Loop, t: Array, u: Array, y: Array) -> float:
    if not len(rows := tail_rows(loop, t)):
        return np.nan
    costs = loop.task.cost(loop.task.at(t[rows]).objective, u[rows], y[rows])
    return LossScale.of(loop, t[rows]).loss(float(MeanCost.of(costs).value))


def output_settling_time(loop: Loop, t: Array, y: Array, optima: Array) -> float:
    """The last time at which ‖(y − y*)/s‖ exceeded 1% of the way from the start. NaN at the end.

    s is how far each output would go if the inputs' moves all added up, so units do not matter.
    If the outputs end about where they began, a tenth of their excursion stands in for the way.
    """
    task = loop.task
    if np.isnan(optima).any() and not task.varies:
        goal = loop.optimum.any_at(0.0)
        optima = optima if goal is None else np.tile(goal, (len(t), 1))
    points, which = np.unique(np.hstack([optima, task.load.at(t)]), axis=0, return_inverse=True)
    if np.isnan(points).any() or (len(points) > _MOST_TIMES and not task.plant.batched):
        return np.nan
    inputs, loads = np.split(points, [task.size], axis=1)
    if task.plant.batched:
        targets = task.plant.steady_output(inputs, loads)[which]
    else:
        targets = np.array(list(map(task.plant.steady_output, inputs, loads)))[which]
    errors, H = y - targets, task.plant.sensitivity(task.u0, task.load.at(0.0))
    reach = np.abs(H) @ np.abs(optima - task.u0).max(axis=0)
    scales = np.maximum(reach, np.abs(errors).max(axis=0)) + 1e-9 * np.abs(y).max(axis=0) + TINY
    distances, ways = (np.linalg.norm(gap / scales, axis=1) for gap in (errors, y[0] - targets))
    outside = distances > 0.01 * max(ways.max(), distances.max() / 10, 1e-2)
    return np.nan if outside[-1] else float(t[outside].max(initial=0.0))


def _costs(loop: Loop, t: float) -> tuple[float, float]:
    """At rest: at the optimum, and at u0."""
    task, goal = loop.task, loop.optimum.any_at(t)
    if goal is None:
        return np.nan, np.nan
    load, objective = task.at(t)
    best, idle = (
        task.cost(objective, u, task.plant.steady_output(u, load)) for u in (goal, task.u0)
    )
    return float(best), float(idle)


def _starts_at_its_optimum(loop: Loop) -> bool:
    """To within how closely that is known, if it is found by differences."""
    task, goal = loop.task, loop.optimum.first.u
    if task.varies or task.linear or goal is None:
        return False
    return bool(np.all(np.abs(goal - task.u0) <= 1e-7 * task.spans() + task.plant.blur))
