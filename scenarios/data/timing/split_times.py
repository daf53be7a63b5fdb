"""Times that are spread over several columns, such as a date, an hour and a minute."""

import re
from collections.abc import Sequence
from datetime import date, timedelta

from ....controller.labels import called
from ..tables.table import DataTable

# The headings of each part, and what its cells look like.
_PARTS = {
    "year": ("year|yyyy|yr|jahr", r"(19|20)\d\d"),
    "month": ("month|mo|monat", r"0?[1-9]|1[0-2]"),
    "day": ("day|dy|tag", r"\d{1,3}"),
    "date": ("date|datum", r"(19|20)\d\d[01]\d[0-3]\d|[3-6]\d{4}"),
    "hour": (r"(hour|hr|stunde)( ending| of day| ?[\[(]h[\])])?", r"[01]?\d|2[0-4]"),
    "minute": ("minute|min", r"[0-5]?\d"),
    "second": ("second|sec|sekunde", r"[0-5]?\d([.,]\d+)?"),
    "milli": ("millitm|ms|msec|milliseconds?", r"\d{1,3}"),
    "half": (".*", "(?i)[ap]m"),
    "digits": ("time|zeit|uhrzeit|hhmm(ss)?", r"([01]\d|2[0-4])([0-5]\d){1,2}"),
}


def part(table: DataTable, column: int) -> str | None:
    """Which part of a time a column could hold."""
    if table.kinds[column]:
        return table.kinds[column]
    heading, cells = "".join(table.names(column)[:1]).casefold(), table.sample(column)
    if heading == "min" and called("max", table.headings):
        return None
    for name, (headings, form) in _PARTS.items():
        if cells and re.fullmatch(headings, heading) and all(re.fullmatch(form, c) for c in cells):
            return name
    return None


def find_split(table: DataTable) -> tuple[int, ...]:
    """The columns of the one time that a table has, if it takes several. The coarsest is first."""
    parts = [part(table, column) for column in range(table.width)]
    if parts.count("clock") > 1 or parts.count("date") > 1:
        return ()

    def run(*names: str) -> list[str]:
        missing = (i for i, name in enumerate(names) if name not in parts)
        return list(names[: next(missing, None)])

    calendar = run("year", "month", "day")
    day = run("date") or (calendar if len(calendar) == 3 else run("day"))
    time = run("clock", "milli") or run("hour", "minute", "second", "milli")
    time = time or (run("digits") if day not in ([], ["day"]) else [])
    chosen = run("stamp", "milli") or day + time
    columns = [parts.index(name) for name in chosen + run("half") * bool(chosen)]
    beside = len(columns) > 1 and max(columns) - min(columns) < len(columns)
    return tuple(columns) if beside else ()


def joined(table: DataTable, columns: Sequence[int], rows: Sequence[int]) -> list[str]:
    """Each row's time as one text."""
    cells = {part(table, i): [table.columns[i][row] for row in rows] for i in columns}
    times = cells.get("stamp") or cells.get("clock")
    if "digits" in cells:
        times = [":".join(re.findall("..?", cell)) for cell in cells["digits"]]
    elif "hour" in cells:
        fields = [cells.get(name, ["0"] * len(rows)) for name in ("hour", "minute", "second")]
        times = [
            f"{h}:{m:0>2}:{s}" if h and m and s else "" for h, m, s in zip(*fields, strict=True)
        ]
    times = times or ["0:00"] * len(rows)
    if "milli" in cells:
        times = [f"{time}.{ms:0>3}" for time, ms in zip(times, cells["milli"], strict=True)]
    if "half" in cells:
        times = [f"{time} {half}" for time, half in zip(times, cells["half"], strict=True)]
    days, last = [], ""
    if "year" in cells:
        days = list(map("-".join, zip(cells["year"], cells["month"], cells["day"], strict=True)))
    elif "day" in cells:
        first = min((int(cell) for cell in cells["day"] if cell.isdecimal()), default=0)
        days = [f"{int(c) - first} days" if c.isdecimal() else "?" for c in cells["day"]]
    elif "date" in cells:
        days = [last := _date(cell) or last for cell in cells["date"]]  # Reports give each once.
    if not days:
        return times
    return [f"{day} {time or '?'}" for day, time in zip(days, times, strict=True)]


def _date(cell: str) -> str:
    if len(cell) == 5 and cell.isdecimal():  # Excel's day number
        return str(date(1899, 12, 30) + timedelta(int(cell)))
    return f"{cell[:4]}-{cell[4:6]}-{cell[6:]}" if cell.isdecimal() else cell
