"""Dates, in whichever order of day, month and year a file has them."""

import re
from collections.abc import Callable
from datetime import date, datetime
from functools import cache
from typing import Any

import numpy as np

DAY = 86400.0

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
_ORDERS = ("day", "month", "year")

Blame = Callable[[int, str], ValueError]
"""Makes the error for the stamp at an index."""


def is_date(text: str) -> bool:
    if found := _NUMERIC.fullmatch(text):
        # 1.23.456 is a number that has gone wrong.
        return 3 not in (len(found[1]), len(found[4])) and len(found[1] + found[4]) > 2
    return bool(_NAMED.fullmatch(text))


def unclear(cell: str) -> str:
    forms = "as seconds, as 13:30:00, or as 2024-06-21 13:30:00"
    return f"is {'ambiguous' if cell else 'missing'}; write every time {forms}"


def day_numbers(dates: list[str], micros: Any, blame: Blame, notes: list[str]) -> Any:
    """The number of each date's day, in the order of day, month and year that the file shows."""
    readings = _readings(dates, blame)
    # Few programs put a year of two digits first, so that reading must earn its place.
    spans = {order: np.ptp(days) for order, days in readings.items()}
    if len(spans) > 1 and "year" in spans and sorted(spans, key=spans.__getitem__)[0] != "year":
        del readings["year"]
    best, *rivals = sorted(readings, key=spans.__getitem__)
    # Readings that differ by a constant give the same times, but a lone date has none to give.
    if len(dates) > 1 or micros.any():
        rivals = [order for order in rivals if np.ptp(readings[order] - readings[best])]
    if not any((readings[order] != readings[best]).any() for order in rivals):
        return readings[best]
    steps = np.abs(np.diff(readings[best] * DAY + micros / 1e6))
    continuous = np.ptp(micros) > 0 and np.median(steps) < DAY and steps.max() <= 3 * DAY
    if "." in dates[0] and "day" in readings and best != "year":
        best = "day"
    elif not continuous and spans[rivals[0]] <= 100 * spans[best]:
        cause = "no date shows whether the day or the month comes first"
        raise blame(0, f"is ambiguous: {cause}. Write the dates as 2024-06-21")
    last = date.fromordinal(int(readings[best][-1]))
    notes.append(
        f"no date shows which order it has, so the {best} is taken to come first, and "
        f"{dates[-1]} is {last.isoformat()}. Write the dates in that form to be sure"
    )
    return readings[best]


def _readings(dates: list[str], blame: Blame) -> dict[str, Any]:
    """The days' numbers in each order that makes dates of them all."""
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
    return readings


def _date(text: str, first: str) -> date | None:
    if not is_date(text):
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
