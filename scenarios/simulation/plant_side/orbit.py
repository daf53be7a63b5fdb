"""The push that drives a ball round the optimum, where ⟨g, v⟩ stays zero and no reset fires."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ....controller.algorithm import Measurement, State
from ....controller.arrays import TINY, Array, dot, norm, unit
from ...design.loop import Loop

# How far inside the flow set it stays, as a share of the bound.
_CLEARANCE = 1e-3


class Circle(NamedTuple):
    """An orbit of one run or a batch. Its plane is two orthonormal rows, in x = u/scale."""

    plane: Array
    grip: Array
    lead: Array
    scale: Array

    def push(
        self, adjoint: Callable[[Array], Array], bound: Array, move: Array, gradient: Array
    ) -> Array:
        """A unit vector in the disturbed channel. `adjoint` maps the inputs' directions there."""
        slope = np.matvec(self.plane, gradient * self.scale)
        motion = np.matvec(self.plane, move / self.scale)
        # A ball at the very optimum needs a first push too.
        outward = np.where(dot(slope, slope) > 0, unit(slope), [1.0, 0.0])
        # A push across the gradient alone would open the circle into an ellipse, half of it uphill.
        wanted = _across(outward) - self.grip * dot(unit(motion), outward) * outward
        ahead = move + self._in_inputs(self._led(motion) - motion)
        return _without_reset(self._in_inputs(self._led(wanted)), adjoint, bound, ahead, gradient)

    def _led(self, way: Array) -> Array:
        return np.asarray(np.cos(self.lead) * way + np.sin(self.lead) * _across(way))

    def _in_inputs(self, way: Array) -> Array:
        return np.asarray(self.scale * np.vecmat(way, self.plane))


@np.errstate(all="ignore")
def gradient_weight(loop: Loop, clock: float) -> float:
    """w in ẍ = −w·g, as one step from rest shows it. Zero for an algorithm without momentum."""
    algorithm, x = loop.algorithm, np.zeros(loop.task.size)
    h = 1e-6 * loop.settings.gain * loop.period
    z = algorithm.advance(State.at_rest(x, clock), Measurement(np.eye(len(x))[0]), h)
    weight = abs(z.v[0] ** 2 / z.x[0])
    return float(weight) if np.isfinite(weight) else 1.0


def turn(loop: Loop, curvature: Array | float) -> Array:
    """The angle through which an undamped swing in such a mode turns in a sample."""
    algorithm, x = loop.algorithm, np.zeros(loop.task.size)
    weight = gradient_weight(loop, float(algorithm.start(x, Measurement(x)).clock[0]))
    h = loop.settings.gain * loop.period if algorithm.continuous else 1.0
    return np.asarray(h * np.sqrt(weight * curvature))


def lead(loop: Loop, curvature: Array | float) -> Array:
    """The angle by which the optimizer is ahead of the command that the plant has."""
    late = max(network.lag(loop.period) for network in loop.networks) / loop.period
    return late * turn(loop, curvature)


def _across(way: Array) -> Array:
    return np.asarray(way[..., ::-1] * [-1.0, 1.0])


def _without_reset(
    wanted: Array, adjoint: Callable[[Array], Array], bound: Array, move: Array, gradient: Array
) -> Array:
    """The unit push nearest the wanted one that makes the motion look downhill, if one can."""
    push, onward = unit(adjoint(wanted)), adjoint(unit(move))
    needed = dot(gradient, unit(move)) / (bound * norm(onward) + TINY) + _CLEARANCE
    share = dot(push, onward := unit(onward))
    short = (share < needed) & (needed < 1) & (dot(onward, onward) > 0)
    needed = np.where(short, needed, 0.0)
    turned = needed * onward + np.sqrt(1 - needed * needed) * unit(push - share * onward)
    return unit(np.where(short, turned, push))
