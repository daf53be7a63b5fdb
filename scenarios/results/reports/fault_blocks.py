"""How a page shows the faults of sensors and actuators."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ....controller.names import listing
from .blocks import Block, Heading, Key, Table
from .figures import LIMIT, Trajectories
from .tables import NONE, Summary, number

DURING = Key("during a fault", "#fbe6c8", "area")
AT_FAULT = Key("a supervisor reports a fault", LIMIT.colour, "area")

_PALE = "#c3c9d4"
HIDDEN = {
    "inputs": ("command", "command", Key("pale: the command, beside its actuator", _PALE)),
    "outputs": ("output", "reading", Key("pale: the sensor's reading", _PALE)),
}
"""For each side, what its faults are on, the array that they hide, and that array's legend."""

# A gap of less than this share of the run would not show in a plot.
_FINEST = 1 / 400


def fault_table(summary: Summary) -> list[Block]:
    if not (faults := summary.get("faults")):
        return []
    rows = [
        [
            f"faults[{i}]",
            fault["type"],
            listing(fault["entries"]),
            _size(summary, fault),
            _time(fault),
        ]
        for i, fault in enumerate(faults)
    ]
    return [Heading("Faults"), Table(["fault", "type", "of", "resolution or width", "when"], rows)]


def fault_spans(faults: Sequence[Mapping[str, Any]], duration: float) -> list[tuple[float, float]]:
    return [
        (fault["start"], min(fault["end"] or duration, duration))
        for fault in faults
        if fault.get("start", duration) < duration
    ]


def supervisor_spans(trajectories: Trajectories, duration: float) -> list[tuple[float, float]]:
    """The times at which the supervisor of any of the runs was at fault."""
    each: list[tuple[float, float]] = []
    for arrays in trajectories.values():
        if "at_fault" in arrays:
            edges = arrays["t"][np.diff(arrays["at_fault"][:-1], prepend=0, append=0) != 0]
            each += zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True)
    spans: list[tuple[float, float]] = []
    for start, end in sorted(each):
        if spans and start < spans[-1][1] + _FINEST * duration:
            spans[-1] = spans[-1][0], max(end, spans[-1][1])
        else:
            spans.append((start, end))
    return spans


def _size(summary: Summary, fault: Mapping[str, Any]) -> str:
    if "sizes" not in fault:
        return NONE
    side = "outputs" if fault["on"] == "output" else "inputs"
    units = {variable["name"]: variable["unit"] for variable in summary[side]}
    pairs = zip(fault["sizes"], fault["entries"], strict=True)
    each = [f"{number(size)} {units[name]}".strip() for size, name in pairs]
    return each[0] if len(set(each)) == 1 else listing(each)


def _time(fault: Mapping[str, Any]) -> str:
    if "start" not in fault:
        return "always"
    end = "the end" if fault["end"] is None else f"{fault['end']:g} s"
    return f"from {fault['start']:g} s to {end}"
