"""Stretches of a log's time, as its user names them."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ..cells import stamps
from ..cells.dates import DAY
from .times import Times, with_hours

Stretch = str | Sequence[Any]
"""FROM..TO, or the two ends, each a number, a time, or None for the log's own."""

_NUMBER = r"[+-]?(?:\d+(?:\.\d+)?|\.\d+)(?:[eE][+-]?\d+)?"
_TWO_NUMBERS = re.compile(rf"({_NUMBER})? *(?:[:,]|(?<=\d) *-) *({_NUMBER})?")


def locate(stretch: Stretch, times: Times) -> tuple[float, float, str]:
    """Its ends in seconds from the first of the rows, which are in order, and a note on it."""
    ends = _ends(stretch)
    title = "--skip " + "..".join(ends)[:100]
    seconds = times.seconds - times.seconds[0]
    try:
        start, stop = (
            _seconds(end, times) if end else open_end
            for end, open_end in zip(ends, (-np.inf, np.inf), strict=True)
        )
    except ValueError as error:
        raise ValueError(f"{title}: {error}") from None
    if start > stop:
        raise ValueError(f"{title} ends before it starts")
    count = int(np.count_nonzero((start <= seconds) & (seconds <= stop)))
    if not count:
        span = f"{times.cells[0]} to {times.cells[-1]}"
        if times.written is None:
            span += f", which is 0 to {seconds[-1]:.10g} s"
        raise ValueError(f"{title} holds no row. The log runs from {span}")
    start, stop = max(start, 0.0), min(stop, float(seconds[-1]))
    if (start, stop) == (0, seconds[-1]):
        raise ValueError(f"{title} leaves out the whole log")
    rows = f"{count:,} row{'s' * (count > 1)}"
    return start, stop, f"{title} leaves out {rows}, from {start:.10g} to {stop:.10g} s of the log"


def _ends(stretch: Stretch) -> list[str]:
    ends: list[Any] = []
    if not isinstance(stretch, str):
        with suppress(TypeError):
            ends = list(stretch)
    elif found := _TWO_NUMBERS.fullmatch(stretch.strip()):
        ends = list(found.groups())
    elif "..." not in stretch:
        ends = stretch.split("..")
    if len(ends) != 2:
        form = "FROM..TO, such as 620..900" if isinstance(stretch, str) else "a list of (from, to)"
        raise ValueError(f"--skip takes {form}, not {str(stretch)[:100]!r}")
    return ["" if end is None else str(end).strip() for end in ends]


def _has_zone(stamp: str) -> bool:
    return stamps.without_zone(stamp) != stamp


def _seconds(end: str, times: Times) -> float:
    """From the first row. Times are placed among the rows' own, to follow daylight saving."""
    seconds, kind = times.seconds - times.seconds[0], stamps.kind(end)

    def unreadable(*_: object) -> ValueError:
        other = ", or seconds from its first row" * (times.written is None)
        return ValueError(
            f"cannot read {end[:60]!r}. Give a time as the log has it, such as "
            f"{times.cells[0]}{other}"
        )

    if re.fullmatch(rf"{_NUMBER}|-?inf", end):
        if times.written is None:
            return float(end)
        own, at = times.written, float(end)
    elif kind == "clock" and stamps.kind(times.cells[0]) == "clock":
        text = end if times.form == "clock" else with_hours(end)
        own, at = times.seconds, stamps.clocks([text], unreadable)[0]
        if own[0] - at > max(at + DAY - own[-1], 0) and own[-1] > DAY > own[0]:
            at += DAY
    elif kind in ("date", "stamp") and stamps.kind(times.cells[0]) in ("date", "stamp"):
        local = not _has_zone(end) and _has_zone(times.cells[0])
        cells = map(stamps.without_zone, times.cells) if local else times.cells
        both = stamps.instants([*cells, end], unreadable, []).seconds
        own, at = np.maximum.accumulate(both[:-1]), both[-1]
    else:
        raise unreadable()
    # Beyond the log, only the side and the order matter.
    return float(np.interp(at, own, seconds) + (at - np.clip(at, own[0], own[-1])))
