"""From the cost's partial derivatives to the gradient that an algorithm descends."""

from typing import Self

from msgspec.structs import replace

from ..algorithm import Algorithm, Measurement
from ..arrays import Array
from ..sample import needed
from ..settings import Settings
from .layer import Signals, Stateless


class Maximization(Stateless, frozen=True):
    """Φ ↦ −Φ for a profit, so that every later layer minimises."""

    @classmethod
    def of(cls, settings: Settings, algorithm: Algorithm) -> Self | None:
        return cls() if settings.maximize else None

    def update(self, state: None, signals: Signals) -> tuple[None, Signals]:
        sample = signals.sample
        gradient, pull = needed(sample.gradient, "gradient", "each step"), sample.output_gradient
        sample = replace(
            sample, gradient=-gradient, output_gradient=None if pull is None else -pull
        )
        return None, replace(signals, sample=sample)


class ChainRule(Stateless, frozen=True):
    """g = scale·(∇ᵤΦ + Hᵀ∇ᵧΦ), the gradient with respect to x = u/scale."""

    sensitivity: Array | None
    scale: Array | None

    @classmethod
    def of(cls, settings: Settings, algorithm: Algorithm) -> Self | None:
        return cls(settings.sensitivity, settings.scale)

    def update(self, state: None, signals: Signals) -> tuple[None, Signals]:
        sample = signals.sample
        gradient = sample.total_gradient(self.sensitivity)
        if self.scale is not None:
            gradient = gradient * self.scale
        return None, replace(signals, measurement=Measurement(gradient, summed=sample.summed))
