"""The metric of a preconditioned step, and whether a cost needs one."""

from collections.abc import Sequence

import numpy as np

from ....controller.arrays import Array, norm
from ..analysis.constants import Analysis


def upper_bound(hessians: Sequence[Array], scale: Array) -> Array:
    """A matrix that curves at least as much as each of these, and the last most closely."""
    weights = np.outer(scale, scale)
    most = np.zeros_like(weights)
    for hessian in hessians[::-1]:
        excess, directions = np.linalg.eigh(hessian * weights - most)
        most += (directions * np.maximum(excess, 0.0)) @ directions.T
    return most / weights


class Metric:
    """A cost's Hessian, with some curvature added along the directions that have none.

    Attributes:
        creeps: the cost slopes along such a direction, and curves along another. A plain step is
            then as short as the second asks, and takes for ever along the first.
    """

    def __init__(self, analysis: Analysis, hessian: Array, duration: float) -> None:
        task, spans = analysis.task, analysis.task.spans()
        free = spans * (task.u_max > task.u_min)
        curvatures, directions = np.linalg.eigh(hessian * np.outer(free, free))
        slopes = np.abs((analysis.gradients(duration) * free) @ directions).max(axis=0)
        flat = curvatures <= 1e-9 * np.abs(curvatures).max()
        if np.isfinite(task.u_max - task.u_min).all():
            flat |= 100 * curvatures < slopes
        self.creeps = bool(not flat.all() and np.any(slopes[flat] > 1e-6 * slopes.max()))

        slope = float(norm(slopes * flat)[0])
        if task.tiers:
            rows = task.tiers.rows @ analysis.start.sensitivity * free
            slope += float(task.tiers.prices @ np.linalg.norm(rows, axis=1))
        # As for a cost without any curvature, about ten steps then cross the inputs' ranges.
        least = max(10 * slope, 1e-6 * np.abs(curvatures).max()) or 1.0
        curvatures = np.where(flat, np.maximum(curvatures, least), curvatures)
        self.matrix: Array = (directions * curvatures) @ directions.T / np.outer(spans, spans)
