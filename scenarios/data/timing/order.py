"""One series of rows put in the order of time, through midnight, daylight saving and repeats."""

from collections.abc import Callable
from datetime import date, datetime, timedelta

import numpy as np

from ....controller.arrays import Array, Mask
from ..cells.dates import DAY
from .times import Indices, Times

_HOUR = 3600.0
# As (month, first day of the week that holds the Sunday), in Europe, North America and Oceania.
_BACK = ((10, 25), (11, 1), (4, 1))
_FORWARD = ((3, 25), (3, 8), (10, 1), (9, 24))

Place = Callable[[int], tuple[int, str]]
"""The line of a row, and its time as written."""


def in_order(
    times: Times, values: Array, place: Place, notes: list[str], lenient: bool
) -> tuple[Array, Indices]:
    """Increasing seconds, and the row that each belongs to.

    Where a few rows share a time and differ, a `lenient` reading keeps the last.
    """
    rows, seconds = np.arange(len(values)), times.seconds
    steps = np.diff(seconds)
    daily = times.form == "clock" and seconds.max() <= DAY
    if daily and (steps < 0).any():
        backwards = np.sum(-steps % DAY) < np.sum(steps % DAY) and np.max(-steps % DAY) < DAY / 2
    else:
        backwards = np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0)
    if backwards:
        rows, seconds = rows[::-1], seconds[::-1]
        if times.form != "date":
            notes.append("its times fall, so the rows are read from the last to the first")

    def at(i: int) -> tuple[int, str]:
        return place(int(rows[i]))

    if daily and (wraps := np.diff(seconds) <= -DAY / 2).any():
        seconds = seconds + DAY * np.concatenate([[0], np.cumsum(wraps)])
        line, written = at(int(wraps.argmax()) + 1)
        notes.append(f"the time {written} in line {line} is taken to be on the next day")
    if times.start and len(seconds) > 2:
        seconds = _without_daylight_saving(seconds, times.start, at, notes)
    kept = _without_repeats(seconds, values[rows], at, notes, lenient)
    return seconds[kept], rows[kept]


def _without_daylight_saving(seconds: Array, start: datetime, at: Place, notes: list[str]) -> Array:
    steps = np.diff(seconds)
    usual = np.median(steps)

    def changes(candidates: Mask, weeks: tuple[tuple[int, int], ...]) -> list[int]:
        nights: dict[date, int] = {}
        for i in np.flatnonzero(candidates).tolist():
            after = start + timedelta(seconds=seconds[i + 1])
            in_week = any(after.month == month and 0 <= after.day - day < 7 for month, day in weeks)
            if in_week and after.weekday() == 6 and 1 <= after.hour <= 4:
                nights.setdefault(after.date(), i + 1)
        return list(nights.values())

    back = changes((steps > -_HOUR) & (steps < 0) | (steps == 0) & (usual == _HOUR), _BACK)
    gap = (steps > _HOUR) & (steps < _HOUR + 2 * usual)
    forward = changes(gap & (usual <= _HOUR), _FORWARD)
    cure = "Export the times in UTC, or with their offsets, to be sure"
    if not back:
        notes += [
            f"an hour is missing before line {at(i)[0]}, on a night when clocks go forward. It is "
            f"read as a gap, so that local times would be an hour late from there on. {cure}"
            for i in forward[:1]
        ]
        return seconds
    shift = np.zeros(len(seconds))
    shift[back], shift[forward] = _HOUR, -_HOUR
    lines = ", ".join(str(at(i)[0]) for i in sorted(back + forward))
    notes.append(f"the clock is taken to change for daylight saving before line {lines}. {cure}")
    return np.asarray(seconds + np.cumsum(shift))


def _without_repeats(
    seconds: Array, values: Array, at: Place, notes: list[str], lenient: bool
) -> Indices:
    stale = np.flatnonzero(seconds[1:] <= np.maximum.accumulate(seconds)[:-1]) + 1
    kept = np.delete(np.arange(len(seconds)), stale)
    if not len(stale):
        return kept
    slots = np.minimum(np.searchsorted(seconds[kept], seconds[stale]), len(kept) - 1)
    twins = kept[slots]
    shared = seconds[twins] == seconds[stale]
    old, new = values[twins], values[stale]
    same = shared & ((old == new) | np.isnan(old) & np.isnan(new)).all(axis=1)
    tolerated = lenient and np.count_nonzero(~same) <= max(1, len(seconds) // 10)
    for i in np.flatnonzero(~shared if tolerated else ~same)[:1]:
        line, written = at(stale[i])
        cure = "Sort the rows by their time, or correct it"
        if shared[i]:
            cure = (
                f"Line {at(twins[i])[0]} has it too, with other values. Delete one of them, or "
                "export the times with their seconds and their offsets from UTC"
            )
            cure += ". If the rows are evenly spaced, give --period" * lenient
        raise ValueError(f"line {line}: the time {written!r} does not increase. {cure}")
    if same.any():
        notes.append(f"repeated rows are read once: {where(at(stale[same][0])[0], same.sum())}")
    if not same.all():
        kept[slots[~same]] = stale[~same]
        lines = where(at(stale[~same][0])[0], (~same).sum())
        notes.append(f"of rows that share a time but differ, the last is read: {lines}")
    return kept


def where(line: int, count: int | np.integer) -> str:
    return f"line {line}" + f" and {count - 1:,} more" * bool(count > 1)
