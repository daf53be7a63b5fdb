"""Nesterov's ODE with the two classical adaptive restarts."""

from math import pi, sqrt

import numpy as np

from ..algorithm import Given, Measurement, Positive, State
from ..arrays import Array, dot
from ..inertial import Coefficients, Inertial
from ..problem import Problem
from .hhb import reset_gain


class Restarted(Inertial, frozen=True):
    """ẍ + 3/τ·ẋ + 4c·g = 0, restarted from rest at τ = t0 when `switching` turns positive.

    On a spiral it never does, so the damping vanishes and any lag drives the ball outwards,
    whatever the gain. `t_max`, which the classical schemes lack, restarts it by the clock too.
    """

    c: Positive
    t0: Positive
    t_max: Positive | None = None

    def start(self, x: Array, m: Measurement) -> State:
        return State.at_rest(x, self.t0)

    def coefficients(self, z: State, m: Measurement) -> Coefficients:
        # t0 is so small that the least error in the clock could make it negative.
        return 3 / np.maximum(z.clock, self.t0), 4 * self.c

    def guard(self, z: State, m: Measurement) -> Array:
        turned = self.trigger(z, m)
        # In a batch, NaN stands for the runs that have no t_max.
        return turned if self.t_max is None else np.fmax(turned, z.clock - self.t_max)

    def jump(self, z: State, m: Measurement) -> State:
        return State.at_rest(z.x, self.t0)

    def check(self) -> None:
        if self.t_max is not None and self.t_max <= self.t0:
            raise ValueError(f"t_max: must exceed t0 = {self.t0:g}, but is {self.t_max:g}")

    @classmethod
    def defaults(cls, problem: Problem, given: Given) -> dict[str, float]:
        c = 0.25
        if problem.gain is not None:
            c *= (cls(c=c, t0=1.0).safe_gain(problem) / problem.gain) ** 2
        c = given.get("c", c)
        # The papers restart at τ = 0, where the damping is infinite. This is as good as that.
        derived = {"c": c, "t0": 1e-3 / sqrt(4 * c * problem.lipschitz)}
        # Whoever gives both c and the gain has asked for the classical scheme.
        if problem.twin and ("c" not in given or problem.gain is None):
            # A whole swing of the slowest mode. From rest it turns uphill after 0.61 of one.
            swing = 2 * pi / sqrt(4 * c * problem.mu)
            derived["t_max"] = given.get("t0", derived["t0"]) + swing
        return derived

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
