"""The algorithm itself, as a link of the chain."""

from typing import Self

import numpy as np
from msgspec.structs import replace

from .. import perturbation
from ..algorithm import Algorithm, Measurement, State
from ..arrays import Mask, anywhere
from ..sample import Sample
from ..settings import Settings, Start
from .layer import Signals, Stateless


class Stepping(Stateless, frozen=True):
    """z ← G(z) if z is in D, and then z⁺ ≈ z + h·F(z, g), for h algorithm seconds.

    On a restart it takes the algorithm's own first state, or at the very first sample `first`.
    """

    algorithm: Algorithm
    h: float
    first: Start | None
    coordinated: bool

    @classmethod
    def of(cls, settings: Settings, algorithm: Algorithm) -> Self | None:
        h = settings.gain * settings.period * settings.samples_per_step
        return cls(algorithm, h, settings.start, settings.coordinated)

    def update(self, state: None, signals: Signals) -> tuple[None, Signals]:
        z, m, errors = signals.state, signals.measurement, signals.sample.errors or {}
        if signals.restarting is not None:
            z = self._from_rest(z, m, signals.sample).where(signals.restarting, z)
        flowing, jumped = self._jump(z, m, errors)
        moved = perturbation.advance(self.algorithm, flowing, m, self.h, errors)
        if jumped is not None and signals.ready is not None:
            jumped = jumped & signals.ready
        share = self.algorithm.switching(flowing, m) if self.coordinated else None
        if share is not None and jumped is not None:
            # The old sum is still on its way round, and must not reset the nodes a second time.
            share = np.where(jumped, 0.0, share)
        return None, replace(signals, before=z, state=moved, jumped=jumped, switching=share)

    def _from_rest(self, z: State, m: Measurement, sample: Sample) -> State:
        fresh = self.algorithm.start(z.x, m)
        if self.first is None:
            return fresh
        return self.first.imposed_on(fresh).where(np.isinf(sample.elapsed), fresh)

    def _jump(
        self, z: State, m: Measurement, errors: perturbation.Errors
    ) -> tuple[State, Mask | None]:
        guard = perturbation.guard(self.algorithm, z, m, errors)
        if guard is None or not anywhere(jumped := np.asarray((guard > 0).all(-1, keepdims=True))):
            return z, None
        return perturbation.jump(self.algorithm, z, m, errors).where(jumped, z), jumped
