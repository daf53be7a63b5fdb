"""From an [optimizers.NAME] table to a loop: deriving whatever the user left out."""

from typing import Any

import numpy as np
from msgspec.structs import replace

from ....controller.algorithm import Algorithm, parameters_of
from ....controller.algorithms import ALGORITHMS
from ....controller.arrays import Array, compact
from ....controller.names import unknown
from ....controller.optimizer import Optimizer
from ....controller.problem import Problem
from ....controller.settings import Multipliers, Settings, Start
from ...spec.errors import ScenarioError, at
from ...spec.schema import Document, OptimizerSpec
from ...spec.validation import convert, in_words
from ..analysis.changing_sensitivity import bend_dominates
from ..analysis.constants import Analysis
from ..loop import Derivation, Loop
from ..nodes import Part, divide
from ..supervision import Supervision
from .algorithm_checks import broken_conditions, check_algorithm, find_algorithm, keeps_runs_apart
from .design_constants import Constants
from .gradient_source import GradientSource
from .internal_model import ModelDesign

_COMMON_KEYS = tuple(key for key in OptimizerSpec.__struct_fields__ if key != "predict")
_MIXES_RUNS = (
    "it mixes the runs of a batch, so campaigns take them one by one, which is slow. "
    "Reduce with axis=-1 and keepdims=True, and branch with np.where"
)
_LOSES_DAMPING = (
    "its damping vanishes, so in time any error in the model can make it unstable, "
    "whatever the filter. hand-2 keeps its damping by resets"
)


class Designer:
    """Derives everything from what is `known`. What is `true` is only simulated and scored.

    The two differ if the scenario has a model that is not its plant.
    """

    def __init__(
        self,
        document: Document,
        true: Analysis,
        known: Analysis,
        gradient: GradientSource,
        model: ModelDesign | None,
    ) -> None:
        self._document, self._true, self._task, self._analysis = document, true, known.task, known
        self._gradient, self._model = gradient, model
        spec = document.supervision
        self._supervision = None if spec is None else Supervision.of(spec, true.task)

    def loop(self, name: str, table: dict[str, Any]) -> Loop:
        key = f"optimizers.{name}"
        named = _read(table, _COMMON_KEYS, key).algorithm
        with at(key):
            label, kind, source = find_algorithm(named, self._task.read)
        spec, given = _split(table, kind, key)
        with at(key):
            model = self._predictor(spec)
            self._refuse_idle_keys(spec, kind, model)
            parts = self._parts(spec, kind)
            scale = self._scale(spec, given, model)
            constants = self._constants(spec, kind, parts, scale)
            problem, penalty, multipliers = self._problem(constants, spec, kind, model)
            try:
                algorithm = kind.design(problem, **given)
            except ValueError as error:
                raise ValueError(in_words(str(error))) from None
            if multipliers:
                step = algorithm.dual_step(problem) if spec.dual_step is None else spec.dual_step
                multipliers = replace(multipliers, step=step)
            gain = spec.gain or (algorithm.safe_gain(problem) if kind.continuous else 1.0)
            settings = self._settings(
                spec, label, algorithm, problem, gain, scale, multipliers, model
            )
            warnings = broken_conditions(algorithm, problem)
            check_algorithm(Optimizer.checked(settings, {label: kind}), self._analysis.start)
        apart = ALGORITHMS.get(label) is kind or keeps_runs_apart(algorithm, self._task.size)
        if not apart:
            warnings.append(_MIXES_RUNS)
        if model and kind.loses_damping:
            warnings.append(_LOSES_DAMPING)
        derived = {
            "gain": gain if kind.continuous else None,
            **parameters_of(algorithm),
            "scale": None if scale is None else scale.tolist(),
            "curvature": self._curvature(spec, kind),
            "penalty": penalty,
            "dual_step": multipliers and multipliers.step,
        }
        derivation = Derivation(
            table=table | {k: v for k, v in derived.items() if v is not None},
            warnings=tuple(warnings),
            source=source,
            response=self._true.response,
            curved=self._gradient.follows
            and (constants.limits_bend() > 0.8 * problem.mu or bend_dominates(self._analysis)),
            vectorized=apart,
            model_settling=model.settling_time if model else 0.0,
        )
        return Loop(
            name=name,
            task=self._true.task,
            optimum=self._true.optimum,
            settings=settings,
            algorithm=algorithm,
            problem=problem,
            derivation=derivation,
            sensitivity=self._gradient.fixed,
            parts=parts,
            network=self._document.network,
            disturbances=tuple(self._document.disturbances),
            faults=tuple(self._document.faults),
            supervision=self._supervision,
            seed=self._document.seed,
            steps=self._document.steps,
        )

    def _predictor(self, spec: OptimizerSpec) -> ModelDesign | None:
        """The model, if this optimizer is to run it."""
        if self._model is None:
            if spec.predict:
                raise ValueError("predict: needs a [model]")
            return None
        if not (self._model.spec.predict if spec.predict is None else spec.predict):
            return None
        cure = "Set predict = false to design from the model without its predictor"
        if self._gradient.estimator:
            raise ScenarioError(
                "gradient: an estimator waits for the plant to settle after each step, which "
                f"leaves a model nothing to predict. {cure}"
            )
        if spec.nodes:
            raise ValueError(
                f"nodes: a predictor must know all inputs, so it cannot be divided. {cure}"
            )
        return self._model

    def _refuse_idle_keys(
        self, spec: OptimizerSpec, kind: type[Algorithm], model: ModelDesign | None
    ) -> None:
        # A gain of 1 is what an iteration has anyway, and many scenarios give it to all optimizers.
        if not kind.continuous and spec.gain not in (None, 1.0):
            raise ValueError("gain: this algorithm takes one iteration a sample; set its `step`")
        if spec.curvature and not kind.needs_curvature:
            raise ValueError("curvature: this algorithm does not use it")
        for name in ("penalty", "dual_step"):
            if getattr(spec, name) is None:
                continue
            if not self._uses_multipliers(kind):
                raise ValueError(f"{name}: needs output limits, and an algorithm with multipliers")
            if model:
                raise ValueError(
                    f"{name}: is for multipliers, and with a model steps are projected"
                )

    def _uses_multipliers(self, kind: type[Algorithm]) -> bool:
        return self._task.limits_outputs and not kind.projected

    def _problem(
        self,
        constants: Constants,
        spec: OptimizerSpec,
        kind: type[Algorithm],
        model: ModelDesign | None,
    ) -> tuple[Problem, float | None, Multipliers | None]:
        if model:
            return constants.with_predictor(model.hessian), None, None
        if self._uses_multipliers(kind):
            return constants.with_multipliers(spec.penalty)
        return constants.without_multipliers(), None, None

    def _parts(self, spec: OptimizerSpec, kind: type[Algorithm]) -> tuple[Part, ...]:
        if spec.nodes and (
            self._gradient.estimator or (kind.projected and self._task.limits_outputs)
        ):
            raise ValueError("nodes: estimators and projection-qp need one node for all inputs")
        names = [variable.name for variable in self._task.plant.inputs]
        return divide(spec, names, self._document.period)

    def _scale(
        self, spec: OptimizerSpec, given: dict[str, Any], model: ModelDesign | None
    ) -> Array | None:
        if spec.scale is None:
            # Given parameters are in the user's own units, so then the inputs must be too.
            if given or spec.gain:
                return None
            return model.scale if model else self._analysis.scale()
        scale = self._task.read.vector("scale", spec.scale, self._task.size)
        if np.any(scale <= 0):
            raise ValueError("scale: must be positive")
        return scale

    def _constants(
        self,
        spec: OptimizerSpec,
        kind: type[Algorithm],
        parts: tuple[Part, ...],
        scale: Array | None,
    ) -> Constants:
        document = self._document
        return Constants(
            document,
            self._analysis,
            self._gradient,
            np.ones(self._task.size) if scale is None else scale,
            max((part.network or document.network).lag(document.period) for part in parts),
            spec.gain if kind.continuous else None,
        )

    def _curvature(self, spec: OptimizerSpec, kind: type[Algorithm]) -> str | None:
        if not kind.needs_curvature:
            return None
        exact = self._task.linear and not self._task.limits_outputs
        return spec.curvature or ("model" if exact else "secant")

    def _settings(
        self,
        spec: OptimizerSpec,
        label: str,
        algorithm: Algorithm,
        problem: Problem,
        gain: float,
        scale: Array | None,
        multipliers: Multipliers | None,
        model: ModelDesign | None,
    ) -> Settings:
        task, curvature = self._task, self._curvature(spec, type(algorithm))
        hessian = None if curvature is None else np.full(task.size, problem.lipschitz)
        if curvature == "model":
            weights = np.ones(task.size) if scale is None else scale
            hessian = compact(weights[:, None] * self._analysis.hessian * weights)
        start = None
        if spec.start:
            velocity = task.read.optional_vector("start.velocity", spec.start.velocity, task.size)
            start = Start(velocity, spec.start.clock, spec.start.mode)
        return Settings(
            algorithm=label,
            parameters=parameters_of(algorithm),
            period=self._document.period,
            u0=task.u0,
            gain=float(gain),
            maximize=task.sign < 0,
            **task.bounds_in_settings(0.0),
            rate=task.rate,
            multipliers=multipliers,
            scale=scale,
            sensitivity=self._gradient.for_node,
            estimator=self._gradient.estimator,
            hessian=hessian,
            secant=curvature == "secant",
            coordinated=spec.resets == "coordinated",
            start=start,
            projection=1 / problem.lipschitz if model and task.limits_outputs else None,
            model=model.settings if model else None,
        )


def _split(
    table: dict[str, Any], kind: type[Algorithm], key: str
) -> tuple[OptimizerSpec, dict[str, Any]]:
    """The keys that every optimizer has, and the parameters of this algorithm."""
    parameters = kind.__struct_fields__
    # A user's algorithm may have a parameter of this name, which then comes first.
    own = _COMMON_KEYS if "predict" in parameters else (*_COMMON_KEYS, "predict")
    spec, given = _read(table, own, key), {k: v for k, v in table.items() if k not in own}
    with at(key):
        for name in given.keys() - set(parameters):
            raise ValueError(unknown("key", name, [*parameters, *own]))
    return spec, given


def _read(table: dict[str, Any], names: tuple[str, ...], key: str) -> OptimizerSpec:
    return convert({k: v for k, v in table.items() if k in names}, OptimizerSpec, key)
