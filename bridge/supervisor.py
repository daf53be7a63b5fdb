"""The client as a state machine, which does no I/O: from a reading to the command to apply.

auto ──the operator takes every input──► manual       it returns those inputs
  │ ◄──────────────────────────────────────┘          and goes on from them, at rest
  ├──no answer, or a refused reading──► fault         it holds, and after the grace goes safe
  └──an input does not follow─────────► fault         that command stays on a leash
"""

from contextlib import suppress
from math import inf, isfinite
from typing import NamedTuple

import numpy as np

from ..controller.arrays import Array, Mask, anywhere
from ..controller.errors import FieldError
from ..controller.limits import InputLimits
from ..controller.optimizer import GAP
from ..controller.settings import require
from .actuators import Actuators
from .clock import Clock
from .messages import ADJUSTABLE, LateError, Measure, Mode, PeerError, RefusedError
from .session import Dialogue, Session

# The periods for which a late reply or a bad reading is waited out, unless the user says otherwise.
_GRACE = 3
# These say nothing against the request, so they count as silence.
_BUSY = ("storage", "full")


class Policy(NamedTuple):
    """What the user has asked of `Client`, which describes each."""

    safe: Array | None
    grace: int | None
    advisory: bool


class Supervisor:
    def __init__(self, session: Session, policy: Policy, command: Array) -> None:
        self._session, self._policy = session, policy
        self._clock, self._actuators = Clock(), Actuators(command)
        self._manual = np.zeros(len(command), dtype=bool)
        self._restart, self._failures, self._last_answer = True, 0, -inf
        self.command, self.jumped, self.answered = command, False, False
        self.fault: str | None = None

    @property
    def mode(self) -> Mode:
        if self.fault:
            return "fault"
        return "advisory" if self._policy.advisory else "manual" if self._manual.any() else "auto"

    def step(self, measure: Measure, manual: Array | None) -> Dialogue[None]:
        """Set `command` and `fault` from a reading. A refusal is then raised, but not silence."""
        period = self._session.settings.period
        self._clock.tick(measure.t, period)
        self._restart |= self._clock.broken or measure.t - self._last_answer > GAP * period
        self.answered = False
        previous = self._actuators.footing(self.command)
        try:
            previous = self._prepare(measure, manual)
            if self._manual.all():
                yield from self._stand_by(measure)
            else:
                yield from self._optimize(measure, previous)
        except PeerError as error:
            refused = isinstance(error, RefusedError) and error.code not in _BUSY
            lasting = self._fall_back(error, measure.t, previous, refused)
            if lasting and refused and not self._session.ousted:
                # The node shows the fault, and tells the next client where the plant is.
                with suppress(PeerError):
                    yield from self._track(measure.t, "fault")
            if refused:
                raise

    def _prepare(self, measure: Measure, manual: Array | None) -> Array:
        """Fill in the measurement. Return the input from which the rate limit counts."""
        inputs, by_hand = self._checked(measure, manual)
        # An input that has just been handed back is still where the operator left it.
        excused, actuators = by_hand | self._manual, self._actuators
        self._restart |= anywhere(by_hand != self._manual)
        self._manual, previous, leash = by_hand, self.command, None
        # With no read-back, the user vouches that the plant has the command.
        watched = measure.inputs is not None or anywhere(actuators.leashed)
        if watched and not self._policy.advisory:
            self._observe(inputs, excused)
            previous = actuators.footing(previous)
            if anywhere(actuators.leashed):
                inputs = np.where(actuators.leashed, actuators.level, inputs)
                leash = np.where(actuators.leashed, actuators.leash, inf)
        if anywhere(excused):
            previous = np.where(excused, inputs, previous)
        if anywhere(by_hand):
            leash = np.where(by_hand, 0.0, inf if leash is None else leash)
        measure.inputs, measure.leash, measure.restart = inputs, leash, self._restart
        # A reading may be noisy or late, so it replaces the command only after a break.
        return inputs if self._clock.broken else previous

    def _observe(self, inputs: Array, excused: Mask) -> None:
        actuators, settings = self._actuators, self._session.settings
        was_stuck, was_leashed = actuators.stuck, actuators.leashed
        limits = self._session.limits or InputLimits.or_infinite(settings)
        actuators.observe(self.command, inputs, excused, self._clock.missed, limits, settings)
        self._restart |= anywhere(was_stuck & ~actuators.stuck)
        if settings.estimator:
            self._restart |= anywhere(was_leashed != actuators.leashed)

    def _checked(self, measure: Measure, manual: Array | None) -> tuple[Array, Mask]:
        """The limits rest on these, and a silent node cannot refuse them."""
        shape = self.command.shape
        inputs = self.command if measure.inputs is None else measure.inputs
        try:
            if not isfinite(measure.t):
                raise FieldError("t", "must be finite")
            require("inputs", measure.inputs, shape)
            if manual is None:
                return inputs, np.zeros(shape, dtype=bool)
            if manual.shape not in (shape, (1,)) or not np.isin(manual, (0, 1)).all():
                raise FieldError("manual", f"must be true or false, or {shape[0]} of those")
            if measure.inputs is None and manual.any():
                raise FieldError("inputs", "must be given in manual: they are what is tracked")
        except FieldError as error:
            # Meanwhile the plant may be moved unseen.
            self._restart |= error.field != "t" or manual is not None
            raise RefusedError("invalid", str(error), error.field) from None
        return inputs, np.broadcast_to(manual == 1, shape)

    def _optimize(self, measure: Measure, previous: Array) -> Dialogue[None]:
        complaint = self._complaint()
        if self._clock.stopped:
            raise PeerError(complaint)
        self.fault = complaint
        measure.mode = self.mode
        reply = yield from self._session.step(measure)
        if self._policy.advisory:
            # Advice moves nothing, so no rate limit ties it to the last.
            previous = reply.u
        elif measure.restart:
            assert measure.inputs is not None
            previous = measure.inputs
        self._restart, self._failures, self._last_answer = False, 0, measure.t
        self.jumped, self.answered = reply.jumped, True
        self._move(reply.u, previous, measure.t)

    def _stand_by(self, measure: Measure) -> Dialogue[None]:
        """The operator has the plant, so a dead sensor is a fault to show, and not to raise."""
        assert measure.inputs is not None
        self.command, self.jumped, self._restart = measure.inputs, False, True
        self.fault, measure.mode = None, "manual"
        try:
            yield from self._session.step(measure)
        except RefusedError as error:
            if error.code != "invalid" or error.field in ADJUSTABLE:
                raise
            yield from self._track(measure.t, "manual")
            self.fault = str(error)
        self._failures, self.answered = 0, True

    def _track(self, t: float, mode: Mode) -> Dialogue[None]:
        """Tell the node the command in force, without a reading."""
        t, leash = t if isfinite(t) else 0.0, np.zeros_like(self.command)
        measure = Measure("", 0, t, inputs=self.command, leash=leash, mode=mode)
        yield from self._session.step(measure)

    def _fall_back(self, error: PeerError, t: float, previous: Array, refused: bool) -> bool:
        """Hold the command, or move it towards safety. Return whether the grace is over."""
        safe, grace, _ = self._policy
        if grace is None:
            # A node that is gone will not be back in a moment.
            grace = _GRACE if refused or isinstance(error, LateError) else 0
        self.fault, self.jumped, self._failures = str(error), False, self._failures + 1
        lasting = self._failures > grace
        if lasting and safe is not None:
            self._restart = True
            self._move(safe, previous, t)
        else:
            self.command = self._within_limits(previous, previous, 0.0)
        return lasting

    def _move(self, wanted: Array, previous: Array, t: float) -> None:
        seconds = self._clock.allowance(t, self._session.settings.period)
        self.command = self._within_limits(wanted, previous, seconds)

    def _within_limits(self, wanted: Array, previous: Array, seconds: float) -> Array:
        """The node cannot know which of its commands were lost, so the limits are kept here too."""
        if limits := self._session.limits:
            wanted = limits.enforce(wanted, previous, seconds)
        return np.where(self._manual, previous, wanted) if anywhere(self._manual) else wanted

    def _complaint(self) -> str | None:
        """A trouble that does not keep the optimizer from stepping."""
        if not anywhere(stuck := self._actuators.stuck):
            return self._clock.complaint(self._session.settings.period)
        i = int(stuck.argmax())
        others = "".join(f", nor does inputs[{j}]" for j in np.flatnonzero(stuck)[1:9])
        level = self._actuators.level[i]
        return f"inputs[{i}] stays at {level:g}, and does not follow its command{others}"
