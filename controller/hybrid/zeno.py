"""Telling when jumps come so thick that time has all but stopped."""

from collections import deque

import numpy as np

from .arc import IntegrationStep
from .border import rounding
from .events import RESOLUTION
from .system import HybridSystem

_SHORT_FLOW = 1e-9
_SHORT_FLOWS = 5
_SHRUNK = 1 / 16
_MOST_AT_ONCE = 1000
_WINDOW = 50

_REMEDY = "To go on, give the system a dwell time, hysteresis, or a mode for being at rest"


class ZenoWatch:
    def __init__(
        self, system: HybridSystem, t_span: tuple[float, float], max_jumps: int, jump_first: bool
    ) -> None:
        self._system, self._jump_first = system, jump_first
        self._start, self._span = t_span[0], t_span[1] - t_span[0]
        self._allowance = max(max_jumps, 100_000)
        self._times = deque([self._start], maxlen=2 * _WINDOW + 1)
        self._short_flows = self._at_once = 0
        self._longest, self._grazed = 0.0, -np.inf

    def note_graze(self, t: float) -> None:
        """The flow has left C outside D, and goes on only if that is by rounding."""
        self._grazed = t

    def complaint(self, t: float, last_step: IntegrationStep | None) -> str | None:
        """Note a jump, with the step that led to it if any, and say if the arc must end there."""
        length, elapsed = t - self._times[-1], t - self._start
        self._at_once = 0 if length else self._at_once + 1
        self._longest = max(self._longest, length)
        if length:
            self._times.append(t)
        if last_step:
            short = length <= _SHORT_FLOW * elapsed or self._is_rounding(t, length, last_step)
            self._short_flows = self._short_flows + 1 if short else 0
        if self._at_once >= _MOST_AT_ONCE:
            return (
                f"jumps accumulate at t = {t:.9g}, since G keeps landing in D. If the state should "
                f'flow from there, narrow D or use priority="flow". {_REMEDY}'
            )
        if self._short_flows >= _SHORT_FLOWS:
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

    def _is_rounding(self, t: float, length: float, step: IntegrationStep) -> bool:
        """Whether a flow owes its length to rounding alone.

        So it is after a start that grazes a border, where the time so far is no yardstick.
        """
        if length <= RESOLUTION * max(abs(t), 4 * (step.end - step.start)):
            return True
        # A state that creeps up to D is long within rounding of it, but its flows do not shrink.
        if length > max(self._span / self._allowance, _SHRUNK * self._longest):
            return False
        # Well before its end, was the state already within rounding of having to jump?
        s = max(t - length / 4, step.start)
        if t - s < length / 8:
            return False
        x = step.piece(np.array([s]))[:, 0]
        ticks, shifts = rounding(self._system, s, x)
        times, nearby = s + ticks, x + shifts
        outside = self._system.flow_margins(times, nearby).min(axis=1) < 0
        if self._grazed >= t - length and outside.any():
            return True
        jumps = self._system.jump_margins(times, nearby).min(axis=1) >= 0
        return bool((jumps if self._jump_first else jumps & outside).any())
