"""What the two Hybrid Accelerated Nesterov Dynamics share."""

from math import ceil, log, sqrt
from typing import ClassVar

from ..algorithm import CLOCK_RATE, Given, Measurement, Positive, State
from ..arrays import Array
from ..inertial import Coefficients, Inertial
from ..problem import Problem
from .nesterov_ode import nesterov_energy


class Hand(Inertial, frozen=True):
    """Nesterov's ODE, ẍ + 3/τ·ẋ + 4c·g = 0, with its clock τ kept within [t_min, t_max].

    This is Poveda and Li's (8a), with ẋ in place of their x₂ = x + τ/2·ẋ.
    """

    c: Positive
    t_min: Positive
    t_max: Positive

    contraction: ClassVar[float]
    """Over a period, a fast mode shrinks by (t_min/t_max) to this power."""

    def start(self, x: Array, m: Measurement) -> State:
        return State.at_rest(x, self.t_min)

    def coefficients(self, z: State, m: Measurement) -> Coefficients:
        return 3 / z.clock, 4 * self.c

    def check(self) -> None:
        if self.t_max <= self.t_min:
            raise ValueError(f"t_max: must exceed t_min = {self.t_min:g}, but is {self.t_max:g}")

    @classmethod
    def timing(cls, problem: Problem, c: float, t_min: float | None) -> tuple[float, float]:
        """A good t_min, unless one is given, and a good t_max to go with it."""
        raise NotImplementedError

    @classmethod
    def defaults(cls, problem: Problem, given: Given) -> dict[str, float]:
        def timed(c: float) -> dict[str, float]:
            t_min, t_max = cls.timing(problem, c, given.get("t_min"))
            t_max = given.get("t_max", max(t_max, given.get("t_med", 0.0)))
            t_min = given.get("t_min", min(t_min, given.get("t_med", t_max) / 2))
            return {"c": c, "t_min": t_min, "t_max": t_max}

        c = given.get("c", 0.25)
        if "c" not in given and "t_max" in given:
            # All good times go with 1/√c, so some c makes the user's period a good one.
            t_min, t_max = cls.timing(problem, c, None)
            c *= ((t_max - t_min) / max(given["t_max"] - given.get("t_min", 0.0), 1e-9)) ** 2
        elif "c" not in given and problem.gain is not None:
            c *= (cls._gain(problem, **timed(c)) / problem.gain) ** 2
        return timed(c)

    def safe_gain(self, problem: Problem) -> float:
        return self._gain(problem, self.c, self.t_min, self.t_max)

    def lyapunov(self, problem: Problem, z: State, gap: Array, optimum: Array) -> Array:
        return nesterov_energy(z, gap, optimum, self.c)

    def _samples_until(self, reset: float, h: float) -> int:
        return ceil((reset - self.t_min) / (h * CLOCK_RATE))

    @classmethod
    def _gain(cls, problem: Problem, c: float, t_min: float, t_max: float) -> float:
        # Damping that comes before the fastest mode has begun to swing does not shrink it.
        onset = max(t_min, 1 / sqrt(4 * c * problem.lipschitz))
        shrinkage = log(min(max(t_max / onset, 1.1), 100.0))
        mean_damping = 2 * cls.contraction * shrinkage / max(t_max - t_min, t_max / 2)
        return problem.inertial_gain(mean_damping, 4 * c)
