"""The interface that every algorithm implements, once, for the solver and the sampled loop."""

from collections.abc import Callable, Mapping
from math import sqrt
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import msgspec
import numpy as np
from msgspec import Meta, Struct

from .arrays import Array, Mask
from .names import unknown
from .problem import Problem

Positive = Annotated[float, Meta(gt=0)]
NonNegative = Annotated[float, Meta(ge=0)]
Fraction = Annotated[float, Meta(ge=0, le=1)]
Given = Mapping[str, Any]

# Sums of steps round to either side of a reset time. A clock that runs a hair fast always passes.
CLOCK_RATE = 1 + 1e-9


class State(NamedTuple):
    """An algorithm's state. x and v have shape (..., n); clock and mode have shape (..., 1)."""

    x: Array
    v: Array
    clock: Array
    mode: Array

    @classmethod
    def at_rest(cls, x: Array, clock: float = 0.0, mode: float = 0.0) -> "State":
        zero = np.zeros((*x.shape[:-1], 1))
        return cls(x, np.zeros_like(x), zero + clock, zero + mode)

    def where(self, mask: Mask, other: "State") -> "State":
        """This state in the runs that the mask picks, and the other elsewhere."""
        return State(
            *[b if a is b else np.where(mask, a, b) for a, b in zip(self, other, strict=True)]
        )

    def shifted(self, error: Array) -> "State":
        """This state plus a vector laid out as (x, v, clock)."""
        n = self.x.shape[-1]
        x, v, clock = error[..., :n], error[..., n:-1], error[..., -1:]
        return State(self.x + x, self.v + v, self.clock + clock, self.mode)


class Rates(NamedTuple):
    """The time derivative of a state. The mode changes only at jumps."""

    x: Array
    v: Array
    clock: float = 1.0


class Measurement(NamedTuple):
    """What an algorithm learns about the cost at its probe point.

    Attributes:
        gradient: g.
        curvature: v ↦ ⟨∇²f v, v⟩, for algorithms that set `needs_curvature`.
        summed: the switching function summed over all nodes, where they coordinate their resets.
    """

    gradient: Array
    curvature: Callable[[Array], Array] = np.zeros_like
    summed: Array | None = None


class Condition(NamedTuple):
    """One hypothesis of a theorem, about the parameters."""

    inequality: str
    source: str
    holds: bool


class Bound(NamedTuple):
    """A theorem's bound on f − f* along a run. It is NaN where the theorem is silent."""

    source: str
    values: Array


class Outset(NamedTuple):
    """Where a run starts from rest: its f − f*, and its distance to the minimiser."""

    gap: float
    distance: float


class Algorithm(Struct, frozen=True):
    """A frozen set of parameters, with pure functions over a `State`.

    Define `flow`, and `guard` and `jump` if it resets. Use array operations only: in a campaign
    each state has a leading batch axis, and each parameter may be a column with one row a run.
    """

    continuous: ClassVar[bool] = True
    """False for an iteration, which has `advance` but no flow, and takes no gain."""
    needs_curvature: ClassVar[bool] = False
    projected: ClassVar[bool] = False
    """True if each step is to be projected on the output limits, in place of multipliers."""
    loses_damping: ClassVar[bool] = False
    """True if its damping vanishes with time, so that it keeps no margin against a wrong model."""
    modes: ClassVar[tuple[float, ...]] = (0.0,)
    """The values of the logic state that a run may start from."""

    def start(self, x: Array, m: Measurement) -> State:
        """The first state, given the first measurement, which was taken at x."""
        return State.at_rest(x)

    def probe(self, z: State) -> Array:
        """The point at which the next gradient is needed. The plant is commanded there."""
        return z.x

    def flow(self, z: State, m: Measurement) -> Rates:
        """The flow map F."""
        raise NotImplementedError(f"{type(self).__name__} defines neither flow nor advance")

    def guard(self, z: State, m: Measurement) -> Array | None:
        """The jump set D: where every entry along the last axis is positive. None if empty."""
        return None

    def jump(self, z: State, m: Measurement) -> State:
        """The jump map G."""
        return z

    def advance(self, z: State, m: Measurement, h: float) -> State:
        """Flow for h seconds on one measurement: momentum first, or Euler would add energy."""
        rates = self.flow(z, m)
        z = z._replace(v=z.v + h * rates.v)
        return z._replace(
            x=z.x + h * self.flow(z, m).x, clock=z.clock + h * CLOCK_RATE * rates.clock
        )

    def towards(self, x: Array, target: Array) -> Array:
        """Where to go from x, once its step has been projected on the limits: all the way."""
        return target

    def switching(self, z: State, m: Measurement) -> Array | None:
        """The state's part in the guard, if it is a sum over the inputs that nodes can share."""
        return None

    def trigger(self, z: State, m: Measurement) -> Array:
        """`switching`, over the whole plant if the nodes coordinate, else over this node's part."""
        value = self.switching(z, m) if m.summed is None else m.summed
        assert value is not None
        return value

    def cycle(self, h: float) -> int | None:
        """If the sampled algorithm is linear, the number of samples after which it repeats."""
        return None

    @classmethod
    def defaults(cls, problem: Problem, given: Given) -> dict[str, float]:
        """Values for the parameters that a user may omit, to suit those that were given."""
        return {}

    def safe_gain(self, problem: Problem) -> float:
        """Algorithm seconds per plant second at which the loop should converge, with a margin."""
        return min(problem.gradient_gain(), problem.inertial_gain(sqrt(problem.mu)))

    def dual_step(self, problem: Problem) -> float:
        """A safe step for the multipliers of output limits.

        They are integrators, and so are stable only while slower than the ball's own damping.
        """
        return sqrt(problem.momentum_step() * problem.mu) / 2

    def conditions(self, problem: Problem) -> list[Condition]:
        """What the algorithm's theorem asks of the parameters."""
        return []

    def bound(self, problem: Problem, outset: Outset, t: Array, j: Array) -> Bound | None:
        """The theorem's bound at hybrid times (t, j). For an iteration, t counts the steps."""
        return None

    def lyapunov(self, problem: Problem, z: State, gap: Array, optimum: Array) -> Array | None:
        """A function that never grows along an undisturbed solution, given f − f* at z.x."""
        return None

    def check(self) -> None:
        """Raise ValueError if the parameters, taken together, define no algorithm."""

    @classmethod
    def design(cls, problem: Problem, **given: Any) -> Self:
        """The algorithm with the given parameters, and the rest derived from the problem."""
        checked = cls._checked(given)
        return cls.from_parameters(cls.defaults(problem, checked) | checked)

    @classmethod
    def from_parameters(cls, parameters: Given) -> Self:
        checked = cls._checked(parameters)
        for field in msgspec.structs.fields(cls):
            if field.required and field.name not in checked:
                raise ValueError(f"{field.name}: this parameter is required")
        algorithm = cls(**checked)
        algorithm.check()
        return algorithm

    @classmethod
    def _checked(cls, parameters: Given) -> dict[str, Any]:
        types = {field.name: field.type for field in msgspec.structs.fields(cls)}
        checked = {}
        for name, value in parameters.items():
            if name not in types:
                raise ValueError(unknown("parameter", name, types))
            if isinstance(value, float) and not np.isfinite(value):
                raise ValueError(f"{name}: must be a finite number, not {value}")
            try:
                plain = value.item() if isinstance(value, np.generic) else value
                checked[name] = msgspec.convert(plain, types[name])
            except msgspec.ValidationError as error:
                raise ValueError(f"{name}: {error}; it is {value!r:.60}") from None
        return checked


def parameters_of(algorithm: Algorithm) -> dict[str, Any]:
    """Those that are set, as `from_parameters` takes them."""
    fields = msgspec.structs.asdict(algorithm)
    return {name: value for name, value in fields.items() if value is not None}
