"""The uniting algorithm: Nesterov far away, a heavy ball nearby."""

from math import sqrt
from typing import ClassVar

import numpy as np

from ..algorithm import Bound, Condition, Given, Measurement, Outset, Positive, State
from ..arrays import Array, dot, norm
from ..inertial import Coefficients
from ..problem import Problem
from .nesterov_strong import NesterovStrong


class Uniting(NesterovStrong, frozen=True):
    """Nesterov's dynamics far from the minimiser (mode 1), a heavy ball near it (mode 0).

    Hustig-Schultz and Sanfelice (2021), Section V. It switches back on leaving Ũ₀ (erratum 3).
    The switching tests read the gradient at the probe point, which is the only one measured.
    """

    damping: Positive
    gravity: Positive
    growth: Positive
    c0: Positive
    c10: Positive
    eps0: Positive
    eps10: Positive

    modes: ClassVar[tuple[float, ...]] = (1.0, 0.0)

    def start(self, x: Array, m: Measurement) -> State:
        return State.at_rest(x, mode=1.0)

    def probe(self, z: State) -> Array:
        return np.where(z.mode == 1, super().probe(z), z.x)

    def coefficients(self, z: State, m: Measurement) -> Coefficients:
        damping, weight = super().coefficients(z, m)
        far = z.mode == 1
        return np.where(far, damping, self.damping), np.where(far, weight, self.gravity)

    def guard(self, z: State, m: Measurement) -> Array:
        distance, speed2 = norm(m.gradient) / self.growth, dot(z.v, z.v)
        inside_t10 = np.concatenate([1 - distance / self.eps10, self._d10 - speed2], axis=-1)
        outside_u0 = np.maximum(distance / self.eps0 - 1, speed2 / 2 - self._d0)
        return np.where(z.mode == 1, inside_t10, outside_u0)

    def jump(self, z: State, m: Measurement) -> State:
        return z._replace(mode=1 - z.mode)

    def cycle(self, h: float) -> None:
        return None

    @classmethod
    def defaults(cls, problem: Problem, given: Given) -> dict[str, float]:
        constants = super().defaults(problem, given)
        mu, lipschitz = (given.get(name, constants[name]) for name in ("mu", "lipschitz"))
        growth, gravity = given.get("growth", mu / 2), given.get("gravity", 1 / lipschitz)
        # The example's heavy ball is so overdamped that it settles quickly only if it is handed
        # just the right speed (erratum 2). A critically damped one does from anywhere.
        damping = 2 * sqrt(gravity * mu)
        eps10 = given.get("eps10", given.get("eps0", problem.slope / growth) / 10)
        eps0 = given.get("eps0", 10 * eps10)
        d10 = (growth * eps10) ** 2 / (mu * lipschitz)
        c10 = d10 + (NesterovStrong(mu, lipschitz).rate ** 2 + growth / lipschitz) * eps10**2
        c10 = given.get("c10", c10)
        c0 = 100 * c10 + gravity * growth * eps0**2
        derived = {"growth": growth, "gravity": gravity, "damping": damping}
        return constants | derived | {"eps10": eps10, "eps0": eps0, "c10": c10, "c0": c0}

    def safe_gain(self, problem: Problem) -> float:
        return min(super().safe_gain(problem), problem.inertial_gain(self.damping, self.gravity))

    def conditions(self, problem: Problem) -> list[Condition]:
        paper = "Hustig-Schultz and Sanfelice"
        return [
            *super().conditions(problem),
            Condition("growth ≤ μ/2", f"{paper}, 2.3", self.growth <= problem.mu / 2 * (1 + 1e-6)),
            Condition("d₀ = c0 − gravity·growth·eps0² > 0", f"{paper}, (14b)", self._d0 > 0),
            Condition("eps10 < eps0", f"{paper}, (19a)", self.eps10 < self.eps0),
            Condition("c10 < c0", f"{paper}, (19)", self.c10 < self.c0),
            Condition("0 < d₁₀ < d₀", f"{paper}, (19b)", bool(0 < self._d10 < self._d0)),
        ]

    def bound(self, problem: Problem, outset: Outset, t: Array, j: Array) -> Bound | None:
        far = super().bound(problem, outset, t, j)
        # The rate that (29) claims after the switch does not hold (erratum 4).
        return far and far._replace(values=np.where(j == 0, far.values, np.nan))

    def lyapunov(self, problem: Problem, z: State, gap: Array, optimum: Array) -> None:
        # Each mode has its own, (10) and (11), and a switch may raise either.
        return None

    @property
    def _d0(self) -> float:
        return self.c0 - self.gravity * self.growth * self.eps0**2

    @property
    def _d10(self) -> float:
        return self.c10 - (self.rate**2 + self.growth / self.lipschitz) * self.eps10**2
