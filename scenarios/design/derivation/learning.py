"""From `learn = true` to the settings of a learner. All are scales of the model and the cost."""

import numpy as np

from ....controller.arrays import TINY, Array, dense
from ....controller.settings import MAX_LEARNT, Learning
from ....plants.step_response import Sampled
from ...spec.errors import at
from ..analysis.constants import Analysis
from ..task.steady_state import OperatingPoint, SteadyState


def learning_of(analysis: Analysis, sampled: Sampled, period: float, late: float) -> Learning:
    """`late` is the typical age of a command, in seconds."""
    task = analysis.task
    ranges = task.u_max - task.u_min
    for i in np.flatnonzero(np.isinf(ranges)):
        raise ValueError(
            "learn: its steps are shares of the inputs' ranges, so give "
            f"{task.plant.inputs[i].name} both limits.u_min and limits.u_max"
        )
    if len(task.y_min) * task.size**2 > MAX_LEARNT:
        raise ValueError(f"learn: takes outputs × inputs² up to {MAX_LEARNT:,}")
    # A pinned input must take no share of any output's swing.
    ranges = np.where(ranges > 0, ranges, 1e-6 * task.spans())
    reach = np.abs(sampled.gain) @ ranges
    peaks, areas = (each * ranges for each in sampled.sizes())
    # A weak coupling is poorly known, and may have any lag at all.
    strong = peaks >= peaks.max(axis=1, keepdims=True) / 4
    lag = period * (0.5 + np.max(areas / (peaks + TINY), where=strong, initial=2.5))
    sizes = np.concatenate([ranges, reach])
    hessians = [_cost_hessian(analysis.steady, point) for point in (analysis.start, *analysis.way)]
    steepest = max(hessians, key=lambda each: np.abs(each) @ sizes @ sizes)
    return Learning(ranges, float(lag + late), steepest)


def _cost_hessian(steady: SteadyState, point: OperatingPoint) -> Array:
    """Of Φ, with respect to (u, y)."""
    from scipy.linalg import block_diag

    task, objective, (u, y) = steady.task, steady.moment.objective, point[:2]
    if objective.quadratic:
        pairs = zip(objective.weights, (len(u), len(y)), strict=True)
        blocks = [np.zeros((n, n)) if weight is None else dense(weight) for weight, n in pairs]
        return np.asarray(task.sign * block_diag(*blocks))
    (u_behind, u_ahead, u_gaps), (y_behind, y_ahead, y_gaps) = (
        box.stencil(v, 1e-3) for box, v in ((task.input_box, u), (task.output_box, y))
    )
    us, ys = np.tile(u, (len(y), 1)), np.tile(y, (len(u), 1))
    with at("objective"):
        behind, ahead = (
            np.hstack(objective.partials(np.vstack([own_u, us]), np.vstack([ys, own_y])))
            for own_u, own_y in ((u_behind, y_behind), (u_ahead, y_ahead))
        )
    rows = (ahead - behind) / np.append(u_gaps, y_gaps)[:, None]
    return np.asarray(task.sign * (rows + rows.T) / 2)
