"""Times of day, and stamps of date, time and zone, as people and historians write them."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import numpy as np

from ....controller.arrays import Array
from .dates import Blame, day_numbers, is_date, unclear

_HALF = r"(?: ?(?P<half>[AaPp])\.? ?[Mm]\b\.?)"
_SECONDS = r"(?::(?P<s>[0-5]?\d)(?:[.,:](?P<part>\d+))?)?"
_CLOCK = re.compile(
    rf"(?:(?P<days>\d{{1,5}})(?: days?,? |\.(?=\d\d:\d\d:)))?(?P<h>\d{{1,9}})"
    rf"(?::(?P<m>[0-5]\d){_SECONDS}|(?= ?[AaPp]\.?[Mm])){_HALF}?(?: Uhr| ?h)?"
)
_STAMP = re.compile(
    rf"(?P<date>.{{6,40}}?)(?:,? +(?:at |- )?|[T_:-])(?P<h>\d\d?)"
    rf"(?::(?P<m>[0-5]\d){_SECONDS}|(?= ?[AaPp]\.?[Mm])){_HALF}?(?: Uhr)?"
    r" ?(?P<zone>[A-Z]{1,5}|(?:UTC|GMT)? ?[+-]\d\d?(?::?\d\d)?)?"
    r"(?: ?\[[\w/]+\]| [A-Z]{3,5}| \w+/[\w/]+)?"
    r"(?P<year> \d{4})?"
)
_ZONES = {
    name: hours
    for hours, names in {
        0: "Z UTC GMT WET",
        1: "CET MEZ BST WEST",
        2: "CEST MESZ EET",
        3: "EEST",
        10: "AEST",
        11: "AEDT",
        12: "NZST",
        13: "NZDT",
        -4: "EDT",
        -5: "EST CDT",
        -6: "CST MDT",
        -7: "MST PDT",
        -8: "PST",
    }.items()
    for name in names.split()
}


class Instants(NamedTuple):
    seconds: Array
    """From the earliest."""
    start: datetime | None
    """The earliest, if the stamps are a wall clock's, which daylight saving may have moved."""


def kind(cell: str) -> str | None:
    """What a cell looks like: a "clock", a "date", or a "stamp" with both."""
    if not 2 < len(cell) < 70:
        return None
    if _CLOCK.fullmatch(cell):
        return "clock"
    if is_date(cell):
        return "date"
    if (found := _STAMP.fullmatch(cell)) and is_date(found["date"] + (found["year"] or "")):
        return "stamp"
    with suppress(ValueError):
        if not cell.replace(".", "").replace(",", "").isdigit() and "e" not in cell.lower():
            return "stamp" if datetime.fromisoformat(cell) else None
    return None


def without_zone(cell: str) -> str:
    """A stamp as the clock on the wall showed it."""
    found = _STAMP.fullmatch(cell)
    if not (found and found["zone"]):
        return cell
    return cell[: found.start("zone")].strip() + (found["year"] or "")


def clocks(cells: Sequence[str], blame: Blame) -> Array:
    """Seconds from midnight."""
    known = {}
    for cell in dict.fromkeys(cells):
        found = _CLOCK.fullmatch(cell)
        if not found or (hour := _hour(found["h"], found["half"])) is None:
            raise blame(cells.index(cell), unclear(cell))
        seconds = float(f"{found['s'] or 0}.{found['part'] or 0}")
        hours = 24 * int(found["days"] or 0) + hour
        known[cell] = 3600 * hours + 60 * int(found["m"] or 0) + seconds
    return np.array([known[cell] for cell in cells])


def instants(cells: Sequence[str], blame: Blame, notes: list[str]) -> Instants:
    with suppress(ValueError, TypeError):
        moments = list(map(datetime.fromisoformat, cells))
        first = min(moments)
        seconds = np.array([(moment - first).total_seconds() for moment in moments])
        return Instants(seconds, None if first.tzinfo else first)
    dates, micros, zones = _parts(cells, blame)
    micros -= _offsets(zones, blame)
    micros += day_numbers(dates, micros, blame, notes) * 86_400_000_000
    start = datetime.min + timedelta(microseconds=max(int(micros.min()) - 86_400_000_000, 0))
    return Instants((micros - micros.min()) / 1e6, None if zones[0] else start)


def _hour(written: str, half: str | None) -> int | None:
    hour = int(written)
    if not half:
        return hour
    return hour % 12 + 12 * (half in "Pp") if hour <= 12 else None


def _parts(cells: Sequence[str], blame: Blame) -> tuple[list[str], Any, list[str]]:
    """Each stamp's date, its microseconds from midnight, and its time zone."""
    dates, micros, zones = [], [], []
    for i, cell in enumerate(cells):
        day, since, zone = cell, 0, ""  # Spreadsheets leave out the time at midnight.
        if found := _STAMP.fullmatch(cell):
            day, written, minute, second, part, half, zone, year = found.groups("")
            if (hour := _hour(written, half)) is None or hour > 24:
                raise blame(i, unclear(cell))
            since = (3600 * hour + 60 * int(minute or 0) + int(second or 0)) * 1_000_000
            if part:
                since += int(part[:6].ljust(6, "0"))
            day += year
        dates.append(day)
        micros.append(since)
        zones.append(zone)
    return dates, np.array(micros, dtype=np.int64), zones


def _offsets(zones: list[str], blame: Blame) -> Any:
    if len(names := dict.fromkeys(zones)) == 1:
        return 0
    minutes = {}
    for zone in names:
        if found := re.search(r"([+-])(\d\d??):?(\d\d)?$", zone):
            minutes[zone] = int(f"{found[1]}1") * (60 * int(found[2]) + int(found[3] or 0))
        elif zone in _ZONES:
            minutes[zone] = 60 * _ZONES[zone]
        else:
            raise blame(
                zones.index(zone),
                "is ambiguous, since the others are in another time zone; "
                "give every time its offset, as in 2024-06-21 13:30:00+02:00",
            )
    return np.array([minutes[zone] for zone in zones]) * 60_000_000
