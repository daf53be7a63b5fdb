"""Outputs that have no reading, for as long as a model may stand in for them."""

from math import isfinite

import numpy as np

from ....controller.arrays import Array, Mask
from .diagnostics import LARGEST


class Coasting:
    """Attributes:
    predicted: the outputs for which the model stood in at the last step.
    """

    def __init__(self) -> None:
        self._last: Array = np.zeros(0)
        self._read_at: Array = np.zeros(0)
        self.predicted: Mask = np.zeros(0, dtype=bool)

    def covered(self, outputs: Array, t: float, coast: Array | None) -> tuple[Array, Mask]:
        """With its last good reading for each bad output that may coast, and which those are."""
        if coast is None or not (outputs.shape == coast.shape == self._last.shape):
            return outputs, np.zeros(outputs.shape, dtype=bool)
        # A Unix time is rounded to under a microsecond, and a clock may be set back.
        due = np.abs(t - self._read_at) <= coast * (1 + 1e-9) + 1e-6
        predicted = ~(np.abs(outputs) < LARGEST) & due & (coast > 0)
        return np.where(predicted, self._last, outputs), predicted

    def observe(self, outputs: Array, t: float, coast: Array | None) -> Array:
        """Take a period's readings, and return them `covered`."""
        covered, self.predicted = self.covered(outputs, t, coast)
        if coast is not None and outputs.shape == coast.shape and isfinite(t):
            if self._last.shape != outputs.shape:
                self._last = self._read_at = np.full(outputs.shape, np.nan)
            good = np.abs(outputs) < LARGEST
            self._last = np.where(good, outputs, self._last)
            self._read_at = np.where(good, t, self._read_at)
        return covered
