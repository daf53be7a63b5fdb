"""HAND-1: resets of the clock alone."""

from math import sqrt
from typing import Annotated, ClassVar, Literal

import numpy as np
from msgspec import Meta

from ..algorithm import Bound, Given, Measurement, Outset, Positive, State
from ..arrays import Array
from ..problem import Problem
from .hand import Hand


class Hand1(Hand, frozen=True):
    """Nesterov's ODE with its clock reset to t_min, anywhere in [t_med, t_max].

    Poveda and Li (2019), Section III-A. The mode counts the resets.
    """

    t_med: Positive
    reset: Literal["earliest", "latest", "random"] = "earliest"
    seed: Annotated[int, Meta(ge=0, lt=2**32)] = 0

    contraction: ClassVar[float] = 0.5

    def guard(self, z: State, m: Measurement) -> Array:
        if self.reset == "random":
            share = _uniform(self.seed, z.mode)
            return z.clock - (self.t_med + share * (self.t_max - self.t_med))
        return z.clock - self._fixed_reset

    def jump(self, z: State, m: Measurement) -> State:
        # x₂ = x + τ/2·ẋ keeps its value, so the velocity grows as the clock falls.
        v = z.v * (np.minimum(z.clock, self.t_max) / self.t_min)
        return State(z.x, v, 0 * z.clock + self.t_min, z.mode + 1)

    def cycle(self, h: float) -> int | None:
        return None if self.reset == "random" else self._samples_until(self._fixed_reset, h)

    def check(self) -> None:
        super().check()
        if not self.t_min < self.t_med <= self.t_max:
            raise ValueError(
                f"t_med: must lie in (t_min, t_max] = ({self.t_min:g}, {self.t_max:g}], "
                f"but is {self.t_med:g}"
            )

    @classmethod
    def timing(cls, problem: Problem, c: float, t_min: float | None) -> tuple[float, float]:
        # Over short periods the damping averages 2/τ, which is then about critical for μ.
        swing = 1 / sqrt(4 * c * problem.mu)
        t_min = t_min or 0.6 * swing
        return t_min, t_min + 1.4 * swing

    @classmethod
    def defaults(cls, problem: Problem, given: Given) -> dict[str, float]:
        timed = super().defaults(problem, given)
        return timed | {"t_med": timed["t_max"]}

    def bound(self, problem: Problem, outset: Outset, t: Array, j: Array) -> Bound | None:
        if problem.concavity:
            return None
        beta = outset.distance**2 / (2 * self.c) + self.t_min**2 * outset.gap
        first_flow = np.where(j == 0, beta / (self.t_min + t) ** 2, np.nan)
        return Bound("Poveda and Li, Theorem 3.1(c)", first_flow)

    @property
    def _fixed_reset(self) -> float:
        return self.t_max if self.reset == "latest" else self.t_med


def _uniform(seed: int, count: Array) -> Array:
    """A draw from [0, 1) that depends on nothing but its arguments (the SplitMix64 mixer)."""
    bits = (np.asarray(seed, np.uint64) << np.uint64(32)) + np.abs(count).astype(np.uint64)
    bits = (bits + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return np.asarray((bits >> np.uint64(11)) / 2.0**53)
