"""The metric of a preconditioned step, and whether a cost needs one."""

from collections.abc import Sequence

import numpy as np

from ....controller.arrays import TINY, Array, norm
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
        task, spans = analysis.task, _spans(analysis, hessian, duration)
        free = spans * (task.u_max > task.u_min)
        curvatures, directions = np.linalg.eigh(hessian * np.outer(free, free))
        slopes = np.abs((analysis.gradients(duration) * free) @ directions).max(axis=0)
        flat = np.arange(len(free)) < _nullity(hessian * np.outer(free, free))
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


def _spans(analysis: Analysis, hessian: Array, duration: float) -> Array:
    """The inputs' ranges. One that has none gets the length over which it bends the cost alike."""
    task, curvatures = analysis.task, np.abs(np.diagonal(hessian))
    bounded = np.isfinite(task.u_max - task.u_min)
    travel = np.abs(np.nan_to_num(analysis.optimum.landmarks(duration) - task.u0)).max(axis=0)
    spans = np.where(bounded | (travel == 0), task.spans(), 2 * travel)
    bends = curvatures * spans**2
    bend = bends.max(where=bounded | (travel > 0), initial=0.0) or bends.max()
    return np.where(bounded | (curvatures == 0), spans, np.sqrt(bend / curvatures))


def _nullity(hessian: Array) -> int:
    """How many directions have no curvature. With a unit diagonal, no units can hide one."""
    sizes = np.sqrt(np.abs(np.diagonal(hessian))) + TINY
    return int(np.count_nonzero(np.linalg.eigvalsh(hessian / sizes / sizes[:, None]) <= 1e-9))
