"""Lags with dead time, and their exact response to an input that is held between its changes."""

from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg import get_lapack_funcs

from ..differences import Array


class Held(NamedTuple):
    """An input that is at levels[k] from times[k] on, and was at levels[0] for ever before."""

    times: Array
    levels: Array

    @classmethod
    def of(cls, times: Array, values: Array) -> Self:
        known = np.isfinite(values)
        changes = np.diff(values[known], prepend=np.nan) != 0
        return cls(times[known][changes], values[known][changes])

    def at(self, times: Array) -> Array:
        return np.asarray(self.levels[self.last_change(times)])

    def last_change(self, times: Array) -> Any:
        return np.maximum(np.searchsorted(self.times, times, side="right") - 1, 0)

    def steps(self) -> Array:
        """The times of its large moves."""
        moves = np.abs(np.diff(self.levels))
        return np.asarray(self.times[1:][moves >= moves.max() / 5])

    def coarse(self, most: int) -> "Held":
        """With fewer changes: the largest stay, and between them it is averaged."""
        if len(self.times) <= most:
            return self
        largest = 1 + np.argsort(-np.abs(np.diff(self.levels)))[: most // 2]
        kept = np.union1d(largest, np.linspace(0, len(self.times) - 1, most // 2).astype(int))
        areas = np.add.reduceat(self.levels[:-1] * np.diff(self.times), kept[:-1])
        return Held(self.times[kept], np.append(areas / np.diff(self.times[kept]), self.levels[-1]))


class Lag(NamedTuple):
    """exp(−delay·s) / (T²s² + time·s + 1), where time = 2·damping·T.

    `time` is the sum of the time constants. With no `damping` it is of first order, and T = 0.
    """

    time: float
    delay: float | None = None
    damping: float | None = None

    @property
    def natural_time(self) -> float:
        return self.time / (2 * self.damping) if self.damping else 0.0

    @property
    def rings(self) -> bool:
        """Whether it overshoots a step by more than about 5%."""
        return self.damping is not None and self.damping < 0.7

    @property
    def denominator(self) -> list[float]:
        return [self.natural_time**2, self.time, 1.0][self.damping is None :]

    def response(self, u: Held, times: Array) -> Array:
        """At any times. Each change of the input leaves a remainder that decays in each mode."""
        late = times - (self.delay or 0.0)
        last = u.last_change(late)
        age, total = np.maximum(late - u.times[last], 0.0), u.levels[last]
        for pole, share in self._modes():
            total = total - (share * _remainders(u, pole)[last] * np.exp(pole * age)).real
        return np.asarray(total)

    def free_responses(self, start: float, times: Array) -> list[Array]:
        """What an unknown state at `start` can add, and a step that was still in the dead time."""
        age, free = np.maximum(times - start, 0.0), []
        for pole, _ in self._modes():
            decay = np.exp(pole * age) * (times >= start)
            free += [decay.real, decay.imag] if np.iscomplexobj(decay) else [decay]
        if self.delay is not None:
            step = Held(np.array([start - 1, start]), np.array([0.0, 1.0]))
            free.append((1 - self.response(step, times)) * (times >= start))
        return free

    def _modes(self) -> list[tuple[Any, Any]]:
        """Poles, and their shares of a step. One of a complex pair stands for both."""
        if self.damping is None:
            return [(-1 / self.time, 1.0)]
        # A double pole is split by a hair, which changes the response by less than 1e-9.
        spread = max(abs(self.damping**2 - 1), 1e-9) ** 0.5
        if self.damping < 1:
            pole = complex(-self.damping, spread) / self.natural_time
            return [(pole, complex(1, -self.damping / spread))]
        slow, fast = ((sign * spread - self.damping) / self.natural_time for sign in (1, -1))
        return [(slow, fast / (fast - slow)), (fast, slow / (slow - fast))]


def _remainders(u: Held, pole: complex) -> Any:
    """d[k] = exp(pole·Δt)·d[k − 1] + Δu[k], which is a bidiagonal system of equations."""
    band = np.ones((2, len(u.times)), type(pole), order="F")
    band[1, :-1] = -np.exp(pole * (u.times[1:] - u.times[:-1]))
    moves = np.zeros(len(u.times), band.dtype)
    moves[1:] = u.levels[1:] - u.levels[:-1]
    return get_lapack_funcs("tbtrs", (band,))(band, moves, uplo="L", diag="U")[0]
