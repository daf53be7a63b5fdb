"""The cost's modes about its optimum, and the directions in a channel that drive them."""

from typing import NamedTuple

import numpy as np

from ....controller.arrays import Array, unit
from ....controller.perturbation import STATE_CHANNELS
from ...design.loop import Loop
from ...design.task.steady_state import SteadyState
from ...simulation.plant_side.adversary import gradient_response

_MOST_PLANES = 4


class Modes(NamedTuple):
    """The Hessian's eigenvalues, least first, and its vectors as rows, in the scaled inputs."""

    curvatures: Array
    axes: Array

    @classmethod
    def of(cls, loop: Loop) -> "Modes":
        steady = SteadyState.at(loop.task, loop.duration)
        optimum, scale = loop.optimum.at(loop.duration).u, loop.scale
        hessian = steady.hessian(steady.point(loop.settings.u0 if optimum is None else optimum))
        curvatures, vectors = np.linalg.eigh(scale[:, None] * hessian * scale)
        return cls(np.abs(curvatures), vectors.T)

    def planes(self) -> list[list[int]]:
        """Pairs of neighbours, in which a ball can circle: the outermost, then the most alike."""
        if (count := len(self.curvatures) - 1) < 1:
            return []
        unlike = np.diff(self.curvatures) / (self.curvatures[1:] + np.finfo(float).tiny)
        firsts = list(dict.fromkeys([0, count - 1, *np.argsort(unlike).tolist()]))
        return [[first, first + 1] for first in firsts[:_MOST_PLANES]]

    def drivers(self, loop: Loop, channel: str) -> list[Array]:
        """For each way in which the channel can drive the modes, its direction for each of them."""
        n, directions = len(self.axes), unit(self.axes * loop.scale)
        if channel in ("output", "plant"):
            return [directions @ gradient_response(loop, channel)]
        if channel in STATE_CHANNELS:
            return [np.pad(self.axes, [(0, 0), pad]) for pad in ((0, n + 1), (n, 1))]
        return [] if channel == "clock" else [directions]
