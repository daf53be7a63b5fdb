"""Intervals in place of stamps, as energy markets and meters write them. The start counts."""

import re
from collections.abc import Sequence

from . import stamps

_JOINTS = (" - ", " – ", " to ", " bis ", "–", "/", "-")
# ENTSO-E names the zone only about a change of the clock, which the times show by themselves.
_ZONE = re.compile(r" ?\([A-Z/]{3,9}\)")


def is_interval(cell: str) -> bool:
    return not stamps.kind(cell) and _joint(cell) is not None


def starts(cells: Sequence[str]) -> tuple[str, ...] | None:
    """None unless the cells are intervals."""
    if not (found := _joint(cells[0])):
        return None
    joint, count = found

    def start(cell: str) -> str:
        return joint.join(_ZONE.sub("", cell).split(joint)[:count])

    # The end of 2024-06-21 10:00-11:00 is an offset from UTC, unless it changes in each row.
    if stamps.kind(cells[0]) and len({cell.rpartition(joint)[2] for cell in cells[:3]}) < 3:
        return None
    return tuple(map(start, cells))


def _joint(cell: str) -> tuple[str, int] | None:
    """What stands between the start and the end, and into how many parts it cuts the start."""
    if not (8 < len(cell) < 100 and cell[0].isalnum()):
        return None
    for joint in _JOINTS:
        parts = _ZONE.sub("", cell).split(joint)
        for count in range(1, len(parts)):
            start, end = (stamps.kind(joint.join(p)) for p in (parts[:count], parts[count:]))
            if start and (end == start or (start, end) == ("stamp", "clock")):
                return joint, count
    return None
