"""The quadruple-tank process of Johansson (2000)."""

from typing import Literal

import numpy as np

from .nonlinear.ode import OdePlant
from .nonlinear.slopes import Function
from .plant import Array, Variable

Setting = Literal["minimum-phase", "non-minimum-phase"]

_AREAS = np.array([28.0, 32.0, 28.0, 32.0])  # cm²
_OUTLETS = np.array([0.071, 0.057, 0.071, 0.057])  # cm²
_OUTFLOW = _OUTLETS * np.sqrt(2 * 981.0)  # cm³/s at a level of 1 cm
_SENSOR = 0.5  # V/cm
_PUMPS = np.array([0, 1, 1, 0])  # Which pump feeds each tank.

# Pump gains k in cm³/Vs, valve positions γ, and the published pump voltage.
_SETTINGS = {
    "minimum-phase": ((3.33, 3.35), (0.70, 0.60), 3.00),
    "non-minimum-phase": ((3.14, 3.29), (0.43, 0.34), 3.15),
}


class QuadrupleTank(OdePlant):
    """Two pumps fill four tanks, and the upper two drain into the lower two, which are measured.

    The state is the four levels in cm. The loads are extra inflows to the lower tanks.
    """

    batched = True
    max_step = 4.0  # The fastest tank's time constant is 23 s at the published levels.
    outputs = (Variable("level 1", "V"), Variable("level 2", "V"))
    loads = (Variable("inflow 1", "cm³/s"), Variable("inflow 2", "cm³/s"))

    def __init__(self, setting: Setting = "minimum-phase", x0: Array | None = None) -> None:
        (k1, k2), (gamma1, gamma2), volts = _SETTINGS[setting]
        self.inputs = tuple(Variable(f"pump {i}", "V", volts, low=0.0) for i in (1, 2))
        self.x0 = x0
        self._shares = np.array([gamma1 * k1, gamma2 * k2, (1 - gamma2) * k2, (1 - gamma1) * k1])
        pumped = self._shares[:, None] * np.eye(2)[_PUMPS]
        self._to_lower_tanks = pumped[:2] + pumped[2:]

    def derivative(self, x: Array, u: Array, load: Array) -> Array:
        return self._rates_under(u, load)(x)

    def _rates_under(self, u: Array, load: Array) -> Function:
        pumped = self._shares * u[..., _PUMPS]

        def rates(x: Array) -> Array:
            outflow = _OUTFLOW * np.sqrt(np.maximum(x, 0.0))
            net = pumped - outflow
            net[..., :2] += outflow[..., 2:] + load
            return np.asarray(net / _AREAS)

        return rates

    def step(self, x: Array, u: Array, load: Array, dt: float) -> Array:
        # Stored tank by tank, a batch gives NumPy long rows to work on.
        after = super().step(np.asfortranarray(x), u, load, dt)
        # An empty tank stays empty, however much is drawn from it.
        return np.maximum(after, 0.0, order="C")

    def equilibrium(self, u: Array, load: Array) -> Array:
        return np.asarray((self._throughput(u, load) / _OUTFLOW) ** 2)

    def output(self, x: Array, u: Array, load: Array) -> Array:
        return _SENSOR * x[..., :2]

    def sensitivity(self, u: Array, load: Array) -> Array:
        per_flow = 2 * _SENSOR * (self._throughput(u, load) / _OUTFLOW**2)[..., :2]
        return np.asarray(per_flow[..., None] * self._to_lower_tanks)

    def _throughput(self, u: Array, load: Array) -> Array:
        flow = self._shares * u[..., _PUMPS]
        flow[..., :2] += flow[..., 2:] + load
        return np.asarray(np.maximum(flow, 0.0))
