"""A status for each variable, as an operator's display shows it."""

from typing import Literal

import numpy as np

from ....controller.arrays import Array, Mask

Status = Literal["auto", "manual", "stuck", "lost", "good", "predicted", "bad", "low", "high"]

# As shares of a variable's range: how near a limit counts as on it, and how far as off it again.
_ON, _OFF = 1e-3, 0.02
# Noise widens the second by this many of the mean changes from one period to the next.
_CHANGES, _MEMORY = 5, 20


class AtLimits:
    """Which of some variables are at a limit, with hysteresis so that noise does not flicker it."""

    _at: Mask
    _last: Array
    _change: Array
    _size: Array

    def __init__(self) -> None:
        self._reset(np.zeros(0))

    def observe(self, values: Array, low: Array, high: Array) -> None:
        """A NaN changes nothing."""
        if values.shape != self._last.shape:
            self._reset(values)
        change = np.abs(values - self._last)
        np.add(self._change, (change - self._change) / _MEMORY, self._change, where=change >= 0)
        self._last, self._size = values, np.fmax(self._size, np.abs(values))
        scale = high - low
        np.copyto(scale, self._size, where=scale == np.inf)
        off = np.minimum(_OFF * scale + _CHANGES * self._change, scale / 2)
        inside = np.array([values - low, high - values])
        self._at = (inside <= _ON * scale) | (self._at & ~(inside > off))

    def statuses(self, size: int, otherwise: Status) -> list[Status]:
        low, high = self._at if self._at.shape[1] == size else np.zeros((2, size), dtype=bool)
        return ["low" if a else "high" if b else otherwise for a, b in zip(low, high, strict=True)]

    def _reset(self, values: Array) -> None:
        self._last, self._at = values, np.zeros((2, len(values)), dtype=bool)
        self._change, self._size = np.zeros((2, len(values)))
