"""How far each input may move: its limits, its range, and the ramp after a takeover."""

import numpy as np

from ....controller.arrays import Array, Mask, anywhere, clip
from ....controller.layers import traits_of
from ....controller.limits import InputLimits
from ..session import Session
from .actuators import Scales
from .diagnostics import LARGEST
from .registers import Registers

# With no rate limit, an input that is taken over moves by at most its range over so many moves.
_RAMP = 50


class Travel:
    """Attributes:
    limits: the loop's, within what the registers can hold.
        bounds: those that no command may leave. A register's are the design's, so that it goes
            to a tighter limit at its rate, and to `safe` past it.
    steps: how far the rate limits let each fall and rise in a period.
    bounded: whether the design gives the input a range.
    ramping: whether any input is on a ramp.
    """

    limits: InputLimits
    bounds: InputLimits
    steps: Array
    scales: Scales
    bounded: Mask

    def __init__(self, session: Session, size: int, registers: Registers | None) -> None:
        self._session, self._registers = session, registers
        self._told: InputLimits | None = None
        self._seen: Array = np.zeros((2, size))
        self._moves_left: Array = np.zeros(size)
        self.ramping = False

    def observe(self, command: Array, reading: Array | None) -> None:
        """An input without bounds has as much of a range as has been seen."""
        if self._told is not self._session.limits:
            self._take_limits()
        if anywhere(~self.bounded):
            for values in (command,) if reading is None else (command, reading):
                values = np.where(np.abs(values) < LARGEST, values, 0.0)
                self._seen = np.array(
                    [np.fmin(self._seen[0], values), np.fmax(self._seen[1], values)]
                )
            span = np.where(self.bounded, self.scales.span, self._seen[1] - self._seen[0])
            self.scales = self.scales._replace(span=span)

    def ramp(self, moved: Mask, anew: Mask) -> None:
        """Count a move of some inputs, and begin the ramp of others."""
        left = np.where(anew, _RAMP, np.maximum(self._moves_left - moved, 0))
        self._moves_left = left * np.isinf(self._rate).any(axis=0)
        self.ramping = anywhere(self._moves_left)

    def room(self, seconds: float | None = None) -> Array:
        """How far each may fall and rise, as two rows: by default in a period."""
        (span, _, _, dither), room = self.scales, self.steps
        if seconds is not None:
            room = np.multiply(self._rate, seconds, out=room.copy(), where=room < np.inf)
        if not self.ramping:
            return room
        step = span / _RAMP if dither is None else np.maximum(span / _RAMP, 2 * dither)
        if self._registers:
            step = np.maximum(step, self._registers.least_steps(span))
        return np.where((self._moves_left > 0) & np.isinf(room) & (span > 0), step, room)

    def _take_limits(self) -> None:
        self._told = self.limits = self.bounds = low, high, rate = self._session.limits
        if self._registers:
            self.bounds = own = self._registers.layout.limits
            rates = [each for each in (rate, own.rate) if each is not None]
            low, high = (clip(edge, own.low, own.high) for edge in (low, high))
            self.limits = InputLimits(low, high, np.min(rates, axis=0) if rates else None)
        settings, self._rate = self._session.settings, self.limits.rates()
        low, high, _ = InputLimits.or_infinite(settings)
        self.bounded = np.isfinite(high - low)
        self.steps = self._rate * settings.period
        self.scales = Scales(
            high - low,
            np.where(self.bounded & (low >= 0) & (high > low), low, np.nan),
            self.steps.min(axis=0),
            traits_of(settings).dither,
        )
