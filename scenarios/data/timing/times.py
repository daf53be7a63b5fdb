"""Which columns of a table tell the time, and how many seconds they mean."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....controller.arrays import Array
from ....controller.labels import split_unit, words
from ..cells import stamps
from ..cells.dates import DAY, unclear
from ..cells.numbers import NUMBER
from ..tables.table import ROW_NUMBERS, DataTable
from .split_times import find_split, joined, part

Indices = NDArray[np.intp]
Clock = tuple[int, ...]
"""The column of the time, or those of its parts."""

_SECONDS = {
    name: seconds
    for seconds, names in {
        1e-9: "ns nanosecond nanoseconds",
        1e-6: "μs us usec micros microsecond microseconds",
        1e-3: "ms msec msecs millis millisecond milliseconds millisekunden",
        1.0: "s sec secs second seconds sek sekunde sekunden",
        60.0: "min mins minute minutes minuten",
        3600.0: "h hr hrs hour hours std stunde stunden heure heures",
        DAY: "d day days tage jours",
        7 * DAY: "week weeks wochen",
    }.items()
    for name in names.split()
}
_DATES = {"date", "datetime", "timestamp", "stamp", "datum", "zeitstempel"}
_TIMES = {"time", "zeit", "uhrzeit", "temps", "tiempo", "elapsed", "epoch", "unix", "utc", "ts"}
_FILLERS = {"t", "x", "value", "local", "since", "start", "relative", "rel", "sim", "simulation"}
_FIRST_WORD = re.compile(r"(?i)(t|time|timestamp|datetime|date|seconds?|minutes?|hours?|days?)")
_COMPACT = re.compile(r"(19[7-9]\d|20\d\d)[01]\d[0-3]\d([0-2]\d([0-5]\d){0,2})?")


class Times(NamedTuple):
    seconds: Array
    form: str
    """One of "number", "clock" for times of day, and "date", which count from the earliest."""
    start: datetime | None = None
    cells: Sequence[str] = ()
    """Each time as text."""
    written: Array | None = None
    """The numbers that the file has for them, if it has numbers."""

    def at(self, rows: Indices) -> "Times":
        return self._replace(
            seconds=self.seconds[rows],
            cells=[self.cells[row] for row in rows.tolist()],
            written=None if self.written is None else self.written[rows],
        )


def find_clocks(table: DataTable) -> list[Clock]:
    """None, one, or one before each column of values, as PI DataLink and WinCC write them."""
    split = find_split(table)
    dated = [split] if split else _dated(table)
    numeric = [i for i in range(table.width) if not table.kinds[i]]
    named = [i for i in numeric if _starts_as_time(table, i)]
    rising = [i for i in named if _is_ordered(table, i)]
    if dated:
        elapsed = [i for i in rising if i < min(dated[0]) and part(table, i) is None]
        if elapsed and (_unit(table.names(elapsed[0])) or 1) < DAY:
            return [(elapsed[0],)]
        return dated
    vague = [i for i in numeric if _mentions_time(table, i) and _is_ordered(table, i)]
    vague = vague or [i for i in numeric if _numbers_rows(table) and _is_unix(table, i)]
    # A first column that rises is likelier than a "residence time", unless it counts the rows.
    if vague and _is_ordered(table, 0):
        last = vague[0] == max(table.numeric_columns(), default=0)
        if last or not (table.counts(0) or _numbers_rows(table)):
            vague = [0, *(i for i in vague if i)]
    found = rising or vague or named
    return [(i,) for i in found if table.names(i) == table.names(found[0])]


def first_column(table: DataTable) -> Clock:
    """Where the time is likeliest, if nothing shows which column has it."""
    return (int(table.width > 2 and not any(table.columns[0])),)


def could_be_time(table: DataTable, column: int) -> bool:
    """Whether a column's numbers run one way, or it holds something else that has digits."""
    cells = table.sample(column)
    if not any(map(NUMBER.fullmatch, cells)):
        return len(set(cells)) > 2 and all(re.search(r"\d", cell) for cell in cells[:3])
    return _is_ordered(table, column)


def read_times(table: DataTable, parts: Sequence[tuple[Clock, Indices]]) -> Times:
    """The times in these rows of these clocks, end to end, on one scale."""
    cells = [cell for clock, rows in parts for cell in _cells(table, clock, rows)]
    every = np.concatenate([rows for _, rows in parts])

    def blame(i: int, cause: str) -> ValueError:
        return ValueError(f"line {table.lines[every[i]]}: the time {cells[i][:60]!r} {cause}")

    column, split = parts[0][0][0], len(parts[0][0]) > 1
    heading = " ".join(table.names(column)).casefold()
    kind = part(table, column) if split else table.kinds[column]
    if kind in ("clock", "hour", "day"):
        if re.search(r"(?<![:\w])(mm?|min):(ss?|sec)", heading):
            return Times(stamps.clocks(list(map(with_hours, cells)), blame), "number", cells=cells)
        return Times(stamps.clocks(cells, blame), "clock", cells=cells)
    written = None
    if not kind and (spelt := _spelt_out(cells)):
        table.notes.append(f"the time {cells[0]} is read as the date {spelt[0]}")
        written, cells = np.array(cells, float), spelt
    elif not kind:
        units = {table.make_bare(c[0], rows.tolist(), table.title(c[0])) for c, rows in parts}
        values = table.numbers_or_nan([clock[0] for clock, _ in parts])
        numbers = np.concatenate([values[rows, j] for j, (_, rows) in enumerate(parts)])
        for i in np.flatnonzero(np.isnan(numbers))[:1]:
            raise blame(i, unclear(cells[i]))
        if len(units) > 1:
            raise ValueError("its times are in several units; export them all in one")
        times = _from_numbers(table, column, numbers, cells[0], units.pop())
        return times._replace(cells=cells, written=numbers)
    seconds, start = stamps.instants(cells, blame, table.notes)
    return Times(seconds, "date", None if re.search(r"utc|gmt", heading) else start, cells, written)


def _dated(table: DataTable) -> list[Clock]:
    def moves(*columns: int) -> bool:
        """The date of an export or a batch stands still."""
        return any(len(set(table.columns[i])) > 1 for i in columns)

    both, dates, clocks = (
        [i for i in range(table.width) if table.kinds[i] == kind]
        for kind in ("stamp", "date", "clock")
    )
    dates = [i for i in dates if i == 0 or i - 1 in clocks or i + 1 in clocks or moves(i)]
    pairs: list[Clock] = list(zip(dates, clocks, strict=False))
    if len(dates) != len(clocks):
        del pairs[1:]
    choices = (
        sorted([*pairs, *((i,) for i in both)]),
        [(i,) for i in clocks],
        [(i,) for i in dates],
    )
    moving = next(filter(None, ([c for c in each if moves(*c)] for each in choices)), [])
    if not moving:
        still = [c for each in choices for c in each if c[0] == 0 or _mentions_time(table, c[0])]
        numeric = any(_starts_as_time(table, i) and not table.kinds[i] for i in range(table.width))
        return [] if numeric and len(table.lines) > 1 else still[:1]
    # Of two that stand side by side, such as local time and UTC, the one that never moves is best.
    if len(moving) == 2 and min(moving[1]) == max(moving[0]) + 1:
        return [max(moving, key=lambda c: "utc" in words(" ".join(table.names(c[0]))))]
    return moving


def _cells(table: DataTable, clock: Clock, rows: Indices) -> list[str]:
    if len(clock) > 1:
        return joined(table, clock, rows.tolist())
    cells = table.columns[clock[0]]
    return [cells[row] for row in rows.tolist()]


def with_hours(cell: str) -> str:
    """Minutes and seconds as a time of day."""
    found = re.fullmatch(r"(\d{1,9})(:[^:]+)", cell)
    return "{}:{:02}{}".format(*divmod(int(found[1]), 60), found[2]) if found else cell


def _is_unix(table: DataTable, column: int) -> bool:
    unix = all(re.fullmatch(r"1\d{9}(\d{3}){0,3}([.,]\d+)?", c) for c in table.sample(column))
    return unix and column > 0 and table.counts(0) and _is_ordered(table, column)


def _numbers_rows(table: DataTable) -> bool:
    return not table.names(0) or any(map(ROW_NUMBERS.fullmatch, table.names(0)))


def _starts_as_time(table: DataTable, column: int) -> bool:
    first = (re.split(r"[\s_/\[(]", name)[0] for name in table.names(column))
    # A lone capital T is usually a temperature.
    return any(_FIRST_WORD.fullmatch(word) and word != "T" for word in first)


def _mentions_time(table: DataTable, column: int) -> bool:
    for name in table.names(column):
        bare, unit = split_unit(name)
        said = set(words(bare))
        if said & (_TIMES | _DATES) or name == "X_Value" or bare.casefold().endswith("zeit"):
            return True
        if column == 0 and (
            unit.casefold() in _SECONDS or said & _SECONDS.keys() - {"s", "d", "h"}
        ):
            return True
        if len(bare) > 3 and bare.casefold() in _SECONDS:
            return True
    return False


def _is_ordered(table: DataTable, column: int) -> bool:
    with suppress(ValueError):
        values = table.numbers_or_nan([column])[:, 0]
        steps = np.diff(known := values[~np.isnan(values)])
        rises, falls = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
        return len(known) == 1 or bool(10 * min(rises, falls) < max(rises, falls))
    return True  # Its numbers are at fault, which reading them will say.


def _spelt_out(cells: list[str]) -> list[str] | None:
    """20240304100000 as a date, if all the cells are dates of that form."""
    if not all(map(_COMPACT.fullmatch, cells)):
        return None
    try:
        return [str(datetime.fromisoformat(f"{cell[:8]}T{cell[8:] or '00'}")) for cell in cells]
    except ValueError:
        return None


def _unit(names: list[str]) -> float | None:
    for name in reversed(names):
        bare, bracket = split_unit(name)
        if inside := [word for word in words(bracket.lower()) if word in _SECONDS]:
            return _SECONDS[inside[-1]]
        if bracket and not set(words(bracket)) <= _TIMES | _DATES:
            return np.nan
        said = [word for word in words(re.sub(r"mS(ec)?$", "_ms", bare)) if not word.isdigit()]
        # "Hour of day" is in hours. A single letter is a unit only at the end.
        if units := [w for w in said if w in _SECONDS and (len(w) > 1 or w == said[-1])]:
            return _SECONDS[units[0] if "of" in said else units[-1]]
    return None


def _from_numbers(table: DataTable, column: int, values: Array, first: str, own: str) -> Times:
    """`own` is the unit that the cells gave, if any."""
    names = table.names(column) + [f"[{own}]"] * bool(own)
    unit, least = _unit(names), values.min()
    if unit is not None and np.isnan(unit):
        raise ValueError(f"the time unit in {names[-1]!r} is not one of ms, s, min, h, d")
    for name in ("s", "ms", "us", "ns"):
        # From 1979 to 2100, which also holds LabVIEW's seconds since 1904.
        if unit in (None, _SECONDS[name]) and 3e8 < least * _SECONDS[name] < 4.2e9:
            table.notes.append(
                f"times such as {first} are read as Unix times in {name}, and count from the "
                "earliest"
            )
            return Times(np.round((values - least) * _SECONDS[name], 6), "date")
    said = {word for name in names[-1:] for word in words(name)}
    headed = _starts_as_time(table, column) or _mentions_time(table, column)
    doubtful = bool(table.headings) and not (headed and said <= _TIMES | _DATES | _FILLERS)
    doubtful |= bool(re.fullmatch(r"0\d{3}(\d\d)?", first))  # 0830 may be a time of day.
    if unit is None and 32874 < least <= values.max() < 73051:  # 1990 to 2100 in Excel's days
        step = np.median(np.abs(np.diff(values))) if len(values) > 1 else 1.0
        fine = step < 0.5 and np.abs(values - values.round(3)).max() > 1e-7
        if said & {"date", "datum"} or (step < 1 and said & _DATES) or (fine and _whole(values)):
            table.notes.append(
                f"times such as {first} are read as Excel's day numbers, and count from the "
                "earliest. If they are seconds, head the column `time [s]`"
            )
            return Times(np.round((values - least) * DAY, 3), "date")
        doubtful = doubtful or bool(step <= 1)
    if unit is None and doubtful:
        table.notes.append(
            f"{table.title(column)} is taken for the time in seconds, which its heading does not "
            "say. Head the time's column `time [s]`, or with its own unit"
        )
    return Times(values * (unit or 1.0), "number")


def _whole(days: Array) -> bool:
    """Whether the steps between Excel's day numbers would be whole seconds."""
    seconds = np.diff(days) * DAY
    return bool(np.all(np.abs(seconds - seconds.round()) < 0.01))
