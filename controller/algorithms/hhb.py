"""The hybrid heavy ball."""

from math import sqrt

import numpy as np

from ..algorithm import Condition, Given, Measurement, NonNegative, Positive, State
from ..arrays import Array, dot
from ..inertial import Coefficients, Inertial
from ..problem import Problem


class Hhb(Inertial, frozen=True):
    """A heavy ball that is stopped when it moves uphill, at most once a dwell time.

    Le and Teel (2021), equation (3).
    """

    damping: NonNegative
    dwell: Positive

    def coefficients(self, z: State, m: Measurement) -> Coefficients:
        return self.damping, 1.0

    def switching(self, z: State, m: Measurement) -> Array:
        return dot(m.gradient, z.v)

    def guard(self, z: State, m: Measurement) -> Array:
        return np.concatenate([self.trigger(z, m), z.clock - self.dwell], axis=-1)

    def jump(self, z: State, m: Measurement) -> State:
        return State.at_rest(z.x)

    @classmethod
    def defaults(cls, problem: Problem, given: Given) -> dict[str, float]:
        # From rest no mode turns uphill this soon, so only a reset by noise is ever held back.
        return {"damping": reset_damping(problem), "dwell": 1 / sqrt(problem.lipschitz)}

    def safe_gain(self, problem: Problem) -> float:
        return spiral_proof(reset_gain(problem, self.damping), problem, self.damping)

    def conditions(self, problem: Problem) -> list[Condition]:
        return [Condition("damping > 0", "Le and Teel, Section II", self.damping > 0)]

    def lyapunov(self, problem: Problem, z: State, gap: Array, optimum: Array) -> Array:
        return gap + dot(z.v, z.v) / 2


def reset_damping(problem: Problem) -> float:
    """Down to half of the critical damping, since resets remove the overshoot that this causes."""
    damping = sqrt(problem.mu) * (1 + sqrt(problem.mu / problem.lipschitz) / 2)
    return max(damping, problem.least_damping())


def reset_gain(problem: Problem, damping: float) -> float:
    """A safe gain for a ball whose uphill resets damp it about as much as √μ would."""
    root = sqrt(problem.mu)
    plain = problem.inertial_gain(max(damping, min(damping + root, 2 * root)))
    # A reset only helps if it comes well within a swing of the fastest mode.
    return 1 / (1 / plain + sqrt(problem.lipschitz) * (problem.lag + problem.period / 2) / 2)


def spiral_proof(gain: float, problem: Problem, damping: float) -> float:
    """A lower gain if this one would let a circling ball spiral out, where no reset comes.

    Lag then takes twin·gain·lag of the damping. `reset_damping` always has that much to give.
    """
    lost = problem.twin * gain * problem.lag
    return gain * damping / (2 * lost) if 0 < damping <= lost else gain
