"""From an [optimizers.NAME] table to a loop: deriving whatever the user left out."""

from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import asdict, replace

from ....controller.algorithm import Algorithm, parameters_of
from ....controller.algorithms import ALGORITHMS
from ....controller.arrays import Array, compact
from ....controller.names import unknown
from ....controller.optimizer import Optimizer
from ....controller.problem import Problem
from ....controller.settings import Multipliers, Settings, Start, Team
from ....plants.progress import stage
from ...spec.errors import ScenarioError, at
from ...spec.schema import Document, OptimizerSpec
from ...spec.validation import convert, in_words
from ..analysis.changing_sensitivity import bend_dominates
from ..analysis.constants import Analysis
from ..loop import Derivation, Loop, Supervision
from ..nodes import divide, team_of
from .algorithm_checks import broken_conditions, check_algorithm, find_algorithm, keeps_runs_apart
from .design_constants import Constants
from .gradient_source import GradientSource
from .internal_model import ModelDesign
from .metric import Metric, upper_bound

_MIXES_RUNS = (
    "it mixes the runs of a batch, so campaigns take them one by one, which is slow. "
    "Reduce with axis=-1 and keepdims=True, and branch with np.where"
)
_LOSES_DAMPING = (
    "its damping vanishes, so in time any error in the model can make it unstable, "
    "whatever the filter. hand-2 keeps its damping by resets"
)


class Basis(NamedTuple):
    """Everything is derived from what is `known`. What is `true` is only simulated and scored.

    The two differ if the scenario has a model that is not its plant.
    """

    document: Document
    true: Analysis
    known: Analysis
    gradient: GradientSource
    model: ModelDesign | None


def design(basis: Basis, name: str, table: dict[str, Any]) -> Loop:
    key, common = f"optimizers.{name}", set(OptimizerSpec.__struct_fields__)
    with at(key), stage(f"deriving the loop {name}"):
        named = convert({k: table[k] for k in table.keys() & {"algorithm"}}, OptimizerSpec, key)
        label, kind, source = find_algorithm(named.algorithm, basis.known.task.read)
        # A user's algorithm may have parameters of these names, which then come first.
        common -= {"predict", "precondition"}.intersection(kind.__struct_fields__)
        spec = convert({k: v for k, v in table.items() if k in common}, OptimizerSpec, key)
        given = {k: v for k, v in table.items() if k not in common}
        for other in given.keys() - set(kind.__struct_fields__):
            raise ValueError(unknown("key", other, [*kind.__struct_fields__, *sorted(common)]))
        return _Designer(basis, spec, kind, given).loop(name, table, label, source)


class _Designer:
    def __init__(
        self, basis: Basis, spec: OptimizerSpec, kind: type[Algorithm], given: dict[str, Any]
    ) -> None:
        self._basis, self._spec, self._kind, self._given = basis, spec, kind, given
        self._task = task = basis.known.task
        self._model = self._predictor()
        self._metric = self._preconditioner()
        self._dualises = task.limits_outputs and not kind.projected
        self._refuse_idle_keys()
        self._parts = divide(spec, [v.name for v in task.plant.inputs], basis.document.period)
        self._scale = self._scaling()
        self._weights = np.ones(task.size) if self._scale is None else self._scale
        exact = "model" if task.linear and not task.limits_outputs else "secant"
        exact = exact if self._metric is None else "bound"
        self._curvature = (spec.curvature or exact) if kind.needs_curvature else None

    def loop(self, name: str, table: dict[str, Any], label: str, source: str | None) -> Loop:
        (document, true, known, gradient, _), spec, kind = self._basis, self._spec, self._kind
        lag = max((part.network or document.network).lag(document.period) for part in self._parts)
        own_gain = spec.gain if kind.continuous else None
        constants = Constants(document, known, gradient, self._weights, lag, own_gain)
        problem, penalty, multipliers = self._problem(constants)
        try:
            algorithm = kind.design(problem, **self._given)
        except ValueError as error:
            raise ValueError(in_words(str(error))) from None
        if multipliers:
            step = algorithm.dual_step(problem) if spec.dual_step is None else spec.dual_step
            multipliers = replace(multipliers, step=step)
        settings = self._settings(label, algorithm, problem, multipliers, self._team(lag))
        warnings = broken_conditions(algorithm, problem)
        check_algorithm(Optimizer.checked(settings, {label: kind}), known.start)
        apart = ALGORITHMS.get(label) is kind or keeps_runs_apart(algorithm, self._task.size)
        warnings += [_MIXES_RUNS] * (not apart)
        warnings += [_LOSES_DAMPING] * bool(self._model and kind.loses_damping)

        derived = {
            "gain": settings.gain if kind.continuous else None,
            **parameters_of(algorithm),
            "scale": None if self._scale is None else self._scale.tolist(),
            "curvature": self._curvature,
            "precondition": True if self._metric is not None else None,
            "penalty": penalty,
            "dual_step": multipliers and multipliers.step,
        }
        derivation = Derivation(
            table=table | {k: v for k, v in derived.items() if v is not None},
            given=frozenset(table),
            document=document,
            warnings=tuple(warnings),
            source=source,
            response=true.response,
            curved=gradient.follows
            and (constants.limits_bend() > 0.8 * problem.mu or bend_dominates(known)),
            vectorized=apart,
            model_settling=self._model.settling_time if self._model else 0.0,
            idle_model=self._basis.model is not self._model,
            explores=bool(self._model and self._model.learning)
            and true.ever_rests_on_gains(document.duration),
        )
        return Loop(
            name=name,
            task=true.task,
            optimum=true.optimum,
            settings=settings,
            algorithm=algorithm,
            problem=problem,
            derivation=derivation,
            sensitivity=gradient.fixed,
            parts=self._parts,
            network=document.network,
            disturbances=tuple(document.disturbances),
            faults=tuple(document.faults),
            supervision=Supervision.of(document.supervision, true.task),
            measured=self._measured(),
            seed=document.seed,
            steps=document.steps,
        )

    def _predictor(self) -> ModelDesign | None:
        """The model, if this optimizer is to run it."""
        model, spec = self._basis.model, self._spec
        if model is None and spec.predict:
            raise ValueError("predict: needs a [model]")
        if model is None or not (model.spec.predict if spec.predict is None else spec.predict):
            return None
        cure = "Set predict = false to design from the model without its predictor"
        if self._basis.gradient.estimator:
            raise ScenarioError(
                "gradient: an estimator waits for the plant to settle after each step, which "
                f"leaves a model nothing to predict. {cure}"
            )
        if spec.nodes and model.spec.learn:
            raise ValueError(
                "nodes: each would probe and learn on its own, so `learn` needs one node for all "
                "inputs. Leave out `nodes`, or `learn`"
            )
        return model

    def _measured(self) -> tuple[int, ...]:
        """The plant's loads that the model's `measured` ones are."""
        if self._model is None:
            return ()
        try:
            return tuple(self._basis.true.task.load_indices(self._model.spec.measured))
        except ValueError as error:
            raise ScenarioError(f"model.measured: the plant has an {error}") from None

    def _preconditioner(self) -> Array | None:
        """The metric of its steps, if it is not to take plain ones."""
        spec, model, known = self._spec, self._model, self._basis.known
        needed = bool(self._task.tiers or (model and model.learning))
        if needed and spec.precondition is False:
            raise ValueError("precondition: `learn` and `tiers` need it")
        if model:
            own = self._given | {k: v for k, v in asdict(spec).items() if v not in (None, "local")}
            return model.metric.matrix if model.preconditions(own) else None
        if not (needed or spec.precondition):
            return None
        hessian = upper_bound([known.hessian, known.last_hessian], self._task.spans())
        return Metric(known, hessian, self._basis.document.duration).matrix

    def _refuse_idle_keys(self) -> None:
        spec, kind = self._spec, self._kind
        # A gain of 1 is what an iteration has anyway, and many scenarios give it to all optimizers.
        if not kind.continuous and spec.gain not in (None, 1.0):
            raise ValueError("gain: this algorithm takes one iteration a sample; set its `step`")
        if spec.curvature and not kind.needs_curvature:
            raise ValueError("curvature: this algorithm does not use it")
        for key in (key for key in ("penalty", "dual_step") if getattr(spec, key) is not None):
            if not self._dualises:
                raise ValueError(f"{key}: needs output limits, and an algorithm with multipliers")
            if self._model or self._metric is not None:
                means = "a model" if self._model else "a preconditioner"
                raise ValueError(f"{key}: is for multipliers, and with {means} steps are projected")
        if (
            self._task.priority is not None
            and self._dualises
            and not self._model
            and self._metric is None
        ):
            raise ScenarioError(
                "limits.priority: multipliers cannot rank limits. Add a [model] and run its "
                'predictor, or use algorithm = "projection-qp"'
            )
        if spec.nodes and self._basis.gradient.estimator:
            raise ValueError("nodes: estimators need one node for all inputs")

    def _team(self, lag: float) -> Team | None:
        """If it has nodes, and its step cannot be taken input by input."""
        task, predicts = self._task, self._model is not None
        projects = self._kind.projected and task.limits_outputs
        if not (self._spec.nodes and (predicts or projects or self._metric is not None)):
            return None
        follows = self._basis.gradient.follows and bool(task.limits_outputs or task.tiers)
        return team_of(lag / self._basis.document.period, predicts, follows)

    def _scaling(self) -> Array | None:
        if self._spec.scale is None:
            # Given parameters are in the user's own units, so then the inputs must be too.
            if self._metric is None and (self._given or self._spec.gain):
                return None
            return self._model.scale if self._model else self._basis.known.scale()
        scale = self._task.read.vector("scale", self._spec.scale, self._task.size)
        if np.any(scale <= 0):
            raise ValueError("scale: must be positive")
        return scale

    def _problem(self, constants: Constants) -> tuple[Problem, float | None, Multipliers | None]:
        if self._metric is not None:
            return constants.preconditioned(predicts=self._model is not None), None, None
        if self._model:
            return constants.with_predictor(self._model.hessian), None, None
        if self._dualises:
            return constants.with_multipliers(self._spec.penalty)
        return constants.without_multipliers(), None, None

    def _settings(
        self,
        label: str,
        algorithm: Algorithm,
        problem: Problem,
        multipliers: Multipliers | None,
        team: Team | None,
    ) -> Settings:
        task, spec, model, gradient = self._task, self._spec, self._model, self._basis.gradient
        hessian = None if self._curvature is None else np.full(task.size, problem.lipschitz)
        if self._curvature == "model" and self._metric is None:
            hessian = compact(self._weights[:, None] * self._basis.known.hessian * self._weights)
        start = None
        if spec.start:
            velocity = task.read.optional_vector("start.velocity", spec.start.velocity, task.size)
            start = Start(velocity, spec.start.clock, spec.start.mode)
        return Settings(
            algorithm=label,
            parameters=parameters_of(algorithm),
            period=self._basis.document.period,
            u0=task.u0,
            gain=float(spec.gain or (algorithm.safe_gain(problem) if algorithm.continuous else 1)),
            maximize=task.sign < 0,
            **task.bounds_in_settings(0.0),
            rate=task.rate,
            rate_down=task.rate_down,
            priority=task.priority,
            multipliers=multipliers,
            scale=self._scale,
            sensitivity=gradient.for_node,
            estimator=gradient.estimator,
            hessian=hessian,
            secant=self._curvature == "secant",
            # Each node of a team has the whole guard, so there is no sum to coordinate.
            coordinated=spec.resets == "coordinated" and team is None,
            start=start,
            projection=1 / problem.lipschitz if model and task.limits_outputs else None,
            metric=None if self._metric is None else compact(self._metric),
            tiers=task.tiers,
            model=model.settings if model else None,
            team=team,
        )
