"""From whatever a set's function returns to rows of margins."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array

Function = Callable[[Any, Array], ArrayLike]


def point_by_point(function: Function, t: Array, x: Array) -> Array:
    rows = _signed(list(map(function, t, x)))
    try:
        return np.array(rows, dtype=float).reshape(len(t), -1)
    except ValueError:
        # Numbers stand beside arrays, or one branch of the function returns more than another.
        flat = [_flat(row) for row in rows]
        width = max(map(len, flat))
        return np.array([row + row[-1:] * (width - len(row)) for row in flat])


def all_at_once(function: Function, t: Array, x: Array) -> Array:
    count = len(t)
    margins: Any = function(t, x)
    if type(margins) is np.ndarray and margins.dtype == float and margins.shape[:-1] == (count,):
        return margins
    margins = _signed(margins)
    if isinstance(margins, list):
        if len(margins) == count > 1 and any(np.shape(part)[:1] == (count,) for part in margins):
            # The list may hold a row for each point or a column for each margin. One more tells.
            return all_at_once(function, np.append(t, t[-1]), np.vstack([x, x[-1]]))[:-1]
        if len(margins) != count:
            return np.column_stack([_rows(part, count) for part in margins])
    return _rows(margins, count)


def _rows(margins: Any, count: int) -> Array:
    values = np.asarray(margins, dtype=float)
    if not values.ndim:
        return np.full((count, 1), values)
    if count > 1 and len(values) != count:
        raise ValueError(
            f"vectorized: a set returned the shape {values.shape} for {count} states, "
            "instead of one row for each"
        )
    return values.reshape(count, -1)


def _signed(value: Any) -> Any:
    """True becomes 1 and False −1, before NumPy can make False a margin of 0, which is inside."""
    if isinstance(value, (list, tuple)):
        return [part if isinstance(part, float) else _signed(part) for part in value]
    if isinstance(value, (bool, np.bool_)):
        return 1.0 if value else -1.0
    array = np.asarray(value)
    if array.dtype.kind == "O" and array.ndim:
        return _signed(array.tolist())
    return 2.0 * array - 1 if array.dtype.kind == "b" else array


def _flat(value: Any) -> list[float]:
    if isinstance(value, list):
        return [margin for part in value for margin in _flat(part)]
    return [float(margin) for margin in np.ravel(value)]
