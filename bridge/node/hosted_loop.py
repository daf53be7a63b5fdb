"""One loop on a node: its definition, how far it has got, and its step."""

from collections.abc import Callable, Sequence
from math import inf
from operator import attrgetter
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from msgspec import Struct
from msgspec.structs import astuple, replace

from ...controller.arrays import Array, clip
from ...controller.errors import FieldError
from ...controller.layers import traits_of
from ...controller.limits import InputLimits
from ...controller.objectives import Objective
from ...controller.optimizer import Memory, Optimizer, Outlook, Step
from ...controller.sample import GAP, Sample, needed
from ...controller.settings import Settings
from ...controller.tracking import held, tracked_step
from ..protocol.messages import ADJUSTABLE, Command, Limits, Measure, RefusedError, encode
from .adjusted_limits import AdjustedOptimizer, margins, reached, scatter_of
from .capacity import kept_bytes
from .checks import check_measure, check_optional, is_moderate
from .stored_memory import StoredMemory

# The work of an outlook grows with the cube of the inputs, and must stay small beside a step.
_MOST_EXPLAINED = 200


class GradientModel(NamedTuple):
    """What lets a node form the gradient from outputs.

    Attributes:
        sensitivity: maps u to H.
        widest: how far a client may widen pinned limits, if they are meant to change over time.
    """

    objective: Objective | None = None
    sensitivity: Callable[[Array], Array] | None = None
    widest: Limits = Limits()


_adjustments: Callable[[Any], tuple[Any, ...]] = attrgetter(*ADJUSTABLE)

M = TypeVar("M", Memory, StoredMemory)


class Progress(Struct, Generic[M], frozen=True, omit_defaults=True):
    """All of a loop that changes, including the last reply, in case it is asked for again."""

    memory: M
    seq: int = -1
    t: float | None = None
    reply: bytes = b""
    steps: int = 0
    jumps: int = 0
    y_ref: Array | None = None
    u_ref: Array | None = None
    # Of the last request, to tell a repeat. A stored state may lack it.
    checksum: int | None = None
    q: Array | None = None
    r: Array | None = None
    limits: Limits | None = None
    client: float | None = None
    # These are kept only to be shown.
    mode: str = "auto"
    cost: float | None = None
    outputs: Array | None = None
    fault: str | None = None
    scatter: Array | None = None

    @property
    def adjustments(self) -> dict[str, Array]:
        """The set-points, prices and limits that have been set, each by its own name."""
        terms = {name: getattr(self, name) for name in ADJUSTABLE[:-1]}
        given = {name: value for name, value in terms.items() if value is not None}
        return given | (self.limits or Limits()).given()


class LoopState(NamedTuple):
    """What an operator wants to know. Active limits are named as in `u_max[0]`."""

    mode: str
    command: Array
    cost: float | None
    active: list[str]
    fault: str | None
    gains: Array | None


def storable(progress: Progress[Memory]) -> Progress[StoredMemory]:
    return Progress(StoredMemory.of(progress.memory), *astuple(progress)[1:])


class HostedLoop:
    """Never changes. A step returns the new `Progress`, so a refused message leaves no trace."""

    def __init__(self, optimizer: Optimizer, model: GradientModel, pinned: bool = False) -> None:
        self.optimizer = optimizer
        self._model = model
        self._adjustable = model.objective is not None and model.objective.quadratic
        self.traits = traits_of(optimizer.settings)
        self.under_limits = AdjustedOptimizer(optimizer, model.widest if pinned else None)
        self._shows_outputs = optimizer.settings.watches_outputs
        self._inputs = len(optimizer.settings.u0)
        self.kept_bytes = kept_bytes(optimizer.settings)
        self.weights = model.objective.weights if model.objective else (None, None)
        self.outputs = optimizer.settings.outputs or (
            model.objective.outputs if model.objective else None
        )

    def designed(self, name: str) -> Array | None:
        """A set-point, price or limit as the design has it, or None if that cannot be adjusted."""
        settings = self.optimizer.settings
        size = self.outputs if name in ("y_ref", "q", "y_min", "y_max") else self._inputs
        if size is None or (name in ADJUSTABLE and not self._adjustable):
            return None
        own: Array | None = getattr(self._model.objective if name in ADJUSTABLE else settings, name)
        unset = 0.0 if name in ADJUSTABLE else -inf if name.endswith("min") else inf
        return np.full(size, unset) if own is None else own

    def state_of(self, progress: Progress[Memory]) -> LoopState:
        """Safe to call while another thread takes a step."""
        command, settings = progress.memory.command, self.optimizer.settings
        if progress.limits:
            settings = replace(settings, **progress.limits.given())
        limits = reached(settings, command, progress.outputs, progress.scatter)
        active = [f"{name}[{i}]" for name, on in limits for i in np.flatnonzero(on)]
        gains = self.optimizer.readout(progress.memory).get("gains")
        return LoopState(progress.mode, command, progress.cost, active, progress.fault, gains)

    @np.errstate(all="ignore")
    def outlook(
        self, measure: Measure, before: Progress[Memory], after: Progress[Memory], ahead: float
    ) -> Outlook | None:
        """That of the step which this measurement gave, if any. Safe to call from any thread."""
        if measure.hold or self._only_tracks(measure) or self._inputs > _MOST_EXPLAINED:
            return None
        limits, command = (after.limits or Limits()).given(), after.memory.command
        settings = replace(self.optimizer.settings, **limits)
        if measure.max_deviation is not None:
            (low, high, _), taken = InputLimits.or_infinite(settings), measure.max_deviation == 0
            limits["u_min"], limits["u_max"] = np.where(taken, command, [low, high])
        margin: Array = np.zeros(0)
        if after.outputs is not None:
            margin = margins(settings, after.outputs, after.scatter)
        sample = self._sample(measure, before)
        try:
            return self.optimizer.outlook(before.memory, sample, command, limits, margin, ahead)
        except (ArithmeticError, ValueError):  # The solver has failed, or a number has overflowed.
            return None

    def recalled(self, stored: Progress[StoredMemory]) -> Progress[Memory]:
        return Progress(stored.memory.recalled(self.optimizer), *astuple(stored)[1:])

    def complete(self, measure: Measure, progress: Progress[Memory]) -> Measure:
        """Check a measurement, and add what the node's own model can tell from it."""
        check_measure(measure, self._inputs, self.outputs)
        check_optional(measure, self.traits)
        for name in () if self._adjustable else ADJUSTABLE[:-1]:
            if getattr(measure, name) is not None:
                raise FieldError(name, "needs a loop that has a quadratic objective")
        objective, sensitivity, _ = self._model
        u = progress.memory.command if measure.inputs is None else measure.inputs
        if sensitivity and measure.sensitivity is None and measure.outputs is not None:
            measure = replace(measure, sensitivity=sensitivity(u))
        if measure.gradient is not None or measure.outputs is None or objective is None:
            return measure
        for name, value in zip(ADJUSTABLE[:-1], in_force(measure, progress), strict=False):
            if value is not None:
                objective = replace(objective, **{name: value})
        direct, through_outputs = objective.partials(u, measure.outputs)
        cost = float(objective.cost(u, measure.outputs)) if measure.cost is None else measure.cost
        return replace(measure, gradient=direct, output_gradient=through_outputs, cost=cost)

    def step(
        self, measure: Measure, progress: Progress[Memory], checksum: int | None = None
    ) -> Progress[Memory]:
        y_ref, u_ref, q, r, limits = in_force(measure, progress)
        (memory, jumps, share), t = self._stepped(measure, progress, limits)
        if not (is_moderate(memory.command) and is_moderate(memory.state.v)):
            raise RefusedError("diverged", "the optimizer's state has left all bounds")
        jumped = jumps is not None and bool(jumps[0])
        switching = None if share is None else float(share[0])
        return Progress(
            memory,
            measure.seq,
            t,
            encode(Command(measure.loop, measure.seq, memory.command, jumped, switching)),
            progress.steps + 1,
            progress.jumps + jumped,
            y_ref,
            u_ref,
            checksum,
            q,
            r,
            limits,
            measure.client,
            measure.mode,
            measure.cost,
            measure.outputs if self._shows_outputs else None,
            measure.fault,
            scatter_of(measure.outputs, progress.outputs, progress.scatter),
        )

    def _stepped(
        self, measure: Measure, progress: Progress[Memory], limits: Limits | None
    ) -> tuple[Step, float | None]:
        """The step, and the time of the last sample that the optimizer has seen."""
        optimizer = self.optimizer if limits is None else self.under_limits(limits)
        memory, band, inputs = progress.memory, measure.max_deviation, measure.inputs
        if measure.hold:
            return Step(memory, None, None), progress.t
        if band is not None and self._only_tracks(measure):
            inputs = needed(inputs, "inputs", "tracking")
            return Step(held(optimizer, memory, inputs, inputs), None, None), progress.t
        sample = self._sample(measure, progress)
        free = band is None and measure.window is None
        if free and optimizer is self.optimizer:
            return optimizer.step(memory, sample), measure.t
        memory = optimizer.adopt(memory)
        if free:
            step = optimizer.step(memory, sample)
        else:
            step = tracked_step(optimizer, memory, sample, *_box(measure, optimizer.settings))
        return step._replace(memory=self.optimizer.adopt(step.memory)), measure.t

    def _only_tracks(self, measure: Measure) -> bool:
        """With nothing to command, only a model has something to learn from the plant."""
        idle = measure.max_deviation is not None and not measure.max_deviation.any()
        return idle and (not self.traits.predicts or measure.gradient is None)

    def _sample(self, measure: Measure, progress: Progress[Memory]) -> Sample:
        inputs = measure.inputs
        if measure.input_bias is not None:
            inputs = needed(inputs, "inputs", "an input bias") + measure.input_bias
        return Sample(
            self._elapsed(measure, progress),
            measure.gradient,
            inputs,
            measure.outputs,
            measure.output_gradient,
            None if measure.cost is None else np.array([measure.cost]),
            measure.sensitivity,
            None if measure.summed is None else np.array([measure.summed]),
            measure.errors,
            measure.restart
            or _is_another(measure, progress)
            # Only a model can tell where the plant would go if the advice were taken.
            or (measure.mode == "advisory" and not self.traits.predicts),
            measure.loads,
            measure.missing,
        )

    def _elapsed(self, measure: Measure, progress: Progress[Memory]) -> float:
        if progress.t is None:
            return inf
        if measure.t < progress.t:
            if measure.restart or _is_another(measure, progress):
                # The clock was set, so how long it has been is anyone's guess.
                return 2 * GAP * self.optimizer.settings.period
            raise RefusedError(
                "out-of-order", f"t: went back from {progress.t} to {measure.t}", "t"
            )
        return measure.t - progress.t


def _is_another(measure: Measure, progress: Progress[M]) -> bool:
    """Whether it comes from another client than the last step did."""
    return measure.client is not None and measure.client != progress.client


def in_force(measure: Measure, progress: Progress[M]) -> Sequence[Any]:
    """Each of ADJUSTABLE. A client that takes over brings all that it wants to keep."""
    kept = measure if _is_another(measure, progress) else progress
    pairs = zip(_adjustments(measure), _adjustments(kept), strict=True)
    return [old if new is None else new for new, old in pairs]


def _box(measure: Measure, settings: Settings) -> tuple[Array, Array]:
    """Where the command may lie: within the bounds, the `window` and the `max_deviation`."""
    low, high, _ = InputLimits.or_infinite(settings)
    if measure.window is not None:
        low, high = clip(measure.window, low, high)
    if (band := measure.max_deviation) is not None:
        inputs = needed(measure.inputs, "inputs", "tracking")
        # An operator may set an input beyond the optimizer's own limits.
        low, high = np.where(band > 0, clip(inputs + np.array([-band, band]), low, high), inputs)
    return low, high
