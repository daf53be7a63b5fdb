"""Accelerated descent with adaptive averaging."""

from math import sqrt
from typing import ClassVar

import numpy as np

from ..algorithm import (
    CLOCK_RATE,
    Algorithm,
    Bound,
    Condition,
    Given,
    Measurement,
    Outset,
    Positive,
    Rates,
    State,
)
from ..arrays import TINY, Array, clip, dot, norm
from ..problem import Problem
from .nesterov_ode import NesterovOde

# A solution can slide along ⟨g, ẋ⟩ = 0, where a hard switch would chatter ever faster. The extra
# weight fades in over this sliver of cosines, all of it downhill, so that the energy still falls.
_BOUNDARY_LAYER = 1e-5
_SOURCE = "the Lyapunov function of adaptive averaging"


class AdaptiveAveraging(Algorithm, frozen=True):
    """Averages a descending Z, faster while downhill: Ż = −(τ/β)·g and ẋ = a·(Z − x).

    The weight a is β/τ, plus time_unit/τ² while ⟨g, ẋ⟩ < 0. With β = 3 and time_unit = 1, that is
    the weight of the baseline AA-AMD in Kolarijani et al. (2020), Section V. They do not give the
    two equations, which are a reconstruction. The state holds v = β/τ·(Z − x), so that a limit
    or a restart, which drops momentum, brings Z back to x.
    """

    t0: Positive
    beta: Positive = 3.0
    time_unit: Positive = 1.0

    loses_damping: ClassVar[bool] = True

    def start(self, x: Array, m: Measurement) -> State:
        return State.at_rest(x, self.t0)

    def switching(self, z: State, m: Measurement) -> Array:
        return dot(m.gradient, z.v)

    def flow(self, z: State, m: Measurement) -> Rates:
        tau = self._age(z)
        weight = self.beta / tau + self._boost(z, m) / (tau * tau)
        return Rates(weight * tau / self.beta * z.v, -(weight + 1 / tau) * z.v - m.gradient)

    def advance(self, z: State, m: Measurement, h: float) -> State:
        # Z moves first. The weight is integrated exactly, so x never passes Z, however large it is.
        tau = self._age(z)
        lead = (tau * z.v - h * (tau + h / 2) * m.gradient) / self.beta
        exponent = self.beta * np.log1p(h / tau) + self._boost(z, m) * h / (tau * (tau + h))
        move = -np.expm1(-exponent) * lead
        v = self.beta / (tau + h) * (lead - move)
        return State(z.x + move, v, z.clock + h * CLOCK_RATE, z.mode)

    @classmethod
    def defaults(cls, problem: Problem, given: Given) -> dict[str, float]:
        # The published 1/τ² depends on the unit of time. It stands if the user has fixed the clock.
        fastest = 1 / sqrt(problem.lipschitz)
        fixed = "t0" in given or problem.gain is not None
        return {"t0": fastest, "time_unit": 1.0 if fixed else fastest}

    def safe_gain(self, problem: Problem) -> float:
        # While the extra weight holds x on Z, a sample is a gradient step of h·τ/β. That lasts
        # until τ² = time_unit·h, and the step must stay below 1/L until then.
        longest = (self.beta**2 / (problem.lipschitz**2 * self.time_unit)) ** (1 / 3)
        # Lag takes stiffness/damping, which is at most L·τ/β here, and L·τ/3 in Nesterov's ODE.
        lagging = min(1.0, self.beta / 3) * self._nesterov.safe_gain(problem)
        return min(lagging, float(longest) / problem.period)

    def dual_step(self, problem: Problem) -> float:
        return self._nesterov.dual_step(problem)

    def conditions(self, problem: Problem) -> list[Condition]:
        return [Condition("beta ≥ 2", _SOURCE, self.beta >= 2)]

    def bound(self, problem: Problem, outset: Outset, t: Array, j: Array) -> Bound | None:
        if problem.concavity:
            return None
        energy = self.t0**2 * outset.gap + (self.beta * outset.distance) ** 2 / 2
        return Bound(_SOURCE, energy / (self.t0 + t) ** 2)

    def lyapunov(self, problem: Problem, z: State, gap: Array, optimum: Array) -> Array:
        ahead = z.x + z.clock / self.beta * z.v - optimum
        return (z.clock / self.beta) ** 2 * gap + dot(ahead, ahead) / 2

    @property
    def _nesterov(self) -> NesterovOde:
        """What this is for β = 2, without the extra weight."""
        return NesterovOde(c=0.25, t0=self.t0)

    def _age(self, z: State) -> Array:
        """The clock, which an error in it must not take to zero."""
        return np.maximum(z.clock, self.t0)

    def _boost(self, z: State, m: Measurement) -> Array:
        """time_unit downhill, and zero uphill."""
        # The second term keeps the layer open where g passes through zero, as with one input.
        speed = norm(z.v)
        layer = _BOUNDARY_LAYER * speed * (norm(m.gradient) + speed / self._age(z))
        return clip(-self.trigger(z, m), 0.0, layer) / (layer + TINY) * self.time_unit
