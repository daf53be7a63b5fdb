"""Small dense quadratic programs, on the DAQP solver."""

from typing import NamedTuple

import daqp
import numpy as np

from .active_sets import TOLERANCE, RowLimits, nearest_points
from .arrays import Array, Mask, anywhere, clip

_SOFT = 8
_FAR = 1e30


class Polytope(NamedTuple):
    """The points with lower ≤ x ≤ upper and row_lower ≤ rows·x ≤ row_upper.

    A row that is tiny beside the longest is taken for rounding, unless it exceeds its `noise`.
    Where not all rows can be met, those of a higher `priority` are met first.
    """

    lower: Array
    upper: Array
    rows: Array
    row_lower: Array
    row_upper: Array
    noise: Array | float = np.inf
    priority: Array | None = None


class Kinks(NamedTuple):
    """Terms prices·max(excess + rows·x, 0) of a cost, each for one of the polytope's `outputs`."""

    rows: Array
    excess: Array
    prices: Array
    outputs: Array


class Minimum(NamedTuple):
    """With the multipliers of the bounds and of the rows, which are positive at an upper limit."""

    x: Array
    bound_prices: Array
    prices: Array
    feasible: Mask


class Program(NamedTuple):
    """Minimise ½xᵀ·hessian·x + linearᵀx and any kinks, over a polytope, for one run or a batch.

    If the polytope is empty, its bounds still hold, and its rows are violated as little as can be.
    """

    hessian: Array
    linear: Array
    moves: Polytope
    kinks: Kinks | None = None

    def within(self, low: Array, high: Array) -> "Program":
        """Inside a box too, as far as its own bounds allow."""
        lower, upper = (clip(side, self.moves.lower, self.moves.upper) for side in (low, high))
        return self._replace(moves=self.moves._replace(lower=lower, upper=upper))

    def minima(self) -> Minimum:
        moves, free = self.moves, np.linalg.solve(self.hessian, -self.linear[..., None])[..., 0]
        values = np.matvec(moves.rows, free)
        found = Minimum(free, 0 * free, 0 * values, np.ones(free.shape[:-1], dtype=bool))
        excess = np.maximum(
            np.maximum(moves.lower - free, free - moves.upper).max(-1),
            np.maximum(moves.row_lower - values, values - moves.row_upper).max(-1, initial=0),
        )
        # A run that has left all bounds keeps its point.
        outside = ((excess > 0) | bool(self.kinks)) & (excess < _FAR / 2)
        for run in map(tuple, np.argwhere(outside) if anywhere(outside) else ()):
            for array, own in zip(found, self._of(run).minimum(), strict=True):
                array[run] = own
        return found

    def _of(self, run: tuple[int, ...]) -> "Program":
        def own(array: Array, axes: int = 1) -> Array:
            return array[run] if array.ndim > axes else array

        lower, upper, rows, row_lower, row_upper, noise, priority = self.moves
        moves = Polytope(
            own(lower), own(upper), own(rows, 2), own(row_lower), own(row_upper), noise, priority
        )
        kinks = self.kinks and Kinks(
            own(self.kinks.rows, 2), own(self.kinks.excess), *self.kinks[2:]
        )
        return Program(own(self.hessian, 2), own(self.linear), moves, kinks)

    def minimum(self) -> Minimum:
        hessian, linear, moves, kinks = self
        if kinks:
            return self._with_slacks(kinks)
        size, (rows, upper, lower, lengths) = np.abs(hessian).max(), _normalised(moves)
        live, ranks = lengths > 0, moves.priority
        x, duals, feasible = _solve(hessian / size, linear / size, rows, upper, lower, ranks)
        prices = size * duals[len(x) :] / (lengths + ~live)
        feasible &= bool(np.all(live | (moves.row_lower <= 1e-9) & (moves.row_upper >= -1e-9)))
        x = clip(x, moves.lower, moves.upper)
        return Minimum(x, size * duals[: len(x)], prices, np.asarray(feasible))

    def _with_slacks(self, kinks: Kinks) -> Minimum:
        """Each kink is the price of a slack s ≥ max(excess + rows·x, 0), in the units of x.

        The solver needs curvature in s. Centred on the present slack, that moves no optimum.
        """
        hessian, linear, moves, _ = self
        (k, n), p = kinks.rows.shape, len(moves.rows)
        lengths = np.linalg.norm(kinks.rows, axis=1)
        lengths[lengths == 0] = 1.0
        slack, far = np.maximum(kinks.excess, 0.0), np.full(k, np.inf)
        both = np.diag(np.full(n + k, 1e-2 * np.linalg.eigvalsh(hessian)[0]))
        both[:n, :n] = hessian
        wider = Polytope(
            np.append(moves.lower, -slack / lengths),
            np.append(moves.upper, far),
            np.block([[moves.rows, np.zeros((p, k))], [kinks.rows, -np.diag(lengths)]]),
            np.append(moves.row_lower, -far),
            np.append(moves.row_upper, slack - kinks.excess),
            np.append(moves.noise + np.zeros(p), np.zeros(k)),
            None if moves.priority is None else np.append(moves.priority, far),
        )
        found = Program(both, np.append(linear, kinks.prices * lengths), wider).minimum()
        prices = found.prices[:p] + found.prices[p:] @ kinks.outputs
        return Minimum(found.x[:n], found.bound_prices[:n], prices, found.feasible)


def row_noise(low: Array, high: Array, reach: float) -> Array:
    """The slopes at which a move of this length would not show in the digits of the limits."""
    limits = np.abs([low, high])
    return np.asarray(1e-8 * np.max(limits, axis=0, where=np.isfinite(limits), initial=0.0) / reach)


def nearest(points: Array, within: Polytope) -> Array:
    """Each run's nearest point in its polytope, as a `Program` finds it. Runs may share the rows.

    A run that has left all bounds keeps its point.
    """
    rows, upper, lower, _ = _normalised(within)
    n, batch = points.shape[-1], points.reshape(-1, points.shape[-1])
    identity, ranks = np.eye(n), within.priority
    box = identity if rows.ndim == 2 else np.broadcast_to(identity, (len(rows), n, n))
    limits = RowLimits(np.concatenate([box, rows], -2), *np.atleast_2d(lower, upper))
    excess = limits.excess(batch).max(axis=-1)
    if anywhere(outside := (excess > TOLERANCE) & (excess < _FAR / 2)):
        far, limits, batch = batch[outside], limits.of(outside), batch.copy()

        def solve(run: int) -> tuple[Array, Array]:
            own = (limits.rows if rows.ndim == 2 else limits.rows[run])[n:]
            return _solve(identity, -far[run], own, limits.upper[run], limits.lower[run], ranks)[:2]

        batch[outside] = nearest_points(far, limits, solve)
    return clip(batch.reshape(points.shape), within.lower, within.upper)


def _normalised(within: Polytope) -> tuple[Array, Array, Array, Array]:
    """The rows at length one, the bounds on x and then on them, and all lengths; 0 if left out."""
    rows, row_lower, row_upper = within[2:5]
    divisors = lengths = np.sqrt((rows * rows).sum(axis=-1))
    # A row that x cannot move is met or not, whatever x is, and would only upset the solver.
    live = lengths > np.minimum(1e-7 * lengths.max(-1, keepdims=True, initial=0.0), within.noise)
    if not live.all():
        rows, lengths, divisors = rows * live[..., None], lengths * live, lengths * live + ~live
        row_lower, row_upper = np.where(live, row_lower, -_FAR), np.where(live, row_upper, _FAR)
    upper = clip(np.concatenate([within.upper, row_upper / divisors], axis=-1), -_FAR, _FAR)
    lower = clip(np.concatenate([within.lower, row_lower / divisors], axis=-1), -_FAR, _FAR)
    return np.ascontiguousarray(rows / divisors[..., None]), upper, lower, lengths


def _solve(
    hessian: Array, linear: Array, rows: Array, upper: Array, lower: Array, ranks: Array | None
) -> tuple[Array, Array, bool]:
    data = hessian, linear, rows, upper, lower
    x, _, flag, info = daqp.solve(*data, np.zeros(len(upper), np.intc), primal_tol=TOLERANCE)
    if flag > 0:
        return np.asarray(x), info["lam"], True
    # The bounds on x hold. Without ranks, all rows are broken as little as may be, together.
    n, found = len(linear), None
    sense = np.full(len(upper), _SOFT, np.intc)
    sense[:n] = 0
    if ranks is None:
        x, _, flag, _ = daqp.solve(*data, sense, primal_tol=TOLERANCE)
        found = np.asarray(x) if flag > 0 else None
    else:
        order, upper, lower = np.append(np.full(n, np.inf), ranks), upper.copy(), lower.copy()
        for rank in np.unique(ranks)[::-1]:
            # Higher ranks hold as well as they could be met, this one is soft, and lower ones wait.
            own, used = order == rank, order >= rank
            data = hessian, linear, rows[used[n:]], upper[used], lower[used]
            x, _, flag, _ = daqp.solve(*data, (sense * own)[used], primal_tol=TOLERANCE)
            if flag <= 0:
                break
            found, values = np.asarray(x), rows[own[n:]] @ x
            upper[own], lower[own] = np.maximum(upper[own], values), np.minimum(lower[own], values)
    if found is None:
        raise ArithmeticError(f"the QP solver failed with its code {flag}")
    return found, np.zeros(len(upper)), False
