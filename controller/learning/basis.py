"""Quadratic polynomials of the inputs."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Array

MOST_CROSSED = 10
"""Beyond so many inputs, the products of different ones are left out."""


class QuadraticBasis(NamedTuple):
    """φ(z) = (1, z, z[first]·z[second]).

    Attributes:
        linear, hessians: the first derivatives of φ at zero, and its second ones.
    """

    first: NDArray[np.intp]
    second: NDArray[np.intp]
    linear: Array
    hessians: Array

    @property
    def size(self) -> int:
        return len(self.linear)

    def at(self, z: Array) -> Array:
        values = np.empty((*z.shape[:-1], self.size))
        values[..., 0], values[..., 1 : 1 + z.shape[-1]] = 1.0, z
        values[..., 1 + z.shape[-1] :] = z.take(self.first, -1) * z.take(self.second, -1)
        return values

    def slopes(self, z: Array) -> Array:
        """∂φ/∂z."""
        return np.asarray(self.linear + np.matvec(self.hessians, z[..., None, :]))

    def about(self, z: Array) -> Array:
        """The matrix that takes the coefficients of φ(· − z) to those of φ."""
        shift = np.tile(np.eye(self.size), (*z.shape[:-1], 1, 1))
        shift[..., 0, :], shift[..., 1 : 1 + z.shape[-1], :] = self.at(-z), self.slopes(-z).mT
        return shift


@cache
def quadratic_basis(inputs: int) -> QuadraticBasis:
    first, second = np.triu_indices(inputs) if inputs <= MOST_CROSSED else np.diag_indices(inputs)
    half = np.eye(inputs)[first, :, None] * np.eye(inputs)[second, None, :]
    hessians = np.concatenate([np.zeros((1 + inputs, inputs, inputs)), half + half.mT])
    return QuadraticBasis(first, second, np.eye(len(hessians), inputs, k=-1), hessians)
