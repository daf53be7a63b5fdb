"""The papers' setting, in which nothing comes between the algorithm and an affine gradient."""

from typing import Any, NamedTuple, Self

import numpy as np

from ...controller.algorithm import Algorithm, Measurement, State
from ...controller.arrays import Array, compact, dense, times
from ...controller.hybrid.margins import Function
from ...plants.plant import Memoryless
from ..design.loop import Loop


class AffineGradient(NamedTuple):
    """g(u) = matrix·u + offset, with the conventions of `times`."""

    matrix: Array
    offset: Array

    @classmethod
    def of(cls, loop: Loop) -> Self | None:
        task, settings, H = loop.task, loop.settings, loop.sensitivity
        layers = (loop.disturbances, task.varies, task.limits_inputs, task.limits_outputs)
        if H is None or any(layers) or settings.scale is not None or settings.hessian is not None:
            return None
        load, objective = task.at(0.0)
        plant = task.plant
        if not (task.linear and isinstance(plant, Memoryless)):
            return None
        zero = 0 * settings.u0
        true = plant.sensitivity(zero, load)
        if not np.array_equal(dense(H), true):
            return None
        y = plant.steady_output(zero, load)
        matrix, offset = compact(objective.hessian(true)), objective.gradient(zero, y, H)
        return cls(task.sign * matrix, task.sign * offset)

    def at(self, u: Array) -> Array:
        return times(self.matrix, u) + self.offset

    def flow_map(self, algorithm: Algorithm, gain: float) -> Function:
        """F of a built-in algorithm, on (x, v, clock, mode, resets).

        NumPy's overhead is all of the cost here. So views and buffers are made once, and the clock
        is a plain number, which is more than a user's algorithm is told to expect.
        """
        n, (matrix, offset) = len(self.offset), self
        held, rates, gradient = np.zeros(2 * n + 3), np.zeros(2 * n + 3), np.zeros(n)
        x, v, mode, x_rate, v_rate = held[:n], held[n : 2 * n], held[-2:-1], rates[:n], rates[n:-3]
        product: Any = np.multiply if matrix.ndim == 1 else np.matvec
        m, shifted, new = Measurement(gradient), bool(offset.any()), tuple.__new__
        probe, flow = algorithm.probe, algorithm.flow

        def flow_map(t: float, state: Array) -> Array:
            held[...] = state
            z = new(State, (x, v, state[-3], mode))
            product(matrix, probe(z), gradient)
            if shifted:
                np.add(gradient, offset, gradient)
            x_rate[...], v_rate[...], rates[-3] = flow(z, m)
            return rates.copy() if gain == 1 else rates * gain

        return flow_map
