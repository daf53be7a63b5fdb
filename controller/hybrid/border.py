"""The border at which a flow ended, which rounding blurs."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Mask
from .arc import IntegrationStep
from .events import Bracket, EventSearch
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
        moves: the components that change during the flow. The others may be modes.
    """

    inside: Array
    beyond: Array
    width: float
    moves: Mask

    def way_back(self, system: HybridSystem, t: float, landed: Array) -> Array | None:
        """A state in C that differs from the landing by no more than the blur, if there is one."""
        if system.in_flow_set(t, landed):
            return landed
        if (x := self._any_way_back(system, t, landed)) is None:
            return None
        # No further than need be. The blur holds a moving border's travel too, and lifting a ball
        # by that much at each impact would keep it bouncing.
        move = (x - landed) / 2
        while system.in_flow_set(t, landed + move):
            x, move = landed + move, move / 2
        return x

    def _any_way_back(self, system: HybridSystem, t: float, landed: Array) -> Array | None:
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
        travel, moves = np.abs(self.beyond - self.inside), self.moves
        if system.in_flow_set(earlier := t - 2 * self.width, x):
            # The border has run over a state that may have been at rest until the jump.
            rate = np.abs(np.ravel(system.flow_map(earlier, x.copy())))
            travel, moves = travel + self.width * rate, moves | (rate != 0)
        blur = travel + np.spacing(np.abs([self.beyond, x]).max(axis=0))
        nudges = np.diag(blur)[moves]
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


def rounding(system: HybridSystem, t: float, x: Array) -> tuple[Array, Array]:
    """A few shifts of the time and the state that are rounding alone.

    The clock counts, since a border that moves is known no better than the time.
    """
    # Components at rest are left alone: they may be modes, which the sets compare exactly.
    moves = np.asarray(system.flow_map(t, x.copy())) != 0
    patterns = np.cos(np.outer([0.0, 2.4], np.arange(len(x))))
    shifts = _ROUNDING * x * moves * np.vstack([patterns, -patterns])
    ticks = _ROUNDING * t * np.array([1.0, -1.0])
    return np.append(np.zeros(4), ticks), np.vstack([shifts, np.zeros((2, len(x)))])


def event_beyond_rounding(
    system: HybridSystem, step: IntegrationStep, left: float, jump_first: bool
) -> Bracket | None:
    """The first event after a flow has left C, if whatever is within rounding of C counts as C.

    A flow that is slow, or nearly tangent to the border, is long within rounding of it. There
    it may seem to leave C while it moves inwards, or well before it reaches D.
    """
    ticks, shifts = rounding(system, left, step.piece(np.array([left]))[:, 0])

    def margins(t: Array) -> tuple[Array, Array]:
        x = step.piece(t).T
        flow, jump = system.flow_margins(t, x), system.jump_margins(t, x)
        states = (shifts[:, None] + x).reshape(-1, x.shape[1])
        nearby = system.flow_margins(np.add.outer(ticks, t).ravel(), states)
        widened = np.fmax.reduce(nearby.reshape(len(ticks), len(t), -1))
        return widened, jump if jump_first else np.column_stack([jump, -flow.min(axis=1)])

    return EventSearch(margins, left, step.end).first(left, step.end)
