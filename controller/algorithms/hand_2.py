"""HAND-2: periodic resets of the clock and the momentum."""

from math import e, sqrt
from typing import ClassVar

import numpy as np

from ..algorithm import Bound, Condition, Measurement, Outset, State
from ..arrays import Array
from ..problem import Problem
from .hand import Hand


class Hand2(Hand, frozen=True):
    """Nesterov's ODE, restarted from rest whenever its clock reaches t_max.

    Poveda and Li (2019), Section III-B.
    """

    contraction: ClassVar[float] = 1.5

    def guard(self, z: State, m: Measurement) -> Array:
        return z.clock - self.t_max

    def jump(self, z: State, m: Measurement) -> State:
        return State.at_rest(z.x, self.t_min)

    def cycle(self, h: float) -> int:
        return self._samples_until(self.t_max, h)

    @staticmethod
    def best_period(c: float, mu: float, t_min: float) -> float:
        """The t_max − t_min that makes the bound fall fastest (Lemma 3.3)."""
        return e * sqrt(1 / (c * mu) + t_min**2)

    @classmethod
    def timing(cls, problem: Problem, c: float, t_min: float | None) -> tuple[float, float]:
        t_min = t_min or 1 / sqrt(4 * c * problem.lipschitz)
        return t_min, t_min + cls.best_period(c, problem.mu, t_min)

    def conditions(self, problem: Problem) -> list[Condition]:
        holds = self.t_max**2 - self.t_min**2 > 1 / (problem.mu * self.c)
        return [Condition("t_max² − t_min² > 1/(μ·c)", "Poveda and Li, (15)", holds)]

    def bound(self, problem: Problem, outset: Outset, t: Array, j: Array) -> Bound | None:
        if problem.concavity:
            return None
        period = self.t_max - self.t_min
        spread = 1 / (self.c * problem.mu) + self.t_min**2
        overshoot = spread / self.t_min**2 * problem.lipschitz / 2
        periods = np.maximum(t + j - period, 0) / (period + 1)
        decay = np.exp(-(1 - spread / self.t_max**2) * periods)
        return Bound("Poveda and Li, Theorem 3.2(c)", overshoot * outset.distance**2 * decay)
