"""Gradient flow, the baseline."""

import numpy as np

from ..algorithm import Algorithm, Bound, Measurement, Outset, Rates, State
from ..arrays import Array
from ..problem import Problem


class GradientFlow(Algorithm, frozen=True):
    """ẋ = −g, the baseline."""

    def flow(self, z: State, m: Measurement) -> Rates:
        return Rates(-m.gradient, np.zeros_like(z.v))

    def cycle(self, h: float) -> int:
        return 1

    def safe_gain(self, problem: Problem) -> float:
        return problem.gradient_gain()

    def bound(self, problem: Problem, outset: Outset, t: Array, j: Array) -> Bound:
        return Bound("the Polyak–Łojasiewicz inequality", outset.gap * np.exp(-2 * problem.mu * t))

    def lyapunov(self, problem: Problem, z: State, gap: Array, optimum: Array) -> Array:
        return gap
