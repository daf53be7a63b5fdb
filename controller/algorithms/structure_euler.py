"""The two feedback structures, discretised by forward Euler."""

from math import sqrt
from typing import ClassVar

import numpy as np

from ..algorithm import Algorithm, Bound, Condition, Given, Measurement, Outset, Positive, State
from ..arrays import Array, dot
from ..problem import Problem
from .structure import PAPER, saturated
from .structure_1 import damping_feedback
from .structure_2 import weight_feedback

# Far beyond any useful feedback. It only keeps 0/0 at the optimum finite.
_LARGEST_INPUT = 1e12


class StructureEuler(Algorithm, frozen=True):
    """Algorithm 1 of Kolarijani et al. (2020), except that a step always follows a jump.

    As printed it can jump for ever, because rounding leaves the state outside a flow set that is
    only a ray (erratum 6).
    """

    alpha: Positive
    step: Positive
    c1: Positive
    c2: Positive
    beta: Positive

    continuous: ClassVar[bool] = False
    needs_curvature: ClassVar[bool] = True

    def acceleration(self, z: State, m: Measurement) -> Array:
        raise NotImplementedError

    def start(self, x: Array, m: Measurement) -> State:
        return self.jump(State.at_rest(x), m)

    def guard(self, z: State, m: Measurement) -> Array:
        steepness = dot(m.gradient, m.gradient)
        return np.maximum(
            self.c1 * dot(z.v, z.v) - steepness, steepness + self.c2 * dot(m.gradient, z.v)
        )

    def jump(self, z: State, m: Measurement) -> State:
        return z._replace(v=-self.beta * m.gradient)

    def advance(self, z: State, m: Measurement, h: float) -> State:
        return z._replace(x=z.x + self.step * z.v, v=z.v + self.step * self.acceleration(z, m))

    @classmethod
    def defaults(cls, problem: Problem, given: Given) -> dict[str, float]:
        # Corollary III.13 makes step·β = 1/L. Lag calls for less.
        step = given.get("step", 1 / problem.lipschitz)
        beta = given.get("beta", problem.gradient_gain() * problem.period / step)
        alpha = 2 * problem.mu * beta
        return {"alpha": alpha, "step": step, "beta": beta, "c1": 1 / beta**2, "c2": 1 / beta}

    def conditions(self, problem: Problem) -> list[Condition]:
        slack = 1 + 1e-9  # The recommended parameters meet (16a) and (16b) with equality.
        ordered = self.beta**2 * self.c1 <= slack and self.beta * self.c2 * slack >= 1
        short = self.c2 * problem.lipschitz * self.step < 2 * self.c1
        return [
            Condition("√c1 ≤ c2", f"{PAPER}, (16a)", sqrt(self.c1) <= self.c2 * slack),
            Condition("beta²·c1 ≤ 1 ≤ beta·c2", f"{PAPER}, (16b)", ordered),
            Condition("c2·L·step < 2·c1", f"{PAPER}, (16c)", short),
        ]

    def bound(self, problem: Problem, outset: Outset, t: Array, j: Array) -> Bound:
        descent = self.step / self.c2 - problem.lipschitz * self.step**2 / (2 * self.c1)
        factor = max(1 - 2 * problem.mu * descent, 0.0)
        return Bound(f"{PAPER}, Theorem III.11", outset.gap * factor**t)

    def lyapunov(self, problem: Problem, z: State, gap: Array, optimum: Array) -> Array:
        return gap


class Structure1Euler(StructureEuler, frozen=True):
    """Structure I, one forward Euler step a sample."""

    def acceleration(self, z: State, m: Measurement) -> Array:
        damping = saturated(damping_feedback(self.alpha, z, m), -_LARGEST_INPUT, _LARGEST_INPUT)
        return -damping * z.v - m.gradient


class Structure2Euler(StructureEuler, frozen=True):
    """Structure II, one forward Euler step a sample."""

    def acceleration(self, z: State, m: Measurement) -> Array:
        weight = saturated(weight_feedback(self.alpha, z, m), -_LARGEST_INPUT, _LARGEST_INPUT)
        return -z.v - weight * m.gradient
