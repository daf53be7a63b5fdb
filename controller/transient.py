"""A model's free response: how its outputs settle if its inputs are held from now on."""

from typing import Self

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from .arrays import Array
from .settings import Response

# So many samples leave nothing of any transient. It stands in for the time before the first.
_FOR_EVER = 2.0**60


class Transient(Struct, frozen=True):
    """A `Response`, arranged for stepping. Its matrices may have a batch axis too.

    The state is one vector: the outputs' distances from their steady state, now and at each of
    the table's samples, and then the tail's own state. It is zero at rest, so an offset in the
    plant does not enter it.

    Attributes:
        B: what unit steps of the inputs add to the state.
        queued: how many of its entries are distances.
    """

    gain: Array
    B: Array
    A: Array
    C: Array
    queued: int

    @classmethod
    def of(cls, response: Response) -> Self:
        gain, (*runs, outputs, inputs) = response.gain, response.gain.shape
        nothing = np.zeros((*runs, 0, inputs))
        head = nothing if response.head is None else response.head
        B = np.concatenate([-gain, head, nothing if response.B is None else response.B], -2)
        A = np.zeros((*runs, 0, 0)) if response.A is None else response.A
        C = np.zeros((*runs, outputs, 0)) if response.C is None else response.C
        return cls(gain, B, A, C, outputs + head.shape[-2])

    def at_rest(self) -> Array:
        return np.zeros(self.B.shape[-2])

    def now(self, state: Array) -> Array:
        return state[..., : self.gain.shape[-2]]

    def after(self, state: Array, move: Array, samples: Array) -> Array:
        """The state so many samples after the inputs made a move. Each run has its own count."""
        state = np.asarray(state + np.matvec(self.B, move))
        if samples.size == 1:
            return self._shifted(state, int(samples.item()))
        shifted, others = self._shifted(state, 1), np.flatnonzero(samples != 1)
        if len(others):
            shifted[others] = self._each_shifted(state[others], samples[others, 0].astype(np.int64))
        return shifted

    def _shifted(self, state: Array, samples: int) -> Array:
        outputs, tail = self.gain.shape[-2], state[..., self.queued :]
        if (skipped := samples - self.queued // outputs) > 0:
            tail = np.matvec(np.linalg.matrix_power(self.A, skipped), tail)
            samples -= skipped
        parts = [state[..., samples * outputs : self.queued]]
        for _ in range(samples):
            parts.append(np.matvec(self.C, tail))
            tail = np.matvec(self.A, tail)
        return np.concatenate([*parts, tail], axis=-1)

    def _each_shifted(self, state: Array, samples: NDArray[np.int64]) -> Array:
        """The same, to the last bit, for runs that have lost different numbers of samples."""
        outputs, runs = self.gain.shape[-2], np.arange(len(state))
        kept, tail = np.minimum(samples, self.queued // outputs), state[:, self.queued :].copy()
        if (far := samples > kept).any():
            skips, which = np.unique((samples - kept)[far], return_inverse=True)
            powers = np.array([np.linalg.matrix_power(self.A, skip) for skip in skips.tolist()])
            tail[far] = np.matvec(powers[which], tail[far])
        queue, tails = [state[:, : self.queued]], [tail]
        for _ in range(kept.max()):
            queue.append(np.matvec(self.C, tails[-1]))
            tails.append(np.matvec(self.A, tails[-1]))
        places = outputs * kept[:, None] + np.arange(self.queued)
        return np.hstack([np.hstack(queue)[runs[:, None], places], np.array(tails)[kept, runs]])


def whole_samples(elapsed: Array | float, lead: Array, period: float) -> tuple[Array, Array]:
    """The samples that have passed, and the part of one that is left to count next time."""
    exact = np.minimum(lead + elapsed / period, _FOR_EVER)
    whole = np.rint(exact)
    return whole, exact - whole
