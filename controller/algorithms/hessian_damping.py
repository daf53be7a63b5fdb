"""Inertial dynamics with Hessian-driven damping."""

from math import sqrt

import numpy as np

from ..algorithm import CLOCK_RATE, Algorithm, Given, Measurement, Positive, Rates, State
from ..arrays import Array
from ..problem import Problem


class HessianDamping(Algorithm, frozen=True):
    """Hessian-driven damping: ẍ + α/τ·ẋ + β·∇²f·ẋ + g = 0.

    Attouch, Peypouquet and Redont (2016); the baseline HDA of Kolarijani et al. (2020). The state
    holds v = ẋ + β·g, in which the equation needs no Hessian.
    """

    beta: Positive
    t0: Positive
    alpha: Positive = 3.0

    def start(self, x: Array, m: Measurement) -> State:
        return State.at_rest(x, self.t0)._replace(v=self.beta * m.gradient)

    def flow(self, z: State, m: Measurement) -> Rates:
        velocity = z.v - self.beta * m.gradient
        return Rates(velocity, -self.alpha / z.clock * velocity - m.gradient)

    def advance(self, z: State, m: Measurement, h: float) -> State:
        # As in `Inertial`, the damping α/τ is integrated exactly: early on it is very large.
        velocity = np.exp(-h * self.alpha / z.clock) * self.flow(z, m).x - h * m.gradient
        v = velocity + self.beta * m.gradient
        return State(z.x + h * velocity, v, z.clock + h * CLOCK_RATE, z.mode)

    @classmethod
    def defaults(cls, problem: Problem, given: Given) -> dict[str, float]:
        return {"beta": 1 / sqrt(problem.lipschitz), "t0": 1 / sqrt(problem.lipschitz)}

    def safe_gain(self, problem: Problem) -> float:
        # The β-term is a gradient flow, and as a lead it must also outweigh the lag.
        lead = self.beta / (2 * problem.lag + problem.period)
        return min(problem.gradient_gain() / self.beta, lead) / 1.5
