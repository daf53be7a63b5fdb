"""The one state machine that decides about faults: from a reading to the command to apply.

It does no I/O, so `Client`, the gateway and a supervised simulation all run the same code.

auto ──the operator takes an input─────► manual   the others make up for it
  ├────an input is stuck or lost───────► fault    likewise
  └────no answer, or a bad reading─────► fault    it holds, and after the grace goes safe
"""

from contextlib import suppress
from math import inf, isfinite
from typing import NamedTuple

import numpy as np

from ....controller.arrays import Array, Mask, anywhere, clip
from ....controller.errors import FieldError
from ....controller.limits import InputLimits
from ....controller.sample import GAP
from ....controller.settings import require
from ...protocol.messages import ADJUSTABLE, LateError, Measure, Mode, PeerError, RefusedError
from ..session import Dialogue, Session
from .anti_windup import AntiWindup
from .causes import joined
from .clock import Clock
from .coasting import Coasting
from .diagnostics import LARGEST, Diagnostics
from .inputs import Inputs
from .registers import Layout, Registers
from .status import AtLimits, Status

# The periods for which a late reply or a bad reading is waited out, unless the user says otherwise.
_GRACE = 3
# These say nothing against the request, so they count as silence.
_BUSY = ("storage", "full")
_NONE = Diagnostics()


class Policy(NamedTuple):
    """What the user has asked of `Client`, which describes each."""

    safe: Array | None
    grace: int | None
    advisory: bool


class Order(NamedTuple):
    """What is to be written. Rounding must leave each command within [low, high].

    Attributes:
        last: the commands in force.
        limits: those in force, which rounding should keep too where it can.
        allowed: whether it may be written, if it has changed.
        due: whether it is to be written even if it has not.
    """

    command: Array
    last: Array
    low: Array
    high: Array
    limits: InputLimits
    allowed: Mask
    due: Mask


class Supervisor:
    """Give a `layout` if the commands are written to registers, and then `record` every `order`."""

    def __init__(
        self, session: Session, policy: Policy, command: Array, layout: Layout | None = None
    ) -> None:
        registers = Registers(layout) if layout else None
        self._session, self._policy, self._registers = session, policy, registers
        self._clock, self._inputs = Clock(), Inputs(session, command, policy.advisory, registers)
        self._anti_windup = AntiWindup(self._inputs, policy.advisory)
        self._manual = self._nobody = np.zeros(len(command), dtype=bool)
        self._restart, self._failures, self._last_answer = True, 0, -inf
        self._outputs: Array = np.zeros(0)
        self._loads: Array = np.zeros(0)
        self._coasting = Coasting()
        self._at_limits = AtLimits(), AtLimits()
        self.command, self.jumped, self.answered = command, False, False
        self.fault: str | None = None
        self.switching = 0.0
        self._last = command

    @property
    def mode(self) -> Mode:
        if self.fault:
            return "fault"
        return (
            "advisory" if self._policy.advisory else "manual" if anywhere(self._manual) else "auto"
        )

    @property
    def status(self) -> tuple[list[Status], list[Status], list[Status]]:
        """That of each input, of each output, and of each measured load."""
        inputs, outputs = self._inputs, self._outputs
        free = self._at_limits[0].statuses(len(self.command), "auto")
        own = np.select(
            [inputs.lost, inputs.manual, inputs.stuck], ["lost", "manual", "stuck"], free
        )
        others = self._at_limits[1].statuses(len(outputs), "good")
        read = np.where(np.abs(outputs) < LARGEST, others, "bad").astype(object)
        read[np.flatnonzero(self._coasting.predicted)] = "predicted"
        return own.tolist(), read.tolist(), np.where(np.isnan(self._loads), "bad", "good").tolist()

    def covered(self, outputs: Array, t: float) -> Array:
        """The outputs at which the cost is to be taken, if the next step is at this time."""
        return self._coasting.covered(outputs, t, self._session.coast)[0]

    def step(self, measure: Measure, diagnostics: Diagnostics = _NONE) -> Dialogue[None]:
        """Set `command` and `fault` from a reading. A refusal is then raised, but not silence."""
        self.answered = self.jumped = False
        self.switching = 0.0
        resuming = self._restart and not self._registers
        outputs = measure.outputs
        self._stand_in(measure)
        refusal = self._observe(measure, diagnostics)
        try:
            if refusal:
                raise refusal
            yield from self._optimize(measure, diagnostics, resuming)
        except PeerError as error:
            refused = isinstance(error, RefusedError) and error.code not in _BUSY
            lasting = self._fall_back(error, measure.t, refused)
            self.fault = joined(
                str(error), diagnostics.trouble, *self._inputs.causes, diagnostics.complaint
            )
            if refused and not self._session.locked_out:
                with suppress(PeerError):
                    yield from self._report(measure.t, lasting or bool(self._manual.all()))
                    self.answered = self._concerns_nobody(error)
            if refused and not self._concerns_nobody(error):
                raise
        finally:
            self._watch_limits(outputs)

    def order(self) -> Order:
        assert self._registers
        inputs, period = self._inputs, self._session.settings.period
        due = self._registers.due(self.answered, inputs.stuck) | (inputs.base != self._last)
        allowed = inputs.writable & (not self._session.locked_out)
        return Order(
            self.command, self._last, *inputs.box(period), inputs.travel.limits, allowed, due
        )

    def record(self, sent: Array, failures: dict[int, str]) -> None:
        """Take what was written, with NaN where nothing was, and why any may not have arrived."""
        assert self._registers
        self._registers.record(sent, np.abs(sent - self._last) > 0, failures)
        arrived = ~np.isnan(sent)
        arrived[list(failures)] = False
        self.command = np.where(arrived, sent, self._last)
        self.fault = joined(self.fault, *failures.values())

    def _stand_in(self, measure: Measure) -> None:
        """Mark the readings that the node is to do without."""
        outputs = np.zeros(0) if measure.outputs is None else measure.outputs
        covered = self._coasting.observe(outputs, measure.t, self._session.coast)
        if anywhere(predicted := self._coasting.predicted):
            measure.outputs, measure.missing = covered, 1.0 * predicted
        if measure.loads is not None:
            measure.loads = np.where(np.abs(measure.loads) < LARGEST, measure.loads, np.nan)
            self._loads = measure.loads.ravel()

    def _observe(self, measure: Measure, diagnostics: Diagnostics) -> RefusedError | None:
        """Follow the clock and the inputs. Return why the measurement is not to be sent."""
        period, inputs = self._session.settings.period, self._inputs
        self._clock.tick(measure.t, period)
        reading, blame = self._checked(measure, diagnostics.manual)
        inputs.observe(self.command, reading, self._manual, diagnostics, self._clock)
        self._last = inputs.in_force
        silent = measure.t - self._last_answer > GAP * period
        self._restart |= self._clock.broken or inputs.disturbed or silent
        if blame:
            return RefusedError("invalid", str(blame), blame.field)
        if not inputs.usual and inputs.unread_for.all():
            return RefusedError("invalid", inputs.causes[0], "inputs")
        return (
            RefusedError("invalid", diagnostics.trouble, "outputs") if diagnostics.trouble else None
        )

    def _checked(
        self, measure: Measure, manual: Array | None
    ) -> tuple[Array | None, FieldError | None]:
        """The read-back, and what is wrong. The limits rest on these, so no node can judge them."""
        reading, blame, shape = measure.inputs, None, self.command.shape
        if not isfinite(measure.t):
            blame = FieldError("t", "must be finite")
        try:
            if reading is not None and reading.shape != shape:
                require("inputs", reading, shape)
        except FieldError as error:
            reading, blame = np.full(shape, np.nan), error
        if manual is None:
            self._manual = self._nobody
        elif manual.shape in (shape, (1,)) and np.isin(manual, (0, 1)).all():
            self._manual = np.broadcast_to(manual == 1, shape)
        else:
            return reading, FieldError("manual", f"must be true or false, or {shape[0]} of those")
        if reading is None and anywhere(self._manual):
            blame = FieldError("inputs", "must be given in manual: they are what is tracked")
            reading = np.full(shape, np.nan)
        return reading, blame

    def _optimize(
        self, measure: Measure, diagnostics: Diagnostics, resuming: bool
    ) -> Dialogue[None]:
        inputs, period = self._inputs, self._session.settings.period
        complaint = None if self._manual.all() else self._clock.complaint(period)
        if complaint and self._clock.stopped:
            raise PeerError(complaint)
        self.fault = joined(*inputs.causes, complaint, diagnostics.complaint)
        measure.mode, measure.fault, measure.restart = self.mode, self.fault, self._restart
        self._anti_windup.inform(measure, period)
        reply = yield from self._session.step(measure)
        self._restart, self._failures, self._last_answer = False, 0, measure.t
        self.jumped, self.answered, self.switching = reply.jumped, True, reply.switching or 0.0
        if self._policy.advisory:
            # Advice moves nothing, so no rate limit ties it to the last.
            advice = clip(reply.u, inputs.travel.limits.low, inputs.travel.limits.high)
            self.command = np.where(inputs.as_load, inputs.base, advice)
            return
        if resuming:
            inputs.accept_readings()
        wanted = self._anti_windup.confine(reply.u)
        if not inputs.usual:
            wanted = np.where(inputs.as_load, inputs.held(), wanted)
            if (safe := self._policy.safe) is not None:
                # Nothing tells what an input does that cannot be read, so it goes safe alone.
                wanted = np.where(inputs.unread_for > self._grace(_GRACE), safe, wanted)
        self._move(wanted, measure.t)
        self._anti_windup.note(reply.u, self.command)

    def _fall_back(self, error: PeerError, t: float, refused: bool) -> bool:
        """Hold the command, or move it towards safety. Return whether the grace is over."""
        self._failures += 1
        # A node that is gone will not be back in a moment.
        lasting = self._failures > self._grace(
            _GRACE if refused or isinstance(error, LateError) else 0
        )
        if lasting and self._policy.safe is not None:
            self._restart = True
            self._move(self._policy.safe, t)
        else:
            box = self._inputs.box(self._session.settings.period)
            self.command = clip(self._inputs.held(), *box)
        return lasting

    def _report(self, t: float, tracking: bool) -> Dialogue[None]:
        """Have the node show the fault. If `tracking`, it also learns the command in force."""
        if not tracking:
            self._restart |= yield from self._session.notify("fault", self.fault)
            return
        self._restart, band = True, np.zeros_like(self.command)
        t = t if isfinite(t) else 0.0
        notice = Measure(
            "", 0, t, inputs=self.command, max_deviation=band, mode="fault", fault=self.fault
        )
        yield from self._session.step(notice)

    def _concerns_nobody(self, error: PeerError) -> bool:
        """While the operator has the plant, a dead sensor is a fault to show, and not to raise."""
        of_a_sensor = isinstance(error, RefusedError) and error.code == "invalid"
        blamed = getattr(error, "field", None) in (*ADJUSTABLE, "t", "inputs", "manual")
        return bool(self._manual.all()) and of_a_sensor and not blamed

    def _grace(self, default: int) -> int:
        return default if self._policy.grace is None else self._policy.grace

    def _move(self, wanted: Array, t: float) -> None:
        """The node cannot know which of its commands were lost, so the limits are kept here too."""
        seconds = self._clock.allowance(t, self._session.settings.period)
        self.command = clip(wanted, *self._inputs.box(seconds))

    def _watch_limits(self, outputs: Array | None) -> None:
        self._outputs = outputs if outputs is not None and outputs.ndim == 1 else self._outputs[:0]
        self._at_limits[0].observe(self.command, *self._inputs.travel.limits[:2])
        low, high = self._session.output_range
        if self._session.settings.limits_outputs and low.shape == self._outputs.shape:
            usable = np.where(np.abs(self._outputs) < LARGEST, self._outputs, np.nan)
            self._at_limits[1].observe(usable, low, high)
