"""One optimizer's settling time over a range of gains, and the few gains that are worth a test."""

from collections.abc import Iterable, Sequence
from math import inf, log2

import numpy as np
from msgspec.structs import replace

from ...design.loop import Loop
from ...simulation.batch import Outcome, Watch
from ..runner.campaign import Campaign

OCTAVE = 16
"""Gains lie on a logarithmic scale of notches, so many to a doubling. The loop's own is notch 0."""

# In octaves: how far the scan may go from the loop's own gain, and below its fastest.
_FURTHEST, _FURTHEST_DEAR, _MOST_CAUTIOUS = 24, 6, 5
_AS_FAST = 1.05


def factor(notch: int) -> float:
    return float(2 ** (notch / OCTAVE))


def notch_of(factor: float) -> int:
    return round(OCTAVE * log2(factor))


def at_notch(loop: Loop, notch: int) -> Loop:
    return loop.faster(factor(notch)) if notch else loop


def last_change(changes: Sequence[float], settled: float) -> float:
    """The time from which settling counts. A change that the loop rode out is not one."""
    return max((t for t in changes if t <= settled < inf), default=0.0)


class GainScan:
    """Undisturbed runs at multiples of a loop's `pace`, with all its other parameters held.

    Args:
        band: the error within which a run counts as settled.
        changes: the times at which the scenario's conditions step, or end a ramp.
    """

    def __init__(
        self, campaign: Campaign, loop: Loop, band: float, changes: Sequence[float]
    ) -> None:
        self._campaign, self._band, self._changes = campaign, band, changes
        self.loop = loop
        self.outcomes: dict[int, Outcome] = {}

    def time(self, notch: int) -> float:
        """Infinite unless it settles before the tail, in which it may be just passing through."""
        outcome = self.outcomes[notch]
        return outcome.metrics["settling_time"] if outcome.harm <= self._band else inf

    @property
    def least_time(self) -> float:
        return min(map(self.time, self.outcomes))

    def run(self) -> None:
        """Walk outwards until both ends are found, and then fill in."""
        cheap = self.loop.cheap
        stride, reach = (OCTAVE // 4, 8 * OCTAVE) if cheap else (OCTAVE, OCTAVE)
        steps, furthest = range(stride, reach + 1, stride), _FURTHEST if cheap else _FURTHEST_DEAR
        self._try([0, *steps, *(-step for step in steps)] if self.loop.pace else [0])
        while self.loop.pace and (
            ends := [end for end in self._open_ends() if abs(end) < furthest * OCTAVE]
        ):
            self._try(end + (step if end > 0 else -step) for end in ends for step in steps)
        if self.loop.pace and (settled := self.settled()):
            best = self._fastest()
            low = max(settled[0] - stride, best - (_MOST_CAUTIOUS + 1) * OCTAVE)
            close = range(low, min(settled[-1] + stride, best + 2 * OCTAVE))
            self._try(close if cheap else [best - OCTAVE // 2, best + OCTAVE // 2])

    def points(self, origin: float) -> list[int]:
        """From cautious to just beyond the fastest, most closely there, and the loop's own gain."""
        if not (settled := self.settled()) or not self.loop.pace:
            return settled
        best = self._fastest()
        # In a slower run the tail would show what is left of the start, and not the robustness.
        latest = (origin + self.loop.duration) / 2
        usable = [n for n in settled if n >= best or self.time(n) <= latest]
        span = min(best - usable[0], _MOST_CAUTIOUS * OCTAVE)
        below = span * np.linspace(0, 1, 5 if self.loop.cheap else 3) ** 1.5
        chosen = [0] * (0 in settled)
        for wanted in (*(best - below), best + OCTAVE / 2):
            notch = min(usable, key=lambda n: abs(n - wanted))
            apart = 1 if notch == best else OCTAVE // 4
            chosen += [notch] * all(abs(notch - other) >= apart for other in chosen)
        self._try(notch + side for notch in chosen for side in (-1, 1))
        return sorted(chosen)

    def settled(self) -> list[int]:
        return sorted(notch for notch in self.outcomes if self.time(notch) < inf)

    def _fastest(self) -> int:
        """The lowest gain that is about as fast as any, and not by luck: its neighbours are too."""
        origin = last_change(self._changes, self.least_time) - self.loop.period
        times = {
            notch: max(self.time(n) for n in (notch - 1, notch, notch + 1) if n in self.outcomes)
            for notch in self.settled()
        }
        enough = origin + _AS_FAST * (min(times.values()) - origin)
        return min(notch for notch, time in times.items() if time <= enough)

    def _open_ends(self) -> list[int]:
        low, high = min(self.outcomes), max(self.outcomes)
        if not (settled := self.settled()):
            return [low, high]
        best = self._fastest()
        slower = low == settled[0] and low > best - _MOST_CAUTIOUS * OCTAVE
        faster = high == settled[-1] and high < best + 2 * OCTAVE
        return [low] * slower + [high] * faster

    def _try(self, notches: Iterable[int]) -> None:
        new = sorted(set(notches) - set(self.outcomes))
        loops = [replace(at_notch(self.loop, notch), disturbances=()) for notch in new]
        found = self._campaign.run(f"{self.loop.name}: gains", loops, Watch(band=self._band))
        self.outcomes |= zip(new, found, strict=True)
