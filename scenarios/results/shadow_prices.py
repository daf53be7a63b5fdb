"""The limits that hold the optimum back, and what relaxing each of them would earn."""

from math import inf
from typing import Any

import numpy as np
from msgspec.structs import replace

from ...controller.sample import Sample
from ...controller.shadow_prices import shadow_prices
from ..design.loop import Loop
from ..design.task.steady_state import SteadyState

# As a share of how far the inputs' ranges move an output: how near a limit counts as on it.
_NEAR = 1e-6


def priced_limits(loop: Loop, t: float) -> list[dict[str, Any]]:
    """Those that are active at the simulated plant's optimum at this time."""
    task = loop.task
    if not (task.limits_inputs or task.limits_outputs) or (u := loop.optimum.at(t).u) is None:
        return []
    point, bounds = SteadyState.at(task, t).point(u), task.bounds(t)
    settings = replace(loop.settings, **task.bounds_in_settings(t))
    at_rest = Sample(inf, point.gradient, u, point.y, sensitivity=point.sensitivity)
    found = shadow_prices(settings, u, at_rest, _NEAR * np.abs(point.sensitivity) @ task.spans())
    return [
        {
            "name": variables[i].name,
            "unit": variables[i].unit,
            "side": "max" if prices[i] > 0 else "min",
            "limit": high[i] if prices[i] > 0 else low[i],
            "price": abs(prices[i]),
        }
        for variables, prices, low, high in (
            (task.plant.inputs, found.inputs, bounds.u_min, bounds.u_max),
            (task.plant.outputs, found.outputs, bounds.y_min, bounds.y_max),
        )
        for i in np.flatnonzero(prices)
    ]
