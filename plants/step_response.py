"""A plant's response to small steps of its inputs, exactly at the sample times."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from math import ceil, floor, log
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .differences import Array

Spectrum = NDArray[np.complexfloating]

# The settling time is found to within one part in so many of the slowest decay.
_LOOKS = 4000


class Paces(NamedTuple):
    """For each output, in samples.

    Attributes:
        lag: the area between its step response and its final value, after the dead time.
        rise: the time that its quickest input would take at its steepest, up to the lag.
    """

    dead_time: Array
    lag: Array
    rise: Array
    settling: Array


class Sampled(NamedTuple):
    """A unit step's response, as a table and an exponential tail.

    At the j-th sample after the step it is gain + head[j − 1], and beyond the table's d rows
    gain + C·A^(j − d − 1)·B. A dead time thus costs one row a sample.
    """

    gain: Array
    head: Array
    A: Array
    B: Array
    C: Array

    def spectrum(self, z: Spectrum) -> Spectrum:
        """The transfer function from the held input to the sampled output, at each z."""
        from scipy.linalg import schur

        back = 1 / z[:, None, None]
        total = np.zeros((len(z), *self.gain.shape), dtype=complex)
        if len(self.A):
            T, basis = schur(self.A, output="complex")
            states = np.tile((basis.conj().T @ self.B)[:, None], (1, len(z), 1))
            # Back substitution, for all z at once.
            for i in reversed(range(len(T))):
                states[i] += np.einsum("j,jzn->zn", T[i, i + 1 :], states[i + 1 :])
                states[i] /= z[:, None] - T[i, i]
            total += self.C @ basis @ states.swapaxes(0, 1)
        for row in self.head[::-1]:
            total = (total + row) * back
        return np.asarray(self.gain * back + (1 - back) * total)

    def settling_samples(self) -> int:
        """The last sample at which some entry lies over 1% from its final value."""
        samples, deviations = zip(*self._deviations(), strict=True)
        peaks = np.abs(np.add(deviations, self.gain)).max(axis=0)
        # An entry that returns to zero is judged by its peak, and one that is only rounding not.
        sizes = np.maximum(np.abs(self.gain), peaks / 10)
        sizes[sizes <= 1e-7 * np.minimum(sizes.max(axis=0), sizes.max(axis=1)[:, None])] = np.inf
        outside = (np.abs(deviations) > sizes / 100).any(axis=(1, 2))
        return int(np.max(samples, where=outside, initial=0))

    def sizes(self) -> tuple[Array, Array]:
        """Each entry's peak, and the area between it and its final value, counted in samples."""
        samples, deviations = zip(*self._deviations(), strict=True)
        areas = np.tensordot(np.diff(samples, prepend=0), np.abs(deviations), 1)
        return np.abs(np.add(deviations, self.gain)).max(axis=0), areas

    def paces(self, scale: Array) -> Paces:
        """By each output's strong couplings, for inputs of these sizes."""
        samples, deviations = map(np.array, zip(*self._deviations(), strict=True))
        responses = np.abs(deviations + self.gain) * scale
        peaks = responses.max(axis=0)
        strong = (peaks >= peaks.max(axis=1, keepdims=True) / 4) & (peaks > 0)
        begun = np.logical_or.accumulate(responses > peaks / 1000)
        gaps, shares = np.diff(samples, prepend=0), np.abs(deviations) * scale / (peaks + ~strong)
        ends = np.max(samples[:, None, None] * (shares > 0.01), axis=0)
        lags = 0.5 + np.tensordot(gaps, shares * begun, 1)
        slopes = np.abs(np.diff(responses, axis=0, prepend=0)) / gaps[:, None, None]
        rises = np.min(peaks / (slopes.max(axis=0) + ~strong), axis=1, where=strong, initial=np.inf)
        times = np.tensordot(gaps, ~begun, 1), lags, ends
        waits, lags, ends = (np.max(each, axis=1, where=strong, initial=0.5) for each in times)
        return Paces(waits, lags, np.minimum(rises, lags), ends)

    def _deviations(self) -> Iterator[tuple[int, Array]]:
        yield from enumerate(self.head, 1)
        slowest = float(np.abs(np.linalg.eigvals(self.A)).max(initial=1e-9))
        length = len(self.A) + ceil(log(1e-6) / log(min(slowest, 1 - 1e-12)))
        stride = ceil(length / min(_LOOKS, max(100, 10**7 // self.gain.size)))
        leap, state = np.linalg.matrix_power(self.A, stride), self.B
        for j in range(0, length, stride):
            yield len(self.head) + 1 + j, self.C @ state
            state = leap @ state


class Timing(NamedTuple):
    """A change of pace: factors on the time constants and the dead times, and extra dead time."""

    lags: float = 1.0
    dead_times: float = 1.0
    extra: float = 0.0

    def dead_time(self, seconds: float) -> float:
        return max(seconds * self.dead_times + self.extra, 0.0)


AS_IT_IS = Timing()


class StepResponse(ABC):
    """How a plant at rest answers a step. `dead_times` has each input's longest, in seconds."""

    dead_times: Array

    @abstractmethod
    def sampled(self, timing: Timing = AS_IT_IS, rows: int = 0) -> Sampled:
        """With a table of at least so many rows."""


class Path(NamedTuple):
    """A stable linear system behind one dead time. It is discrete if it has a sample time `dt`."""

    A: Array
    B: Array
    C: Array
    D: Array
    dt: float | None = None
    dead_time: float = 0.0

    @classmethod
    def static(cls, H: Array) -> "Path":
        return cls(np.zeros((0, 0)), np.zeros((0, H.shape[1])), np.zeros((len(H), 0)), H)

    def rest(self) -> Array:
        """The state at rest, for each input."""
        return -np.linalg.solve(self.A - np.eye(len(self.A)) * (self.dt is not None), self.B)

    def gain(self) -> Array:
        return self.C @ self.rest() + self.D

    def used(self) -> NDArray[np.bool_]:
        """The inputs that it listens to."""
        return np.asarray(self.B.any(axis=0) | self.D.any(axis=0))

    def decay(self, seconds: float, slower: float = 1.0) -> Array:
        """What so long a time leaves of the state's distance from rest."""
        if self.dt is None:
            from scipy.linalg import expm

            return np.asarray(expm(self.A * (seconds / slower))) if len(self.A) else self.A
        # Tustin's map, a change of pace, and the map back. A root would fail on poles at zero.
        more, less, identity = slower + 1, slower - 1, np.eye(len(self.A))
        A = np.linalg.solve(less * self.A + more * identity, more * self.A + less * identity)
        return np.linalg.matrix_power(A, round(seconds / self.dt))


def in_periods(seconds: float, period: float) -> tuple[int, float]:
    """Whole periods, and the seconds left over. A hair under a whole number counts as it."""
    whole = floor(seconds / period + 1e-9)
    return whole, max(seconds - whole * period, 0.0)


class Analytic(StepResponse):
    """Of a sum of paths."""

    def __init__(self, paths: Sequence[Path], period: float) -> None:
        self._paths, self._period = paths, period
        self.dead_times = np.max([path.dead_time * path.used() for path in paths], axis=0)

    def of_inputs(self, columns: list[int]) -> "Analytic":
        paths = [path._replace(B=path.B[:, columns], D=path.D[:, columns]) for path in self._paths]
        return Analytic([path for path in paths if path.used().any()] or paths[:1], self._period)

    def sampled(self, timing: Timing = AS_IT_IS, rows: int = 0) -> Sampled:
        from scipy.linalg import block_diag

        waits = [in_periods(timing.dead_time(path.dead_time), self._period) for path in self._paths]
        gains = [path.gain() for path in self._paths]
        head = np.zeros((max(rows, *(whole for whole, _ in waits)), *gains[0].shape))
        decays, tails = [], []
        for path, gain, (whole, left) in zip(self._paths, gains, waits, strict=True):
            decay = path.decay(self._period, timing.lags)
            state = path.decay(self._period - left, timing.lags) @ -path.rest()
            head[:whole] -= gain
            for row in head[whole:] if len(decay) else ():
                row += path.C @ state
                state = decay @ state
            decays.append(decay)
            tails.append(state)
        C = np.hstack([path.C for path in self._paths])
        return Sampled(np.sum(gains, axis=0), head, block_diag(*decays), np.vstack(tails), C)


class Tabulated(StepResponse):
    """From a test for each input: row j − 1 is the response at the j-th sample, the last final."""

    def __init__(self, tests: Sequence[Array], period: float) -> None:
        length = max(map(len, tests))
        values = np.stack(
            [np.pad(each, [(0, length - len(each)), (0, 0)], "edge") for each in tests], -1
        )
        moving = (np.abs(values - values[-1]) > 1e-4 * np.abs(values).max(axis=0)).any(axis=(1, 2))
        values = np.concatenate([values[: np.flatnonzero(moving).max(initial=-1) + 1], values[-1:]])
        self._values = np.concatenate([0 * values[:1], values])
        self._times = period * np.arange(len(self._values))
        moved = np.abs(values) > 1e-4 * np.abs(values).max(axis=0)
        self._waits = period * moved.argmax(axis=0)
        self.dead_times = self._waits.max(axis=0)

    def sampled(self, timing: Timing = AS_IT_IS, rows: int = 0) -> Sampled:
        gain, period = self._values[-1], self._times[1]
        waits = np.vectorize(timing.dead_time)(self._waits)
        end = np.max(waits + timing.lags * (self._times[-1] - self._waits))
        t = period * np.arange(1, max(rows, ceil(end / period - 1 - 1e-9)) + 1)
        head = np.empty((len(t), *gain.shape))
        for i, j in np.ndindex(gain.shape):
            since = np.maximum(t - waits[i, j], 0.0) / timing.lags
            head[:, i, j] = np.interp(self._waits[i, j] + since, self._times, self._values[:, i, j])
        return Sampled(gain, head - gain, *Path.static(gain)[:3])
