"""Noticing, where a flow touched a set, that the set has no thickness there."""

import numpy as np

from ..arrays import Array
from .arc import IntegrationStep
from .events import RESOLUTION, SetMargins

_DIRECTIONS = 16


def is_thin(margins: SetMargins, t: float, step: IntegrationStep) -> bool:
    """Whether the set holds the state at time t, up to rounding, but none of those around it."""
    x, first, last = step.piece(np.array([t, step.start, step.end])).T
    times, states = _around(t, x, last - first, step.end - step.start)
    try:
        here, around = np.split(margins(np.append(t, times), np.vstack([x, states])), [1])
    except Exception:  # A set need not be defined off the arc.
        return False
    nearly_met = here >= -0.1 * np.abs(around - here).max(axis=0)
    if not nearly_met.all():
        return False
    # Margins are taken singly, as −|h|, and in pairs, as h and −h. Where many of them meet in
    # a corner, a thick set too may hold none of these few points.
    met = (around >= 0).astype(int)
    return not (met.T @ met).all()


def _around(t: float, x: Array, travel: Array, length: float) -> tuple[Array, Array]:
    """Points well clear of rounding, yet far nearer than any thickness that the solver resolves."""
    clock = max(abs(t), length)
    # Components at rest are left alone: a mode may well be held to one value.
    sizes = np.append(clock, np.abs(x) * (travel != 0) + np.abs(travel) * clock / length)
    scattered = np.random.default_rng(0).standard_normal((_DIRECTIONS, len(sizes)))
    shifts = np.vstack([scattered * sizes, sizes, np.sign(np.append(length, travel)) * sizes])
    points = np.append(t, x) + 100 * RESOLUTION * np.vstack([shifts, -shifts])
    return points[:, 0], points[:, 1:]
