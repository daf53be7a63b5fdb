"""Input limits: what they hide from the algorithm, and what they leave of its step."""

from typing import Self

from msgspec.structs import replace

from ..algorithm import Algorithm, Measurement
from ..limits import InputLimits
from ..settings import Settings
from .layer import Signals, Stateless


class FreeGradient(Stateless, frozen=True):
    """gᵢ = 0 where xᵢ is on a bound and −gᵢ points out of it: the projected gradient of a box."""

    limits: InputLimits

    @classmethod
    def of(cls, settings: Settings, algorithm: Algorithm) -> Self | None:
        # A projection needs them: along an output's limit, they can pull an input off its bound.
        if algorithm.projected or settings.projection or settings.metric is not None:
            return None
        limits = InputLimits.of(settings)
        return limits and cls(limits.scaled(settings.scale))

    def update(self, state: None, signals: Signals) -> tuple[None, Signals]:
        m = signals.measurement
        free = self.limits.free_part(m.gradient, signals.state.x)
        return None, replace(signals, measurement=Measurement(free, m.curvature, m.summed))


class Confinement(Stateless, frozen=True):
    """x⁺ = sat(x + Δx) and v⁺ = v·(x⁺ − x)/Δx, by entry: anti-windup for the momentum."""

    limits: InputLimits
    period: float
    samples: int

    @classmethod
    def of(cls, settings: Settings, algorithm: Algorithm) -> Self | None:
        limits = InputLimits.of(settings)
        return limits and cls(
            limits.scaled(settings.scale), settings.period, settings.samples_per_step
        )

    def update(self, state: None, signals: Signals) -> tuple[None, Signals]:
        seconds = self.samples * self.limits.allowance(signals.sample, self.period)
        confined = self.limits.confine(signals.state, signals.before.x, seconds)
        return None, replace(signals, state=confined)
