"""Whether each input follows its command, judged from what is read back.

A slow, noisy or late actuator is told from a stuck one only by waiting, and meanwhile the command
winds up. So an actuator is trusted to be exact until it shows otherwise, and a trusted one is held
in the first period in which it stands still.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from ....controller.arrays import Array, Mask, anywhere, clip
from .dead_zones import WIDEST, DeadZones

PATIENCE = 10
"""The periods for which an input may fail to follow before that is a fault."""
SLOWEST = 60
"""Noise may hide the motion of an actuator whose time constant is more periods than this."""

# The exact moves that prove an actuator.
_PROOF = 3
# As shares of an input's range: the least gap that matters, and the most that a read-back is off.
_RESOLUTION, _MOST_OFFSET = 0.01, 0.05
# Four standard deviations of white noise, in medians of its second differences' size.
_FOUR_SIGMA = 4 / (0.6745 * 6**0.5)


class Scales(NamedTuple):
    """What the moves of each input are measured against.

    Attributes:
        span: its range, or as much as has been seen of it if it has no bounds.
        off: its lower bound, or NaN if it can run backwards or has no bounds.
        step: what the rate limit allows in a period.
        dither: an estimator's, if there is one.
    """

    span: Array
    off: Array
    step: Array
    dither: Array | None

    def share(self, values: Array) -> Array:
        return (values - self.off) / self.span


class Actuators:
    """Follows the inputs from period to period.

    Attributes:
        level: where each input is, with any noise smoothed away.
        tracked: whether the optimizer must keep its command within `band` of that.
        band: for anti-windup. It is wide enough to show when the input follows again, and no wider
            than a step of the rate limit if that is enough.
        stuck: whether it has failed to follow for so long that this is a fault.
        travelling: whether it is far from its command, and may yet get there.
        doubtful: whether it is where no command explains, which may yet be a stray reading.
        displaced: whether that has now proved true, so that something else has moved it.
    """

    def __init__(self, size: int) -> None:
        self._readings: deque[Array] = deque(maxlen=3 * PATIENCE)
        self._commands: deque[Array] = deque(maxlen=PATIENCE)
        self._trust, self._zones, self._beyond_doubt = _Trust(size), DeadZones(size), False
        self._held, self.tracked, self.stuck = np.zeros((3, size), dtype=bool)
        self._unread = self._arrived = self.stuck
        self.travelling = self.doubtful = self.displaced = self.stuck
        zeros: Array = np.zeros(size)
        self.level = self.band = self._believed = self._offset = self._idle = zeros
        # The level when it last moved; and since it last followed, the periods in which it should
        # have moved, and how far the slowest actuator would have.
        self._mark = self._deviated = self._least_travel = zeros

    @property
    def in_dead_zone(self) -> Mask:
        return self._zones.inside & ~self.stuck

    def observe_if_exact(self, command: Array, reading: Array, scales: Scales) -> bool:
        """Take the usual period, in which all follow exactly. Return whether this is one."""
        if not self._beyond_doubt or anywhere(reading != command):
            return False
        self._trust.made(np.abs(reading - self.level))
        self._zones.followed(scales.share(command), True)
        self._readings.append(reading)
        self._commands.append(command)
        self.level = self._mark = self._believed = reading
        return True

    def observe(
        self, command: Array, reading: Array, excused: Mask, missed: bool, scales: Scales
    ) -> None:
        """Take the command in force and what was read back, which is NaN if nothing was.

        `excused` inputs need not follow. `missed` says that calls were.
        """
        unread = np.isnan(reading)
        back, self._unread = self._unread & ~unread, unread
        if not self._readings:
            self._mark, excused = np.where(unread, command, reading), np.ones_like(excused)
        last = self._readings[-1] if self._readings else self._mark
        reading, excused = np.where(unread, last, reading), excused | unread
        last, command = np.where(excused | back, reading, last), np.where(excused, reading, command)
        self._commands.append(command)

        asked = (command - last) * ~self._zones.inside
        exact, stopped = self._trust.judge(
            asked, (reading - last) * ~self._zones.inside, self._held
        )
        trusted = self._trust.trusted & ~self._zones.proven
        noise = self._smooth(reading, trusted)
        tolerance = self._tolerate(trusted, noise, scales)
        moved = np.abs(self.level - self._mark) > noise
        nearer = moved & (np.abs(command - self.level) < np.abs(command - self._mark))
        self._mark = np.where(moved, self.level, self._mark)
        gap = self._less_offset(command - self.level, moved, trusted, scales)
        deviating = np.abs(gap) > tolerance

        dead = self._follow_zones(command, excused, trusted, noise, scales) & (moved | ~self.stuck)
        # Nothing is known of the way that it has gone while it could not be read.
        start = np.where(back & ((trusted & self._arrived) | ~moved), command, self._believed)
        self._arrived = np.where(unread, self._arrived, ~deviating)
        away = self._outside(start, trusted, tolerance + np.abs(self._offset)) & ~(excused | dead)
        self.displaced = away & (self.doubtful | back | missed)
        self.doubtful = away & ~self.displaced
        self._believed = np.where(self.doubtful, self._believed, self.level)

        follows = exact | (~trusted & moved & (nearer | ~deviating))
        self._count(gap, tolerance, noise, excused | follows | dead)
        self._held = self.stuck | (trusted & ~(excused | follows | dead) & (self._held | stopped))
        self.tracked = self.stuck | (self._held & deviating)
        self.travelling = deviating & ~(self._held | dead)
        alert = self._held | away | dead | unread | self._zones.proven
        self._beyond_doubt = self._trust.complete and not anywhere(alert)

    def _smooth(self, reading: Array, trusted: Mask) -> Array:
        """Set the level. Return how far noise alone might move it."""
        self._readings.append(reading)
        if len(self._readings) < 5 or trusted.all():
            self.level = reading
            return np.zeros_like(reading)
        # Medians, so that a true jump passes for neither noise nor a slow move.
        readings = np.array(self._readings)
        noise = _FOUR_SIGMA * np.median(np.abs(np.diff(readings, 2, axis=0)), axis=0)
        noise, middle = noise * ~trusted, np.median(readings[-5:], axis=0)
        self.level = np.where(np.abs(reading - middle) > noise, reading, middle)
        return np.asarray(noise)

    def _tolerate(self, trusted: Mask, noise: Array, scales: Scales) -> Array:
        """Set the band. Return the gap that shows that something is being asked."""
        span, _, step, dither = scales
        # Only a small exact move shows that an actuator neither rounds nor has a dead band.
        least, most = np.minimum(_RESOLUTION * span, step), (_RESOLUTION + _MOST_OFFSET) * span
        tolerance = np.where(trusted, clip(self._trust.finest, least, most), most)
        usual = 3 * _RESOLUTION * span
        if dither is not None:
            tolerance, usual = np.minimum(tolerance, dither / 2), np.maximum(usual, dither)
        shortest = np.where(trusted & self._trust.proven, tolerance, 1.25 * tolerance + 2 * noise)
        self.band = np.maximum(np.where(np.isfinite(step), step, usual), shortest)
        return np.asarray(0.99 * tolerance + noise)

    def _less_offset(self, gap: Array, moved: Mask, trusted: Mask, scales: Scales) -> Array:
        """A read-back's own error may exceed half a dither. It shows in what remains of a move."""
        if scales.dither is not None:
            most = _MOST_OFFSET * scales.span * ~trusted
            low = np.where(moved, -most, np.minimum(self._offset, 0.0))
            self._offset = clip(gap, low, np.where(moved, most, np.maximum(self._offset, 0.0)))
        return gap - self._offset

    def _follow_zones(
        self, command: Array, excused: Mask, trusted: Mask, noise: Array, scales: Scales
    ) -> Mask:
        zones, command, level = self._zones, scales.share(command), scales.share(self.level)
        noise = noise / np.where(np.isnan(scales.off), np.nan, scales.span)
        zones.observe(command, level, _RESOLUTION + noise, trusted, self.stuck)
        # A command so small that "off" would match it shows nothing.
        agrees = np.abs(command - level) <= _RESOLUTION + noise
        zones.followed(command, agrees & ~excused & (command > 2 * (_RESOLUTION + noise)))
        self.band = np.maximum(self.band, zones.wide * WIDEST * scales.span)
        return zones.inside

    def _outside(self, start: Array, trusted: Mask, margin: Array) -> Mask:
        """Whether the level is not on the way from `start` to any command that may still act."""
        commands = np.where(trusted, self._commands[-1], self._commands)
        low, high = np.minimum(start, commands.min(0)), np.maximum(start, commands.max(0))
        return np.asarray((self.level < low - margin) | (self.level > high + margin))

    def _count(self, gap: Array, tolerance: Array, noise: Array, cleared: Mask) -> None:
        """Find the inputs that are stuck."""
        deviating = np.abs(gap) > tolerance
        self._idle = np.where(np.abs(gap) > tolerance / 5, 0, self._idle + 1)
        # Once nothing has been asked of it for long, there is no telling.
        kept = ~(cleared | (self._idle >= 2 * PATIENCE))
        self._deviated = (self._deviated + deviating) * kept
        self._least_travel = (self._least_travel + deviating * gap / SLOWEST) * kept
        # What starts at a threshold often has a least time on and off as well.
        overdue = self._deviated >= PATIENCE * np.where(self._zones.proven, 3, 1)
        # To show, a move may have to cross the noise on both sides of the mark.
        self.stuck = kept & (self.stuck | (overdue & (np.abs(self._least_travel) > 2 * noise)))


class _Trust:
    """Whether each input does exactly as it is told, within a period.

    Attributes:
        finest: the shortest move that it has made so.
    """

    def __init__(self, size: int) -> None:
        self._score, self._waited = np.ones(size, dtype=int), np.zeros(size, dtype=int)
        self._strayed, self.finest = np.zeros(size, dtype=bool), np.full(size, np.inf)

    @property
    def trusted(self) -> Mask:
        return self._score > 0

    @property
    def proven(self) -> Mask:
        return self._score > _PROOF

    @property
    def complete(self) -> bool:
        """Whether all have the full score, and were exact in the last period."""
        return not anywhere((self._score < 2 * _PROOF) | self._strayed | (self._waited > 0))

    def made(self, exact_moves: Array) -> None:
        np.minimum(self.finest, exact_moves, out=self.finest, where=exact_moves > 0)

    def judge(self, asked: Array, made: Array, held: Mask) -> tuple[Mask, Mask]:
        """From the moves that were asked and made: which were exact, and which were left out."""
        rest, size = np.abs(asked - made), np.abs(asked)
        exact, stopped = (size > 0) & (rest <= 0.01 * size), (size > 0) & (made == 0)
        strayed = (made != 0) & ~exact
        # A move that goes part of the way is the actuator's. A lone one elsewhere may be an
        # operator's, and so may any while a proven actuator is held.
        inexact = strayed & ((rest < size) | (self._strayed & ~(held & self.proven)))
        late = exact & (self._waited > 0) & ((self._waited < PATIENCE) | ~self.proven)
        change = np.where(late, -2, (exact & ~self._strayed) * 1 - inexact)
        self._score = np.clip(self._score + change, -_PROOF, 2 * _PROOF)
        self._waited, self._strayed = (self._waited + 1) * stopped, strayed
        self.made(size * exact)
        return exact, stopped
