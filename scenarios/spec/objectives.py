"""The [objective] table."""

from functools import partial
from typing import Annotated, Any

import numpy as np
from msgspec import Meta
from msgspec.structs import replace

from ...controller import objectives
from ...controller.algorithm import NonNegative
from ...controller.arrays import Array, compact
from ...controller.labels import AXES
from ...controller.names import unknown
from ...controller.objectives import Objective, Partials
from ...controller.settings import MAX_DIMENSION, Tiers
from ...plants.differences import Box, jacobian
from ...plants.plant import Plant
from ..data.tables.table import DataTable
from .errors import at
from .values import Matrix, Reader, Series, Signal, Source, Spec, Vector


class TierSpec(Spec, frozen=True, kw_only=True):
    """Adds `price` for each unit by which an output lies `above` a threshold, or `below` one."""

    output: str
    above: float | None = None
    below: float | None = None
    price: float

    def term(self, names: list[str], maximize: bool) -> tuple[Array, float, float]:
        """Its row, threshold and price, as `Tiers` has them."""
        if self.output not in names:
            raise ValueError(f"output: {unknown('output', self.output, names)}")
        sides = [(s, y) for s, y in ((1, self.above), (-1, self.below)) if y is not None]
        if len(sides) != 1:
            raise ValueError("above: give either this or `below`")
        if (price := -self.price if maximize else self.price) < 0:
            raise ValueError(
                f"price: must be zero or {'less, to maximize' if maximize else 'more'}. "
                "A tier that pays would give an optimum on either side of it"
            )
        sign, threshold = sides[0]
        return sign * np.eye(len(names))[names.index(self.output)], sign * threshold, price


class ObjectiveSpec(Spec, frozen=True, kw_only=True, tag_field="type"):
    maximize: bool = False
    tiers: Annotated[list[TierSpec], Meta(max_length=200)] = []

    def build_tiers(self, plant: Plant) -> Tiers | None:
        terms, names = [], [variable.name for variable in plant.outputs]
        for i, tier in enumerate(self.tiers):
            with at(f"objective.tiers[{i}]"):
                terms.append(tier.term(names, self.maximize))
        return Tiers(*map(np.array, zip(*terms, strict=True))) if terms else None

    def build(self, read: Reader, plant: Plant) -> Objective:
        raise NotImplementedError

    def sizes(self, read: Reader) -> tuple[int | None, int | None]:
        """The numbers of inputs and outputs that this table shows."""
        return None, None

    def terms(self, read: Reader, plant: Plant) -> dict[str, Series]:
        """Its set-points and prices, which `build` leaves out since they may change over time."""
        return {}

    def differenced(self, objective: Objective, inputs: Box, outputs: Box) -> Objective:
        """What `build` gave, with these steps if its slopes come from differences."""
        return objective


class QuadraticSpec(ObjectiveSpec, frozen=True, kw_only=True, tag="quadratic"):
    """½(y − y_ref)ᵀQ(y − y_ref) + ½(u − u_ref)ᵀR(u − u_ref) + qᵀy + rᵀu."""

    Q: Matrix | None = None
    R: Matrix | None = None
    y_ref: Signal | None = None
    u_ref: Signal | None = None
    q: Signal | None = None
    r: Signal | None = None

    def build(self, read: Reader, plant: Plant) -> Objective:
        if self.Q is self.R is self.q is self.r is None and not self.tiers:
            raise ValueError("needs at least one of Q, R, q and r")
        for ref, weight in (("y_ref", "Q"), ("u_ref", "R")):
            if getattr(self, ref) is not None and getattr(self, weight) is None:
                raise ValueError(f"{ref}: has no effect without the weight {weight}")
        n, p = len(plant.inputs), len(plant.outputs)
        return objectives.Quadratic(Q=self._weight(read, "Q", p), R=self._weight(read, "R", n))

    def sizes(self, read: Reader) -> tuple[int | None, int | None]:
        def shown(*keys: str) -> int | None:
            return next(filter(None, (read.length(key, getattr(self, key)) for key in keys)), None)

        return shown("R", "u_ref", "r"), shown("Q", "y_ref", "q")

    def terms(self, read: Reader, plant: Plant) -> dict[str, Series]:
        return {
            key: read.series(key, value, [variable.name for variable in variables])
            for key, value, variables in (
                ("y_ref", self.y_ref, plant.outputs),
                ("u_ref", self.u_ref, plant.inputs),
                ("q", self.q, plant.outputs),
                ("r", self.r, plant.inputs),
            )
            if value is not None
        }

    def _weight(self, read: Reader, key: str, size: int) -> Array | None:
        if getattr(self, key) is None:
            return None
        matrix = read.matrix(key, getattr(self, key), size, size)
        # Only the symmetric part of a weight enters the cost, so only it may enter the gradient.
        weight = compact((matrix + matrix.T) / 2)
        eigenvalues = weight if weight.ndim == 1 else np.linalg.eigvalsh(weight)
        signed = -eigenvalues if self.maximize else eigenvalues
        if signed.min() < -1e-10 * np.abs(signed).max():
            kind, goal = ("negative", "maximum") if self.maximize else ("positive", "minimum")
            raise ValueError(f"{key}: must be {kind} semidefinite, or the cost has no {goal}")
        return weight


class DataSpec(ObjectiveSpec, frozen=True, kw_only=True):
    """Rows A and targets b; or a CSV file of `data`, whose `target` column (the last) is b."""

    A: Matrix | None = None
    b: Vector | None = None
    data: str | None = None
    target: str | None = None

    def sizes(self, read: Reader) -> tuple[int | None, int | None]:
        return None, self._observations(read)[0].shape[1]

    def fitting(self, read: Reader, plant: Plant) -> tuple[Array, Array]:
        A, b = self._observations(read)
        if A.shape[1] != len(plant.outputs):
            raise ValueError(
                f"has {A.shape[1]} features, but the plant {len(plant.outputs)} outputs"
            )
        return A, b

    def _observations(self, read: Reader) -> tuple[Array, Array]:
        if self.data is None and self.A is not None and self.b is not None and not self.target:
            A = read.array("A", self.A, axes=AXES["objective.A"])
            A = A if A.ndim == 2 else read.matrix("A", self.A, *[read.length("b", self.b)] * 2)
            return A, read.vector("b", self.b, len(A))
        if self.data is None or self.A is not None or self.b is not None:
            raise ValueError("needs either A and b, or a file of `data`")
        return read.table("data", self.data, self.target, self._split)

    def _split(self, table: DataTable) -> tuple[Array, Array]:
        table.require_filled()
        target = table.width - 1 if self.target is None else table.column(self.target)
        features = [column for column in table.numeric_columns() if column != target]
        if not features:
            raise ValueError("needs a column of features beside the target")
        values = table.numbers([*features, target])
        return np.ascontiguousarray(values[:, :-1]), values[:, -1].copy()


class LeastSquaresSpec(DataSpec, frozen=True, kw_only=True, tag="least-squares"):
    """‖Ay − b‖²."""

    def build(self, read: Reader, plant: Plant) -> Objective:
        return objectives.least_squares(*self.fitting(read, plant))


class LogisticSpec(DataSpec, frozen=True, kw_only=True, tag="logistic"):
    """Σ log(1 + exp(−bᵢ·aᵢᵀy)) + ½·regularization·‖y‖². Labels are ±1, or 0 and 1."""

    regularization: NonNegative = 0.0

    def build(self, read: Reader, plant: Plant) -> Objective:
        features, labels = self.fitting(read, plant)
        if not (set(labels) <= {-1, 1} or set(labels) <= {0, 1}):
            raise ValueError("its labels must be −1 and 1, or 0 and 1")
        return objectives.Logistic(features, np.where(labels == 1, 1.0, -1.0), self.regularization)


class RandomQuadraticSpec(ObjectiveSpec, frozen=True, kw_only=True, tag="random-quadratic"):
    """Le and Teel's random quadratic, with μ = 1 and L = condition."""

    size: Annotated[int, Meta(ge=2, le=MAX_DIMENSION)]
    condition: Annotated[float, Meta(ge=1, le=1e12)]
    seed: Annotated[int, Meta(ge=0)] = 0

    def sizes(self, read: Reader) -> tuple[int | None, int | None]:
        return None, self.size

    def build(self, read: Reader, plant: Plant) -> Objective:
        if self.size != len(plant.outputs):
            raise ValueError(f"size: must equal the plant's {len(plant.outputs)} outputs")
        return objectives.random_quadratic(self.size, self.condition, self.seed)


class PolyakLojasiewiczSpec(ObjectiveSpec, frozen=True, kw_only=True, tag="polyak-lojasiewicz"):
    """Σ yᵢ² + 3·sin²(yᵢ), which is not convex."""

    def build(self, read: Reader, plant: Plant) -> Objective:
        return objectives.PolyakLojasiewicz()


class FunctionSpec(ObjectiveSpec, frozen=True, kw_only=True, tag="python"):
    """A user's function cost(u, y). Its `gradient`, if given, returns (∇ᵤΦ, ∇ᵧΦ)."""

    source: Source
    gradient: Source = None

    def build(self, read: Reader, plant: Plant) -> Objective:
        functions = {key: read.code(key, getattr(self, key)) for key in ("source", "gradient")}
        for key, function in functions.items():
            if function is not None and not callable(function):
                raise ValueError(f"{key}: must be a function of (u, y)")
        cost = functions["source"]
        return objectives.Function(cost, functions["gradient"])

    def differenced(self, objective: Objective, inputs: Box, outputs: Box) -> Objective:
        if self.gradient is not None:
            return objective
        assert isinstance(objective, objectives.Function)
        return replace(objective, slopes=partial(_differenced, objective.value, inputs, outputs))


def _differenced(cost: Any, inputs: Box, outputs: Box, u: Array, y: Array) -> Partials:
    def value(u: Array, y: Array) -> Array:
        return np.asarray(cost(u, y), dtype=float).reshape(1)

    return (
        jacobian(lambda v: value(v, y.copy()), u, box=inputs)[0],
        jacobian(lambda v: value(u.copy(), v), y, box=outputs)[0],
    )


AnyObjective = (
    QuadraticSpec
    | LeastSquaresSpec
    | LogisticSpec
    | RandomQuadraticSpec
    | PolyakLojasiewiczSpec
    | FunctionSpec
)
