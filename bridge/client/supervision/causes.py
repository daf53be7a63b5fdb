"""The words for what is wrong with a loop."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from ....controller.arrays import Array, Mask
from ....controller.limits import InputLimits
from ...protocol.messages import MAX_FAULT_LENGTH

_MOST_NAMED = 9


class NamedRegister(Protocol):
    """A register, as its user has named it."""

    @property
    def place(self) -> str: ...

    def says(self, what: str) -> str: ...


def joined(*causes: str | None) -> str | None:
    """One fault, with each cause once."""
    parts = (part for cause in causes if cause for part in cause.split("; "))
    return "; ".join(dict.fromkeys(parts))[:MAX_FAULT_LENGTH] or None


def overwritten(which: Mask, tags: Sequence[NamedRegister], values: Array) -> list[str]:
    return [tags[i].says(f"was set to {values[i]:g} by something else") for i in indices(which)]


def out_of_reach(
    which: Mask, tags: Sequence[NamedRegister], values: Array, limits: InputLimits
) -> list[str]:
    return [
        tags[i].says(
            f"is at {values[i]:g}, and cannot reach its limits [{limits.low[i]:g}, "
            f"{limits.high[i]:g}] without a jump: move it inside them"
        )
        for i in indices(which)
    ]


def stuck(which: Mask, tags: Sequence[NamedRegister], levels: Array) -> list[str]:
    """Without tags, an input is named by its index."""
    if not (named := indices(which)[:_MOST_NAMED]):
        return []
    first, *others = (tags[i].place if tags else f"inputs[{i}]" for i in named)
    rest = "".join(f", nor does {name}" for name in others)
    return [f"{first} stays at {levels[named[0]]:g}, and does not follow its command{rest}"]


def indices(mask: Mask) -> list[int]:
    return [int(i) for i in np.flatnonzero(mask)]
