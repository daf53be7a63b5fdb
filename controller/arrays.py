"""Array helpers. Vectors lie along the last axis, and any leading axes are a batch of runs."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]
Mask = NDArray[np.bool_]

TINY = float(np.finfo(float).tiny)


def dot(a: Array, b: Array) -> Array:
    """⟨a, b⟩ with a last axis of length one, so that it broadcasts against vectors."""
    product: Array = np.vecdot(a, b)[..., None]
    return product


def norm(a: Array) -> Array:
    return np.sqrt(dot(a, a))


def unit(a: Array) -> Array:
    """a/‖a‖, and zero where a is zero."""
    # Squares below 1e-308 lose digits. The floor keeps the result from exceeding length one then.
    return np.asarray(a / np.sqrt(dot(a, a) + 1e-290))


def clip(a: Array, low: Array | float, high: Array | float) -> Array:
    """np.clip, at a third of its overhead."""
    return np.minimum(np.maximum(a, low), high)


def anywhere(mask: Any) -> bool:
    return bool(np.count_nonzero(mask))


def placed(values: Array, entries: list[int], among: Array) -> Array:
    """A copy of `among` that has these values at these entries of its last axis."""
    runs = np.broadcast_shapes(values.shape[:-1], among.shape[:-1])
    whole = np.empty((*runs, among.shape[-1]))
    whole[...], whole[..., entries] = among, values
    return whole


def times(matrix: Array, vector: Array) -> Array:
    """matrix · vector, where a one-dimensional matrix stands for a diagonal.

    Unlike a matrix product over the whole batch, this gives a row the same bits in any batch.
    """
    return matrix * vector if matrix.ndim == 1 else np.matvec(matrix, vector)


def transposed_times(matrix: Array, vector: Array) -> Array:
    """matrixᵀ · vector, with the conventions of `times`."""
    return matrix * vector if matrix.ndim == 1 else np.vecmat(vector, matrix)


def dense(matrix: Array) -> Array:
    return np.diag(matrix) if matrix.ndim == 1 else matrix


def compact(matrix: Array) -> Array:
    """A diagonal matrix as its diagonal, and any other as it is."""
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        return matrix
    diagonal = np.diagonal(matrix).copy()
    return diagonal if np.count_nonzero(matrix) == np.count_nonzero(diagonal) else matrix
