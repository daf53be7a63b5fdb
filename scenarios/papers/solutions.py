"""Continuous solutions on the papers' quadratic costs."""

from collections.abc import Mapping
from math import inf
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...controller.algorithm import Measurement, State
from ...controller.arrays import Array, dot
from ...controller.hybrid import HybridArc
from ..scenario import Scenario, plan_of
from ..simulation.continuous import solve_loop


class QuadraticArc(NamedTuple):
    """An algorithm's arc on the cost ½xᵀ·diag(curvatures)·x, and its state at even times."""

    algorithm: Any
    curvatures: Array
    arc: HybridArc
    t: Array
    z: State

    @property
    def cost(self) -> Array:
        cost: Array = self.z.x**2 @ self.curvatures / 2
        return cost

    @property
    def distance(self) -> Array:
        distance: Array = np.linalg.norm(self.z.x, axis=1)
        return distance

    @property
    def measurement(self) -> Measurement:
        return Measurement(self.curvatures * self.z.x, lambda v: dot(self.curvatures * v, v))

    def settling_time(self) -> float:
        return last_time_above(self.t, self.distance, 0.01 * self.distance[0])


def solution(
    curvatures: ArrayLike,
    x0: ArrayLike,
    duration: float,
    optimizer: Mapping[str, Any],
    rtol: float = 1e-9,
    **keys: Any,
) -> QuadraticArc:
    diagonal = np.array(curvatures, dtype=float, ndmin=1)
    scenario = Scenario(
        duration=duration,
        period=duration / 1000,
        u0=np.full(len(diagonal), x0),
        objective={"type": "quadratic", "Q": diagonal},
        optimizers={"only": {"gain": 1.0, **optimizer}},
        **keys,
    )
    loop = plan_of(scenario).loop()
    closed, arc = solve_loop(loop, rtol)
    t = np.linspace(0, arc.t[-1], 40_001)
    return QuadraticArc(loop.algorithm, diagonal, arc, t, closed.algorithm_state(arc(t)))


def last_time_above(t: Array, values: Array, level: float) -> float:
    i = np.flatnonzero(values > level)[-1]
    return float(np.interp(level, values[[i + 1, i]], t[[i + 1, i]])) if i + 1 < len(t) else inf
