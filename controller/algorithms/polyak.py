"""Polyak's iteration, plain and with Le and Teel's resets."""

from math import sqrt
from typing import ClassVar

from ..algorithm import Algorithm, Fraction, Given, Measurement, Positive, State
from ..arrays import TINY, Array, dot
from ..problem import Problem


class Momentum(Algorithm, frozen=True):
    """One iteration a sample: x⁺ = x + β·v − step·g, where v is the last move.

    Le and Teel (2021), equations (14)–(17), with step = ε² and v = ε·p.
    """

    step: Positive
    beta: Fraction

    continuous: ClassVar[bool] = False

    def move(self, z: State, m: Measurement) -> Array:
        return self.beta * z.v - self.step * m.gradient

    def advance(self, z: State, m: Measurement, h: float) -> State:
        v = self.move(z, m)
        return State(z.x + v, v, z.clock, z.mode)

    @property
    def kept(self) -> float | None:
        """The share of its momentum that survives a reset. None if it never resets."""
        return None

    def cycle(self, h: float) -> int | None:
        return 1 if self.kept is None else None

    @classmethod
    def defaults(cls, problem: Problem, given: Given) -> dict[str, float]:
        step = given.get("step", problem.momentum_step())
        root = min(sqrt(step * problem.mu), 1.0)
        return {"step": step, "beta": (1 - root) / (1 + root)}


class Resetting(Momentum, frozen=True):
    """Drops all of its momentum when it moves uphill."""

    @property
    def kept(self) -> float:
        return 0.0

    def guard(self, z: State, m: Measurement) -> Array:
        return self.trigger(z, m)

    @classmethod
    def defaults(cls, problem: Problem, given: Given) -> dict[str, float]:
        # Less damping, as in the hybrid heavy ball, and less speed where a reset comes late.
        late = sqrt(problem.lipschitz) * problem.lag / problem.period / 2
        step = given.get("step", (1 / sqrt(problem.momentum_step()) + late) ** -2)
        share = (1 + sqrt(problem.mu / problem.lipschitz)) / 2
        return {"step": step, "beta": super().defaults(problem, {"step": step})["beta"] ** share}


class Switching(Resetting, frozen=True):
    """Uses beta_low in place of beta when it moves uphill."""

    beta_low: Fraction

    @property
    def kept(self) -> float:
        return self.beta_low / (self.beta + TINY)

    def check(self) -> None:
        if self.beta_low > self.beta:
            raise ValueError(f"beta_low: must be at most beta = {self.beta:g}")

    @classmethod
    def defaults(cls, problem: Problem, given: Given) -> dict[str, float]:
        hard = super().defaults(problem, given)
        beta = given.get("beta", max(hard["beta"], given.get("beta_low", 0.0)))
        return hard | {"beta": beta, "beta_low": beta / 2}


class Polyak(Momentum, frozen=True):
    """Polyak's iteration: x⁺ = x + β·v − step·∇f(x)."""


class HhbPol(Resetting, frozen=True):
    """Polyak's iteration, with its momentum dropped when ⟨g, v⟩ > 0."""

    def switching(self, z: State, m: Measurement) -> Array:
        return dot(m.gradient, z.v)

    def jump(self, z: State, m: Measurement) -> State:
        return z._replace(v=self.kept * z.v)


class HihbPol(Switching, HhbPol, frozen=True):
    """Polyak's iteration, with beta_low in place of beta when ⟨g, v⟩ > 0."""
