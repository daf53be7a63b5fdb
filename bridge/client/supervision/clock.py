"""What a client makes of the time stamps that it is given."""

from math import inf, isfinite, ulp

from ....controller.sample import GAP

_PATIENCE = 10
# Stamps closer together than this share of a period cannot be meant as seconds.
_SHORTEST = 0.1


class Clock:
    """Follows the stamps from call to call.

    Attributes:
        broken: the last stamp went back, or came after a gap.
        missed: calls were left out before it, or may have been.
    """

    def __init__(self) -> None:
        self._last_call = self._last_move = -inf
        self._misfits = self._standing = 0
        self.broken = self.missed = False
        self._step = inf

    def tick(self, t: float, period: float) -> None:
        if not isfinite(t):
            self.broken = self.missed = False
            return
        self._step, self._last_call = t - self._last_call, t
        self.broken = not 0 <= self._step <= GAP * period
        self.missed = not 0 < self._step <= 2.5 * period
        fits = not self.broken and self._step >= _SHORTEST * period
        self._misfits = 0 if fits else self._misfits + 1
        self._standing = 0 if self._step > 0 else self._standing + 1

    @property
    def stopped(self) -> bool:
        return self._standing >= _PATIENCE

    def complaint(self, period: float) -> str | None:
        if self._misfits < _PATIENCE:
            return None
        return (
            f"t: the stamps are {self._step:g} apart, but the period is {period:g} s. "
            "Give t in seconds, and call once a period"
        )

    def allowance(self, t: float, period: float) -> float:
        """The seconds that the rate limit may use for a move now. An early call gets less."""
        if self.stopped or not isfinite(t):
            # With no clock to go by, a call is taken for a period.
            return period
        since, self._last_move = t - self._last_move, t
        # Stamps that count from 1970 are rounded to a few tenths of a microsecond.
        return min(since * (1 + 1e-9) + 2 * ulp(t), period) if since > 0 else 0.0
