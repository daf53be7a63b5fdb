"""Plants given by a nonlinear differential equation."""

from abc import abstractmethod

import numpy as np

from ..differences import jacobian
from ..linear.coordinates import Realisation, balanced
from ..linear.dynamics import peak_lag, require_stable
from ..plant import Array, Plant
from ..step_response import Analytic, Path, StepResponse
from .integration import Tolerance, excursions, integrate
from .slopes import Function, slopes


class OdePlant(Plant):
    """A plant with dx/dt = `derivative(x, u, load)`, which comes to rest at `equilibrium`.

    With a `max_step` it is integrated by the classical Runge–Kutta method, whose fixed steps
    treat every row of a batch alike. Without, by LSODA, which copes with any stiffness.
    """

    max_step: float | None = None
    x0: Array | None = None
    _state_tolerance: Tolerance | None = None

    @abstractmethod
    def derivative(self, x: Array, u: Array, load: Array) -> Array:
        """dx/dt."""

    @abstractmethod
    def equilibrium(self, u: Array, load: Array) -> Array:
        """The state at which the plant rests under u."""

    def _rates_under(self, u: Array, load: Array) -> Function:
        """dx/dt as a function of x alone. A plant may work out the inputs' part ahead."""
        return lambda x: self.derivative(x, u, load)

    def start(self, u: Array, load: Array) -> Array:
        if self.x0 is None:
            return self.equilibrium(u, load)
        return np.broadcast_to(self.x0, (*u.shape[:-1], len(self.x0))).copy()

    def step(self, x: Array, u: Array, load: Array, dt: float) -> Array:
        if self.max_step is None:
            return self._adaptive_step(x, u, load, dt)
        count = int(np.ceil(dt / self.max_step))
        h, rates = dt / count, self._rates_under(u, load)
        for _ in range(count):
            k1 = rates(x)
            k2 = rates(x + h / 2 * k1)
            k3 = rates(x + h / 2 * k2)
            k4 = rates(x + h * k3)
            x = x + h / 6 * (k1 + 2 * (k2 + k3) + k4)
        return x

    def steady_output(self, u: Array, load: Array) -> Array:
        return self.output(self.equilibrium(u, load), u, load)

    def lag(self, u: Array, load: Array, weight: Array, scale: Array) -> float:
        A, B, C = self._linearised(self.equilibrium(u, load), u, load)
        require_stable(np.linalg.eigvals(A))
        return peak_lag(A, B * scale, weight @ C)

    def step_response(self, u: Array, load: Array, period: float) -> StepResponse:
        return Analytic([self._path(u, load)], period)

    def _path(self, u: Array, load: Array) -> Path:
        rest = self.equilibrium(u, load)
        direct = jacobian(lambda v: self.output(rest, v, load), u, box=self.box)
        model = balanced(Realisation(*self._linearised(rest, u, load), discrete=False))
        return Path(model.A, model.B, model.C, direct)

    def _linearised(self, rest: Array, u: Array, load: Array) -> tuple[Array, Array, Array]:
        A = slopes(lambda x: self._drift(x, u, load), rest)
        B = jacobian(lambda v: self._drift(rest, v, load), u, box=self.box)
        # A scenario first asks at u0, so all of its runs are integrated alike.
        if self._state_tolerance is None:
            self._state_tolerance = Tolerance.of(rest, self._state_ranges(A, B, rest, u))
        return A, B, slopes(lambda x: self.output(x, u, load), rest)

    def _state_ranges(self, A: Array, B: Array, rest: Array, u: Array) -> Array:
        """About how far each state moves, on its way from x0 and as the inputs cross theirs."""
        below, above = self.box.either_side(u, 1e-3)
        spans = np.subtract(self.box.high, self.box.low)
        spans = np.where(np.isfinite(spans), spans, 500 * (above - below))
        away = 0 * rest if self.x0 is None else self.x0 - rest
        swings = excursions(A, np.column_stack([B * spans, A @ away]))
        return np.asarray(np.maximum(swings, abs(away)))

    def _drift(self, x: Array, u: Array, load: Array) -> Array:
        """What vanishes at rest."""
        return self.derivative(x, u, load)

    def _adaptive_step(self, x: Array, u: Array, load: Array, dt: float) -> Array:
        if self._state_tolerance is None:
            self._linearised(self.equilibrium(u, load), u, load)
        assert self._state_tolerance is not None
        return integrate(self._rates_under(u, load), x, dt, self._state_tolerance)
