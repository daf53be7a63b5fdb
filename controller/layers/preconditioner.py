"""A step in the metric of the cost's whole Hessian, within all limits and at any tiers' prices."""

from typing import Self

import numpy as np
from msgspec.structs import replace

from ..algorithm import Algorithm
from ..arrays import Array, dense
from ..qp import Program
from ..sample import needed
from ..settings import Settings, Tiers
from ..traits import Traits
from .layer import Signals, Stateless
from .projection import Feasible


class Preconditioner(Stateless, frozen=True):
    """Tells the algorithm −d in place of g. d is the step of sequential quadratic programming:

        d = argmin gᵀd + ½dᵀMd + Σ price·max(excess + H·d, 0),  within the linearised limits

    d vanishes exactly at an optimum, whatever M is. With M the Hessian, the algorithm sees the cost
    ½‖x − x*‖². So a direction without curvature is as quick as any other, and a corner is exact.
    """

    feasible: Feasible
    metric: Array
    tiers: Tiers | None

    @classmethod
    def of(cls, settings: Settings, algorithm: Algorithm) -> Self | None:
        if settings.metric is None:
            return None
        scale = np.ones(len(settings.metric)) if settings.scale is None else settings.scale
        metric = dense(settings.metric) * np.outer(scale, scale)
        return cls(Feasible.of(settings, algorithm), metric, settings.tiers)

    @classmethod
    def declare(cls, settings: Settings, traits: Traits) -> Traits:
        if settings.metric is None:
            return traits
        outputs = traits.needs_outputs or settings.watches_outputs
        return replace(traits, needs_outputs=outputs, preconditions=True, linear=False)

    def update(self, state: None, signals: Signals) -> tuple[None, Signals]:
        m, local, kinks = signals.measurement, signals.local, None
        on_outputs = self.feasible.limits_outputs or self.tiers or local
        moves = self.feasible.moves(signals) if on_outputs else self.feasible.box_moves(signals)
        if self.tiers:
            outputs = needed(signals.sample.outputs, "outputs", "tiers")
            kinks = self.tiers.linearised(outputs, moves.rows)
        program = trusted = Program(self.metric, m.gradient, moves, kinks)
        if local:
            to_x = self.feasible.scaled.to_x(local.ranges)
            if local.band:
                moves = moves._replace(row_lower=local.band[0], row_upper=local.band[1])
            metric = local.metric / (to_x * to_x[:, None])
            program = Program(metric, m.gradient, moves, kinks)
            trusted = program.within(local.trust[0] * to_x, local.trust[1] * to_x)
        found = trusted.minima()
        return None, replace(
            signals, measurement=m._replace(gradient=-found.x), program=(program, found)
        )
