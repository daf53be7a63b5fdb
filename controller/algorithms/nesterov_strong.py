"""Nesterov's dynamics for strongly convex costs."""

import numpy as np

from ..algorithm import Bound, Condition, Given, Measurement, Outset, Positive, State
from ..arrays import Array, dot
from ..inertial import Coefficients, Inertial
from ..problem import Problem


class NesterovStrong(Inertial, frozen=True):
    """Constant damping, and the gradient at a look-ahead point: ẍ + 2d·ẋ + ∇f(x + βẋ)/L = 0.

    Hustig-Schultz and Sanfelice (2021), equations (1) and (9).
    """

    mu: Positive
    lipschitz: Positive

    def probe(self, z: State) -> Array:
        return z.x + (1 - self._damping) * z.v

    def coefficients(self, z: State, m: Measurement) -> Coefficients:
        return self._damping, 1 / self.lipschitz

    def cycle(self, h: float) -> int | None:
        return 1

    def check(self) -> None:
        if self.lipschitz < self.mu:
            raise ValueError(f"lipschitz: must be at least mu = {self.mu:g}")

    @classmethod
    def defaults(cls, problem: Problem, given: Given) -> dict[str, float]:
        return {
            "mu": min(problem.mu, given.get("lipschitz", problem.mu)),
            "lipschitz": max(problem.lipschitz, given.get("mu", 0.0)),
        }

    def safe_gain(self, problem: Problem) -> float:
        weight, look_ahead = 1 / self.lipschitz, 1 - self._damping
        # The look-ahead feeds the velocity back through the gradient, which lag can upset too.
        velocity_loop = problem.gradient_gain() / (weight * look_ahead + 1e-300)
        return 1 / (1 / problem.inertial_gain(self._damping, weight) + 0.5 / velocity_loop)

    def conditions(self, problem: Problem) -> list[Condition]:
        source = "Hustig-Schultz and Sanfelice, (9)"
        return [
            Condition("mu ≤ μ", source, self.mu <= problem.mu * (1 + 1e-6)),
            Condition("lipschitz ≥ L", source, self.lipschitz >= problem.lipschitz * (1 - 1e-6)),
        ]

    def bound(self, problem: Problem, outset: Outset, t: Array, j: Array) -> Bound | None:
        if problem.concavity:
            return None
        # As printed, (28) lacks the second term, and fails (erratum 4). V₁ in (11) supplies it.
        energy = outset.gap + self.lipschitz * (self.rate * outset.distance) ** 2 / 2
        source = "Hustig-Schultz and Sanfelice, (28) with its constant"
        return Bound(source, energy * np.exp(-self.rate * t))

    def lyapunov(self, problem: Problem, z: State, gap: Array, optimum: Array) -> Array | None:
        ahead = self.rate * (z.x - optimum) + z.v
        return dot(ahead, ahead) / 2 + gap / self.lipschitz

    @property
    def rate(self) -> float:
        """The paper's a = 1/√κ − 1/(2κ)."""
        root: float = np.sqrt(self.mu / self.lipschitz)
        return root - root * root / 2

    @property
    def _damping(self) -> float:
        """2d, which is also 1 − β."""
        damping: float = 2 / (np.sqrt(self.lipschitz / self.mu) + 1)
        return damping
