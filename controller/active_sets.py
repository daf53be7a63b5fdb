"""Nearest points for a batch of runs, most of which are held by the same few limits.

With the active rows A at their limits b, the nearest point to p and its multipliers are

    x = p − Aᵀλ,    λ = (A·Aᵀ)⁻¹(A·p − b)

So a solver need only find the active set of one run, which is then tried on all the others.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .arrays import Array, Mask

Runs = NDArray[np.intp]
Solver = Callable[[int], tuple[Array, Array]]

TOLERANCE = 1e-10
"""By how much a solver lets a point pass a limit."""

# An active set is taken over only where it is right by so much that a solver would find it too.
_CLEARLY = 10 * TOLERANCE
# Beyond this norm of (A·Aᵀ)⁻¹ the rows are nearly parallel, and the solver's own point is better.
_ILL_CONDITIONED = 1e6
# A set that serves fewer runs than this has cost more than it saved.
_WORTH_SHARING = 6
_MOST_MISSES = 2


class RowLimits(NamedTuple):
    """lower ≤ rows·x ≤ upper, a run a row. The rows have length one, and runs may share them."""

    rows: Array
    lower: Array
    upper: Array

    def of(self, runs: Runs | Mask) -> "RowLimits":
        rows = self.rows if self.rows.ndim == 2 else self.rows[runs]
        return RowLimits(rows, self.lower[runs], self.upper[runs])

    def excess(self, x: Array) -> Array:
        values = np.matvec(self.rows, x)
        return np.asarray(np.maximum(values - self.upper, self.lower - values))


def nearest_points(points: Array, limits: RowLimits, solve: Solver) -> Array:
    """`solve` gives one run's point, and its multipliers, which are positive at an upper limit.

    Every point comes from the formula above, so a run has the same bits alone and in any batch.
    """
    found, pending, misses = np.empty_like(points), np.arange(len(points)), 0
    while len(pending) >= _WORTH_SHARING and misses < _MOST_MISSES:
        # The middle one, since the runs that differ most tend to come first and last.
        first = len(pending) // 2
        own, duals = solve(pending[first])
        x, regular, right = _shared(points, limits, duals)
        x[first], right[first] = x[first] if regular[first] else own, True
        found[pending[right]] = x[right]
        pending, points, limits = pending[~right], points[~right], limits.of(~right)
        misses += int(np.count_nonzero(right)) < _WORTH_SHARING
    if len(pending):
        found[pending] = _each(points, limits, [*map(solve, pending.tolist())])
    return found


def _shared(points: Array, limits: RowLimits, duals: Array) -> tuple[Array, Mask, Mask]:
    """The points under one active set, where the formula holds, and where they are the nearest."""
    active = np.flatnonzero(duals)
    if not len(active):
        return points.copy(), np.zeros(len(points), bool), np.zeros(len(points), bool)
    signs = np.sign(duals[active])
    ends = np.where(signs > 0, limits.upper[:, active], limits.lower[:, active])
    x, pulls, regular = _on_limits(points, limits.rows.take(active, -2), ends)
    excess = limits.excess(x)
    excess[:, active] = -signs * pulls
    return x, regular | np.zeros(len(x), bool), regular & (excess.max(axis=1) < -_CLEARLY)


def _each(points: Array, limits: RowLimits, solved: list[tuple[Array, Array]]) -> Array:
    """Each run under its own active set. Those of one size go together."""
    found, duals = map(np.array, zip(*solved, strict=True))
    sizes = np.count_nonzero(duals, axis=1)
    for size in set(sizes.tolist()) - {0}:
        runs = np.flatnonzero(sizes == size)
        at = runs[:, None], duals[runs].nonzero()[1].reshape(-1, size)
        rows = limits.rows[at[1]] if limits.rows.ndim == 2 else limits.rows[at]
        ends = np.where(duals[at] > 0, limits.upper[at], limits.lower[at])
        x, _, regular = _on_limits(points[runs], rows, ends)
        found[runs[regular]] = x[regular]
    return found


def _on_limits(points: Array, rows: Array, ends: Array) -> tuple[Array, Array, Mask]:
    """The points, how far each limit would be passed without its row, and if they are sound."""
    gram = np.vecdot(rows[..., None, :], rows[..., None, :, :])
    # Rows that are independent in one run may not be so in another.
    inverse = np.linalg.inv(gram + 1e-15 * np.eye(gram.shape[-1]))
    weights = inverse.diagonal(axis1=-2, axis2=-1)
    multipliers = np.matvec(inverse, np.matvec(rows, points) - np.ascontiguousarray(ends))
    regular = np.abs(weights).max(axis=-1) < _ILL_CONDITIONED
    return points - np.vecmat(multipliers, rows), multipliers / weights, regular
