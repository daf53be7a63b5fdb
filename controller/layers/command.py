"""From the algorithm's state to the plant's command."""

from typing import Self

import numpy as np
from msgspec.structs import replace

from .. import perturbation
from ..algorithm import Algorithm
from ..arrays import clip
from ..limits import InputLimits
from ..settings import Settings
from .layer import Scaled, Signals, Stateless


class Commanding(Stateless, frozen=True):
    """u = sat(scale·probe(z) + dither), where sat keeps the bounds and the rate limit.

    Runs that are not ready keep their state, so only their dither moves.
    """

    scaled: Scaled
    limits: InputLimits | None
    period: float

    @classmethod
    def of(cls, settings: Settings, algorithm: Algorithm) -> Self | None:
        return cls(Scaled(algorithm, settings.scale), InputLimits.of(settings), settings.period)

    def restart(self, state: None, signals: Signals) -> tuple[None, Signals]:
        """Go on from the input that the plant has: it may have missed commands, or gone safe."""
        applied, mask, z = signals.sample.inputs, signals.restarting, signals.state
        if applied is None or mask is None:
            return None, signals
        if self.limits:
            applied = clip(applied, self.limits.low, self.limits.high)
        centre = applied
        if signals.dither is not None:
            # A test step that the plant still has is no part of the centre, or that would creep.
            offset = (signals.command - self.scaled.probe(z)) * (signals.dither != 0)
            centre = applied - offset * (np.abs(applied - signals.command) < np.abs(offset) / 2)
        z = z._replace(x=np.where(mask, self.scaled.to_x(centre), z.x))
        command = np.where(mask, applied, signals.command)
        return None, replace(signals, before=z, state=z, previous=command, command=command)

    def update(self, state: None, signals: Signals) -> tuple[None, Signals]:
        z, errors = signals.state, signals.sample.errors or {}
        if signals.ready is not None:
            z = z.where(signals.ready, signals.before)
        wanted = self.scaled.probe(perturbation.misread(z, errors, "state"))
        if signals.dither is not None:
            wanted = wanted + signals.dither
        command = wanted
        if self.limits:
            seconds = self.limits.allowance(signals.sample, self.period)
            command = self.limits.enforce(wanted, signals.previous, seconds)
        return None, replace(signals, state=z, wanted=wanted, command=command)
