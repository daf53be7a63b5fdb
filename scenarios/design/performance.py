"""A run in its user's terms: what it costs, and how soon its outputs arrive."""

import numpy as np

from ...controller.arrays import TINY, Array
from .loop import Loop

PROBING_LOSS = 0.05
"""The loss within which a loop that probes has settled."""

# A task that varies is solved at so many times of a run's tail, and at up to so many in all.
TAIL_TIMES, _MOST_TIMES = 32, 200


def losses(loop: Loop, t: Array, u: Array, y: Array) -> Array:
    """The true cost above the optimum's, as a share of what could be gained at these times.

    That gain is the difference from leaving the inputs at u0. Where it is small, a tenth of the
    most in the run stands in. NaN if there is no optimum, or nothing to gain. Time is the first
    axis, and any runs the second.
    """
    task, times = loop.task, t if loop.task.varies else t[:1]
    best, idle = np.transpose([_costs(loop, each) for each in times])
    others = [_costs(loop, each) for each in task.extremes(loop.duration)]
    most = np.nan_to_num(np.abs(np.diff(others))).max()
    gain = max(np.abs(idle - best).mean(), most / 10)
    if not gain > 1e-11 * np.abs(best).max() or _starts_at_its_optimum(loop):
        gain = np.nan
    shape = (len(t), *[1] * (u.ndim - 2))
    costs = task.cost(task.at(t.reshape(shape)).objective, u, y)
    return np.asarray(task.sign * (costs - best.reshape(-1, *shape[1:])) / gain)


def tail_loss(loop: Loop, t: Array, u: Array, y: Array) -> Array:
    """Their mean over the rows that lie in the last tenth of the scenario."""
    rows = np.flatnonzero(t >= loop.tail_from * loop.period * (1 - 1e-12))
    if not len(rows):
        return np.full(u.shape[1:-1], np.nan)
    if loop.task.varies:
        rows = rows[np.unique(np.linspace(0, len(rows) - 1, TAIL_TIMES).astype(int))]
    # Summed in order, so that a run has the same bits in any batch.
    return np.asarray(losses(loop, t[rows], u[rows], y[rows]).cumsum(axis=0)[-1] / len(rows))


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
