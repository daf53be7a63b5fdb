"""The constants that an algorithm is designed for, and the penalty on the output limits."""

from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from ....controller.arrays import Array, norm
from ....controller.problem import Problem
from ....controller.settings import Multipliers
from ...spec.schema import Document
from ..analysis.constants import Analysis, Conditioning
from .gradient_source import GradientSource


class Constants(NamedTuple):
    """Of one loop, in its scaled inputs.

    Attributes:
        network_lag: the typical age of a command, on the loop's slowest link.
        gain: the user's own, if there is one.
    """

    document: Document
    analysis: Analysis
    gradient: GradientSource
    scale: Array
    network_lag: float
    gain: float | None

    def without_multipliers(self) -> Problem:
        """Outputs that have limits then delay the loop too, even if the cost ignores them."""
        problem = self._problem(None)
        if not self.analysis.task.limits_outputs:
            return problem
        problem = replace(problem, lag=max(problem.lag, self._lag_of_limits(problem)))
        room, bend = _room(problem) - 1, self.limits_bend()
        return replace(
            problem, lipschitz=problem.lipschitz + bend * (bend > room * problem.lipschitz)
        )

    def with_predictor(self, hessian: Array) -> Problem:
        """The algorithm then sees a cost with this Hessian, and no lag: the papers' own setting."""
        mu, lipschitz, _, _ = self.analysis.without_lag([hessian], self.scale)
        # A limit's bend is not predicted: it shows only in the H that comes over the network.
        bend = self.limits_bend()
        lag = self.network_lag * bend / (lipschitz + bend)
        return self._posed(Conditioning(mu, lipschitz + bend, 0.0, 0.0), 1.0, lag)

    def preconditioned(self, predicts: bool) -> Problem:
        """The algorithm then sees ½‖x − x*‖², behind the plant's lag unless it `predicts`."""
        lag = 0.0 if predicts else self.analysis.time_scale + self.network_lag
        posed = self._posed(Conditioning(1.0, 1.0, 0.0, 0.0), self.gradient.overestimate, lag)
        slope = float(norm(self.analysis.task.spans() / self.scale)[0]) / 10
        return replace(posed, slope=slope, twin=float(posed.lag > 0 and len(self.scale) > 1))

    def limits_bend(self) -> float:
        """The curvature that a step meets along a curved output limit, if H follows that curve."""
        if self.gradient.fixed is not None:
            return 0.0
        return self.analysis.limits_bend(self.scale, self.document.duration)

    def with_multipliers(self, penalty: float | None) -> tuple[Problem, float, Multipliers]:
        """The penalty is derived if it is None. The multipliers' step is left to the algorithm."""
        analysis, scale, problem = self.analysis, self.scale, self._problem(None)
        penalty = penalty or _affordable_penalty(replace(problem, lag=self._lag_of_limits(problem)))
        stiffness = penalty * problem.lipschitz
        penalized, penalties = self._penalized(problem, stiffness)
        # No multiplier needs to push harder than the cost can push back.
        slopes = norm(analysis.gradients(self.document.duration) * scale)
        force = slopes.max() + problem.lipschitz * float(norm(analysis.task.spans() / scale)[0])
        cap = 10 * force * np.sqrt(penalties / stiffness)
        return penalized, penalty, Multipliers(penalties, 0.0, cap)

    def _penalized(self, problem: Problem, stiffness: float) -> tuple[Problem, Array]:
        """Sized at the start, unless the limits are too steep or curved for that at the optimum."""
        penalties = self.analysis.penalties(self.scale, stiffness)
        planned, own = self._problem(penalties), problem.lipschitz + self.limits_bend()
        if own + self._stiffening(penalties) <= _room(planned) * planned.lipschitz:
            return planned, penalties
        each = penalties * np.sum((self.analysis.held_rows * self.scale) ** 2, axis=1)
        penalties = penalties / np.maximum(each / stiffness, 1.0)
        met = own + self._stiffening(penalties)
        return replace(planned, lipschitz=max(planned.lipschitz, met)), penalties

    def _stiffening(self, penalties: Array) -> float:
        """The curvature that these penalties add at the optimum, if H follows the plant there."""
        if self.gradient.fixed is not None:
            return 0.0
        rows = np.sqrt(penalties)[:, None] * self.analysis.held_rows * self.scale
        return float(np.linalg.norm(rows, 2)) ** 2

    def _lag_of_limits(self, problem: Problem) -> float:
        return self._problem(self.analysis.penalties(self.scale, 100 * problem.lipschitz)).lag

    def _problem(self, penalties: Array | None) -> Problem:
        found = self.analysis.conditioning(self.scale, penalties)
        if self.gradient.trusted is not None:
            found = self.analysis.assuming(self.gradient.trusted, self.scale, penalties)
        return self._posed(found, self.gradient.overestimate, self.network_lag)

    def _posed(self, found: Conditioning, overestimate: float, network_lag: float) -> Problem:
        mu, lipschitz, concavity, plant_lag = found
        problem = Problem(
            mu=mu,
            lipschitz=lipschitz * overestimate,
            concavity=concavity,
            period=self.document.period,
            lag=plant_lag + network_lag,
            horizon=self.document.duration,
            slope=float(norm(self.analysis.start.gradient * self.scale)[0]) or lipschitz,
            gain=self.gain,
        )
        seen = self.gradient.as_seen(problem)
        twin = self.analysis.twin_curvature(self.scale) * overestimate if seen.lag else 0.0
        return replace(seen, twin=min(twin, seen.lipschitz))


def _room(problem: Problem) -> float:
    """The curvature, in units of L, that a step of 1/L can bear. It is more if that is relaxed."""
    return 1.8 * (1 + 2 * problem.lag / problem.period)


def _affordable_penalty(problem: Problem) -> float:
    """The curvature of one output limit, in units of L. It is the same for every algorithm.

    At 100 it leaves 1% of a violation to the multipliers, but slows everything else down. A loop
    that lags, or is ill-conditioned, is slow enough already, and gets less.
    """
    slowness = problem.lipschitz / problem.mu * (1 + 2 * problem.lag / problem.period)
    return max(2.0, 100 / slowness)
