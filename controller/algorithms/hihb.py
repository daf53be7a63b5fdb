"""The hybrid-inspired heavy ball."""

from math import sqrt

from ..algorithm import Condition, Given, Measurement, NonNegative, State
from ..arrays import TINY, Array, clip, dot, norm
from ..inertial import Coefficients, Inertial
from ..problem import Problem
from .hhb import reset_damping, reset_gain, spiral_proof

# On ⟨g, v⟩ = 0 any damping between the two is allowed. Blending them over this sliver of cosines
# picks the one that slides, where a hard switch would chatter ever faster.
_BOUNDARY_LAYER = 1e-5


class Hihb(Inertial, frozen=True):
    """A heavy ball with low damping downhill and high damping uphill. It never jumps.

    Le and Teel (2021), equation (4).
    """

    damping_low: NonNegative
    damping_high: NonNegative

    def switching(self, z: State, m: Measurement) -> Array:
        return dot(m.gradient, z.v)

    def coefficients(self, z: State, m: Measurement) -> Coefficients:
        layer = _BOUNDARY_LAYER * norm(m.gradient) * norm(z.v)
        uphill = clip(self.trigger(z, m), 0.0, layer) / (layer + TINY)
        return self.damping_low + uphill * (self.damping_high - self.damping_low), 1.0

    def check(self) -> None:
        if self.damping_high < self.damping_low:
            raise ValueError(f"damping_high: must be at least damping_low = {self.damping_low:g}")

    @classmethod
    def defaults(cls, problem: Problem, given: Given) -> dict[str, float]:
        low = reset_damping(problem)
        low = given.get("damping_low", min(low, given.get("damping_high", low)))
        return {"damping_low": low, "damping_high": max(4 * sqrt(problem.lipschitz), low)}

    def safe_gain(self, problem: Problem) -> float:
        mean = (self.damping_low + self.damping_high) / 2
        gain = min(reset_gain(problem, self.damping_low), problem.inertial_gain(mean))
        return spiral_proof(gain, problem, self.damping_low)

    def conditions(self, problem: Problem) -> list[Condition]:
        return [Condition("damping_low > 0", "Le and Teel, Section II", self.damping_low > 0)]

    def lyapunov(self, problem: Problem, z: State, gap: Array, optimum: Array) -> Array:
        return gap + dot(z.v, z.v) / 2
