"""Checks of an array's shape and values, whose errors name its field."""

import numpy as np

from .arrays import Array
from .errors import FieldError

MAX_DIMENSION = 2000
"""The most inputs, outputs or plant states that a loop may have."""


def require(
    name: str,
    array: Array | None,
    shape: tuple[int, ...],
    least: float = -np.inf,
    unbounded: float = 0.0,
) -> None:
    """Check an optional array: its shape, and that each entry is finite or equals `unbounded`."""
    if array is None:
        return
    if array.shape != shape:
        raise FieldError(name, f"must have shape {shape}, but has {array.shape}")
    if not np.all(sound := np.isfinite(array) | (array == unbounded)):
        first = np.argwhere(~sound)[0].tolist()
        raise FieldError(name, f"must hold finite numbers, but {name}{first} is {array[*first]}")
    if np.any(array < least):
        raise FieldError(name, f"must be {'positive' if least > 0 else 'zero or more'}")


def require_matrix(name: str, matrix: Array | None, rows: int, columns: int) -> None:
    """As `require`, where a square matrix may be given by its diagonal."""
    diagonal = matrix is not None and matrix.ndim == 1 and rows == columns
    require(name, matrix, (rows,) if diagonal else (rows, columns))


def require_interval(name: str, low: Array | None, high: Array | None, size: int) -> None:
    require(f"{name}_min", low, (size,), unbounded=-np.inf)
    require(f"{name}_max", high, (size,), unbounded=np.inf)
    if low is not None and high is not None and np.any(low > high):
        raise FieldError(f"{name}_min", f"exceeds {name}_max")
