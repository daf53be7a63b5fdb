"""Iterations on the papers' costs, and how many of them a method needs."""

from collections.abc import Iterator
from itertools import islice
from math import inf
from typing import Any

import numpy as np

from ...controller.algorithm import Algorithm
from ...controller.arrays import TINY, Array, dot
from ...controller.objectives import Objective
from ...controller.optimizer import Optimizer
from ...controller.sample import Sample
from ...controller.settings import Settings

TARGET = 1e-12
"""Methods are compared by the iterations that take f − f* to this share of its first value."""


def iterates(
    algorithm: Algorithm, objective: Objective, x0: Array, hessian: Array | None = None
) -> Iterator[Array]:
    """x₀, x₁, … of an iteration on a cost of y = u. Parameters and x0 may be a batch."""
    optimizer = Optimizer(Settings(algorithm="", period=1.0, u0=x0, hessian=hessian), algorithm)
    memory, elapsed = optimizer.start(), inf
    while True:
        yield memory.state.x
        gradient = objective.partials(memory.command, memory.command)[1]
        memory, elapsed = optimizer.step(memory, Sample(elapsed, gradient)).memory, 1.0


def convex_nesterov(
    objective: Objective, x: Array, step: Any, restart: str = "", least: Any = 1
) -> Iterator[Array]:
    """The papers' baseline: momentum (k − 1)/(k + 2), with a "speed" or "gradient" restart."""
    v, k = 0 * x, np.ones_like(x[..., :1])
    while True:
        yield x
        momentum = (k - 1) / (k + 2) * v
        gradient = objective.partials(x, x + momentum)[1]
        move = momentum - step * gradient
        again = {"speed": dot(move, move) < dot(v, v), "gradient": dot(gradient, move) > 0}.get(
            restart, False
        )
        x, v, k = x + move, move, np.where(again & (k >= least), 1.0, k + 1)


def relative_gaps(
    sequence: Iterator[Array], objective: Objective, most: int, until: Any = np.all
) -> Array:
    """f relative to its first value, for f* = 0, until all runs, or any, are well below TARGET."""
    gaps, reached = [], np.array(False)
    with np.errstate(all="ignore"):
        for x in islice(sequence, most):
            gaps.append(objective.cost(x, x))
            reached = reached | (gaps[-1] <= TARGET / 100 * gaps[0])
            if until(reached):
                break
    return np.asarray(np.array(gaps) / gaps[0])


def count(gaps: Array, target: float = TARGET) -> Array:
    """Each run's iterations until it stays below the target: a swing through zero does not count.

    The last iteration counts in part, so that rounding to whole ones makes no tie.
    """
    below = gaps <= target
    last = len(gaps) - 1 - below[::-1].argmin(axis=0)
    with np.errstate(all="ignore"):
        before, after = (
            np.log(np.maximum(np.take_along_axis(gaps, k[None], 0)[0] / target, TINY))
            for k in (last, np.minimum(last + 1, len(gaps) - 1))
        )
        return np.where(below[-1], last + before / (before - after), inf)
