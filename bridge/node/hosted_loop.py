"""One loop on a node: its definition, how far it has got, and its step."""

from collections.abc import Callable, Sequence
from math import inf, isfinite
from operator import attrgetter
from typing import Any, Generic, NamedTuple, TypeVar, cast

import numpy as np
from msgspec import Struct
from msgspec.structs import astuple, replace

from ...controller import perturbation
from ...controller.arrays import Array, clip
from ...controller.errors import FieldError
from ...controller.limits import InputLimits
from ...controller.names import unknown
from ...controller.objectives import Objective, Quadratic
from ...controller.optimizer import GAP, Memory, Optimizer, Step
from ...controller.sample import Sample, needed
from ...controller.settings import MAX_DIMENSION, Settings, require, require_matrix
from ...controller.tracking import held, tracked_step
from ..protocol.messages import ADJUSTABLE, Command, Limits, Measure, RefusedError, encode
from .adjusted_limits import Limited, active_limits
from .stored_memory import StoredMemory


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


def storable(progress: Progress[Memory]) -> Progress[StoredMemory]:
    return cast(
        "Progress[StoredMemory]", replace(progress, memory=StoredMemory.of(progress.memory))
    )


class HostedLoop:
    """Never changes. A step returns the new `Progress`, so a refused message leaves no trace."""

    def __init__(self, optimizer: Optimizer, model: GradientModel, pinned: bool = False) -> None:
        self.optimizer = optimizer
        self._model = model
        self._adjustable = isinstance(model.objective, Quadratic)
        self.limited = Limited(optimizer, model.widest if pinned else None)
        self._shows_outputs = optimizer.settings.limits_outputs
        self._inputs = len(optimizer.settings.u0)
        self._outputs = optimizer.settings.outputs or _outputs_of(model.objective)

    def designed(self, name: str) -> Array | None:
        """A set-point, price or limit as the design has it, or None if that cannot be adjusted."""
        settings = self.optimizer.settings
        size = self._outputs if name in ("y_ref", "q", "y_min", "y_max") else self._inputs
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
        active = active_limits(settings, command, progress.outputs)
        return LoopState(progress.mode, command, progress.cost, active, progress.fault)

    def recalled(self, stored: Progress[StoredMemory]) -> Progress[Memory]:
        return Progress(stored.memory.recalled(self.optimizer), *astuple(stored)[1:])

    def complete(self, measure: Measure, progress: Progress[Memory]) -> Measure:
        """Check a measurement, and add what the node's own model can tell from it."""
        self._check(measure)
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
        if not (_moderate(memory.command) and _moderate(memory.state.v)):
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
        )

    def _stepped(
        self, measure: Measure, progress: Progress[Memory], limits: Limits | None
    ) -> tuple[Step, float | None]:
        """The step, and the time of the last sample that the optimizer has seen."""
        optimizer = self.optimizer if limits is None else self.limited(limits)
        memory, leash, inputs = progress.memory, measure.leash, measure.inputs
        if measure.hold:
            return Step(memory, None, None), progress.t
        if leash is not None and not leash.any():
            # With nothing to command, only a model has something to learn from the plant.
            inputs = needed(inputs, "inputs", "tracking")
            if not optimizer.settings.model or measure.gradient is None:
                return Step(held(optimizer, memory, inputs, inputs), None, None), progress.t
        if measure.input_bias is not None:
            inputs = needed(inputs, "inputs", "an input bias") + measure.input_bias
        sample = Sample(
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
            or (measure.mode == "advisory" and not optimizer.settings.model),
        )
        free = leash is None and measure.window is None
        if free and optimizer is self.optimizer:
            return optimizer.step(memory, sample), measure.t
        memory = optimizer.adopt(memory)
        if free:
            step = optimizer.step(memory, sample)
        else:
            step = tracked_step(optimizer, memory, sample, *_box(measure, optimizer.settings))
        return step._replace(memory=self.optimizer.adopt(step.memory)), measure.t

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

    def _check(self, measure: Measure) -> None:
        # Each step pays for these tests, so a field that is absent costs as little as can be.
        if not (isfinite(measure.t) and measure.cost is measure.summed is measure.client is None):
            for name in ("t", "cost", "summed", "client"):
                if not isfinite(getattr(measure, name) or 0.0):
                    raise FieldError(name, "must be finite")
        n = self._inputs
        _require_vector("gradient", measure.gradient, n)
        if measure.inputs is not None:
            _require_vector("inputs", measure.inputs, n)
        if not (measure.leash is measure.window is measure.input_bias is None):
            _check_tracking(measure, n)
        if measure.errors:
            self._check_errors(measure.errors)
        if not (measure.y_ref is measure.u_ref is measure.q is measure.r is None):
            self._check_adjustments(measure)
        if not (measure.outputs is measure.output_gradient is measure.sensitivity is None):
            for name in ("outputs", "output_gradient", "sensitivity"):
                self._check_outputs(name, getattr(measure, name))

    def _check_errors(self, errors: dict[str, Array]) -> None:
        for channel, error in errors.items():
            if channel not in perturbation.CHANNELS:
                raise ValueError(unknown("channel", channel, perturbation.CHANNELS))
            size = 1 if channel == "clock" else 2 * self._inputs + 1
            _require_vector(f"errors.{channel}", error, size)

    def _check_adjustments(self, measure: Measure) -> None:
        _require_vector("u_ref", measure.u_ref, self._inputs)
        _require_vector("r", measure.r, self._inputs)
        for name in ADJUSTABLE[:-1]:
            if getattr(measure, name) is not None and not self._adjustable:
                raise FieldError(name, "needs a loop that has a quadratic objective")
        self._check_outputs("y_ref", measure.y_ref)
        self._check_outputs("q", measure.q)

    def _check_outputs(self, name: str, array: Array | None) -> None:
        if array is None:
            return
        p = self._outputs or min(len(array), MAX_DIMENSION)
        if name == "sensitivity":
            require_matrix(name, array, p, self._inputs)
        else:
            _require_vector(name, array, p)


def check_objective(objective: Quadratic, settings: Settings) -> None:
    n, p = len(settings.u0), settings.outputs
    if p is None and not settings.estimator:
        raise FieldError("sensitivity", "is needed in the settings to use an objective")
    p = p or _outputs_of(objective) or 0
    require_matrix("objective.Q", objective.Q, p, p)
    require_matrix("objective.R", objective.R, n, n)
    for name, size in (("y_ref", p), ("q", p), ("u_ref", n), ("r", n)):
        require(f"objective.{name}", getattr(objective, name), (size,))
    for name in "QR":
        weight = getattr(objective, name)
        if weight is not None and not np.allclose(weight, weight.T, rtol=1e-9, atol=0):
            raise FieldError(f"objective.{name}", "must be symmetric")


def _outputs_of(objective: Objective | None) -> int | None:
    shown = (objective.Q, objective.y_ref, objective.q) if isinstance(objective, Quadratic) else ()
    return next((len(array) for array in shown if array is not None), None)


def _is_another(measure: Measure, progress: Progress[M]) -> bool:
    """Whether it comes from another client than the last step did."""
    return measure.client is not None and measure.client != progress.client


def in_force(measure: Measure, progress: Progress[M]) -> Sequence[Any]:
    """Each of ADJUSTABLE. A client that takes over brings all that it wants to keep."""
    kept = measure if _is_another(measure, progress) else progress
    if measure.y_ref is measure.u_ref is measure.q is measure.r is None and measure.limits is None:
        return _adjustments(kept)
    pairs = zip(_adjustments(measure), _adjustments(kept), strict=True)
    return [old if new is None else new for new, old in pairs]


def _box(measure: Measure, settings: Settings) -> tuple[Array, Array]:
    """Where the command may lie: within the bounds, the measurement's window and its leash."""
    low, high, _ = InputLimits.or_infinite(settings)
    if measure.window is not None:
        low, high = clip(measure.window, low, high)
    if (leash := measure.leash) is not None:
        inputs = needed(measure.inputs, "inputs", "tracking")
        # An operator may set an input beyond the optimizer's own limits.
        low, high = np.where(leash > 0, clip(inputs + np.array([-leash, leash]), low, high), inputs)
    return low, high


def _check_tracking(measure: Measure, size: int) -> None:
    require("leash", measure.leash, (size,), least=0.0, unbounded=inf)
    _require_vector("input_bias", measure.input_bias, size)
    if (window := measure.window) is not None:
        if window.shape != (2, size) or not np.all(window[0] <= window[1]):
            raise FieldError("window", f"must be two rows of {size} numbers, the lower one first")
        _require_vector("window", clip(np.zeros(size), *window), size)


def _require_vector(name: str, vector: Array | None, size: int) -> None:
    if vector is not None and not (vector.shape == (size,) and _moderate(vector)):
        require(name, vector, (size,))
        raise FieldError(name, "must be shorter than 1e100")


def _moderate(vector: Array) -> bool:
    """Finite, and so far from overflow that its products are too."""
    return float(vector.dot(vector)) < 1e200
