"""Who has each input, where it is, and how far its next command may go.

Two numbers describe an input. Its *position* is what the plant really has. Its *base* is the
command in force, from which the rate limit counts. The position replaces the base only when
something else has moved the input, so a slow or noisy actuator cannot shake its command.
"""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from ..controller.arrays import Array, Mask, anywhere, clip
from ..controller.limits import InputLimits
from .actuators import Actuators, Scales
from .clock import Clock
from .registers import Findings, Registers
from .session import Session

# With no rate limit, an input that is taken over moves by at most its range over so many moves.
_RAMP = 50
LARGEST = 1e100
"""No reading is as large."""


class News(NamedTuple):
    """What is known of a period beside its measurement. Causes are by the input's index.

    Attributes:
        manual: true, or a mask, for the inputs that the operator has.
        trouble: why the measurement cannot be used.
        registers: what each command's register holds, or NaN if that is not known.
        blind: why an input is NaN.
        unreachable: why an input must not be written.
        complaint: a fault that stops nothing.
    """

    manual: Array | None = None
    trouble: str | None = None
    registers: Array | None = None
    blind: Mapping[int, str] = MappingProxyType({})
    unreachable: Mapping[int, str] = MappingProxyType({})
    complaint: str | None = None


class Inputs:
    """With `registers`, the commands are known to be written to those.

    Attributes:
        manual: whether the operator has it, or something else has just written it.
        lost: whether it cannot be read or written.
        pinned: whether the optimizer must take it as a load, for those reasons or others.
        frozen: whether its command must not change, even to go safe.
        writable: whether its register may be written.
        base: the command from which the rate limit counts.
        in_force: the same, unless the register has yet to show it.
        position: what the plant really has.
        asked: what the actuator is being asked for.
        limits: the loop's, within what the registers can hold.
        usual: whether all are the loop's, and follow it.
        blind_for: the periods for which it could not be read.
        disturbed: whether the optimizer must start from rest.
        causes: what is wrong with any of them.
    """

    scales: Scales
    limits: InputLimits

    def __init__(
        self, session: Session, command: Array, advisory: bool, registers: Registers | None
    ) -> None:
        self._session, self._advisory, self._registers = session, advisory, registers
        size = len(command)
        self.actuators, none = Actuators(size), np.zeros(size, dtype=bool)
        self.manual = self.lost = self.stuck = self.pinned = none
        self.frozen = self.writable = self._doubtful = self._none = none
        self.base = self.position = self.asked = self.in_force = command
        self.blind_for = self._ramp = np.zeros(size)
        self._no_findings = Findings(np.full(size, np.nan), none, none, none, self._ramp)
        self._found, self._seen = self._no_findings, np.zeros((2, size))
        # Those that are to be taken over from wherever they are next seen.
        self._unseen = np.full(size, registers is not None)
        self._told: InputLimits | None = None
        self.disturbed, self.causes, self.usual = False, list[str](), False

    def observe(
        self, command: Array, reading: Array | None, manual: Mask, news: News, clock: Clock
    ) -> None:
        """Take the command in force. With no reading, the user vouches that the plant has it."""
        self._measure(command, reading)
        quiet = self.usual and not (anywhere(manual) or clock.broken)
        self.disturbed = False
        if quiet and (reading is None or self.actuators.skim(command, reading, self.scales)):
            self.base = self.position = self.asked = self.in_force = command
            return
        watched = not self._advisory and (reading is not None or anywhere(self.actuators.leashed))
        reading = command if reading is None else reading
        blind, unreachable = ~(np.abs(reading) < LARGEST), self._mask(news.unreachable)
        self.position = np.where(blind, command, reading)
        self.blind_for = (self.blind_for + 1) * blind
        self._ramp = np.maximum(self._ramp - (command != self.base), 0)
        self._unseen = self._unseen | manual

        found, was = self._no_findings, self.actuators.leashed
        if registers := self._registers:
            assert news.registers is not None
            found = registers.observe(
                news.registers, command, manual, unreachable, self.scales.span, self._room()
            )
        self._found, known = found, ~np.isnan(found.shown)
        self.asked = np.where(known, found.shown, command)
        if watched:
            excused = (
                self._unseen | found.foreign | (registers.layout.alone if registers else False)
            )
            seen = np.where(blind, np.nan, reading)
            self.actuators.observe(self.asked, seen, excused, clock.missed, self.scales)
        self._take_over(command, known | ~blind, clock.broken)
        self._unseen = self._unseen & (manual | (blind & ~known))
        self._classify(manual, blind, unreachable, news)
        self.disturbed |= self.scales.dither is not None and anywhere(was != self.actuators.leashed)

    def believe(self) -> None:
        """Take a doubtful reading for true, without waiting for a second one."""
        self.base = np.where(self._doubtful, self.position, self.base)

    def box(self, seconds: float) -> tuple[Array, Array]:
        """Where a command may go in so many seconds. A bound comes before the rate limit."""
        room, (low, high, _) = self._room(seconds), self.limits
        if self.usual:
            return clip(self.base - room, low, high), clip(self.base + room, low, high)
        # The register may not have the last command yet, and the rate limit holds from both.
        shown, period = self._found.shown, self._room()
        least = clip(np.fmax(self.base - room, shown - period), low, high)
        most = clip(np.fmin(self.base + room, shown + period), low, high)
        kept = np.where(self.manual, self.base, clip(self.base, low, high))
        return np.where(self.frozen, kept, least), np.where(self.frozen, kept, most)

    def leashes(self) -> tuple[Array, Array]:
        """Anti-windup: where the command is to stay, for an input that does not follow it."""
        actuators, found = self.actuators, self._found
        leash = np.where(actuators.leashed, actuators.leash, np.inf)
        centre = np.where(found.stuck, found.shown, actuators.level)
        leash = np.where(found.stuck, found.reach, leash)
        return centre - leash, centre + leash

    def _measure(self, command: Array, reading: Array | None) -> None:
        """Set the limits, and the scales that come from them or from what has been seen."""
        if self._told is not self._session.limits:
            self._told = self.limits = low, high, rate = self._session.limits
            if self._registers:
                own = self._registers.layout.limits
                rates = [each for each in (rate, own.rate) if each is not None]
                low, high = (clip(edge, own.low, own.high) for edge in (low, high))
                self.limits = InputLimits(low, high, np.min(rates, axis=0) if rates else None)
            settings, rate = self._session.settings, self.limits.rate
            low, high, _ = InputLimits.or_infinite(settings)
            self._bounded = np.isfinite(high - low)
            self._rate = np.full(len(low), np.inf) if rate is None else rate
            self.scales = Scales(
                high - low,
                np.where(self._bounded & (low >= 0) & (high > low), low, np.nan),
                self._rate * settings.period,
                settings.estimator.dither if settings.estimator else None,
            )
        if not self._bounded.all():
            for values in (command, reading) if reading is not None else (command,):
                values = np.where(np.abs(values) < LARGEST, values, 0.0)
                self._seen = np.array(
                    [np.minimum(self._seen[0], values), np.maximum(self._seen[1], values)]
                )
            span = np.where(self._bounded, self.scales.span, self._seen[1] - self._seen[0])
            self.scales = self.scales._replace(span=span)

    def _room(self, seconds: float | None = None) -> Array:
        """How far each may move: by default in a period."""
        span, _, room, dither = self.scales
        if seconds is not None:
            room = np.multiply(self._rate, seconds, out=room.copy(), where=room < np.inf)
        if self.usual or not anywhere(ramping := (self._ramp > 0) & np.isinf(room) & (span > 0)):
            return room
        ramp = span / _RAMP if dither is None else np.maximum(span / _RAMP, 2 * dither)
        if self._registers:
            ramp = np.maximum(ramp, self._registers.least_steps(span))
        return np.where(ramping, ramp, room)

    def _take_over(self, command: Array, visible: Mask, anew: bool) -> None:
        """Set the base: bumpless transfer from wherever something else has left an input."""
        found, known = self._found, ~np.isnan(self._found.shown)
        displaced = self.actuators.displaced & ~known
        taken = (self._unseen & visible) | found.foreign | displaced
        # A ramp needs a range, and one reading of an input without bounds gives none.
        first = self._registers.fresh & ~self._bounded if self._registers else self._none
        self._ramp = np.where((taken & ~first) | found.stuck, _RAMP, self._ramp)
        self.usual = False
        room = self._room()
        where = np.where(known, found.shown, self.position)
        self.in_force = np.where(taken | (anew & ~known), where, command)
        self.base = np.fmin(np.fmax(self.in_force, found.shown - room), found.shown + room)

    def _classify(self, manual: Mask, blind: Mask, unreachable: Mask, news: News) -> None:
        found, known = self._found, ~np.isnan(self._found.shown)
        failures = self._registers.failures if self._registers else {}
        failed, stranded = (
            self._mask(failures) & ~manual,
            self._stranded() & ~(manual | self._unseen),
        )
        self._doubtful = self.actuators.doubtful & ~known
        self.manual, self.lost = manual | found.foreign | stranded, blind | unreachable | failed
        away = self.manual | unreachable | found.awaited | self._unseen
        self.writable = ~(away | self._doubtful)
        # A write that has failed may yet have arrived, so only its predecessor is safe to send.
        self.frozen = ~self.writable | (failed & ~known)
        pinned, stuck = away | self.lost, self.actuators.stuck | found.stuck
        self.disturbed |= anywhere((pinned != self.pinned) | (self.stuck & ~stuck)) or pinned.all()
        self.pinned, self.stuck = pinned, stuck
        self.asked = np.where(known & ~found.stuck, found.shown, self.base)

        self.causes = [*news.unreachable.values(), *(failures[i] for i in _indices(failed))]
        for i in _indices(blind):
            self.causes.append(news.blind.get(i) or f"inputs[{i}]: must be finite")
        self.causes += self._register_causes(stranded) + self._stuck_causes()
        ramping = (self._ramp > 0) & np.isinf(self._rate)
        alert = pinned | self.frozen | stuck | self.actuators.leashed | ramping
        self.usual = not (self._registers or self._advisory or anywhere(alert))

    def _stranded(self) -> Mask:
        """Whether a register is so far outside its bounds that no write could keep both limits."""
        if not self._registers:
            return self._none
        room = np.where(self._registers.fresh, self.scales.step, self._room())
        low, high, _ = self.limits
        return np.abs(self.base - clip(self.base, low, high)) > room * (1 + 1e-9)

    def _register_causes(self, stranded: Mask) -> list[str]:
        tags, (low, high, _) = self._registers.layout.tags if self._registers else (), self.limits
        return [
            *(
                tags[i].says(f"was set to {self.base[i]:g} by something else")
                for i in _indices(self._found.foreign)
            ),
            *(
                tags[i].says(
                    f"is at {self.base[i]:g}, and cannot reach its limits [{low[i]:g}, "
                    f"{high[i]:g}] without a jump: move it inside them"
                )
                for i in _indices(stranded)
            ),
        ]

    def _stuck_causes(self) -> list[str]:
        if not anywhere(self.stuck):
            return []
        first, *others = stuck = _indices(self.stuck)[:9]
        tags = self._registers.layout.tags if self._registers else None
        names = {i: tags[i].place if tags else f"inputs[{i}]" for i in stuck}
        level = np.where(self._found.stuck, self._found.shown, self.actuators.level)[first]
        rest = "".join(f", nor does {names[i]}" for i in others)
        return [f"{names[first]} stays at {level:g}, and does not follow its command{rest}"]

    def _mask(self, indices: Mapping[int, str]) -> Mask:
        return np.isin(np.arange(len(self._none)), list(indices)) if indices else self._none


def _indices(mask: Mask) -> list[int]:
    return [int(i) for i in np.flatnonzero(mask)]
