"""An input that is held between its changes, and a linear system's exact response to it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.linalg import get_lapack_funcs

from ...differences import Array


@dataclass(frozen=True)
class Held:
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

    def transients(self, poles: list[Any], times: Array) -> tuple[Array, list[Any]]:
        """Its level at these times, and for each pole, Σ Δu·exp(pole·age) over its changes."""
        last = self.last_change(times)
        age = np.maximum(times - self.times[last], 0.0)
        return self.levels[last], [self._sums(pole)[last] * np.exp(pole * age) for pole in poles]

    def through(self, num: list[float], den: list[float], times: Array) -> Array:
        """The output of num(s)/den(s), by partial fractions."""
        # Multiple poles are split by a hair, which keeps the residues finite.
        poles = np.roots(den) * (1 + 1e-6 * np.arange(len(den) - 1))
        levels, transients = self.transients(poles.tolist(), times)
        total = num[-1] / den[-1] * levels
        for k, pole in enumerate(poles):
            others = np.delete(poles, k)
            residue = -np.polyval(num, pole) / den[-1] * np.prod(others / (others - pole))
            total = total + (residue * transients[k]).real
        return np.asarray(total)

    @cached_property
    def _waits(self) -> tuple[Array, Any]:
        """The distinct times between changes, which are few, and which of them each one is."""
        return np.unique(np.diff(self.times, append=self.times[-1]), return_inverse=True)

    @cached_property
    def _moves(self) -> Array:
        return np.diff(self.levels, prepend=self.levels[0])

    def _sums(self, pole: complex) -> Any:
        """d[k] = exp(pole·Δt)·d[k − 1] + Δu[k], which is a bidiagonal system of equations."""
        waits, which = self._waits
        band = np.empty((2, len(self.times)), type(pole), order="F")
        band[1] = (-np.exp(pole * waits))[which]
        return get_lapack_funcs("tbtrs", (band,))(band, self._moves, uplo="L", diag="U")[0]
