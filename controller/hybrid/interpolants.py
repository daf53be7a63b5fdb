"""Quick ways to read SciPy's interpolants, which is much of what the search for jumps costs."""

from functools import cache
from typing import Any

import numpy as np

from ..arrays import Array
from .arc import Piece
from .events import NODES


def states_at(piece: Piece, t: Array) -> Array:
    """A row for each time. SciPy is much quicker with a single time if that is a number."""
    return piece(t).T if len(t) > 1 else piece(t[0])[None]


def at_nodes(piece: Any, t: Array) -> Array:
    """The same but for rounding, where the times are the NODES of the piece's whole step."""
    if not hasattr(piece, "F"):
        return states_at(piece, t)
    states: Array = _basis(piece.__class__, len(piece.F)).dot(piece.F) + piece.y_old
    return states


@cache
def _basis(kind: Any, size: int) -> Array:
    """DOP853's interpolant is linear in its coefficients F, so one product evaluates it."""
    return np.array(kind(0.0, 1.0, np.zeros(size), np.eye(size))(NODES).T)
