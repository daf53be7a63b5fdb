"""What is to be optimized: a plant, its cost and its limits, over time."""

from contextlib import suppress
from copy import copy
from functools import partial
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from ....controller.arrays import Array, clip
from ....controller.names import unknown
from ....controller.objectives import Objective
from ....controller.settings import MAX_DIMENSION
from ....plants.black_box.plant import BlackBox
from ....plants.black_box.user_class import UserPlant
from ....plants.differences import Box
from ....plants.plant import Plant
from ....plants.probes import widened
from ....plants.progress import stage
from ...spec.errors import at
from ...spec.model import MismatchSpec, SeparateModel
from ...spec.plants.base import Labelled, PlantSpec, Setup
from ...spec.schema import Document
from ...spec.values import Reader, Series, Vector
from .bounds import Band, Bounds


class Moment(NamedTuple):
    """The load and the objective at one time, or at each of several."""

    load: Array
    objective: Objective


class ControlTask:
    """Its `u_min` and so on are the widest that ever hold, and `bounds` gives those in force.

    Attributes:
        terms: the objective's set-points and prices, by their keys.
        nominal_plant, mismatch: the scenario's plant, and how `plant` differs from it, if it does.
    """

    def __init__(self, document: Document, read: Reader) -> None:
        self.read = read
        # Tells this task from others of the same scenario, in a campaign's checkpoints.
        self.origin = repr((document.plant, document.objective, document.limits))
        self.sign = -1.0 if document.objective.maximize else 1.0
        key = document.plant_key
        with at(key), stage("loading the plant"):
            self.plant = plant = document.plant.build(setup_of(document, read))
            if key == "model":
                _require_linear(plant)
            if max(len(plant.inputs), len(getattr(plant, "outputs", ()))) > MAX_DIMENSION:
                raise ValueError(f"has more than {MAX_DIMENSION} inputs or outputs")
        self.nominal_plant = plant
        self.mismatch: MismatchSpec | None = None
        limits = document.limits
        with at("limits"):
            self._inputs = Band.of("u", limits, plant.inputs, read)
            self.u_min, self.u_max, _ = self._inputs
            plant.box = Box(self.u_min, self.u_max)
            self.rate = _rate(read, "rate", limits.rate, self.size)
            self.rate_down = _rate(read, "rate_down", limits.rate_down, self.size)
        with at(""):
            self.u0 = self.first_command(document.u0)
        with at(key):
            self.load = _load(document.plant, plant, read)
            if isinstance(plant, UserPlant) and isinstance(document.plant, Labelled):
                plant.find_outputs(self.u0, self.load.at(0.0))
                document.plant.labelled(plant)
            if isinstance(plant, BlackBox):
                plant.study(self.u0, self.load.at(0.0), self.spans())
            elif not plant.linear:
                steady = partial(plant.steady_output, load=self.load.at(0.0))
                plant.box = widened(steady, self.u0, plant.box, self.u_max - self.u_min)
        with at("limits"):
            self._outputs = Band.of("y", limits, plant.outputs, read)
            self.y_min, self.y_max, _ = self._outputs
            self.limited_outputs = self._outputs.bounded()
            self.priority = read.optional_vector("priority", limits.priority, len(self.y_min))
            if self.priority is not None and not self.limits_outputs:
                raise ValueError("priority: ranks the outputs' limits, and there are none")
        with at("objective"):
            self._objective = document.objective.build(read, plant)
            self.terms = document.objective.terms(read, plant)
        self.tiers = document.objective.build_tiers(plant)
        self.input_box, self.output_box = Box(self.u_min, self.u_max), plant.reach()
        if not self._objective.quadratic:
            self.input_box, self.output_box = self._boxes_for_the_cost()
        self._objective = document.objective.differenced(
            self._objective, self.input_box, self.output_box
        )

    @property
    def size(self) -> int:
        return len(self.plant.inputs)

    @property
    def rates(self) -> Array | None:
        """The tighter of each input's two rate limits, if there are any."""
        given = [rate for rate in (self.rate, self.rate_down) if rate is not None]
        return np.min(given, axis=0) if given else None

    @property
    def moving_bounds(self) -> dict[str, Series]:
        return self._inputs.moving | self._outputs.moving

    @property
    def conditions(self) -> dict[str, Series]:
        """All that may move the optimum over time, by its key."""
        return {"load": self.load, **self.terms, **self.moving_bounds}

    @property
    def varies(self) -> bool:
        return any(series.varies for series in self.conditions.values())

    @property
    def ramps(self) -> bool:
        return any(series.varies and series.linear for series in self.conditions.values())

    @property
    def limits_inputs(self) -> bool:
        return self.rates is not None or bool(self._inputs.bounded().any())

    @property
    def limits_outputs(self) -> bool:
        return bool(self.limited_outputs.any())

    @property
    def linear(self) -> bool:
        """Whether the gradient is an affine function of the plant's state and input."""
        return self.plant.linear and self._objective.quadratic

    def at(self, t: Array | float) -> Moment:
        terms = {name: series.at(t) for name, series in self.terms.items()}
        return Moment(self.load.at(t), replace(self._objective, **terms))

    def cost(self, objective: Objective, u: Array, y: Array) -> Array:
        """With the tiers, which an objective leaves out since they have no gradient."""
        smooth = objective.cost(u, y)
        return smooth if self.tiers is None else smooth + self.sign * self.tiers.cost(y)

    def bounds(self, t: Array | float) -> Bounds:
        return Bounds(*self._inputs.at(t), *self._outputs.at(t))

    def held_bounds(self, t: Array, period: float) -> dict[str, Array]:
        """The bounds that change, for commands that are given at these times and held a period."""
        if not self.moving_bounds:
            return {}
        now, (next_low, next_high) = self.bounds(t), self._inputs.at(t + period)
        # Where the two have nothing in common, the later ones win.
        held = now._replace(
            u_min=clip(now.u_min, next_low, next_high), u_max=clip(now.u_max, next_low, next_high)
        )
        return {key: getattr(held, key) for key in self.moving_bounds}

    def bounds_in_settings(self, t: float) -> dict[str, Array | None]:
        """As `Settings` has them: None for a bound that no variable ever has."""
        return {
            key: values if key in self.moving_bounds or np.isfinite(values).any() else None
            for key, values in self.bounds(t)._asdict().items()
        }

    def extremes(self, duration: float) -> list[float]:
        """The start, and the times at which any of the conditions is least or greatest."""
        found = {0.0}
        for series in self.conditions.values():
            times = np.clip(series.times, 0.0, duration)
            levels = np.nan_to_num(series.at(times), posinf=0.0, neginf=0.0).sum(axis=1)
            found.update(times[[levels.argmin(), levels.argmax()]].tolist())
        return sorted(found)

    def upsets(self, duration: float) -> list[float]:
        """The times at which any of the conditions steps."""
        held = [each for each in self.conditions.values() if not each.linear]
        return sorted({t for each in held for t in each.times[1:].tolist() if 0 < t < duration})

    def frozen(self, t: float) -> "ControlTask":
        """This task with its conditions held as they are at one time."""
        still = copy(self)
        still.origin = f"{self.origin} at {t}"
        still.load = Series.constant(self.load.at(t))
        still.terms = {key: Series.constant(series.at(t)) for key, series in self.terms.items()}
        still.u_min, still.u_max, still.y_min, still.y_max = self.bounds(t)
        still._inputs = Band(still.u_min, still.u_max, {})
        still._outputs = Band(still.y_min, still.y_max, {})
        still.limited_outputs = still._outputs.bounded()
        still.u0 = clip(self.u0, still.u_min, still.u_max)
        return still

    def on_plant(self, plant: Plant) -> "ControlTask":
        """This task, on a plant with the same variables."""
        other = copy(self)
        other.plant = plant
        return other

    def on_model(self, spec: SeparateModel, period: float) -> "ControlTask":
        """This task, with a model in place of the plant."""
        known, sizes = copy(self), (self.size, len(self.plant.outputs))
        with at("model"), stage("loading the model"):
            known.plant = model = spec.build(Setup(self.read, period, *sizes))
            _require_linear(model)
            if (own := (len(model.inputs), len(model.outputs))) != sizes:
                raise ValueError(
                    "has {} inputs and {} outputs, but the plant has {} and {}".format(*own, *sizes)
                )
            known.load = _load(spec, model, self.read)
        model.inputs, model.outputs = self.plant.inputs, self.plant.outputs
        model.box = self.plant.box
        known.output_box = model.reach() if self._objective.quadratic else self.output_box
        return known

    def load_indices(self, names: list[str]) -> list[int]:
        own = [variable.name for variable in self.plant.loads]
        for name in names:
            if name not in own or names.count(name) > 1:
                raise ValueError(
                    f"names {name!r} twice" if name in own else unknown("load", name, own)
                )
        return [own.index(name) for name in names]

    def spans(self) -> Array:
        """A typical range for each input: its limits', where it has two."""
        ranges = self.u_max - self.u_min
        return np.where(np.isfinite(ranges) & (ranges > 0), ranges, np.maximum(abs(self.u0), 1.0))

    def first_command(self, u0: Vector | None) -> Array:
        low, high = self._inputs.at(0.0)
        if u0 is None:
            return clip(np.array([v.nominal for v in self.plant.inputs]), low, high)
        given = self.read.vector("u0", u0, self.size)
        self.require_within("u0", given, low, high)
        return given

    def require_within(self, key: str, u: Array, low: Array, high: Array) -> None:
        for i in np.flatnonzero((u < low) | (u > high)):
            raise ValueError(
                f"{key}: {self.plant.inputs[i].name} = {u[i]:g} lies outside its limits "
                f"[{low[i]:g}, {high[i]:g}]"
            )

    def _boxes_for_the_cost(self) -> tuple[Box, Box]:
        """The steps in u and in y by which a cost that is not quadratic is differenced."""
        u, load, ranges = self.u0, self.load.at(0.0), self.u_max - self.u_min
        cost, steady = self._objective.cost, partial(self.plant.steady_output, load=load)
        if not np.isfinite(ranges).all():
            return self.input_box, self.output_box
        with at("plant"):
            y, swing = steady(u), np.zeros(len(self.y_min))
        with suppress(Exception):  # Bounds may be far off, and a user's plant raise anything there.
            swing = np.nan_to_num(self.plant.swing(u, load, ranges), posinf=0.0)
        outputs = self.output_box._replace(longest=np.where(swing > 0, swing, np.inf))
        inputs = widened(lambda v: cost(v, steady(v))[None], u, self.input_box, ranges)
        return inputs, widened(lambda v: cost(u, v)[None], y, outputs, swing)


def _require_linear(model: Plant) -> None:
    if not model.linear:
        raise ValueError('must be linear. Make this the [plant], and give the model type = "plant"')


def _rate(read: Reader, key: str, given: Vector | None, size: int) -> Array | None:
    if (rate := read.optional_vector(key, given, size)) is not None and np.any(rate < 0):
        raise ValueError(f"{key}: must be zero or more")
    return rate


def _load(spec: PlantSpec, plant: Plant, read: Reader) -> Series:
    if spec.load is None:
        return Series.constant(np.array([v.nominal for v in plant.loads]))
    return read.series("load", spec.load, [v.name for v in plant.loads])


def setup_of(document: Document, read: Reader) -> Setup:
    with at("objective"):
        inputs, outputs = document.objective.sizes(read)
    with at(""):
        inputs = read.length("u0", document.u0) or inputs
    with at("limits"):
        for key in ("u_min", "u_max", "rate", "rate_down"):
            inputs = inputs or read.length(key, getattr(document.limits, key))
    if max(inputs or 0, outputs or 0) > MAX_DIMENSION:
        raise ValueError(f"may have at most {MAX_DIMENSION} inputs and outputs")
    return Setup(read, document.period, inputs, outputs)
