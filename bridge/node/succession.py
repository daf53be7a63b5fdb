"""What an operator has set on a loop, carried over to the design that replaces it."""

from typing import Any

import numpy as np

from ...controller.arrays import Array
from ...controller.errors import FieldError
from ...controller.optimizer import Memory
from ...controller.tracking import held
from ..protocol.messages import ADJUSTABLE, Limits, RefusedError
from .hosted_loop import HostedLoop, Progress


def succeeding(old: HostedLoop, progress: Progress[Memory], new: HostedLoop) -> Progress[Memory]:
    """The new loop's start: at the old one's command, with as many of its adjustments as fit.

    Where the design itself has changed an entry, its set-point or price wins, and of two limits
    the tighter. Whatever is dropped becomes the loop's fault until its first step.
    """
    memory, command = new.optimizer.start(), progress.memory.command
    if command.shape == memory.command.shape:
        memory = held(new.optimizer, memory, command, command)
    kept: dict[str, Any] = {}
    limits: dict[str, Array] = {}
    dropped = []
    for name, value in progress.adjustments.items():
        before, after = old.designed(name), new.designed(name)
        if not (own := value != before).any():
            continue
        merged = None
        if before is not None and after is not None and after.shape == value.shape:
            overruled = (after != before) & _overrules(name, after, value)
            merged = np.where(own & ~overruled, value, after)
            if name in ADJUSTABLE:
                kept[name] = merged
            elif _accepts(new, limits | {name: merged}):
                limits[name] = merged
            else:
                merged = None
        if merged is None or (own & (merged != value)).any():
            dropped.append(f"{name} = {np.array2string(value, threshold=6, separator=', ')}")
    return Progress(
        memory,
        progress.seq,
        **kept,
        limits=Limits(**limits) if limits else None,
        mode="fault" if dropped else "auto",
        fault=f"the new design has dropped {', '.join(dropped)}" if dropped else None,
    )


def _overrules(name: str, design: Array, adjustment: Array) -> Any:
    if name in ADJUSTABLE:
        return True
    return design > adjustment if name.endswith("min") else design < adjustment


def _accepts(loop: HostedLoop, limits: dict[str, Array]) -> bool:
    try:
        loop.under_limits(Limits(**limits))
    except (FieldError, RefusedError):
        return False
    return True
