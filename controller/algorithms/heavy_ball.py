"""Polyak's heavy ball."""

from math import sqrt

from ..algorithm import Condition, Given, Measurement, NonNegative, Positive, State
from ..arrays import Array, dot
from ..inertial import Coefficients, Inertial
from ..problem import Problem


class HeavyBall(Inertial, frozen=True):
    """Polyak's heavy ball: ẍ + damping·ẋ + gravity·g = 0."""

    damping: NonNegative
    gravity: Positive = 1.0

    def coefficients(self, z: State, m: Measurement) -> Coefficients:
        return self.damping, self.gravity

    def cycle(self, h: float) -> int:
        return 1

    @classmethod
    def defaults(cls, problem: Problem, given: Given) -> dict[str, float]:
        gravity = given.get("gravity", 1.0)
        critical = 2 * sqrt(gravity * problem.mu)
        return {"damping": max(critical, problem.least_damping(gravity))}

    def safe_gain(self, problem: Problem) -> float:
        return problem.inertial_gain(self.damping, self.gravity)

    def conditions(self, problem: Problem) -> list[Condition]:
        source = "Hustig-Schultz and Sanfelice, Theorem 4.5"
        return [Condition("damping > 0", source, self.damping > 0)]

    def lyapunov(self, problem: Problem, z: State, gap: Array, optimum: Array) -> Array:
        return self.gravity * gap + dot(z.v, z.v) / 2
