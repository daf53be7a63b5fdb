"""Ways of writing a set that do not mean what their author thinks, and what to write instead."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .arc import HybridArc, IntegrationStep
from .equalities import crosses_an_equality, uses_equality
from .indicators import is_indicator
from .system import HybridSystem, TrustedSystem
from .thickness import is_thin

_SAMPLES = 16

_INDICATOR = (
    "returns 0 and 1 as an indicator, but numbers are margins, so 0 is inside the set too. "
    "Return True and False, or a margin that is negative outside, such as x[0] - 2 for x[0] >= 2. "
    "To mix the two, use a list: an array turns False into 0"
)
_THIN = {
    "flow_set": "has no thickness, so rounding takes a flow off it. Write an inequality with some "
    "room, such as 1e-6 - abs(x[0] - 2) for x[0] == 2, or leave out what F keeps true anyway",
    "jump_set": "has no thickness, so a flow can pass through it unseen. Write an inequality that "
    "holds beyond the surface too, such as x[0] - 2 or x[0] >= 2 for x[0] == 2",
}


class Touch(NamedTuple):
    """A time at which a flow came within rounding of a border."""

    t: float
    step: IntegrationStep


def mistakes_in_sets(
    system: HybridSystem, arc: HybridArc, steps: Iterable[IntegrationStep], touches: Iterable[Touch]
) -> list[str]:
    """What is wrong with C and with D, as far as this arc shows it."""
    if isinstance(system, TrustedSystem):
        return []
    rows = np.linspace(0, len(arc.t) - 1, min(len(arc.t), _SAMPLES)).astype(int)
    t, x, touches = arc.t[rows], arc.x[rows], list(touches)
    found = []
    for name, margins in (("flow_set", system.flow_margins), ("jump_set", system.jump_margins)):
        if getattr(system, name) is None:
            continue
        with np.errstate(all="ignore"):
            seen = margins(t, x)
            # Only a margin that is flat outside the set, as False is, can hide an equality.
            flat = name == "jump_set" and ((seen[1:] == seen[:-1]) & (seen[1:] < 0)).any()
            if is_indicator(margins, t, x, seen):
                found.append(f"{name}: {_INDICATOR}")
            elif any(is_thin(margins, *touch) for touch in touches) or (
                flat and uses_equality(system, t, x) and crosses_an_equality(system, steps)
            ):
                found.append(f"{name}: {_THIN[name]}")
    return found
