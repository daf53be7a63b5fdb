"""Actuators that do nothing below a threshold, or that cannot run below a minimum.

A boiler that lights at 15% and burns at no less than 30% ignores small commands just as a stuck
one would. So in the lower half of its range an input gets the benefit of the doubt, below the
lowest command that it has been seen to follow.
"""

import numpy as np

from ....controller.arrays import Array, Mask

# As shares of an input's range: what counts as off, the least threshold, and the greatest.
_OFF, _LEAST, WIDEST = 0.01, 0.05, 0.5
# The periods in a row for which a reading must match, since a falling one passes any command.
_AGREED = 3
# A stuck input is tried after so many periods, for so many, and then at doubling intervals.
_FIRST_TRIAL, _TRIAL = 120, 30


class DeadZones:
    """Takes commands and levels as shares of the range, or NaN for an input that has no "off".

    Attributes:
        inside: whether a dead zone would explain what the input does.
        proven: whether it has been seen to start only above a threshold.
        wide: whether it needs a band across the whole zone, should it be stuck.
    """

    def __init__(self, size: int) -> None:
        self._lowest, self._last = np.full(size, np.inf), np.full(size, np.nan)
        self._agreed, self._stuck_for = np.zeros((2, size), dtype=int)
        self._may_start = np.ones(size, dtype=bool)
        self.inside, self.proven, self.wide, self._ignoring = np.zeros((4, size), dtype=bool)

    def followed(self, command: Array, agrees: Mask | bool) -> None:
        """Note the commands that are being followed."""
        self._agreed = (self._agreed + 1) * (agrees & (command > _OFF))
        self._lowest = np.fmin(self._lowest, np.where(self._agreed >= _AGREED, command, np.inf))

    def observe(
        self, command: Array, level: Array, tolerance: Array, trusted: Mask, stuck: Mask
    ) -> None:
        """`tolerance` is how far a read-back may be off."""
        last, self._last = self._last, level
        off = level <= _OFF + tolerance * ~trusted
        was_off = last <= _OFF + tolerance * ~trusted
        self._lowest = np.where(np.isnan(last) & (level > _OFF), level, self._lowest)
        possible = self._lowest > _LEAST

        # One that stops at a command that it used to follow has tripped, and is to blame.
        below = command < self._lowest + np.where(trusted, -1e-6, tolerance)
        self._may_start = np.where(off & ~was_off, self.inside | below, self._may_start)
        self.proven = possible & (self.proven | (self._ignoring & ~off))
        self._ignoring = off & (command > level + _LEAST)

        at_minimum = (level < WIDEST) & (level <= self._lowest + tolerance) & (command > _OFF)
        stopping = (command < level - _OFF / 10) | (self.inside & (level < last))
        explained = np.where(off, self._may_start, at_minimum & stopping)
        self.inside = possible & (command < WIDEST) & explained

        self._stuck_for = (self._stuck_for + 1) * stuck
        rounds, since = np.divmod(self._stuck_for, _FIRST_TRIAL)
        trial = (np.bitwise_count(rounds) == 1) & (since < _TRIAL)
        low = off | (level <= np.minimum(self._lowest + tolerance, WIDEST))
        self.wide = possible & low & (self.proven | trial)
