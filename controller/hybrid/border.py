"""The border at which a flow ended, which rounding blurs."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from .arc import IntegrationStep
from .system import HybridSystem

# G may magnify the blur, or pass it to a slower component. Even the last is below 10⁻¹⁰ of t.
_MAGNIFICATIONS = (2.0, 64.0, 4096.0)
_ROUNDING = 64 * np.finfo(float).eps


@dataclass(frozen=True)
class Border:
    """A jump starts in D, so often a hair outside C, and a ball then lands a hair under its floor.

    Attributes:
        inside: the flow's last state in C.
        beyond: the state in D from which it jumped.
        width: the time between the two.
        earlier: a state from earlier in the flow, which tells what moves.
    """

    inside: Array
    beyond: Array
    width: float
    earlier: Array

    def way_back(self, system: HybridSystem, t: float, landed: Array) -> Array | None:
        """A state in C that differs from the landing by no more than the blur, if there is one."""
        # What G only copied or negated takes its value from inside. Whole numbers may be modes.
        copies = {
            sign * beyond: sign * inside
            for beyond, inside in zip(self.beyond.tolist(), self.inside.tolist(), strict=True)
            for sign in (-1, 1)
            if beyond % 1
        }
        x = np.array([copies.get(value, value) for value in landed.tolist()])
        if system.in_flow_set(t, x):
            return x
        blur = np.abs(self.beyond - self.inside) + np.spacing(np.abs([self.beyond, x]).max(axis=0))
        nudges = np.diag(blur)[self.beyond != self.earlier]
        for factor in _MAGNIFICATIONS if len(nudges) else ():
            nearby = x + factor * np.vstack([nudges, -nudges])
            within = system.flow_margins(np.full(len(nearby), t), nearby).min(axis=1) >= 0
            if within.any():
                found: Array = nearby[np.argmax(within)]
                return found
        return None

    def blocks(self, system: HybridSystem, t: float, x: Array) -> bool:
        """Whether the flow from x, which is in C, runs straight out of it again."""
        moment = _MAGNIFICATIONS[-1] * self.width
        return not system.in_flow_set(t + moment, x + moment * np.asarray(system.flow_map(t, x)))


def within_rounding(system: HybridSystem, t: float, x: Array) -> tuple[Array, Array]:
    """A few times and states that differ from these by rounding alone."""
    # Components at rest are left alone: they may be modes, which the sets compare exactly.
    moves = np.asarray(system.flow_map(t, x.copy())) != 0
    patterns = np.cos(np.outer([0.0, 2.4], np.arange(len(x))))
    return np.full(4, t), x + _ROUNDING * x * moves * np.vstack([patterns, -patterns])


def across_the_gap(
    system: HybridSystem, step: IntegrationStep, before: float, after: float
) -> float | None:
    """The time at which a flow that left C enters D, if till then it stays within rounding of C.

    A flow that is slow, or nearly tangent to the border, takes long to cross that gap.
    """
    delay = after - before
    while (t := after + delay) < step.end:
        x = step.piece(np.array([t]))[:, 0]
        if system.flow_margins(*within_rounding(system, t, x)).min(axis=1).max() < 0:
            break
        if system.in_jump_set(t, x):
            return t
        delay *= 2
    return None
