"""Whether a nonlinear plant's H changes so much that the loop must follow it, and how closely."""

import numpy as np

from ....controller.arrays import Array
from ..task.steady_state import OperatingPoint, SteadyState
from .constants import Analysis


def must_follow(analysis: Analysis, duration: float) -> bool:
    """If H is half its size off at an optimum, or the H at u0 would miss one by over 1%."""
    task = analysis.task
    optima = [(t, analysis.optimum.at(t).u) for t in task.extremes(duration)]
    return any(
        _misleads(analysis.start, SteadyState.at(task, t), goal)
        for t, goal in optima
        if goal is not None
    )


def _misleads(start: OperatingPoint, steady: SteadyState, goal: Array) -> bool:
    task, end = steady.task, steady.point(goal)
    spans, change = task.spans(), end.sensitivity - start.sensitivity
    pull = task.sign * steady.moment.objective.partials(goal, end.y)[1] + steady.prices(end)
    matters = (pull != 0) | steady.response(end).any(axis=0)
    before, changed = (
        np.linalg.norm(H[matters] * spans, axis=1) for H in (start.sensitivity, change)
    )
    if np.any(changed > before / 2):
        return True
    free = steady.bounds.inside(goal)
    hessian = (spans[:, None] * steady.hessian(end) * spans)[np.ix_(free, free)]
    miss = np.linalg.lstsq(hessian, (spans * (pull @ change))[free])[0]
    travel = np.abs(goal - start.u)
    # A little under what a verdict allows, and never so little that rounding would decide.
    allowed = np.maximum((0.008 * travel + task.plant.blur) / spans, 1e-5)
    return bool(np.any(np.abs(miss) > allowed[free]))


def bend_dominates(analysis: Analysis) -> bool:
    """Whether H's change curves the cost at its optimum about as much as all else, or more.

    A loop on an H from a few samples ago then hunts about that optimum.
    """
    if analysis.task.plant.linear or analysis.task.plant.batched or not analysis.way:
        return False
    end, spans = analysis.way[-1], analysis.task.spans()
    per_input, per_output = analysis.steady.slopes(end, fixed=end.sensitivity)
    others = per_input + per_output @ end.sensitivity
    excess = analysis.last_hessian - 1.8 * (others + others.T) / 2
    weights = np.outer(spans, spans)
    return bool(np.linalg.eigvalsh(excess * weights).max() > 1e-6 * np.abs(others * weights).max())
