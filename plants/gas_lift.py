"""Oil wells that share a supply of lift gas: an allocation whose returns diminish."""

import numpy as np

from .nonlinear.ode import OdePlant
from .nonlinear.slopes import Function
from .plant import Array, Variable

# Each well's oil at rest, as a polynomial in its gas, from the highest power down.
_CURVES = np.array(
    [
        [-3.9e-7, 2.1e-4, -0.043, 3.7, 12.0],
        [-1.3e-7, 1.0e-4, -0.028, 3.1, -17.0],
        [-1.2e-7, 1.0e-4, -0.028, 2.5, -16.0],
        [-4.0e-7, 1.8e-4, -0.036, 3.5, 10.0],
        [-1.4e-7, 1.0e-4, -0.029, 3.0, -5.0],
    ]
)
_LAGS = np.array([600.0, 900.0, 750.0, 500.0, 800.0])  # s


class GasLift(OdePlant):
    """Five wells. The state is their oil rates, each of which follows its curve with a lag."""

    batched = True
    max_step = 60.0
    inputs = tuple(Variable(f"gas {i}", nominal=30.0, low=10.0, high=80.0) for i in range(1, 6))
    outputs = (*(Variable(f"oil {i}") for i in range(1, 6)), Variable("total gas"))

    def derivative(self, x: Array, u: Array, load: Array) -> Array:
        return self._rates_under(u, load)(x)

    def _rates_under(self, u: Array, load: Array) -> Function:
        rest = self.equilibrium(u, load)
        return lambda x: (rest - x) / _LAGS

    def equilibrium(self, u: Array, load: Array) -> Array:
        oil = 0 * u
        for coefficients in _CURVES.T:
            oil = oil * u + coefficients
        return oil

    def output(self, x: Array, u: Array, load: Array) -> Array:
        return np.concatenate([x, u.sum(axis=-1, keepdims=True)], axis=-1)
