"""A model's free response, at some of the samples to come."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ..arrays import Array
from ..transient import Transient

Indices = NDArray[np.intp]

# It looks at each of the next so many samples, and at up to so many more, evenly spaced.
_NEAR, _FAR = 32, 96


def looks(samples: int) -> Indices:
    """The samples ahead at which to look, over a horizon of so many."""
    stride = -(-samples // _FAR)
    near = np.arange(1, min(samples, _NEAR) + 1)
    return np.union1d(near, np.arange(stride, samples + stride, stride))


class Horizon(NamedTuple):
    """Some outputs at some times. A last time, with no distance left, stands for the steady state.

    Attributes:
        queued, of_tail: where in the model's state the first rows are, and how the others follow
            from its tail.
    """

    transient: Transient
    outputs: Indices
    queued: Indices
    of_tail: Array

    @classmethod
    def of(cls, transient: Transient, outputs: Indices, ahead: Indices) -> Self:
        """`ahead` counts samples, in rising order."""
        width = len(transient.gain)
        depth = transient.queued // width
        queued = (width * ahead[ahead < depth, None] + outputs).ravel()
        rows, row = [], transient.C[outputs]
        gaps = np.diff(ahead[ahead >= depth], prepend=depth).tolist()
        leaps = {gap: np.linalg.matrix_power(transient.A, gap) for gap in set(gaps)}
        for gap in gaps:
            rows.append(row := row @ leaps[gap])
        return cls(transient, outputs, queued, np.vstack([*rows, 0 * row]))

    def distances(self, state: Array) -> Array:
        """Of the outputs from their steady state if the inputs are held, as (time, output)."""
        later = np.matvec(self.of_tail, state[..., self.transient.queued :])
        distances = np.concatenate([state.take(self.queued, -1), later], axis=-1)
        return distances.reshape(*state.shape[:-1], -1, len(self.outputs))

    def distances_of(self, states: NDArray[np.inexact]) -> NDArray[np.inexact]:
        """The same for states that are the columns of a matrix, as (time, output, column)."""
        later = self.of_tail @ states[..., self.transient.queued :, :]
        distances = np.concatenate([states.take(self.queued, -2), later], axis=-2)
        return distances.reshape(*states.shape[:-2], -1, len(self.outputs), states.shape[-1])

    def steps(self) -> Array:
        """The response to unit steps of the inputs, as (time, output, input)."""
        return np.asarray(self.transient.gain[self.outputs] + self.distances_of(self.transient.B))
