"""Dates and times of day, as people and historians write them."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ....controller.arrays import Array

DAY = 86400.0

_HALF = r"(?: ?(?P<half>[AaPp])\.? ?[Mm]\b\.?)"
_SECONDS = r"(?::(?P<s>[0-5]?\d)(?:[.,:](?P<part>\d+))?)?"
_CLOCK = re.compile(
    rf"(?:(?P<days>\d{{1,5}})(?: days?,? |\.(?=\d\d:\d\d:)))?(?P<h>\d{{1,9}})"
    rf"(?::(?P<m>[0-5]\d){_SECONDS}|(?= ?[AaPp]\.?[Mm])){_HALF}?(?: Uhr| ?h)?"
)
_STAMP = re.compile(
    rf"(?P<date>.{{6,40}}?)(?:,? +(?:at |- )?|[T_:-])(?P<h>\d\d?)"
    rf"(?::(?P<m>[0-5]\d){_SECONDS}|(?= ?[AaPp]\.?[Mm])){_HALF}?(?: Uhr)?"
    r" ?(?P<zone>[A-Z]{1,5}|(?:UTC|GMT)? ?[+-]\d\d?(?::?\d\d)?)?(?: ?\[[\w/]+\]| [A-Z]{3,5})?"
    r"(?P<year> \d{4})?"
)
_NUMERIC = re.compile(r"(?:[^\W\d]{2,10}[.,]* )?(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})\.?")
_MONTHS = (
    "jan january januar jän janv janvier ene enero gen gennaio",
    "feb february februar févr fév février febrero fev febbraio",
    "mar march mär märz mrz mars marzo mrt",
    "apr april avr avril abr abril aprile",
    "may mai mayo mag maggio mei maj",
    "jun june juni juin junio giu giugno",
    "jul july juli juil juillet julio lug luglio",
    "aug august août ago agosto",
    "sep sept september septembre septiembre set settembre",
    "oct october okt oktober octobre octubre ott ottobre out",
    "nov november novembre noviembre",
    "dec december dez dezember déc décembre dic diciembre dicembre",
)
_MONTH = f"(?:{'|'.join(' '.join(_MONTHS).split())})"
_NAMED = re.compile(
    rf"(?i)(?:[^\W\d]{{2,10}}[.,]* )?(?:\d{{1,4}}(?:st|nd|rd|th)?[-/. ]*{_MONTH}"
    rf"|{_MONTH}[-/. ]+\d\d?(?:st|nd|rd|th)?(?!\d))[-/., ]*\d{{2,4}}"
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
_ORDERS = ("day", "month", "year")

Blame = Callable[[int, str], ValueError]
"""Makes the error for the stamp at an index."""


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
    if _is_date(cell):
        return "date"
    if (found := _STAMP.fullmatch(cell)) and _is_date(found["date"] + (found["year"] or "")):
        return "stamp"
    with suppress(ValueError):
        if not cell.replace(".", "").replace(",", "").isdigit() and "e" not in cell.lower():
            return "stamp" if datetime.fromisoformat(cell) else None
    return None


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
    micros += _days(dates, micros, blame, notes) * 86_400_000_000
    start = datetime.min + timedelta(microseconds=max(int(micros.min()) - 86_400_000_000, 0))
    return Instants((micros - micros.min()) / 1e6, None if zones[0] else start)


def _is_date(text: str) -> bool:
    if found := _NUMERIC.fullmatch(text):
        # 1.23.456 is a number that has gone wrong.
        return 3 not in (len(found[1]), len(found[4])) and len(found[1] + found[4]) > 2
    return bool(_NAMED.fullmatch(text))


def _hour(written: str, half: str | None) -> int | None:
    hour = int(written)
    if not half:
        return hour
    return hour % 12 + 12 * (half in "Pp") if hour <= 12 else None


def unclear(cell: str) -> str:
    forms = "as seconds, as 13:30:00, or as 2024-06-21 13:30:00"
    return f"is {'ambiguous' if cell else 'missing'}; write every time {forms}"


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


def _days(dates: list[str], micros: Any, blame: Blame, notes: list[str]) -> Any:
    """The number of each date's day, in the order of day, month and year that the file shows."""
    distinct = {text: i for i, text in enumerate(dict.fromkeys(dates))}
    which = np.array([distinct[text] for text in dates])
    readings, failures = {}, []
    for order in _ORDERS:
        days = []
        for text in distinct:
            if (day := _date(text, order)) is None:
                failures.append(dates.index(text))
                break
            days.append(day.toordinal())
        else:
            readings[order] = np.array(days)[which]
    if not readings:
        at = max(failures)
        if any(_date(dates[at], order) for order in _ORDERS):
            raise blame(at, "has its day and month in another order than the dates above it")
        raise blame(at, unclear(dates[at]))
    # Few programs put a year of two digits first, so that reading must earn its place.
    spans = {order: np.ptp(days) for order, days in readings.items()}
    if len(spans) > 1 and "year" in spans and sorted(spans, key=spans.__getitem__)[0] != "year":
        del readings["year"]
    best, *rivals = sorted(readings, key=spans.__getitem__)
    rivals = [order for order in rivals if np.ptp(readings[order] - readings[best])]
    if not rivals and (len(dates) > 1 or micros.any() or _settled(readings)):
        return readings[best]
    steps = np.abs(np.diff(readings[best] * DAY + micros / 1e6))
    continuous = bool(rivals) and np.ptp(micros) > 0 and np.median(steps) < DAY >= steps.max() / 3
    if "." in dates[0] and "day" in readings and best != "year":
        best = "day"
    elif not continuous and not (rivals and spans[rivals[0]] > 100 * spans[best]):
        raise blame(
            0, "is ambiguous: no date shows whether the day or the month comes first. "
            "Write the dates as 2024-06-21"
        )  # fmt: skip
    last = date.fromordinal(int(readings[best][-1]))
    notes.append(
        f"no date shows which order it has, so the {best} is taken to come first, and "
        f"{dates[-1]} is {last.isoformat()}. Write the dates in that form to be sure"
    )
    return readings[best]


def _settled(readings: dict[str, Any]) -> bool:
    return len({int(days[0]) for days in readings.values()}) == 1


def _date(text: str, first: str) -> date | None:
    if not _is_date(text):
        return None
    try:
        if found := _NUMERIC.fullmatch(text):
            a, b, c = found[1], found[3], found[4]
            if len(a) == 4:
                first = "year"
            year, month, day = {"day": (c, b, a), "month": (c, a, b), "year": (a, b, c)}[first]
            century = 0 if len(year) == 4 else 1900 if int(year) > 68 else 2000
            return date(century + int(year), int(month), int(day)) if len(year) > 1 else None
        # A weekday adds nothing, and may be in any language.
        plain = re.sub(rf"(?i)^(?!{_MONTH}\.? \d\d?\D+\d+$)[^\W\d]+[.,]* ", "", text)
        parsed: datetime = _parser().parse(
            re.sub(r"[-/.,]", " ", plain), yearfirst=first == "year", dayfirst=first != "year"
        )
    except (ValueError, OverflowError):
        return None
    return parsed.date()


@cache
def _parser() -> Any:
    from dateutil.parser import parser, parserinfo

    months = [tuple(names.split()) for names in _MONTHS]
    return parser(type("Months", (parserinfo,), {"MONTHS": months})())
