"""Where and when on a loop each of its faults acts, and whether it can."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ...controller.arrays import Array, Mask
from ...controller.names import unknown
from ..spec.errors import at
from ..spec.faults import DeadBand, Dropout, Fault, Quantised, Timed
from .loop import Loop


def touched(loop: Loop, fault: Fault) -> list[int]:
    """The indices of its outputs or inputs, in the order in which it names them."""
    names = loop.entry_names(fault.on)
    if fault.entries is None:
        return list(range(len(names)))
    part, kind = ("a sensor", "output") if fault.on == "output" else ("an actuator", "input")
    for entry in fault.entries:
        if entry not in names:
            raise ValueError(
                f"entries: {fault.type!r} is a fault of {part}: {unknown(kind, entry, names)}"
            )
        if fault.entries.count(entry) > 1:
            raise ValueError(f"entries: names {entry!r} twice")
    return [names.index(entry) for entry in fault.entries]


def sizes(loop: Loop, fault: Quantised | DeadBand) -> Array:
    """Its resolution for each of the plant's outputs, or its width for each input, or zero."""
    key = "resolution" if isinstance(fault, Quantised) else "width"
    entries, names = touched(loop, fault), loop.entry_names(fault.on)
    found = np.zeros(len(names))
    found[entries] = loop.task.read.entries(key, getattr(fault, key), [names[i] for i in entries])
    if np.any(found < 0):
        raise ValueError(f"{key}: must be zero or more")
    return found


def all_sizes(loop: Loop, kind: type[Quantised | DeadBand]) -> Array:
    """The sizes of all faults of one kind, no two of which share an entry."""
    each = (sizes(loop, fault) for fault in loop.faults if isinstance(fault, kind))
    return sum(each, np.zeros(len(loop.entry_names(kind.on))))


def dropped(loop: Loop, steps: NDArray[np.intp]) -> Mask:
    """Which of these samples lack a reading that no model stands in for, and so are not sent."""
    missing = np.zeros(steps.shape, dtype=bool)
    for fault in loop.faults:
        if isinstance(fault, Dropout):
            coast = loop.traits.coast
            patience = 0.0 if coast is None else coast[touched(loop, fault)].min()
            since = loop.period * (steps + 1 - fault.window(loop.period)[0])
            # Nothing can stand in for a sensor that has never been read.
            expired = (since > patience * (1 + 1e-9)) | (fault.start <= 0)
            missing |= fault.covers(steps, loop.period) & expired
    return missing


def check_faults(loop: Loop) -> list[str]:
    """Raise ScenarioError for one that cannot act on this loop. Return any warnings."""
    warnings: list[str] = []
    owners: dict[tuple[str, int], str] = {}
    for i, fault in enumerate(loop.faults):
        with at(key := f"faults[{i}]"):
            entries = touched(loop, fault)
            if isinstance(fault, Timed):
                warnings += (f"{key} {doubt}" for doubt in _check_window(loop, fault))
                continue
            sizes(loop, fault)
            for entry in entries:
                if (owner := owners.setdefault((fault.type, entry), key)) != key:
                    name = loop.entry_names(fault.on)[entry]
                    raise ValueError(f"entries: {owner} gives {name!r} this fault already")
    return warnings


def _check_window(loop: Loop, fault: Timed) -> Iterator[str]:
    if fault.end is not None and fault.end <= fault.start:
        raise ValueError(f"end: must be later than the start, {fault.start:g} s")
    first, last = fault.window(loop.period)
    if first >= loop.steps:
        yield f"begins at {fault.start:g} s, after the run's last sample, so it has no effect"
    elif first == last:
        yield "falls between two samples, so it has no effect. Shorten the period"
