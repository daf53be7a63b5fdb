"""The limits that hold the optimum back, and what relaxing each of them would earn."""

from typing import Any

import numpy as np

from ..design.loop import Loop
from ..design.task.steady_state import SteadyState

# Within this share of the inputs' ranges a limit is reached, and below this share of the
# greatest price, another is rounding.
_NEGLIGIBLE = 1e-6


def shadow_prices(loop: Loop, t: float) -> list[dict[str, Any]]:
    """The Lagrange multipliers of the limits that are active at the optimum at this time.

    There are none if those limits are linearly dependent, since no price is then unique.
    """
    task = loop.task
    if not (task.limits_inputs or task.limits_outputs) or (u := loop.optimum.at(t).u) is None:
        return []
    steady, spans = SteadyState.at(task, t), task.spans()
    point, bounds = steady.point(u), steady.bounds
    variables = [*task.plant.inputs, *task.plant.outputs]
    values = np.concatenate([u, point.y])
    low = np.concatenate([bounds.u_min, bounds.y_min])
    high = np.concatenate([bounds.u_max, bounds.y_max])
    normals = np.vstack([np.eye(task.size), point.sensitivity]) * spans
    reach = np.abs(normals).sum(axis=1)
    active = np.flatnonzero(np.minimum(values - low, high - values) < _NEGLIGIBLE * reach)
    rows, gradient = normals[active] / reach[active, None], point.gradient * spans
    if task.tiers:
        # A tier that is passed adds its slope. One at its threshold holds as a limit does.
        slopes, excess = task.tiers.rows @ normals[task.size :], task.tiers.excess(point.y)
        sizes = np.abs(slopes).sum(axis=1)
        corner = np.abs(excess) < _NEGLIGIBLE * sizes
        gradient = gradient + (task.tiers.prices * ((excess > 0) & ~corner)) @ slopes
        rows = np.vstack([rows, slopes[corner] / sizes[corner, None]])
    multipliers, _, rank, _ = np.linalg.lstsq(rows.T, -gradient, rcond=_NEGLIGIBLE)
    if rank < len(rows):
        return []
    return [
        {
            "name": variables[i].name,
            "unit": variables[i].unit,
            "side": "max" if multiplier > 0 else "min",
            "limit": high[i] if multiplier > 0 else low[i],
            "price": abs(multiplier) / reach[i],
        }
        for i, multiplier in zip(active, multipliers, strict=False)
        if abs(multiplier) > _NEGLIGIBLE * np.abs(multipliers).max()
    ]
