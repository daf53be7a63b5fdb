"""Noticing a set that returns 0 for outside, which as a margin means inside."""

from contextlib import suppress

import numpy as np

from ..arrays import Array
from .events import SetMargins

_SCALES = np.repeat([1e-3, 0.3, 1.0, 3.0, 30.0, 1e3, 1e6, 1e12], 4)


def is_indicator(margins: SetMargins, t: Array, x: Array, seen: Array) -> bool:
    """Whether a margin is 0 somewhere, and nothing but 0 or 1 anywhere.

    `seen` holds the margins at the points (t, x) of an arc.
    """
    if not np.isin(seen, (0, 1)).all(axis=0).any():
        return False
    # A mode, or a state at rest, makes an honest margin look the same. Off the arc it does not.
    points = np.column_stack([t, x])
    sizes = np.abs(points).max(axis=0)
    rng = np.random.default_rng(0)
    shifts = _SCALES[:, None] * rng.standard_normal((len(_SCALES), len(sizes)))
    shifts *= np.where(sizes > 0, sizes, 1.0)
    for i, shift in enumerate(np.vstack([shifts, -shifts])):
        probe = points[i % len(points)] + shift
        with suppress(Exception):  # A set need not be defined so far from the arc.
            there = margins(probe[:1], probe[None, 1:])
            if not np.isnan(there).any():
                seen = np.vstack([seen, there])
    return bool((np.isin(seen, (0, 1)).all(axis=0) & (seen == 0).any(axis=0)).any())
