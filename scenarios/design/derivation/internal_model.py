"""From the [model] table to the settings of a predictor and a governor."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from msgspec.structs import replace as changed

from ....controller.arrays import Array, Mask, compact
from ....controller.settings import (
    MAX_MODEL_STATES,
    MAX_MODEL_VALUES,
    Coast,
    Governing,
    InternalModel,
    Learning,
    Loads,
    Response,
)
from ....plants.step_response import Sampled
from ...spec.disturbances import sensor_noise
from ...spec.errors import at
from ...spec.model import AnyModel, PlantModel, Uncertainty
from ...spec.schema import Document
from ..analysis.constants import Analysis
from ..nodes import longest_round_trip
from ..task.steady_state import OperatingPoint, SteadyState
from .bias_filter import MOST_INPUTS, SHORTEST, FilterDesign, Linearisation
from .gradient_source import GradientSource
from .learning import learning_of
from .metric import Metric, upper_bound
from .output_filters import OutputFilters
from .steering import coast_of, load_model, overdrive_of, overdriven_floors

# Of an output's range. With none, a governor creeps up to a limit and never gets there.
_SLACK = 0.005


class ModelDesign:
    """What all optimizers of a scenario know of its plant. Each part is worked out when asked for.

    Args:
        analysis: of the task with the model as its plant.
    """

    def __init__(
        self, spec: AnyModel, document: Document, analysis: Analysis, gradient: GradientSource
    ) -> None:
        self.spec, self._document, self._analysis = spec, document, analysis
        self.uncertainty = spec.uncertainty or Uncertainty()
        self.is_the_plant = isinstance(spec, PlantModel)
        self.round_trip = longest_round_trip(document)
        self._task, self._fixed = analysis.task, gradient.fixed
        self.step_response = analysis.step_response(analysis.start.u, document.period)
        self._sampled = self.step_response.sampled()
        self._horizon = self._sampled.settling_samples()
        self.settling_time = self._horizon * document.period
        self._affine = analysis.steady.moment.objective.quadratic and self._fixed is not None

    @cached_property
    def settings(self) -> InternalModel:
        model, given = self._unfiltered, self.spec.filter
        with at("model"):
            filter_ = self._derived_filter if given is None else given
        if (coast := model.coast) and self._output_filters:
            filters = self._output_filters.shortest
            coast = Coast(coast.seconds, filters / filters.max())
        return changed(model, filter=filter_, coast=coast)

    @cached_property
    def _unfiltered(self) -> InternalModel:
        spec, task, period = self.spec, self._task, self._document.period
        (per_input, per_output, _), overdrive, loads = self._assumed, None, None
        governed = task.limits_outputs or spec.overdrive
        with at("model"):
            if spec.overdrive:
                overdrive = overdrive_of(self._sampled, self._weights, self._counted, period)
            if spec.measured:
                response, direct = load_model(task, spec.measured, period)
                loads = Loads(as_response(_within_limits(response)), direct)
            return InternalModel(
                as_response(_within_limits(self._sampled)),
                0.0,
                compact(per_input),
                compact(per_output),
                affine=self._affine and not spec.learn,
                governor=Governing(self._horizon + 1, self._slack()) if governed else None,
                learning=self.learning,
                overdrive=overdrive,
                coast=coast_of(task, spec.coast),
                loads=loads,
            )

    @cached_property
    def _derived_filter(self) -> float:
        if (filters := self._output_filters) is None:
            return self._filter.time_constant
        task = self._task
        noise = sensor_noise(self._document.disturbances, [v.name for v in task.plant.outputs])
        ranges = np.where(task.u_max > task.u_min, task.u_max - task.u_min, np.inf)
        return float(filters.shortest.max()) * filters.calming(noise, ranges)

    @cached_property
    def _output_filters(self) -> OutputFilters | None:
        """If one first-order filter will not do."""
        model, document = self._unfiltered, self._document
        if not (model.overdrive or model.coast) or self._task.size > MOST_INPUTS:
            return None
        paces, period = self._sampled.paces(self._weights), document.period
        floors: Array = SHORTEST * np.maximum(paces.settling, 1.0)
        if model.overdrive:
            exploring = self.spec.learn and self._analysis.ever_rests_on_gains(document.duration)
            floors = overdriven_floors(paces, self._counted, self.round_trip, exploring)
        return OutputFilters(replace(self._filter, frequencies=100), model, period * floors)

    @cached_property
    def _counted(self) -> Mask:
        """The outputs in the cost, and those that a limit or a tier may hold."""
        objective, start = self._analysis.steady.moment.objective, self._analysis.start
        priced = objective.partials(start.u, start.y)[1] != 0
        held = (rows for rows, _ in self._limit_sets())
        return np.asarray(np.any([self._assumed.per_output.any(axis=0), priced, *held], axis=0))

    @cached_property
    def learning(self) -> Learning | None:
        if not self.spec.learn:
            return None
        period, network = self._document.period, self._document.network
        with at("model"):
            return learning_of(self._analysis, self._sampled, period, network.lag(period))

    @cached_property
    def metric(self) -> Metric:
        return Metric(self._analysis, self.hessian, self._document.duration)

    def any_preconditions(self, document: Document) -> bool:
        """The one filter that all optimizers share must then suit that."""
        return any(map(self.preconditions, document.optimizers.values()))

    def preconditions(self, table: dict[str, Any]) -> bool:
        """Whether an optimizer does. Parameters of the user's own are meant for the plain step."""
        plain = table.keys() <= {"algorithm", "predict", "start", "nodes", "resets"}
        chosen = table.get("precondition", plain and (self.metric.creeps or self.spec.overdrive))
        return bool(chosen or self.spec.learn or self._task.tiers)

    @cached_property
    def hessian(self) -> Array:
        """Of the cost as an algorithm sees it through the predictor."""
        return self._assumed.hessian(self._sampled.gain)

    @cached_property
    def scale(self) -> Array | None:
        """Inputs in which the cost curves alike along each, or else in which they reach alike."""
        if self.learning:
            return self.learning.ranges
        task, H = self._task, self._sampled.gain
        curvatures = np.max([np.abs(np.diagonal(each)) for each in self._hessians], axis=0)
        ranges, free = task.u_max - task.u_min, task.u_max > task.u_min
        slopes = np.abs(self._analysis.start.gradient) / task.spans()
        rows = H[task.limited_outputs] / self._slack()[task.limited_outputs, None]
        for sizes in (
            np.where(curvatures > 1e-9 * slopes, curvatures, 0.0) ** -0.5,
            ranges,
            1 / np.linalg.norm(rows, axis=0),
        ):
            if free.any() and np.isfinite(sizes[free]).all():
                scale = np.where(free, sizes / np.exp(np.log(sizes[free]).mean()), 1.0)
                return None if np.ptp(sizes[free]) == 0 else scale
        return None

    @property
    def warnings(self) -> list[str]:
        found, seen = self._filter.warnings(self.spec), np.diagonal(self.hessian)
        own = self._output_filters
        if (given := self.spec.filter) is not None and self._task.size <= MOST_INPUTS:
            needed = own.shortest.max() if own else self._filter.needed
            found[:0] = [
                f"model.filter: at {given:g} s the loop may be unstable within `uncertainty`. "
                f"Leave it out to get {self._derived_filter:.3g} s"
            ] * bool(given < needed / 2)
        left = np.min(np.diagonal(self._hessians[-1]) / seen, where=seen > 0, initial=1.0)
        if not (self._affine or self.learning) and 0 < left < 0.1:
            found.append(
                f"the cost curves {1 / left:.2g} times less at its optimum than on the way there. "
                "The model allows for the most, so the last stretch will be slow. Start closer"
            )
        return found

    @property
    def _points(self) -> list[OperatingPoint]:
        return [self._analysis.start, *self._analysis.way]

    @property
    def _weights(self) -> Array:
        return np.ones(self._task.size) if self.scale is None else self.scale

    @cached_property
    def _slopes(self) -> list[tuple[Array, Array]]:
        return [self._analysis.steady.slopes(point, self._fixed) for point in self._points]

    @cached_property
    def _hessians(self) -> list[Array]:
        return [
            Linearisation(*slopes, self.step_response).hessian(point.sensitivity)
            for slopes, point in zip(self._slopes, self._points, strict=True)
        ]

    @cached_property
    def _assumed(self) -> Linearisation:
        """Where the curvature varies, at least the most of it: less makes the loop overreact."""
        if self._affine:
            return Linearisation(*self._slopes[0], self.step_response)
        weights, H = np.outer(self._weights, self._weights), self._sampled.gain
        per_output = max(
            (y for _, y in self._slopes), key=lambda y: np.linalg.norm(y @ H * weights)
        )
        return Linearisation(
            upper_bound(self._hessians, self._weights) - per_output @ H,
            per_output,
            self.step_response,
        )

    @cached_property
    def _filter(self) -> FilterDesign:
        analysis, period = self._analysis, self._document.period
        places = [Linearisation(*slopes, self.step_response) for slopes in self._slopes]
        if not self._task.plant.linear and analysis.way:
            there = analysis.step_response(analysis.way[-1].u, period)
            places = [places[0], Linearisation(*self._slopes[-1], there)]
        design = FilterDesign(
            assumed=self._assumed,
            places=places,
            uncertainty=self.uncertainty,
            scale=self._weights,
            follows=self._fixed is None,
            free=self._task.u_max > self._task.u_min,
            limit_sets=self._limit_sets(),
            metric=self.metric.matrix if self.any_preconditions(self._document) else None,
            period=period,
            late=self.round_trip,
            settling_time=min(
                self.settling_time, 5 * self.learning.lag if self.learning else np.inf
            ),
        )
        if loaded := self._under_other_loads():
            # Only where the first design would be unstable, since a longer filter slows all else.
            exact = replace(design, places=loaded, uncertainty=Uncertainty(gain=0.0, time=0.0))
            if exact.shortest(margins=0.4) > design.time_constant:
                return replace(design, places=places + loaded)
        return design

    def _under_other_loads(self) -> list[Linearisation]:
        """A nonlinear plant at its optimum under the least and the greatest load."""
        task, analysis, found = self._task, self._analysis, []
        if task.plant.linear or not task.load.varies:
            return []
        for t in task.extremes(self._document.duration)[1:]:
            if (goal := analysis.optimum.at(t).u) is not None:
                steady = SteadyState.at(task, t)
                response = analysis.step_response(goal, self._document.period, t)
                found.append(
                    Linearisation(*steady.slopes(steady.point(goal), self._fixed), response)
                )
        return found

    def _limit_sets(self) -> list[tuple[Mask, Mask]]:
        """The outputs on their limits at the optima, and the free inputs; or else all of both."""
        task, sets = self._task, []
        for t in task.extremes(self._document.duration) if task.limits_outputs else ():
            if (goal := self._analysis.optimum.at(t).u) is not None:
                steady = SteadyState.at(task, t)
                held = steady.prices(steady.point(goal)) != 0
                sets += [(held, steady.bounds.inside(goal))] * bool(held.any())
        free = task.u_max > task.u_min
        sets = sets or [(task.limited_outputs, free)] * bool(task.limits_outputs and free.any())
        # An output may be held on a tier's threshold as on a limit.
        return sets + [(row != 0, free) for row in (task.tiers.rows if task.tiers else ())]

    def _slack(self) -> Array:
        """An output with one limit has no range, so the way that it has to go stands in."""
        task, start = self._task, self._analysis.start
        goals = self._analysis.optimum.landmarks(self._document.duration)
        travel = np.abs(np.nan_to_num(goals - start.u)).max(axis=0)
        swing = np.abs(start.sensitivity) @ (travel if travel.any() else task.spans())
        distance = np.minimum(np.abs(task.y_max - start.y), np.abs(task.y_min - start.y))
        # A limit may hold only at times.
        distance, ranges = np.nan_to_num(distance, posinf=0.0), task.y_max - task.y_min
        sizes = np.where(
            np.isfinite(ranges) & (ranges > 0), ranges, np.maximum(distance, swing / 10)
        )
        return np.where(task.limited_outputs & (sizes > 0), _SLACK * sizes, 1.0)


def as_response(sampled: Sampled) -> Response:
    gain, head, *tail = map(np.ascontiguousarray, sampled)
    table = head.reshape(-1, gain.shape[1]) if len(head) else None
    return Response(gain, table, *tail) if len(sampled.A) else Response(gain, table)


def _within_limits(sampled: Sampled) -> Sampled:
    if len(sampled.A) > MAX_MODEL_STATES:
        raise ValueError(
            f"has {len(sampled.A)} states, and a predictor takes {MAX_MODEL_STATES}. "
            "Give a simpler one: a lag and a dead time for each input and output will do"
        )
    if (values := sampled.head.size + 3 * sampled.gain.size) > MAX_MODEL_VALUES:
        raise ValueError(
            f"its step response takes {values:,} numbers, and a predictor {MAX_MODEL_VALUES:,}. "
            "Lengthen the period"
        )
    return sampled
