"""Probing, for as long as what it would teach could move the optimum."""

from typing import Self

import numpy as np
from msgspec.structs import replace

from ..algorithm import Algorithm
from ..arrays import TINY, Array, anywhere, dot
from ..learning.local_cost import LocalModel
from ..qp import Minimum, Program
from ..settings import Settings
from ..traits import Traits
from .layer import Layer, LayerState, Signals

# The longest step, as a share of the inputs' ranges, and the share of that worth taking at all.
_AMPLITUDE, _DEAD_BAND = 0.04, 0.7
# In plant lags: how long a step is held, and the time constant with which it is eased in. An eased
# step stirs up less of the fast dynamics, which a model knows least.
_HOLD, _EASING = 3.0, 0.8
# What a probe teaches is taken to pay off for so many times as long as it costs.
_PAYBACK = 10.0
# A limit is left for a probe while its multiplier is within so many deviations of zero. To rest on
# the wrong limit costs far more than the probe, and nothing else would ever show it.
_DOUBT = 3.0
# The curvature that is assumed at least, in stakes. Less would probe a level cost for ever.
_UNKNOWN_CURVATURE = 0.3
# Its multiples give directions that never repeat, with no random state to store.
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


class Probes(LayerState, frozen=True):
    """The samples since the last choice, the choices so far, that choice, and the dither now."""

    age: Array
    turn: Array
    step: Array
    dither: Array


class Exploration(Layer[Probes], frozen=True):
    """Steps the command to where the optimum would be if the gradient erred by one deviation.

        step = d(g + δg) − d(g),    δg = ±Σ·w/√(wᵀΣw)

    d is the step within the limits, Σ the gradient's covariance, and w the direction in which
    that gives the longest step. So it probes along what the limits leave free, leaves a limit
    whose multiplier is in doubt, and stops when the optimum is known about as closely as a step is
    long. At a vertex, and on set-points, it is still.

    Attributes:
        lag: the plant's, in samples.
    """

    ranges: Array
    scale: Array
    lag: float

    @classmethod
    def of(cls, settings: Settings, algorithm: Algorithm) -> Self | None:
        if settings.model is None or (learning := settings.model.learning) is None:
            return None
        scale = np.ones_like(learning.ranges) if settings.scale is None else settings.scale
        return cls(learning.ranges, scale, learning.lag / settings.period)

    @classmethod
    def declare(cls, settings: Settings, traits: Traits) -> Traits:
        if settings.model is None or (learning := settings.model.learning) is None:
            return traits
        return replace(traits, dither=_AMPLITUDE * learning.ranges, persistent=True)

    def start(self) -> Probes:
        return Probes(np.zeros(1), np.zeros(1), 0 * self.ranges, 0 * self.ranges)

    def restart(self, state: Probes, signals: Signals) -> tuple[Probes, Signals]:
        return self.start().where(signals.restarting, state), replace(signals, dither=state.dither)

    def update(self, state: Probes, signals: Signals) -> tuple[Probes, Signals]:
        assert signals.prediction and signals.local and signals.program
        samples = np.minimum(signals.prediction.samples / signals.local.slowness, self.lag)
        age, turn, step = state.age + samples, state.turn, state.step
        if anywhere(due := age >= _HOLD * self.lag):
            step = np.where(due, self._step(state, signals.local, *signals.program), step)
            age, turn = age * ~due, turn + due
        dither = step + np.exp(-samples / (_EASING * self.lag)) * (state.dither - step)
        return Probes(age, turn, step, dither), replace(signals, dither=dither)

    def _step(self, state: Probes, local: LocalModel, program: Program, found: Minimum) -> Array:
        to_x = self.ranges / self.scale
        longest, units = _AMPLITUDE * to_x, np.outer(to_x, to_x)
        covariance = local.uncertainty(found.prices) / units
        # Only what real limits hold of the gradient counts. The rest is still moving the loop.
        held = (found.x <= program.moves.lower) | (found.x >= program.moves.upper)
        gradient = program.linear + np.matvec(program.hessian, found.x) + found.bound_prices * ~held
        gradient /= _DOUBT
        curvature = local.curvature(_UNKNOWN_CURVATURE, len(to_x) ** -0.5) / units
        near = program.within(-longest, longest)._replace(hessian=curvature, linear=gradient)
        rest, angles = near.minima().x, _GOLDEN_ANGLE * np.arange(1, len(to_x) + 1)
        # Each direction comes twice, with both signs. Power iteration then lengthens the step.
        way = longest * np.cos((state.turn // 2 + 0.5) * angles) * (1 - 2 * (state.turn % 2))
        for _ in range(2):
            error = np.matvec(covariance, way)
            error /= np.sqrt(np.abs(dot(error, way)) + TINY)
            way = near._replace(linear=gradient - error).minima().x - rest
        size = np.abs(way / longest).max(-1, keepdims=True)
        # The inputs of a step along an output limit act at different speeds, so it must back off.
        effects = np.sqrt(np.matvec(program.moves.rows**2, way**2))
        bends = np.diagonal(local.hessian, 0, -2, -1)
        cost = dot(np.abs(found.prices), effects) + dot(bends, (way / to_x) ** 2)
        worth = _PAYBACK * np.abs(dot(error, way)) >= cost
        return np.asarray(way * self.scale * (worth & (size > _DEAD_BAND)) / np.maximum(size, 1.0))
