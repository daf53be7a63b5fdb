"""The constants of a control task from which omitted parameters are derived."""

from collections.abc import Hashable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ....controller.arrays import Array, compact, norm, unit
from ....plants.step_response import StepResponse
from ...spec.errors import at
from ..task.control_task import ControlTask
from ..task.steady_state import FirstPoint, OperatingPoint, SteadyState
from .optimum import Optimum

_POWER_STEPS = 4


class Conditioning(NamedTuple):
    """μ, L and ℓ in scaled inputs, and the seconds by which the plant delays the gradient."""

    mu: float
    lipschitz: float
    concavity: float
    lag: float


class Analysis:
    """A nonlinear task is sampled at its start, and along the way to its first optimum.

    Only curvature, lag and slope are taken from those points, never their place.
    """

    def __init__(self, task: ControlTask) -> None:
        self.task = task
        self.steady, self.start, self.hessian = first = FirstPoint.of(task)
        self.response = self.steady.response(self.start)
        self._known: dict[Hashable, Conditioning] = {}
        self._bends: dict[Hashable, float] = {}
        self._responses: dict[Hashable, StepResponse] = {}
        # First, since this is where an unstable nonlinear plant is found out.
        self.conditioning(np.ones(task.size), None, start_only=True)
        self.optimum = Optimum(first)

    @cached_property
    def way(self) -> list[OperatingPoint]:
        """Points beyond the start, up to the optimum. None are needed if the task is linear."""
        goal = self.optimum.first.u
        if self.task.linear or goal is None:
            return []
        shares = (0.25, 0.5, 0.75, 1.0) if self.task.plant.linear else (0.5, 1.0)
        return [self.steady.point(self.start.u + s * (goal - self.start.u)) for s in shares]

    @cached_property
    def _samples(self) -> list[tuple[Array, Array, Array]]:
        return [(p.u, self.steady.hessian(p), self.steady.response(p)) for p in self.way]

    @property
    def last_hessian(self) -> Array:
        """At the optimum, if there is one."""
        return self._samples[-1][1] if self._samples else self.hessian

    def step_response(self, u: Array, period: float, t: float = 0.0) -> StepResponse:
        """About u, under the load at time t."""
        load = self.task.load.at(t)
        if (key := (u.tobytes(), load.tobytes(), period)) not in self._responses:
            with at("plant"):
                self._responses[key] = self.task.plant.step_response(u, load, period)
        return self._responses[key]

    @cached_property
    def time_scale(self) -> float:
        """About the time constant of the slowest output."""
        task, spans = self.task, self.task.spans()
        lengths = np.linalg.norm(self.start.sensitivity * spans, axis=1)
        weight = np.diag(1 / np.where(lengths > 1e-7 * lengths.max(), lengths, np.inf))
        places = [self.start.u, *(u for u, _, _ in self._samples[-1:])]
        with at("plant"):
            return max(task.plant.lag(u, self.steady.moment.load, weight, spans) for u in places)

    def gradients(self, duration: float) -> Array:
        """The cost's gradient at the start, and at the optima under the most extreme conditions."""
        found = [self.start.gradient]
        for t in self.task.extremes(duration):
            if (goal := self.optimum.at(t).u) is not None:
                found.append(SteadyState.at(self.task, t).point(goal).gradient)
        return np.array(found)

    def rests_on_gains(self, t: float) -> bool:
        """Whether wrong gains would move the optimum, as they do a compromise but no set-point."""
        steady, goal = SteadyState.at(self.task, t), self.optimum.any_at(t)
        if goal is None:
            return False
        end, objective = steady.point(goal), steady.moment.objective
        first, last = (objective.partials(*point[:2])[1] for point in (self.start, end))
        # At a summit the gains vanish, and those at the start give the outputs their scale.
        swings = (np.abs(self.start.sensitivity) + np.abs(end.sensitivity)) @ self.task.spans()
        pull = np.abs(self.task.sign * last + steady.prices(end)) @ swings
        return bool(pull > 0.05 * np.abs(first) @ swings and pull > 0)

    def ever_rests_on_gains(self, duration: float) -> bool:
        return any(map(self.rests_on_gains, self.task.extremes(duration)))

    def limits_bend(self, scale: Array, duration: float) -> float:
        """The most curvature that the output limits add at an optimum, in scaled inputs."""
        if self.task.plant.linear or not self.task.limits_outputs:
            return 0.0
        if (key := (scale.tobytes(), duration)) not in self._bends:
            optima = [(t, self.optimum.at(t).u) for t in self.task.extremes(duration)]
            self._bends[key] = max(
                (self._bend(t, goal, scale) for t, goal in optima if goal is not None), default=0.0
            )
        return self._bends[key]

    def _bend(self, t: float, goal: Array, scale: Array) -> float:
        """By power iteration, since the whole Hessian would cost a sensitivity for each input."""
        steady = SteadyState.at(self.task, t)
        point = steady.point(goal)
        prices, free = steady.prices(point), steady.bounds.inside(goal)
        image = np.random.default_rng(0).uniform(0.5, 1.5, len(goal)) * free * prices.any()
        for _ in range(_POWER_STEPS):
            if image.any():
                image = free * scale * steady.limits_bend(point, prices, scale * unit(image))
        return float(norm(image)[0])

    def scale(self) -> Array | None:
        """The inputs' ranges, if measuring them so makes the cost better conditioned."""
        ranges = self.task.u_max - self.task.u_min
        free = ranges > 0
        if not (np.isfinite(ranges).all() and free.any()) or np.ptp(ranges[free]) == 0:
            return None
        scale = np.where(free, ranges / np.exp(np.log(ranges[free]).mean()), 1.0)
        plain, scaled = self.conditioning(np.ones_like(scale), None), self.conditioning(scale, None)
        flat = self._rank(np.ones_like(scale)) < self._rank(scale)
        return scale if flat or scaled.lipschitz / scaled.mu < plain.lipschitz / plain.mu else None

    @cached_property
    def held_rows(self) -> Array:
        """H at a nonlinear plant's first optimum, with zeros for outputs that no limit holds."""
        if self.task.plant.linear or not self.way:
            return 0 * self.start.sensitivity
        goal = self.way[-1]
        return np.where(self.steady.prices(goal)[:, None] != 0, goal.sensitivity, 0.0)

    def penalties(self, scale: Array, stiffness: float) -> Array:
        """ρ for each output, so that its limit curves the cost by `stiffness`, in any unit."""
        task, rows = self.task, self.start.sensitivity * scale
        lengths = np.linalg.norm(rows, axis=1)
        limited = task.limited_outputs
        if not lengths[limited].any():
            return np.ones(len(rows))
        # Among outputs of one unit, one that the inputs barely move must not get a huge weight.
        units = np.array([variable.unit or variable.name for variable in task.plant.outputs])
        for each in set(units[limited]):
            lengths[units == each] = lengths[(units == each) & limited].max()
        lengths = np.where(lengths > 1e-7 * lengths[limited].max(), lengths, lengths.max())
        penalties: Array = stiffness / lengths**2
        return penalties

    def conditioning(
        self, scale: Array, penalties: Array | None, start_only: bool = False
    ) -> Conditioning:
        beyond = [] if start_only else self._samples
        key = (len(beyond), scale.tobytes(), None if penalties is None else penalties.tobytes())
        if key not in self._known:
            samples = [(self.start.u, self.hessian, self.response), *beyond]
            self._known[key] = self._conditioning(samples, scale, penalties)
        return self._known[key]

    def assuming(self, H: Array, scale: Array, penalties: Array | None) -> Conditioning:
        """As if the plant were linear with this H, and each output lagged like the slowest."""
        per_input, per_output = self.steady.slopes(self.start, H)
        limits = 0 * H.T if penalties is None else H.T * penalties * self.task.limited_outputs
        stiffening = float(self._curvatures(limits @ H, scale).max())
        found = self.without_lag([per_input + per_output @ H], scale, stiffening)
        return found._replace(lag=self.time_scale)

    def without_lag(
        self, hessians: list[Array], scale: Array, stiffening: float = 0.0
    ) -> Conditioning:
        """Of a cost with these Hessians, whose L a penalty or a curved limit may add to."""
        task = self.task
        each = [self._curvatures(hessian, scale) for hessian in hessians]
        own = np.concatenate(each)
        lipschitz = float(np.abs(own).max()) + stiffening
        # A cost without curvature may cross its inputs' ranges in about ten steps.
        slope = norm(self.start.gradient * scale) / norm(task.spans() / scale)
        bounded = np.isfinite(task.u_max - task.u_min).all()
        # Without bounds the ranges are a guess, which must not overrule a weight that was given.
        if lipschitz <= 1e-6 * slope[0] and (bounded or not self._weighted()):
            lipschitz = 10 * float(slope[0]) or 1.0
        # Flat directions need no convergence, so μ is the least curvature among the others.
        curved = own[own > 1e-9 * lipschitz]
        # Nor does an inflection on the way to the last point, which momentum simply rolls over.
        if len(last := each[-1][each[-1] > 1e-9 * lipschitz]):
            curved = curved[curved > last.min() / 10]
        mu = float(curved.min()) if len(curved) else lipschitz / 100
        concavity = float(-own.min()) if own.min() < -1e-9 * lipschitz else 0.0
        return Conditioning(mu, lipschitz, concavity, 0.0)

    def _conditioning(
        self, samples: list[tuple[Array, Array, Array]], scale: Array, penalties: Array | None
    ) -> Conditioning:
        task, H = self.task, self.start.sensitivity
        pull, stiffening = 0 * H.T, 0.0
        if penalties is not None:
            pull = H.T * penalties * task.limited_outputs
            stiffening = float(self._curvatures(pull @ H, scale).max())
        found = self.without_lag([hessian for _, hessian, _ in samples], scale, stiffening)
        load = self.steady.moment.load
        with at("plant"):
            lag = max(
                task.plant.lag(u, load, scale[:, None] * (response + pull), scale)
                for u, _, response in (samples[0], *samples[1:][-1:])
            )
        return found._replace(lag=lag / found.lipschitz)

    def _weighted(self) -> bool:
        objective = self.steady.moment.objective
        return objective.quadratic and bool(objective.hessian(self.start.sensitivity).any())

    def twin_curvature(self, scale: Array) -> float:
        """The greatest of two whose modes stay in step for longer than damping takes to act."""
        curvatures = np.sort(self._curvatures(self.last_hessian, scale))
        swings = np.sqrt(curvatures[curvatures > 0])
        in_step = np.diff(swings) < swings[:1] / 4
        return float(swings[1:][in_step].max(initial=0.0) ** 2)

    def _curvatures(self, hessian: Array, scale: Array) -> Array:
        free = self.task.u_max > self.task.u_min
        if not free.any():
            return np.ones(1)
        scaled = compact((scale[:, None] * hessian * scale)[np.ix_(free, free)])
        return scaled if scaled.ndim == 1 else np.linalg.eigvalsh(scaled)

    def _rank(self, scale: Array) -> int:
        """How many directions are curved enough to count, at all points together."""
        hessians = (self.hessian, *(hessian for _, hessian, _ in self._samples))
        sizes = np.abs([self._curvatures(hessian, scale) for hessian in hessians])
        return int(np.count_nonzero(sizes > 1e-9 * sizes.max()))
