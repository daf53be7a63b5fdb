"""Who has each input, where it is, and how far its next command may go.

Two numbers describe an input. Its *position* is what the plant really has. Its *base* is the
command in force, from which the rate limit counts. The position replaces the base only when
something else has moved the input, so a slow or noisy actuator cannot shake its command.
"""

from collections.abc import Mapping

import numpy as np

from ....controller.arrays import Array, Mask, anywhere, clip
from ..session import Session
from . import causes
from .actuators import Actuators
from .clock import Clock
from .diagnostics import LARGEST, Diagnostics
from .registers import RegisterReport, Registers
from .travel import Travel


class Inputs:
    """With `registers`, the commands are known to be written to those.

    Attributes:
        manual: whether the operator has it, or something else has just written it.
        lost: whether it cannot be read or written.
        as_load: whether the optimizer must take it as a load, for those reasons or others.
        frozen: whether its command must not change, even to go safe.
        writable: whether its register may be written.
        base: the command from which the rate limit counts.
        in_force: the same, unless the register has yet to show it.
        position: what the plant really has.
        asked: what the actuator is being asked for.
        usual: whether all are the loop's, and follow it.
        unread_for: the periods for which it could not be read.
        disturbed: whether the optimizer must start from rest.
        causes: what is wrong with any of them.
    """

    def __init__(
        self, session: Session, command: Array, advisory: bool, registers: Registers | None
    ) -> None:
        self._advisory, self._registers, size = advisory, registers, len(command)
        self.travel = Travel(session, size, registers)
        self.actuators, none = Actuators(size), np.zeros(size, dtype=bool)
        self.manual = self.lost = self.stuck = self.as_load = none
        self.frozen = self.writable = self._doubtful = self._none = none
        self.base = self.position = self.asked = self.in_force = command
        self.unread_for: Array = np.zeros(size)
        self._found = RegisterReport(np.full(size, np.nan), none, none, none, np.zeros(size))
        # Those that are to be taken over from wherever they are next seen.
        self._unseen = np.full(size, registers is not None)
        self.disturbed, self.causes, self.usual = False, list[str](), False

    def observe(
        self,
        command: Array,
        reading: Array | None,
        manual: Mask,
        diagnostics: Diagnostics,
        clock: Clock,
    ) -> None:
        """Take the command in force. With no reading, the user vouches that the plant has it."""
        self.travel.observe(command, reading)
        scales = self.travel.scales
        quiet = self.usual and not (anywhere(manual) or clock.broken)
        self.disturbed = False
        if quiet and (reading is None or self.actuators.observe_if_exact(command, reading, scales)):
            self.base = self.position = self.asked = self.in_force = command
            return
        watched = not self._advisory and (reading is not None or anywhere(self.actuators.tracked))
        reading = command if reading is None else reading
        unread, unreachable = ~(np.abs(reading) < LARGEST), self._mask(diagnostics.unreachable)
        self.position = np.where(unread, command, reading)
        self.unread_for = (self.unread_for + 1) * unread
        self._unseen = self._unseen | manual

        excused, was = self._unseen, self.actuators.tracked
        if registers := self._registers:
            assert diagnostics.registers is not None
            self._found = registers.observe(
                diagnostics.registers, command, manual, unreachable, scales.span, self.travel.room()
            )
            excused = excused | self._found.foreign | registers.layout.alone
        known = self._found.known
        if watched:
            asked, seen = (
                np.where(known, self._found.shown, command),
                np.where(unread, np.nan, reading),
            )
            self.actuators.observe(asked, seen, excused, clock.missed, scales)
        self._take_over(command, known | ~unread, clock.broken)
        self._unseen = self._unseen & (manual | (unread & ~known))
        self._classify(manual, unread, unreachable, diagnostics)
        self.disturbed |= scales.dither is not None and anywhere(was != self.actuators.tracked)

    def accept_readings(self) -> None:
        """Take a doubtful reading for true, without waiting for a second one."""
        self.base = np.where(self._doubtful, self.position, self.base)

    def box(self, seconds: float) -> tuple[Array, Array]:
        """Where a command may go in so many seconds. A bound comes before the rate limit."""
        (fall, rise), (low, high, _) = self.travel.room(seconds), self.travel.bounds
        if self.usual:
            return clip(self.base - fall, low, high), clip(self.base + rise, low, high)
        # The register may not have the last command yet, and the rate limit holds from both.
        shown, period = self._found.shown, self.travel.room()
        least = clip(np.fmax(self.base - fall, shown - period[0]), low, high)
        most = clip(np.fmin(self.base + rise, shown + period[1]), low, high)
        kept = np.where(self.manual, self.base, clip(self.base, low, high))
        return np.where(self.frozen, kept, least), np.where(self.frozen, kept, most)

    def held(self) -> Array:
        """Where each is to stay while the optimizer does not move it."""
        return clip(self.base, self.travel.limits.low, self.travel.limits.high)

    def bands(self) -> tuple[Array, Array]:
        """Anti-windup: where the command is to stay, for an input that does not follow it."""
        actuators, found = self.actuators, self._found
        band = np.where(actuators.tracked, actuators.band, np.inf)
        centre = np.where(found.stuck, found.shown, actuators.level)
        band = np.where(found.stuck, found.reach, band)
        return centre - band, centre + band

    def _take_over(self, command: Array, visible: Mask, anew: bool) -> None:
        """Set the base: bumpless transfer from wherever something else has left an input."""
        found, known = self._found, self._found.known
        taken = (self._unseen & visible) | found.foreign | (self.actuators.displaced & ~known)
        # A ramp needs a range, and one reading of an input without bounds gives none.
        first = self._registers.fresh & ~self.travel.bounded if self._registers else self._none
        self.travel.ramp(moved=command != self.base, anew=(taken & ~first) | found.stuck)
        (fall, rise), where = self.travel.room(), np.where(known, found.shown, self.position)
        self.in_force = np.where(taken | (anew & ~known), where, command)
        self.base = np.fmin(np.fmax(self.in_force, found.shown - fall), found.shown + rise)

    def _classify(
        self, manual: Mask, unread: Mask, unreachable: Mask, diagnostics: Diagnostics
    ) -> None:
        found, known = self._found, self._found.known
        failed = self._registers.failed & ~manual if self._registers else self._none
        out_of_reach = self._out_of_reach() & ~(manual | self._unseen)
        self._doubtful = self.actuators.doubtful & ~known
        self.manual, self.lost = (
            manual | found.foreign | out_of_reach,
            unread | unreachable | failed,
        )
        away = self.manual | unreachable | found.awaited | self._unseen
        self.writable = ~(away | self._doubtful)
        # A write that has failed may yet have arrived, so only its predecessor is safe to send.
        self.frozen = ~self.writable | (failed & ~known)
        as_load, stuck = away | self.lost, self.actuators.stuck | found.stuck
        self.disturbed |= (
            anywhere((as_load != self.as_load) | (self.stuck & ~stuck)) or as_load.all()
        )
        self.as_load, self.stuck = as_load, stuck
        self.asked = np.where(known & ~found.stuck, found.shown, self.base)
        self.causes = self._causes(diagnostics, unread, failed, out_of_reach)
        alert = anywhere(as_load | self.frozen | stuck | self.actuators.tracked)
        self.usual = not (self._registers or self._advisory or self.travel.ramping or alert)

    def _out_of_reach(self) -> Mask:
        """Whether a register is so far outside its bounds that no write could keep both limits."""
        if not self._registers:
            return self._none
        fall, rise = np.where(self._registers.fresh, self.travel.steps, self.travel.room())
        low, high, _ = self.travel.bounds
        room = np.where(self.base > high, fall, rise)
        return np.asarray(np.abs(self.base - clip(self.base, low, high)) > room * (1 + 1e-9))

    def _causes(
        self, diagnostics: Diagnostics, unread: Mask, failed: Mask, out_of_reach: Mask
    ) -> list[str]:
        registers, found = self._registers, self._found
        tags, failures = (registers.layout.tags, registers.failures) if registers else ((), {})
        levels = np.where(found.stuck, found.shown, self.actuators.level)
        return [
            *diagnostics.unreachable.values(),
            *(failures[i] for i in causes.indices(failed)),
            *(
                diagnostics.unread.get(i) or f"inputs[{i}]: must be finite"
                for i in causes.indices(unread)
            ),
            *causes.overwritten(found.foreign, tags, self.base),
            *causes.out_of_reach(out_of_reach, tags, self.base, self.travel.bounds),
            *causes.stuck(self.stuck, tags, levels),
        ]

    def _mask(self, indices: Mapping[int, str]) -> Mask:
        return np.isin(np.arange(len(self._none)), list(indices)) if indices else self._none
