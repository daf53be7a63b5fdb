"""Output limits, met at steady state by an augmented Lagrangian."""

from typing import Self

import numpy as np
from msgspec.structs import replace

from ..algorithm import Algorithm
from ..arrays import Array, clip
from ..errors import FieldError
from ..sample import needed
from ..settings import Multipliers, Settings
from ..traits import Traits
from .layer import Layer, LayerState, Signals


class Duals(LayerState, frozen=True):
    """Each output has one multiplier: positive for its upper limit, negative for its lower."""

    values: Array


class AugmentedLagrangian(Layer[Duals], frozen=True):
    """Adds ρ·(s − clip(s)) to ∇ᵧΦ, with s = y + λ/ρ, and moves the multipliers λ towards that.

    A restart keeps λ, since the limits still push as hard.
    """

    multipliers: Multipliers
    low: Array
    high: Array

    @classmethod
    def of(cls, settings: Settings, algorithm: Algorithm) -> Self | None:
        if not (settings.limits_outputs and settings.multipliers):
            return None
        if settings.multipliers.relayed and settings.model:
            raise FieldError("multipliers.relayed", "cannot be used with a model")
        return cls(settings.multipliers, *settings.output_range)

    @classmethod
    def declare(cls, settings: Settings, traits: Traits) -> Traits:
        if not (settings.limits_outputs and settings.multipliers):
            return traits
        loads = len(settings.multipliers.penalty) * settings.multipliers.relayed
        return replace(
            traits, needs_outputs=True, dualises=True, linear=False, loads=traits.loads + loads
        )

    def start(self) -> Duals:
        return Duals(np.zeros_like(self.low))

    def update(self, state: Duals, signals: Signals) -> tuple[Duals, Signals]:
        sample = signals.sample
        if self.multipliers.relayed:
            told = needed(sample.loads, "loads", "output limits that several nodes share")
            state = Duals(np.where(np.isnan(told), state.values, told))
        force = self.force(state.values, needed(sample.outputs, "outputs", "output limits"))
        moved = Duals(self.moved(state.values, force))
        pull = force if sample.output_gradient is None else sample.output_gradient + force
        sample = replace(sample, output_gradient=pull)
        return moved.where(signals.ready, state), replace(signals, sample=sample)

    def moved(self, values: Array, force: Array) -> Array:
        step, cap = self.multipliers.step, self.multipliers.cap
        return clip(values + step * (force - values), -cap, cap)

    def force(self, values: Array, y: Array) -> Array:
        """What it adds to ∇ᵧΦ, which is also the multipliers' target."""
        shifted = y + values / self.multipliers.penalty
        return self.multipliers.penalty * (shifted - clip(shifted, self.low, self.high))
