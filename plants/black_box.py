"""Plants that can only be stepped and read, such as a user's class or an FMU."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from .plant import Array, NoSteadyStateError, Plant, jacobian

Simulator = Callable[[Array, Array, float], Array]
"""Holds (u, load) for dt seconds, and returns the outputs."""

_MAX_SETTLING_STEPS = 2**17
_TEST_STEP = 1e-3


class BlackBox(Plant):
    """A plant that keeps its own state. All else is learnt from step tests on fresh copies.

    Its visible state is its last output.
    """

    modelled = False

    def __init__(self, period: float) -> None:
        self._period = period

    @abstractmethod
    def simulator(self) -> Simulator:
        """A fresh copy of the plant, independent of all others."""

    def start(self, u: Array, load: Array) -> Array:
        self._running = self.simulator()
        return np.asarray(self._settle(self._running, u, load)[-1].copy())

    def __getstate__(self) -> dict[str, object]:
        # A run in progress cannot be sent to a worker, which starts its own anyway.
        return {name: value for name, value in vars(self).items() if name != "_running"}

    def step(self, x: Array, u: Array, load: Array, dt: float) -> Array:
        return self._running(u, load, dt)

    def output(self, x: Array, u: Array, load: Array) -> Array:
        return x

    def steady_output(self, u: Array, load: Array) -> Array:
        return np.asarray(self._settle(self.simulator(), u, load)[-1].copy())

    def sensitivity(self, u: Array, load: Array) -> Array:
        return jacobian(lambda v: self.steady_output(v, load), u, _TEST_STEP)

    def lag(self, u: Array, load: Array, weight: Array, scale: Array) -> float:
        # The area between a step response and its final value bounds the peak over frequency.
        sizes = _TEST_STEP * np.maximum(np.abs(u), 1.0)
        areas = []
        for move, size in zip(np.diag(sizes), sizes, strict=True):
            copy = self.simulator()
            self._settle(copy, u, load)
            response = self._settle(copy, u + move, load)
            areas.append(np.abs((response - response[-1]) @ weight.T).sum(axis=0) / size)
        return self._period * float(np.linalg.norm(np.transpose(areas) * scale, 2))

    def _settle(self, simulator: Simulator, u: Array, load: Array) -> Array:
        """The outputs at each sample, until they have stopped moving."""
        outputs = [simulator(u, load, self._period) for _ in range(32)]
        while len(outputs) < _MAX_SETTLING_STEPS:
            # Doubling the wait keeps a slow drift from passing for rest.
            outputs += [simulator(u, load, self._period) for _ in range(len(outputs))]
            response = np.array(outputs)
            if not np.isfinite(response).all():
                break
            late = response[len(response) * 3 // 4 :]
            if (np.ptp(late, axis=0) <= 1e-10 * np.abs(response).max(axis=0)).all():
                return response
        raise NoSteadyStateError(
            f"under the constant input {u} its outputs still move after "
            f"{len(outputs) * self._period:g} s (any noise belongs in [[disturbances]])"
        )
