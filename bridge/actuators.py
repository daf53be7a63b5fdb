"""Whether each input follows its command, judged from what is read back.

A slow, noisy or late actuator is told from a stuck one only by waiting, and meanwhile the command
winds up. So an actuator is trusted to be exact until it shows otherwise, and a trusted one is held
in the first period in which it stands still.
"""

from collections import deque

import numpy as np

from ..controller.arrays import Array, Mask, anywhere, clip
from ..controller.limits import InputLimits
from ..controller.settings import Settings

# The periods for which an input may fail to follow before that is a fault.
_PATIENCE = 10
# Noise may hide the motion of an actuator whose time constant is more periods than this.
_SLOWEST = 60
# The exact moves that prove an actuator.
_PROOF = 3
# As shares of an input's range: the least gap that matters, and the most that a read-back is off.
_RESOLUTION, _MOST_BIAS = 0.01, 0.05
# Four standard deviations of white noise, in medians of its second differences' size.
_FOUR_SIGMA = 4 / (0.6745 * 6**0.5)


class Actuators:
    """Follows the inputs from period to period.

    Attributes:
        level: where each input is, with any noise smoothed away.
        leashed: whether the optimizer must keep its command within `leash` of that.
        leash: far enough to show when the input follows again, and within the rate limit if it can.
        stuck: whether it has failed to follow for so long that this is a fault.
    """

    def __init__(self, command: Array) -> None:
        size = len(command)
        self._readings: deque[Array] = deque(maxlen=3 * _PATIENCE)
        self._seen = np.full(size, np.inf), np.full(size, -np.inf)
        self._trust, self._beyond_doubt = _Trust(size), False
        self._held, self.leashed, self.stuck = np.zeros((3, size), dtype=bool)
        zeros: Array = np.zeros_like(command)
        self.level = self.leash = self._play = self._bias = self._idle = zeros
        # The level when it last moved; and since it last followed, the periods in which it should
        # have moved, and how far the slowest actuator would have.
        self._mark = self._strained = self._owed = zeros

    def footing(self, command: Array) -> Array:
        """The input from which the rate limit counts. For a held one, that is not its command."""
        if not anywhere(self._held):
            return command
        near = clip(command, self.level - self._play, self.level + self._play)
        return np.where(self._held, near, command)

    def observe(
        self,
        command: Array,
        reading: Array,
        excused: Mask,
        missed: bool,
        limits: InputLimits,
        settings: Settings,
    ) -> None:
        """Take the command in force and what was read back. `missed` says that calls were."""
        if self._beyond_doubt and not anywhere(reading != command):
            # The usual period, in which there is nothing to learn.
            self._readings.append(reading)
            self.level = self._mark = reading
            return
        if not self._readings:
            self._mark, excused = reading, np.ones_like(excused)
        last = np.where(excused, reading, self._readings[-1] if self._readings else reading)
        command = np.where(excused, reading, command)
        exact, stopped = self._trust.judge(command - last, reading - last, self._held)
        trusted, noise = self._trust.trusted, self._smooth(reading)
        span = self._span(command, limits)
        tolerance = self._slack(span, noise, limits, settings)

        moved = np.abs(self.level - self._mark) > noise
        nearer = moved & (np.abs(command - self.level) < np.abs(command - self._mark))
        self._mark = np.where(moved, self.level, self._mark)
        # Whatever gap remains after a move may be the read-back's own error, until it closes.
        gap, most = command - self.level, _MOST_BIAS * span * ~trusted
        low = np.where(moved, -most, np.minimum(self._bias, 0.0))
        self._bias = clip(gap, low, np.where(moved, most, np.maximum(self._bias, 0.0)))
        gap -= self._bias

        straining = np.abs(gap) > tolerance
        self._strained = self._strained + straining
        self._owed = self._owed + straining * gap / _SLOWEST
        self._idle = np.where(np.abs(gap) > tolerance / 5, 0, self._idle + 1)
        follows = exact | (~trusted & moved & (nearer | ~straining))
        # Once nothing has been asked of it for long, there is no telling.
        self._excuse(excused | follows | (self.stuck & (self._idle >= 2 * _PATIENCE)))
        # To show, a move may have to cross the noise on both sides of the mark.
        self.stuck |= (self._strained >= _PATIENCE) & (np.abs(self._owed) > 2 * noise)
        displaced = missed & moved & straining & ~nearer
        self._held = self.stuck | displaced | (trusted & (self._held | stopped))
        self.leashed = self.stuck | (self._held & straining)
        self._beyond_doubt = self._trust.complete and not anywhere(self._held)

    def _excuse(self, inputs: Mask) -> None:
        self._held, self.stuck = self._held & ~inputs, self.stuck & ~inputs
        self._strained, self._owed = self._strained * ~inputs, self._owed * ~inputs

    def _smooth(self, reading: Array) -> Array:
        """Set the level. Return how far noise alone might move it."""
        self._readings.append(reading)
        if len(self._readings) < 5 or self._trust.trusted.all():
            self.level = reading
            return np.zeros_like(reading)
        # Medians, so that a true jump passes for neither noise nor a slow move.
        readings = np.array(self._readings)
        noise = _FOUR_SIGMA * np.median(np.abs(np.diff(readings, 2, axis=0)), axis=0)
        noise, middle = noise * ~self._trust.trusted, np.median(readings[-5:], axis=0)
        self.level = np.where(np.abs(reading - middle) > noise, reading, middle)
        return np.asarray(noise)

    def _span(self, command: Array, limits: InputLimits) -> Array:
        """Each input's range, or as much as has been seen of it if it has no bounds."""
        ranges = limits.high - limits.low
        if np.isfinite(ranges).all():
            return ranges
        seen = np.array([*self._readings, command])
        self._seen = np.fmin(self._seen[0], seen.min(0)), np.fmax(self._seen[1], seen.max(0))
        return np.where(np.isfinite(ranges), ranges, self._seen[1] - self._seen[0])

    def _slack(self, span: Array, noise: Array, limits: InputLimits, settings: Settings) -> Array:
        """Set the leash. Return the gap that shows that something is being asked."""
        least, self.leash = _RESOLUTION * span, 3 * _RESOLUTION * span
        if settings.estimator:
            dither = settings.estimator.dither
            least, self.leash = np.minimum(least, dither / 2), np.maximum(self.leash, dither)
        step = np.inf if limits.rate is None else limits.rate * settings.period
        self.leash = np.where(np.isfinite(step), step, self.leash)
        # A coarse or noisy read-back would never show a shorter move.
        shortest = np.where(self._trust.trusted, least, 2 * (least + noise))
        self.leash = np.maximum(self.leash, shortest * ~self._trust.proven)
        self._play = np.maximum(self.leash - step, 0.0)
        return np.asarray(np.minimum(0.99 * least + noise, 0.99 * self.leash))


class _Trust:
    """Whether each input does exactly as it is told, within a period."""

    def __init__(self, size: int) -> None:
        self._score, self._waited = np.ones(size, dtype=int), np.zeros(size, dtype=int)
        self._strayed = np.zeros(size, dtype=bool)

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

    def judge(self, asked: Array, made: Array, held: Mask) -> tuple[Mask, Mask]:
        """From the moves that were asked and made: which were exact, and which were left out."""
        rest, size = np.abs(asked - made), np.abs(asked)
        exact, stopped = (size > 0) & (rest <= 0.01 * size), (size > 0) & (made == 0)
        strayed = (made != 0) & ~exact
        # A move that goes part of the way is the actuator's. A lone one elsewhere may be an
        # operator's, and so may any while a proven actuator is held.
        inexact = strayed & ((rest < size) | (self._strayed & ~(held & self.proven)))
        late = exact & (self._waited > 0) & ((self._waited < _PATIENCE) | ~self.proven)
        change = np.where(late, -2, (exact & ~self._strayed) * 1 - inexact)
        self._score = np.clip(self._score + change, -_PROOF, 2 * _PROOF)
        self._waited, self._strayed = (self._waited + 1) * stopped, strayed
        return exact, stopped
