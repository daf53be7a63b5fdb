"""Small dense quadratic programs, on the DAQP solver."""

from ctypes import c_int
from typing import NamedTuple

import daqp
import numpy as np

from .arrays import Array, clip

_SOFT = 8
_FAR = 1e30


class Polytope(NamedTuple):
    """The points with lower ≤ x ≤ upper and row_lower ≤ rows·x ≤ row_upper."""

    lower: Array
    upper: Array
    rows: Array
    row_lower: Array
    row_upper: Array


def minimise(hessian: Array, linear: Array, within: Polytope) -> tuple[Array, bool]:
    """The minimiser of ½xᵀ·hessian·x + linearᵀx, and whether the polytope has any point.

    If it has none, the bounds on x still hold, and the rows are violated as little as can be.
    """
    lengths = np.linalg.norm(within.rows, axis=1)
    # A row that x cannot move is met or not, whatever x is, and would only upset the solver.
    live = lengths > 1e-7 * lengths.max(initial=0.0)
    stuck_met = bool(np.all((within.row_lower[~live] <= 1e-9) & (within.row_upper[~live] >= -1e-9)))
    lengths = lengths[live]
    size = np.abs(hessian).max()
    data = (
        hessian / size,
        linear / size,
        within.rows[live] / lengths[:, None],
        clip(np.concatenate([within.upper, within.row_upper[live] / lengths]), -_FAR, _FAR),
        clip(np.concatenate([within.lower, within.row_lower[live] / lengths]), -_FAR, _FAR),
    )
    sense = np.zeros(len(linear) + len(lengths), dtype=c_int)
    x, _, flag, _ = daqp.solve(*data, sense, primal_tol=1e-10)
    feasible = flag > 0
    if not feasible:
        sense = np.repeat([0, _SOFT], [len(linear), len(lengths)]).astype(c_int)
        x, _, flag, _ = daqp.solve(*data, sense, primal_tol=1e-10)
    if flag <= 0:
        raise ArithmeticError(f"the QP solver failed with its code {flag}")
    return clip(np.asarray(x), within.lower, within.upper), feasible and stuck_met
