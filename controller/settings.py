"""Everything that defines one optimizer: what is simulated is what gets deployed."""

from typing import Annotated, Literal, Self

import numpy as np
from msgspec import Meta, Struct
from msgspec.structs import replace

from .algorithm import Positive, State
from .arrays import Array, dense, placed
from .errors import FieldError
from .model_settings import (
    MAX_LEARNT,
    MAX_MODEL_STATES,
    MAX_MODEL_VALUES,
    MAX_OVERDRIVEN,
    Coast,
    Governing,
    InternalModel,
    Learning,
    Loads,
    Overdrive,
    Response,
)
from .qp import Kinks
from .requirements import MAX_DIMENSION, require, require_interval, require_matrix

__all__ = [
    "BY_INPUT",
    "MAX_DIMENSION",
    "MAX_ESTIMATED",
    "MAX_LEARNT",
    "MAX_MODEL_STATES",
    "MAX_MODEL_VALUES",
    "MAX_OVERDRIVEN",
    "PER_RUN",
    "Coast",
    "Estimator",
    "Governing",
    "InternalModel",
    "Learning",
    "Loads",
    "Multipliers",
    "Overdrive",
    "Place",
    "Response",
    "Settings",
    "Start",
    "Team",
    "Tiers",
    "require",
    "require_matrix",
]

MAX_ESTIMATED = 200
"""The most inputs for an estimator, whose work grows with their cube."""

BY_INPUT = ("u0", "u_min", "u_max", "rate", "rate_down", "scale")
"""The vectors of which each of several nodes has only its own entries."""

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


class Multipliers(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """The augmented Lagrangian that enforces output limits.

    Attributes:
        penalty: ρ, for each output.
        step: the share of the way that a multiplier moves to its target, each algorithm step.
        cap: the largest size of each multiplier, which matters when the limits are infeasible.
        relayed: several nodes share them, so they come with each sample, as its `loads`.
    """

    penalty: Array
    step: Annotated[float, Meta(ge=0, le=1)]
    cap: Array
    relayed: bool = False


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


class Place(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """The indices of a node's `own` inputs, and the settings' vectors over all the plant's."""

    own: list[int]
    u0: Array
    u_min: Array | None = None
    u_max: Array | None = None
    rate: Array | None = None
    rate_down: Array | None = None
    scale: Array | None = None


class Team(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """Nodes of which each takes the joint step for all inputs, and commands its own share.

    Attributes:
        tracking: the share of the way to the others' measured inputs that a node goes, each step.
        follows: H at the operating point is relayed with each sample.
        place: one node's. Its settings' matrices, `model` and `start` are still over all inputs.
    """

    tracking: Annotated[float, Meta(gt=0, le=1)]
    follows: bool = False
    place: Place | None = None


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
    team: Team | None = None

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

    def joint(self) -> Self:
        """For one node of a team, those of a single optimizer for all inputs. Else the same."""
        if not (self.team and (place := self.team.place)):
            return self
        far = np.full(place.u0.shape[-1], np.inf)
        # Bounds are always given, so that holding an input changes no layer but in its values.
        unset = {"u_min": -far, "u_max": far, "rate": far, "scale": np.ones_like(far)}
        unset["rate_down"] = far if place.rate is None else place.rate
        vectors = {}
        for name in BY_INPUT:
            own, whole = getattr(self, name), getattr(place, name)
            if whole is None and (own is not None or not name.startswith("rate")):
                whole = unset[name]
            vectors[name] = whole if own is None else placed(own, place.own, whole)
        return replace(self, **vectors, team=None)

    def check(self) -> None:
        """Raise FieldError unless all shapes and values fit together."""
        if self.team and self.team.place:
            self._check_place(self.team.place)
        self.joint()._check_alone()

    def _check_alone(self) -> None:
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
        require_interval("u", self.u_min, self.u_max, n)
        require_interval("y", self.y_min, self.y_max, p)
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

    def _check_place(self, place: Place) -> None:
        own, size = place.own, place.u0.size
        if not own or len(set(own)) < len(own) or not 0 <= min(own) <= max(own) < size:
            raise FieldError("team.place.own", f"must be different indices, from 0 to {size - 1}")
        for name in BY_INPUT:
            for owner, field, count in (
                (self, name, len(own)),
                (place, f"team.place.{name}", size),
            ):
                if (vector := getattr(owner, name)) is not None and vector.shape != (count,):
                    raise FieldError(field, f"must have shape {(count,)}, but has {vector.shape}")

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
