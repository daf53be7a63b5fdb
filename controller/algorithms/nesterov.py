"""Nesterov's iteration, plain and with Le and Teel's resets."""

import numpy as np

from ..algorithm import Measurement, State
from ..arrays import Array, dot
from .polyak import Momentum, Resetting, Switching


class Nesterov(Momentum, frozen=True):
    """Nesterov's iteration: x⁺ = x + β·v − step·∇f(x + β·v)."""

    def probe(self, z: State) -> Array:
        return z.x + self.beta * z.v


class HhbNes(Resetting, Nesterov, frozen=True):
    """Nesterov's iteration, with its momentum dropped after a step that went uphill.

    Le and Teel's law (15) tests ∇f(x) and steps on ∇f(x + β·v), but a plant gives one gradient a
    sample (erratum 8). So the test here is ⟨∇f(x + β·v), x⁺ − x⟩ > 0. The step is still taken, and
    mode 1 marks that its momentum is then cut.
    """

    def switching(self, z: State, m: Measurement) -> Array:
        return dot(m.gradient, self.move(z, m))

    def jump(self, z: State, m: Measurement) -> State:
        return z._replace(mode=np.ones_like(z.mode))

    def advance(self, z: State, m: Measurement, h: float) -> State:
        v = self.move(z, m)
        return State(z.x + v, np.where(z.mode == 1, self.kept * v, v), z.clock, 0 * z.mode)


class HihbNes(Switching, HhbNes, frozen=True):
    """Nesterov's iteration, with beta_low in place of beta after a step that went uphill."""
