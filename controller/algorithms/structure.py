"""What the two feedback structures of Kolarijani, Mohajerin Esfahani and Keviczky share."""

from typing import ClassVar

import numpy as np

from ..algorithm import Bound, Condition, Measurement, Outset, Positive, State
from ..arrays import TINY, Array, clip
from ..inertial import Inertial
from ..problem import Problem

PAPER = "Kolarijani et al. 2020"

Ratio = tuple[Array, Array]
"""A feedback law as numerator and denominator, since both vanish at the optimum."""


def saturated(ratio: Ratio, low: float, high: float) -> Array:
    """A feedback law's value, held within [low, high], and finite even at 0/0."""
    numerator, denominator = ratio[0], np.maximum(ratio[1], TINY)
    return clip(numerator, low * denominator, high * denominator) / denominator


class Structure(Inertial, frozen=True):
    """Feedback keeps ⟨g, ẋ⟩ + α(f − f*) constant, so that the cost falls at the rate α.

    When the feedback would leave [input_min, input_max], the velocity is reset to −β·g.
    """

    alpha: Positive
    beta: Positive
    input_min: float
    input_max: float

    needs_curvature: ClassVar[bool] = True
    theorem: ClassVar[str]

    def feedback(self, z: State, m: Measurement) -> Ratio:
        raise NotImplementedError

    @staticmethod
    def inputs_after_jump(problem: Problem, alpha: float, beta: float) -> tuple[float, float]:
        """The least and the greatest value that the feedback can have just after a jump."""
        raise NotImplementedError

    def input(self, z: State, m: Measurement) -> Array:
        return saturated(self.feedback(z, m), self.input_min, self.input_max)

    def start(self, x: Array, m: Measurement) -> State:
        return self.jump(State.at_rest(x), m)

    def guard(self, z: State, m: Measurement) -> Array:
        numerator, denominator = self.feedback(z, m)
        return np.maximum(
            numerator - self.input_max * denominator, self.input_min * denominator - numerator
        )

    def jump(self, z: State, m: Measurement) -> State:
        return z._replace(v=-self.beta * m.gradient)

    def check(self) -> None:
        if self.input_max <= self.input_min:
            raise ValueError(f"input_max: must exceed input_min = {self.input_min:g}")

    def safe_gain(self, problem: Problem) -> float:
        # Under lag or noise the feedback saturates often, which leaves a gradient flow of gain β.
        return problem.gradient_gain() / (2 * self.beta)

    def conditions(self, problem: Problem) -> list[Condition]:
        low, high = self.inputs_after_jump(problem, self.alpha, self.beta)
        source = f"{PAPER}, {self.theorem}"
        return [
            Condition(f"input_min < {low:.6g}", source, self.input_min < low),
            Condition(f"input_max > {high:.6g}", source, self.input_max > high),
            Condition(
                "alpha ≤ 2·μ·beta", source, self.alpha <= 2 * problem.mu * self.beta * (1 + 1e-9)
            ),
        ]

    def bound(self, problem: Problem, outset: Outset, t: Array, j: Array) -> Bound:
        return Bound(f"{PAPER}, {self.theorem}", outset.gap * np.exp(-self.alpha * t))

    def lyapunov(self, problem: Problem, z: State, gap: Array, optimum: Array) -> Array:
        return gap

    def _room_after_jump(self, problem: Problem) -> float:
        """How far the feedback must travel, at least, between two jumps."""
        low, high = self.inputs_after_jump(problem, self.alpha, self.beta)
        return min(self.input_max - high, low - self.input_min)

    @classmethod
    def _designed(cls, problem: Problem, alpha: float, beta: float) -> dict[str, float]:
        low, high = cls.inputs_after_jump(problem, alpha, beta)
        room = high - low
        return {"alpha": alpha, "beta": beta, "input_min": low - room, "input_max": high + room}
