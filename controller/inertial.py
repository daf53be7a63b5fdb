"""The shape that most accelerated methods share: a damped ball rolling on the cost."""

import numpy as np

from .algorithm import CLOCK_RATE, Algorithm, Measurement, Rates, State
from .arrays import Array

Coefficients = tuple[Array | float, Array | float]


class Inertial(Algorithm, frozen=True):
    """An algorithm that flows as ẍ + damping·ẋ + weight·g = 0. Define `coefficients`."""

    def coefficients(self, z: State, m: Measurement) -> Coefficients:
        """The damping and the gradient's weight."""
        raise NotImplementedError(f"{type(self).__name__} does not define coefficients")

    def flow(self, z: State, m: Measurement) -> Rates:
        damping, weight = self.coefficients(z, m)
        return Rates(z.v, -damping * z.v - weight * m.gradient)

    def advance(self, z: State, m: Measurement, h: float) -> State:
        damping, weight = self.coefficients(z, m)
        # The damping is integrated exactly, so that no amount of it can destabilise a step.
        # The offset turns expm1(a)/a at a = 0 into its limit, 1.
        exponent = damping * -h - 1e-300
        loss = np.expm1(exponent)
        v = z.v + loss * z.v - loss / exponent * (h * weight) * m.gradient
        return State(z.x + h * v, v, z.clock + h * CLOCK_RATE, z.mode)
