"""⟨∇²f v, v⟩, for the algorithms whose feedback needs it."""

from typing import Self

import numpy as np
from msgspec.structs import replace

from ..algorithm import Algorithm
from ..arrays import Array, clip, dot, times
from ..sample import needed
from ..settings import Settings
from .layer import Layer, LayerState, Scaled, Signals, Stateless


class Hessian(Stateless, frozen=True):
    """v ↦ vᵀMv, for a known Hessian M."""

    matrix: Array

    @classmethod
    def of(cls, settings: Settings, algorithm: Algorithm) -> Self | None:
        if algorithm.needs_curvature:
            needed(settings.hessian, "hessian", f"the feedback of {settings.algorithm}")
        return None if settings.hessian is None or settings.secant else cls(settings.hessian)

    def update(self, state: None, signals: Signals) -> tuple[None, Signals]:
        return None, replace(
            signals, measurement=signals.measurement._replace(curvature=self.along)
        )

    def along(self, v: Array) -> Array:
        return dot(times(self.matrix, v), v)


class Chord(LayerState, frozen=True):
    """The last point and its gradient, 1 once there is one, and the last estimate less L."""

    x: Array
    gradient: Array
    seen: Array
    excess: Array


class Secant(Layer[Chord], frozen=True):
    """v ↦ ‖v‖²·⟨Δg, Δx⟩/‖Δx‖², along the last move Δx. The ratio is cut to ±L, against noise.

    A restart keeps the last point, since a chord across the gap is as good as any.
    """

    scaled: Scaled
    lipschitz: float

    @classmethod
    def of(cls, settings: Settings, algorithm: Algorithm) -> Self | None:
        if settings.hessian is None or not settings.secant:
            return None
        return cls(Scaled(algorithm, settings.scale), float(np.abs(settings.hessian).max()))

    def start(self) -> Chord:
        return Chord(*np.zeros((4, 1)))

    def update(self, state: Chord, signals: Signals) -> tuple[Chord, Signals]:
        x, gradient = self.scaled.position(signals), signals.measurement.gradient
        move, change = x - state.x, gradient - state.gradient
        length2 = dot(move, move) * state.seen
        bound = self.lipschitz * length2
        estimate = np.zeros_like(length2) + state.excess + self.lipschitz
        np.divide(clip(dot(change, move), -bound, bound), length2, out=estimate, where=length2 > 0)
        chord = Chord(x, gradient, np.ones_like(length2), estimate - self.lipschitz)
        measurement = signals.measurement._replace(curvature=lambda v: estimate * dot(v, v))
        return chord.where(signals.ready, state), replace(signals, measurement=measurement)
