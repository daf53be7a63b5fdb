"""Structure I: feedback sets the damping."""

from math import log, sqrt
from typing import ClassVar

from ..algorithm import Given, Measurement, State
from ..arrays import dot
from ..inertial import Coefficients
from ..problem import Problem
from .structure import Ratio, Structure


def damping_feedback(alpha: float, z: State, m: Measurement) -> Ratio:
    """Equation (4b)."""
    descent = -dot(m.gradient, z.v)
    return alpha * descent + dot(m.gradient, m.gradient) - m.curvature(z.v), descent


class Structure1(Structure, frozen=True):
    """Feedback sets the damping for a chosen rate α: ẍ + u·ẋ + g = 0.

    Kolarijani, Mohajerin Esfahani and Keviczky (2018; 2020, equation (4)).
    """

    theorem: ClassVar[str] = "Theorem III.1"

    def feedback(self, z: State, m: Measurement) -> Ratio:
        return damping_feedback(self.alpha, z, m)

    def coefficients(self, z: State, m: Measurement) -> Coefficients:
        return self.input(z, m), 1.0

    @staticmethod
    def inputs_after_jump(problem: Problem, alpha: float, beta: float) -> tuple[float, float]:
        middle = alpha + 1 / beta
        return middle - problem.lipschitz * beta, middle + problem.concavity * beta

    @classmethod
    def defaults(cls, problem: Problem, given: Given) -> dict[str, float]:
        beta = 1 / sqrt(problem.lipschitz)
        beta = given.get("beta", given["alpha"] / (2 * problem.mu) if "alpha" in given else beta)
        return cls._designed(problem, given.get("alpha", 2 * problem.mu * beta), beta)

    def dwell_time(self, problem: Problem, r: float, hessian_lipschitz: float = 0.0) -> float:
        """A lower bound on the time between jumps, for any r > 1 (Theorem III.2).

        `hessian_lipschitz` is the Hessian's Lipschitz constant, and `problem.slope` the length of
        the gradient at the first of the two jumps.
        """
        L, beta, span = problem.lipschitz, self.beta, self.input_max - self.alpha
        C = (span + sqrt(span**2 + 4 * L)) / 2
        delta = C + max(self.input_max, -self.input_min)
        a2 = r * L / delta * (r * beta * C + 1) + 1 / beta
        a2 += (r * r + r + 1) * beta * max(L, problem.concavity)
        a3 = r**3 * beta**2 * hessian_lipschitz / delta
        return log(min(self._room_after_jump(problem) / (a2 + a3 * problem.slope) + 1, r)) / delta
