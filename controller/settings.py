"""Everything that defines one optimizer: what is simulated is what gets deployed."""

from typing import Annotated, Literal, Self

import numpy as np
from msgspec import Meta, Struct
from msgspec.structs import replace

from .algorithm import NonNegative, Positive, State
from .arrays import Array, dense
from .errors import FieldError
from .qp import Kinks

MAX_DIMENSION = 2000
"""The most inputs, outputs or plant states that a loop may have."""

MAX_ESTIMATED = 200
"""The most inputs for an estimator, whose work grows with their cube."""

MAX_MODEL_STATES = 500
MAX_MODEL_VALUES = 10**6
"""The most numbers in a model's table, which has to fit in a message."""

MAX_LEARNT = 5000
"""The most outputs × inputs² for learning, whose covariances are stored at each step."""

MAX_OVERDRIVEN = 40
"""The most inputs, and outputs, for `overdrive`, which plans them all over its horizon."""

PER_RUN = {"multipliers": "step", "model": "filter"}
"""For the settings of a layer, the number that may be a column, with a row for each run."""


class Estimator(Struct, frozen=True, forbid_unknown_fields=True):
    """How an optimizer learns from the plant what no model tells it.

    It steps each input by ±dither in turn, lets `wait` samples pass, and takes in `average` more.
    """

    method: Literal["step-test", "least-squares", "extremum-seeking"]
    dither: Array
    wait: Annotated[int, Meta(ge=0, le=10**7)]
    average: Annotated[int, Meta(ge=1, le=10**7)]
    forgetting: Annotated[float, Meta(gt=0, lt=1)] = 0.9

    @property
    def cycle(self) -> int:
        """The samples that it takes to step every input both ways."""
        return 2 * len(self.dither) * (self.wait + self.average)

    @property
    def samples_per_step(self) -> int:
        """While it learns, the algorithm waits, or the plant would never settle."""
        pace = {"least-squares": self.wait + self.average, "extremum-seeking": self.cycle}
        return pace.get(self.method, 1)


class Multipliers(Struct, frozen=True, forbid_unknown_fields=True):
    """The augmented Lagrangian that enforces output limits.

    Attributes:
        penalty: ρ, for each output.
        step: the share of the way that a multiplier moves to its target, each algorithm step.
        cap: the largest size of each multiplier, which matters when the limits are infeasible.
    """

    penalty: Array
    step: Annotated[float, Meta(ge=0, le=1)]
    cap: Array


class Start(Struct, frozen=True, forbid_unknown_fields=True):
    """An initial state other than the algorithm's own."""

    velocity: Array | None = None
    clock: float | None = None
    mode: float | None = None

    def imposed_on(self, z: State) -> State:
        given = (None, self.velocity, self.clock, self.mode)
        return State(
            *(own if new is None else 0 * own + new for own, new in zip(z, given, strict=True))
        )


class Response(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """A stable linear model, by its response to unit steps of the inputs.

    At the j-th sample after the step it is `gain` plus the j-th block of rows in `head`. After
    that table's d blocks it is gain + C·A^(j − d − 1)·B.
    """

    gain: Array
    head: Array | None = None
    A: Array | None = None
    B: Array | None = None
    C: Array | None = None

    def check(self, name: str, inputs: int, outputs: int) -> None:
        require(f"{name}.gain", self.gain, (outputs, inputs))
        if self.head is not None:
            require(f"{name}.head", self.head, (len(self.head) // outputs * outputs, inputs))
        if self.A is self.B is self.C is None:
            return
        if self.A is None or self.B is None or self.C is None or len(self.A) > MAX_MODEL_STATES:
            raise FieldError(name, f"needs A, B and C, of up to {MAX_MODEL_STATES} states")
        order = len(self.A)
        require(f"{name}.A", self.A, (order, order))
        require(f"{name}.B", self.B, (order, inputs))
        require(f"{name}.C", self.C, (outputs, order))
        if np.abs(np.linalg.eigvals(self.A)).max() >= 1:
            raise FieldError(f"{name}.A", "must have its eigenvalues inside the unit circle")


class Governing(Struct, frozen=True, forbid_unknown_fields=True):
    """How many samples a governor looks ahead, and how far each output may pass its limits."""

    horizon: Annotated[int, Meta(ge=1, le=10**12)]
    slack: Array


class Overdrive(Struct, frozen=True, forbid_unknown_fields=True):
    """For each output, the weight of its error in a plan, and its lag in seconds."""

    weights: Array
    lags: Array

    def check(self, inputs: int, outputs: int) -> None:
        if max(inputs, outputs) > MAX_OVERDRIVEN:
            raise FieldError("model.overdrive", f"takes up to {MAX_OVERDRIVEN} inputs and outputs")
        require("model.overdrive.weights", self.weights, (outputs,), least=0.0)
        require("model.overdrive.lags", self.lags, (outputs,), least=1e-100)


class Coast(Struct, frozen=True, forbid_unknown_fields=True):
    """For each output, how long the model may stand in for it, and its share of the filter."""

    seconds: Array
    shares: Array

    def check(self, inputs: int, outputs: int) -> None:
        require("model.coast.seconds", self.seconds, (outputs,), least=0.0, unbounded=np.inf)
        require("model.coast.shares", self.shares, (outputs,), least=0.0)


class Loads(Struct, frozen=True, forbid_unknown_fields=True):
    """The outputs' response to the measured loads, and the part of it that shows at once."""

    response: Response
    direct: Array

    def check(self, inputs: int, outputs: int) -> None:
        count = min(self.direct.shape[-1], MAX_DIMENSION)
        require("model.loads.direct", self.direct, (outputs, count))
        self.response.check("model.loads.response", count, outputs)


class Learning(Struct, frozen=True, forbid_unknown_fields=True):
    """The scales by which an optimizer learns its plant's gains.

    Attributes:
        ranges: of the inputs.
        lag: about the plant's longest time constant and dead time, in seconds.
        cost_hessian: of the cost to be minimised, with respect to u and then y.
    """

    ranges: Array
    lag: Annotated[float, Meta(gt=0, lt=1e100)]
    cost_hessian: Array

    def check(self, inputs: int, outputs: int) -> None:
        if outputs * inputs**2 > MAX_LEARNT:
            raise FieldError("model.learning", f"takes outputs × inputs² up to {MAX_LEARNT:,}")
        require("model.learning.ranges", self.ranges, (inputs,), least=1e-100)
        require("model.learning.cost_hessian", self.cost_hessian, (inputs + outputs,) * 2)


class Tiers(Struct, frozen=True, forbid_unknown_fields=True):
    """The cost Σ prices·max(rows·y − thresholds, 0). A row is +1 or −1 at one output."""

    rows: Array
    thresholds: Array
    prices: Array

    def excess(self, y: Array) -> Array:
        return np.asarray(np.matvec(self.rows, y) - self.thresholds)

    def cost(self, y: Array) -> Array:
        return np.asarray(np.vecdot(self.prices, np.maximum(self.excess(y), 0.0)))

    def linearised(self, y: Array, sensitivity: Array) -> Kinks:
        return Kinks(self.rows @ sensitivity, self.excess(y), self.prices, self.rows)

    def check(self, outputs: int) -> None:
        count = self.prices.size
        require("tiers.prices", self.prices, (count,), least=0.0)
        require("tiers.thresholds", self.thresholds, (count,))
        require("tiers.rows", self.rows, (count, outputs))


class InternalModel(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """The model from which an optimizer predicts the steady state.

    Attributes:
        filter: the time constant, in seconds, of the low-pass filter on the innovation.
        per_input, per_output: ∂g/∂u and ∂g/∂y of the gradient to be descended.
        affine: those two are exact, as for a quadratic cost and a fixed H.
    """

    response: Response
    filter: NonNegative
    per_input: Array
    per_output: Array
    affine: bool = False
    governor: Governing | None = None
    learning: Learning | None = None
    overdrive: Overdrive | None = None
    coast: Coast | None = None
    loads: Loads | None = None

    @property
    def filters(self) -> Array:
        """Each output's time constant."""
        return self.filter * (self.coast.shares if self.coast else np.ones(len(self.response.gain)))

    def unmodelled(self, sensitivity: Array | None) -> Array | None:
        """By how much a nonlinear plant's present H, if it is known, exceeds the model's."""
        if sensitivity is None or self.affine:
            return None
        return dense(sensitivity) - self.response.gain

    def check(self, inputs: int, outputs: int) -> None:
        if not outputs:
            raise FieldError("model.response.gain", "must have a row for each output")
        self.response.check("model.response", inputs, outputs)
        require("model.filter", np.array([self.filter]), (1,))
        require_matrix("model.per_input", self.per_input, inputs, inputs)
        require_matrix("model.per_output", self.per_output, inputs, outputs)
        if self.governor:
            require("model.governor.slack", self.governor.slack, (outputs,), least=1e-150)
        elif self.overdrive:
            raise FieldError("model.governor", "is needed for overdrive")
        for part in (self.learning, self.overdrive, self.coast, self.loads):
            if part:
                part.check(inputs, outputs)


class Settings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    """One optimizer, with nothing left to derive. docs/protocol.md describes each field."""

    algorithm: str
    parameters: dict[str, int | float | str] = {}
    period: Positive
    u0: Array
    gain: Positive = 1.0
    maximize: bool = False
    u_min: Array | None = None
    u_max: Array | None = None
    rate: Array | None = None
    y_min: Array | None = None
    y_max: Array | None = None
    multipliers: Multipliers | None = None
    scale: Array | None = None
    sensitivity: Array | None = None
    estimator: Estimator | None = None
    hessian: Array | None = None
    secant: bool = False
    coordinated: bool = False
    start: Start | None = None
    projection: Positive | None = None
    model: InternalModel | None = None
    metric: Array | None = None
    tiers: Tiers | None = None
    rate_down: Array | None = None
    priority: Array | None = None

    @property
    def limits_outputs(self) -> bool:
        return self.y_min is not None or self.y_max is not None

    @property
    def watches_outputs(self) -> bool:
        """Whether a step needs y and H for themselves, beside their part in the gradient."""
        return self.limits_outputs or self.tiers is not None

    @property
    def outputs(self) -> int | None:
        """The number of outputs, if any setting shows it."""
        gain = self.model.response.gain if self.model else None
        shown = (self.y_min, self.y_max, self.sensitivity, gain)
        return next((len(array) for array in shown if array is not None), None)

    @property
    def output_range(self) -> tuple[Array, Array]:
        """The outputs' limits, which are infinite where there is none."""
        far = np.full(self.outputs or 0, np.inf)
        return -far if self.y_min is None else self.y_min, far if self.y_max is None else self.y_max

    @property
    def samples_per_step(self) -> int:
        return self.estimator.samples_per_step if self.estimator else 1

    def with_filter(self, seconds: float) -> Self:
        """With another value for the `filter` among its traits."""
        return replace(self, model=self.model and replace(self.model, filter=seconds))

    def check(self) -> None:
        """Raise FieldError unless all shapes and values fit together."""
        n, p = self.u0.size, self.outputs or 0
        if not 1 <= n <= MAX_DIMENSION or p > MAX_DIMENSION:
            raise FieldError("u0", f"a loop has from 1 to {MAX_DIMENSION} inputs and outputs")
        require("u0", self.u0, (n,))
        require("period", np.array([self.period]), (1,))
        require("gain", np.array([self.gain]), (1,))
        require("scale", self.scale, (n,), least=1e-150)
        require("rate", self.rate, (n,), least=0.0, unbounded=np.inf)
        require("rate_down", self.rate_down, (n,), least=0.0, unbounded=np.inf)
        require("priority", self.priority, (p,))
        _require_interval("u", self.u_min, self.u_max, n)
        _require_interval("y", self.y_min, self.y_max, p)
        require_matrix("sensitivity", self.sensitivity, p, n)
        require_matrix("hessian", self.hessian, n, n)
        low = -np.inf if self.u_min is None else self.u_min
        if np.any(self.u0 < low) or (self.u_max is not None and np.any(self.u0 > self.u_max)):
            raise FieldError("u0", "lies outside [u_min, u_max]")
        if self.multipliers:
            require("multipliers.penalty", self.multipliers.penalty, (p,), least=1e-150)
            require("multipliers.cap", self.multipliers.cap, (p,), least=0.0)
        if self.projection:
            require("projection", np.array([self.projection]), (1,))
            if self.multipliers or not self.limits_outputs:
                raise FieldError("projection", "needs output limits, and no multipliers")
        if self.estimator:
            if n > MAX_ESTIMATED:
                raise FieldError("estimator", f"works on at most {MAX_ESTIMATED} inputs")
            require("estimator.dither", self.estimator.dither, (n,), least=1e-150)
        if self.model:
            self.model.check(n, p)
        self._check_metric(n, p)
        if self.start:
            require("start.velocity", self.start.velocity, (n,))
            require("start", np.array([self.start.clock or 0, self.start.mode or 0]), (2,))

    def _check_metric(self, n: int, p: int) -> None:
        if self.metric is None:
            if self.tiers or (self.model and self.model.learning):
                raise FieldError("metric", "is needed for tiers and for learning")
            return
        require_matrix("metric", self.metric, n, n)
        if self.multipliers or not _is_definite(dense(self.metric)):
            raise FieldError("metric", "must be positive definite, and takes no multipliers")
        if self.tiers:
            self.tiers.check(p)


def _is_definite(matrix: Array) -> bool:
    sizes = np.sqrt(np.abs(np.diagonal(matrix))) + 1e-150
    scaled = matrix / sizes / sizes[:, None]
    return np.allclose(scaled, scaled.T) and bool(np.linalg.eigvalsh(scaled)[0] > 0)


def require(
    name: str,
    array: Array | None,
    shape: tuple[int, ...],
    least: float = -np.inf,
    unbounded: float = 0.0,
) -> None:
    """Check an optional array: its shape, and that each entry is finite or equals `unbounded`."""
    if array is None:
        return
    if array.shape != shape:
        raise FieldError(name, f"must have shape {shape}, but has {array.shape}")
    if not np.all(np.isfinite(array) | (array == unbounded)):
        raise FieldError(name, "must hold finite numbers")
    if np.any(array < least):
        raise FieldError(name, f"must be {'positive' if least > 0 else 'zero or more'}")


def require_matrix(name: str, matrix: Array | None, rows: int, columns: int) -> None:
    """As `require`, where a square matrix may be given by its diagonal."""
    diagonal = matrix is not None and matrix.ndim == 1 and rows == columns
    require(name, matrix, (rows,) if diagonal else (rows, columns))


def _require_interval(name: str, low: Array | None, high: Array | None, size: int) -> None:
    require(f"{name}_min", low, (size,), unbounded=-np.inf)
    require(f"{name}_max", high, (size,), unbounded=np.inf)
    if low is not None and high is not None and np.any(low > high):
        raise FieldError(f"{name}_min", f"exceeds {name}_max")
