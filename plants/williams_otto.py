"""The Williams–Otto reactor, a benchmark of real-time optimization."""

from typing import Literal

import numpy as np

from .nonlinear.ode import OdePlant
from .nonlinear.slopes import Function
from .plant import Array, PlantError, Variable

Prices = Literal["unconstrained", "constrained"]

_HOLDUP = 2105.2  # kg
_FREQUENCY = np.array([1.6599e6, 7.2117e8, 2.6745e12])  # 1/s
_ACTIVATION = np.array([6666.7, 8333.3, 11111.0])  # K

# A + B → C, B + C → P + E and C + P → G, by mass. Rows are A, B, C, E, G, P.
_STOICHIOMETRY = np.array(
    [[-1, 0, 0], [-1, -1, 0], [2, -2, -1], [0, 2, 0], [0, 0, 1.5], [0, 1, -0.5]]
)

# What P and E sell for, and what A and B cost, in each of the two published problems.
_PRICES = {
    "unconstrained": (1143.38, 25.92, 76.23, 114.34),
    "constrained": (1043.38, 20.92, 79.23, 118.34),
}


class WilliamsOtto(OdePlant):
    """A stirred tank with three reactions. The state is the six mass fractions."""

    batched = True
    max_step = 10.0  # At 100 °C the fastest reaction's time constant is about 8 s.
    inputs = (
        Variable("FB", "kg/s", nominal=5.5, low=4.0, high=7.0),
        Variable("T", "°C", nominal=85.0, low=70.0, high=100.0),
    )
    outputs = (Variable("profit", "$/s"), Variable("XA"), Variable("XG"))
    loads = (Variable("FA", "kg/s", nominal=1.8275),)

    def __init__(self, prices: Prices = "unconstrained", x0: Array | None = None) -> None:
        self._prices = _PRICES[prices]
        self.x0 = x0

    def derivative(self, x: Array, u: Array, load: Array) -> Array:
        return self._rates_under(u, load)(x)

    def _rates_under(self, u: Array, load: Array) -> Function:
        constants, washout = _rate_constants(u), (load + u[..., :1]) / _HOLDUP
        feed_a, feed_b = load / _HOLDUP, u[..., :1] / _HOLDUP

        def rates(x: Array) -> Array:
            reactions = constants * x[..., :3] * x.take([1, 2, 5], axis=-1)
            change: Array = np.matvec(_STOICHIOMETRY, reactions) - washout * x
            change[..., :1] += feed_a
            change[..., 1:2] += feed_b
            return change

        return rates

    def output(self, x: Array, u: Array, load: Array) -> Array:
        price_p, price_e, price_a, price_b = self._prices
        feed_a, feed_b = load[..., 0], u[..., 0]
        sales = (price_p * x[..., 5] + price_e * x[..., 3]) * (feed_a + feed_b)
        return np.stack([sales - price_a * feed_a - price_b * feed_b, x[..., 0], x[..., 4]], -1)

    def equilibrium(self, u: Array, load: Array) -> Array:
        # Given XB, each other fraction follows in turn. XB's own balance then falls as XB grows.
        feed_a, feed_b = load[..., 0], u[..., 0]
        if np.any(feed_a <= 0) or np.any(feed_b <= 0):
            raise PlantError("both feeds, FA and FB, must be positive")
        flow = feed_a + feed_b
        k1, k2, k3 = np.moveaxis(_rate_constants(u), -1, 0) * (_HOLDUP / flow)

        def fractions(b: Array) -> tuple[Array, Array, Array]:
            a = feed_a / flow / (1 + k1 * b)
            made, lost = 2 * k1 * a * b, 1 + 2 * k2 * b
            square, linear = k3 * (lost / 2 + k2 * b), lost - made * k3 / 2
            c = 2 * made / (linear + np.sqrt(linear**2 + 4 * square * made))
            return a, c, feed_b / flow - b * (1 + k1 * a + k2 * c)

        low, width = 0 * flow, feed_b / flow
        for _ in range(54):
            width = width / 2
            low = low + width * (fractions(low + width)[2] > 0)
        b, (a, c, _) = low, fractions(low)
        p = k2 * b * c / (1 + k3 * c / 2)
        return np.stack([a, b, c, 2 * k2 * b * c, 1.5 * k3 * c * p, p], axis=-1)


def _rate_constants(u: Array) -> Array:
    return np.asarray(_FREQUENCY * np.exp(-_ACTIVATION / (u[..., 1:] + 273.15)))
