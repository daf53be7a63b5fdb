"""From an [optimizers.NAME] table to a loop: deriving whatever the user left out."""

from typing import Any

import numpy as np
from msgspec.structs import asdict, replace

from ..bridge import sources
from ..controller.algorithm import Algorithm
from ..controller.algorithms import ALGORITHMS
from ..controller.algorithms.projection_qp import ProjectionQp
from ..controller.arrays import Array, compact, norm
from ..controller.names import unknown
from ..controller.optimizer import Optimizer
from ..controller.problem import Problem
from ..controller.settings import Multipliers, Settings, Start
from .analysis import Analysis
from .errors import at, under
from .loop import Loop, Part
from .process import Process
from .schema import Document, OptimizerSpec
from .sensing import Sensing
from .validation import convert, in_words
from .values import Reader
from .vetting import keeps_runs_apart, vet


class Designer:
    def __init__(self, document: Document, process: Process, analysis: Analysis) -> None:
        self._document, self._process, self._analysis = document, process, analysis
        self.steps = round(document.duration / document.period)
        with at("gradient"):
            self.sensing = Sensing.of(document, process, analysis)

    def loop(self, name: str, table: dict[str, Any]) -> Loop:
        key, own = f"optimizers.{name}", OptimizerSpec.__struct_fields__
        spec = convert({k: v for k, v in table.items() if k in own}, OptimizerSpec, key)
        given = {k: v for k, v in table.items() if k not in own}
        with at(key):
            label, kind, source = _algorithm(spec.algorithm, self._process.read)
            for parameter in given.keys() - set(kind.__struct_fields__):
                raise ValueError(unknown("key", parameter, [*kind.__struct_fields__, *own]))
            self._refuse_idle_keys(spec, kind)
            parts = self._parts(spec, kind)
            # Given parameters are in the user's own units, so then the inputs must be too.
            scale = None if given or spec.gain else self._analysis.scale()
            if spec.scale is not None:
                scale = self._process.read.vector("scale", spec.scale, self._process.size)
                if np.any(scale <= 0):
                    raise ValueError("scale: must be positive")
            problem, penalty, multipliers = self._problem(spec, kind, parts, scale)
            try:
                algorithm = kind.design(problem, **given)
            except ValueError as error:
                raise ValueError(in_words(str(error))) from None
            if multipliers:
                step = algorithm.dual_step(problem) if spec.dual_step is None else spec.dual_step
                multipliers = replace(multipliers, step=step)
            gain = spec.gain or (algorithm.safe_gain(problem) if kind.continuous else 1.0)
            settings = self._settings(spec, label, algorithm, problem, gain, scale, multipliers)
            warnings = _warnings(algorithm, problem)
            vet(Optimizer.checked(settings, {label: kind}), self._analysis.start)
        apart = ALGORITHMS.get(label) is kind or keeps_runs_apart(algorithm, self._process.size)
        if not apart:
            warnings.append(
                "it mixes the runs of a batch, so campaigns take them one by one, which is slow. "
                "Reduce with axis=-1 and keepdims=True, and branch with np.where"
            )
        derived = {
            "gain": gain if kind.continuous else None,
            **asdict(algorithm),
            "scale": None if scale is None else scale.tolist(),
            "curvature": self._curvature(spec, kind),
            "penalty": penalty,
            "dual_step": multipliers and multipliers.step,
        }
        return Loop(
            name=name,
            process=self._process,
            optimum=self._analysis.optimum,
            settings=settings,
            algorithm=algorithm,
            table=table | {k: v for k, v in derived.items() if v is not None},
            source=source,
            problem=problem,
            sensitivity=self.sensing.fixed,
            response=self._analysis.response,
            parts=parts,
            disturbances=tuple(self._document.disturbances),
            network=self._document.network,
            seed=self._document.seed,
            steps=self.steps,
            warnings=tuple(warnings),
            batched=self._process.plant.batched and apart,
        )

    def _refuse_idle_keys(self, spec: OptimizerSpec, kind: type[Algorithm]) -> None:
        # A gain of 1 is what an iteration has anyway, and many scenarios give it to all optimizers.
        if not kind.continuous and spec.gain not in (None, 1.0):
            raise ValueError("gain: this algorithm takes one iteration a sample; set its `step`")
        if spec.curvature and not kind.needs_curvature:
            raise ValueError("curvature: this algorithm does not use it")
        for name in ("penalty", "dual_step"):
            if getattr(spec, name) is not None and not self._uses_multipliers(kind):
                raise ValueError(f"{name}: needs output limits, and an algorithm with multipliers")

    def _uses_multipliers(self, kind: type[Algorithm]) -> bool:
        return self._process.limits_outputs and not issubclass(kind, ProjectionQp)

    def _parts(self, spec: OptimizerSpec, kind: type[Algorithm]) -> tuple[Part, ...]:
        if spec.nodes is None:
            if spec.resets != "local":
                raise ValueError("resets: only several `nodes` have anything to coordinate")
            return (Part(),)
        if self.sensing.estimator or (
            issubclass(kind, ProjectionQp) and self._process.limits_outputs
        ):
            raise ValueError("nodes: estimators and projection-qp need one node for all inputs")
        names = [variable.name for variable in self._process.plant.inputs]
        claimed = [name for node in spec.nodes for name in node.inputs]
        for name in {*claimed, *names}:
            if name not in names:
                raise ValueError(f"nodes: {unknown('input', name, names)}")
            if claimed.count(name) != 1:
                raise ValueError(f"nodes: the input {name!r} must belong to exactly one node")
        for node in spec.nodes:
            if node.network:
                node.network.check(self._document.period)
        return tuple(
            Part(np.array([names.index(name) for name in node.inputs]), node.network)
            for node in spec.nodes
        )

    def _problem(
        self,
        spec: OptimizerSpec,
        kind: type[Algorithm],
        parts: tuple[Part, ...],
        scale: Array | None,
    ) -> tuple[Problem, float | None, Multipliers | None]:
        analysis, period = self._analysis, self._document.period
        scale = np.ones(self._process.size) if scale is None else scale
        network_lag = max((part.network or self._document.network).lag(period) for part in parts)
        slope = float(norm(analysis.start.gradient * scale)[0])

        def posed(penalties: Array | None) -> Problem:
            mu, lipschitz, concavity, plant_lag = analysis.conditioning(scale, penalties)
            problem = Problem(
                mu=mu,
                lipschitz=lipschitz * self.sensing.overestimate,
                concavity=concavity,
                period=period,
                lag=plant_lag + network_lag,
                horizon=self._document.duration,
                slope=slope or lipschitz,
                gain=spec.gain if kind.continuous else None,
            )
            return self.sensing.as_seen(problem)

        problem = posed(None)
        if not self._process.limits_outputs:
            return problem, None, None
        lag = posed(analysis.penalties(scale, 100 * problem.lipschitz)).lag
        if not self._uses_multipliers(kind):
            return replace(problem, lag=max(problem.lag, lag)), None, None
        penalty = spec.penalty or _affordable_penalty(replace(problem, lag=lag))
        penalties = analysis.penalties(scale, penalty * problem.lipschitz)
        # No multiplier needs to push harder than the cost can push back.
        slopes = norm(analysis.gradients(self._document.duration) * scale)
        force = slopes.max() + problem.lipschitz * float(norm(self._process.spans() / scale)[0])
        cap = 10 * force * np.sqrt(penalties / (penalty * problem.lipschitz))
        return posed(penalties), penalty, Multipliers(penalties, 0.0, cap)

    def _curvature(self, spec: OptimizerSpec, kind: type[Algorithm]) -> str | None:
        if not kind.needs_curvature:
            return None
        exact = self._process.linear and not self._process.limits_outputs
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
    ) -> Settings:
        process, curvature = self._process, self._curvature(spec, type(algorithm))
        hessian = None if curvature is None else np.full(process.size, problem.lipschitz)
        if curvature == "model":
            weights = np.ones(process.size) if scale is None else scale
            hessian = compact(weights[:, None] * self._analysis.hessian * weights)
        start = None
        if spec.start:
            given = spec.start.velocity
            velocity = (
                None
                if given is None
                else process.read.vector("start.velocity", given, process.size)
            )
            start = Start(velocity, spec.start.clock, spec.start.mode)
        return Settings(
            algorithm=label,
            parameters=asdict(algorithm),
            period=self._document.period,
            u0=process.u0,
            gain=float(gain),
            maximize=process.sign < 0,
            u_min=_if_finite(process.u_min),
            u_max=_if_finite(process.u_max),
            rate=process.rate,
            y_min=_if_finite(process.y_min),
            y_max=_if_finite(process.y_max),
            multipliers=multipliers,
            scale=scale,
            sensitivity=self.sensing.for_node,
            estimator=self.sensing.estimator,
            hessian=hessian,
            secant=curvature == "secant",
            coordinated=spec.resets == "coordinated",
            start=start,
        )


def _affordable_penalty(problem: Problem) -> float:
    """The curvature of one output limit, in units of L. It is the same for every algorithm.

    At 100 it leaves 1% of a violation to the multipliers, but slows everything else down. A loop
    that lags, or is ill-conditioned, is slow enough already, and gets less.
    """
    slowness = problem.lipschitz / problem.mu * (1 + 2 * problem.lag / problem.period)
    return max(2.0, 100 / slowness)


def _algorithm(given: Any, read: Reader) -> tuple[str, type[Algorithm], str | None]:
    """Its name on the wire, its class, and the source from which a node can load it."""
    if isinstance(given, type) and issubclass(given, Algorithm):
        return next((k for k, v in ALGORITHMS.items() if v is given), given.__name__), given, None
    if not isinstance(given, str):
        raise ValueError("algorithm: must be a name, or FILE.py:CLASS")
    if given in ALGORITHMS:
        return given, ALGORITHMS[given], None
    with under("algorithm"):
        if ".py" not in given:
            raise ValueError(unknown("algorithm", given, ALGORITHMS))
        source = read.folder.source(given)
        kind = sources.load_algorithm(source)
    return kind.__name__, kind, source


def _warnings(algorithm: Algorithm, problem: Problem) -> list[str]:
    constants = f"μ = {problem.mu:.4g}, L = {problem.lipschitz:.4g}"
    return [
        f"the parameters break {condition.inequality} ({condition.source}; {constants})"
        for condition in algorithm.conditions(problem)
        if not condition.holds
    ]


def _if_finite(limits: Array) -> Array | None:
    return limits if np.isfinite(limits).any() else None
