"""Nesterov's ODE with the two classical adaptive restarts."""

from math import sqrt

import numpy as np

from ..algorithm import Given, Measurement, Positive, State
from ..arrays import Array, dot
from ..inertial import Coefficients, Inertial
from ..problem import Problem
from .hhb import reset_gain


class Restarted(Inertial, frozen=True):
    """ẍ + 3/τ·ẋ + 4c·g = 0, restarted from rest at τ = t0 when `switching` turns positive."""

    c: Positive
    t0: Positive

    def start(self, x: Array, m: Measurement) -> State:
        return State.at_rest(x, self.t0)

    def coefficients(self, z: State, m: Measurement) -> Coefficients:
        # t0 is so small that the least error in the clock could make it negative.
        return 3 / np.maximum(z.clock, self.t0), 4 * self.c

    def guard(self, z: State, m: Measurement) -> Array:
        return self.trigger(z, m)

    def jump(self, z: State, m: Measurement) -> State:
        return State.at_rest(z.x, self.t0)

    @classmethod
    def defaults(cls, problem: Problem, given: Given) -> dict[str, float]:
        c = 0.25
        if problem.gain is not None:
            c *= (cls(c=c, t0=1.0).safe_gain(problem) / problem.gain) ** 2
        c = given.get("c", c)
        # The papers restart at τ = 0, where the damping is infinite. This is as good as that.
        return {"c": c, "t0": 1e-3 / sqrt(4 * c * problem.lipschitz)}

    def safe_gain(self, problem: Problem) -> float:
        return reset_gain(problem, sqrt(problem.mu)) / sqrt(4 * self.c)


class SpeedRestart(Restarted, frozen=True):
    """Nesterov's ODE, restarted when its speed starts to fall.

    The baseline NSR of Kolarijani, Mohajerin Esfahani and Keviczky (2020), Section V.
    """

    def switching(self, z: State, m: Measurement) -> Array:
        return -dot(z.v, self.flow(z, m).v)


class GradientRestart(Restarted, frozen=True):
    """Nesterov's ODE, restarted when it moves uphill.

    The baseline NGR of Kolarijani, Mohajerin Esfahani and Keviczky (2020), Section V.
    """

    def switching(self, z: State, m: Measurement) -> Array:
        return dot(m.gradient, z.v)
