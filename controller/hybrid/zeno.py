"""Telling when jumps come so thick that time has all but stopped."""

from collections import deque

_SHORT_FLOW = 1e-9
_SHORT_FLOWS = 5
_MOST_AT_ONCE = 1000
_WINDOW = 50

_REMEDY = "To go on, give the system a dwell time, hysteresis, or a mode for being at rest"


class ZenoWatch:
    def __init__(self, start: float, max_jumps: int) -> None:
        self._start, self._allowance = start, max(max_jumps, 100_000)
        self._times = deque([start], maxlen=2 * _WINDOW + 1)
        self._short_flows = self._at_once = 0

    def complaint(self, t: float, flowed: bool) -> str | None:
        """Note a jump, and say why the arc must end with it, if it must."""
        length, elapsed = t - self._times[-1], t - self._start
        self._at_once = 0 if length else self._at_once + 1
        if length:
            self._times.append(t)
        if flowed:
            self._short_flows = self._short_flows + 1 if length <= _SHORT_FLOW * elapsed else 0
        if self._short_flows >= _SHORT_FLOWS or self._at_once >= _MOST_AT_ONCE:
            return f"jumps accumulate at t = {t:.9g}. {_REMEDY}"
        if len(self._times) <= 2 * _WINDOW:
            return None
        # Flows that shrink quickly are followed to their end, which then is known closely.
        earlier, recent = self._times[_WINDOW] - self._times[0], t - self._times[_WINDOW]
        if 0.9 * earlier < recent < _WINDOW * elapsed / self._allowance:
            return (
                f"at t = {t:.9g} it chatters, with a jump every {recent / _WINDOW:.3g}. "
                f"{_REMEDY}, or raise max_jumps"
            )
        return None
