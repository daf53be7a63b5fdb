"""Structure II: feedback sets the gradient's weight."""

from math import sqrt
from typing import ClassVar

from ..algorithm import Given, Measurement, State
from ..arrays import dot
from ..inertial import Coefficients
from ..problem import Problem
from .structure import Ratio, Structure


def weight_feedback(alpha: float, z: State, m: Measurement) -> Ratio:
    """Equation (9b)."""
    return m.curvature(z.v) - (1 - alpha) * dot(m.gradient, z.v), dot(m.gradient, m.gradient)


class Structure2(Structure, frozen=True):
    """Feedback sets the gradient's weight for a chosen rate α: ẍ + ẋ + u·g = 0.

    Kolarijani, Mohajerin Esfahani and Keviczky (2020), equation (9).
    """

    theorem: ClassVar[str] = "Theorem III.4"

    def feedback(self, z: State, m: Measurement) -> Ratio:
        return weight_feedback(self.alpha, z, m)

    def coefficients(self, z: State, m: Measurement) -> Coefficients:
        return 1.0, self.input(z, m)

    @staticmethod
    def inputs_after_jump(problem: Problem, alpha: float, beta: float) -> tuple[float, float]:
        middle = (1 - alpha) * beta
        return middle - problem.concavity * beta**2, middle + problem.lipschitz * beta**2

    @classmethod
    def defaults(cls, problem: Problem, given: Given) -> dict[str, float]:
        # The damping is fixed at 1. A rate α beyond half of it would call for a negative weight.
        beta = 1 / (4 * problem.lipschitz)
        beta = given.get("beta", given["alpha"] / (2 * problem.mu) if "alpha" in given else beta)
        return cls._designed(problem, given.get("alpha", 2 * problem.mu * beta), beta)

    def dwell_time(self, problem: Problem, r: float) -> float:
        """A lower bound on the time between jumps, for any r in (0, 1) (Theorem III.5)."""
        curvature, beta = max(problem.lipschitz, problem.concavity), self.beta
        U = max(self.input_max, -self.input_min)
        omega = curvature * sqrt(beta**2 + beta * U)
        b1 = 2 * curvature * beta * (U + omega * (beta + U)) / (1 - r) ** 3
        b2 = abs(self.alpha - 1) * beta * (2 * omega / (1 - r) ** 3 + self.alpha * (1 + r))
        return min(r / omega, self._room_after_jump(problem) / (b1 + b2))
