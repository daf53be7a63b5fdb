"""Values over time, in the three layouts that historians export.

A table has one time and a column for each tag; or a time before each such column; or a row for
each time and tag.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...controller.arrays import Array, Mask
from ...controller.labels import bare, called, resembling, words
from ...controller.names import listing
from .cells import numbers, stamps
from .quality import find_flags, flagged
from .tables.headings import without_suffix
from .tables.rows import require_small
from .tables.table import ROW_NUMBERS, DataTable
from .timing.order import in_order, where
from .timing.times import Clock, Indices, Times, read_times

_TAG = re.compile(r"(tag|var|variable|point|item|signal)(name|path|id)?|messstelle")
_MAYBE_TAG = re.compile(r"name|path|sensor|channel|parameter|attribute|id")
_VALUE = re.compile(r"(ip(trend|input)?|var|tag|float|real)?(value|val)|(mess)?wert")
_STAND_INS = (-999.25, -9999.0, -99999.0, -999999.0)


class LoggedTag(NamedTuple):
    """One variable's values: a column, or those rows of it that carry the variable's `label`."""

    names: list[str]
    column: int
    label: str | None = None

    @property
    def title(self) -> str:
        return repr(" ".join(self.names[-2:])[:60]) if self.names else f"column {self.column + 1}"


class TimeSeries(NamedTuple):
    times: Times
    """Increasing."""
    values: Array
    """A column for each tag, with NaN where it has no good value."""
    units: list[str]
    """Those that stand in the cells."""
    superseded: Array
    """For each tag, the value in the first of several rows at its first time, or NaN."""


class History:
    def __init__(self, table: DataTable, wanted: Sequence[str], clocks: list[Clock]) -> None:
        """The `wanted` names tell a column of tags or of flags from others."""
        self.table, self.clocks = table, clocks
        self._left_out: dict[str, list[str]] = {}
        timed = {column for clock in self.clocks for column in clock}
        rest = [i for i in range(table.width) if i not in timed and not table.kinds[i]]
        headings = [table.names(i) for i in rest]
        asked = set(map(bare, wanted))
        others = [i for i in rest if asked.isdisjoint(map(bare, table.names(i)))]
        numbered = {i for name in wanted if name.isdecimal() for i in table.find(name)}
        self._flags = find_flags(table, [i for i in others if i not in numbered])
        self._labels = self._label_column(rest, wanted, headings)
        rest = [i for i in rest if i not in self._flags and i != self._labels]
        self._numeric = set(table.numeric_columns()).intersection(rest)
        if self._labels is None:
            self.tags = [LoggedTag(list(map(without_suffix, table.names(i))), i) for i in rest]
        else:
            column = self._value_column(rest)
            labels = dict.fromkeys(table.columns[self._labels])
            self.tags = [
                LoggedTag([n], column, n) for n in labels if n and not n.startswith("$RT_")
            ]

    @property
    def numeric(self) -> list[LoggedTag]:
        """The tags that hold numbers, but for those of the rows, before the time."""
        counters = {i for i in range(min(self.clocks[0])) if self._numbers_rows(i)}
        return [tag for tag in self.tags if tag.label or tag.column in self._numeric - counters]

    @property
    def shares_rows(self) -> bool:
        """Whether each row holds all the tags at one time."""
        return self._labels is None and len(self.clocks) == 1

    def tag(self, name: str) -> LoggedTag:
        """By its name, or by the number of its column."""
        found = called(name, [tag.names for tag in self.tags])
        if not found and self._labels is None and (columns := self.table.find(name)):
            found = [i for i, tag in enumerate(self.tags) if tag.column in columns]
            if not found:
                raise ValueError(f"{self.table.title(columns[0])} is read as the time")
        if len(found) == 1:
            return self.tags[found[0]]
        has = listing((tag.title for tag in self.tags if tag.names), 30)
        if found:
            raise ValueError(f"has {len(found)} columns called {name!r}, among {has}")
        if called(name, [row[self.table.width :] for row in self.table.headings]):
            raise ValueError(f"the column {name!r} has no values")
        cure = f"{'beside the time ' * bool(self.clocks[0])}it has {has}"
        if not has:
            cure = (
                f"it has no headings, so give the columns by number, from 1 to {self.table.width}"
            )
        raise ValueError(f"unknown column {name[:80]!r}; {cure}")

    def read(
        self, tags: Sequence[LoggedTag], lenient: bool, given: Array | None = None
    ) -> TimeSeries:
        """At the clocks' times, or at the seconds `given` for each row.

        Only a `lenient` reading takes states and units in cells, and lets a cell be empty or hold
        text that is no historian's status.
        """
        table = self.table
        columns = list(dict.fromkeys(tag.column for tag in tags))
        valued = self._numeric.union(columns)
        groups: dict[tuple[Clock, str | None], list[int]] = {}
        for j, tag in enumerate(tags):
            groups.setdefault((self._clock(tag.column, valued), tag.label), []).append(j)
        parts = [
            (clock, self._rows(clock, label, [tags[j].column for j in members]))
            for (clock, label), members in groups.items()
        ]
        if given is None:
            times = read_times(table, parts)
        else:
            seconds = given[parts[0][1]]
            times = Times(seconds, "number", None, [f"{s:.10g}" for s in seconds], seconds)
        units, bad = [""] * len(tags), flagged(table, self._flags, valued)
        for (_, rows), members in zip(parts, groups.values(), strict=True):
            for j in members if lenient else ():
                units[j] = table.make_bare(tags[j].column, rows.tolist(), tags[j].title)
        cells = dict(zip(columns, table.numbers_or_nan(columns).T, strict=True))
        pieces, start, superseded = [], 0, np.full(len(tags), np.nan)
        for (clock, rows), members in zip(parts, groups.values(), strict=True):
            values = np.column_stack(
                [self._good(tags[j], rows, cells[tags[j].column], bad, lenient) for j in members]
            )

            def place(i: int, clock: Clock = clock, rows: Indices = rows) -> tuple[int, str]:
                return table.lines[rows[i]], " ".join(table.columns[c][rows[i]] for c in clock)

            own = times._replace(seconds=times.seconds[start : start + len(rows)])
            seconds, kept = in_order(own, values, place, table.notes, lenient)
            if (first := 0 if kept[0] <= kept[-1] else len(rows) - 1) != kept[0]:
                superseded[members] = values[first]
            pieces.append((seconds, start + kept, members, values[kept]))
            start += len(rows)
        for cause, titles in list(self._left_out.items())[:8]:
            table.notes.append(f"a value of {listing(titles)} is left out {cause}")
        if len(self._left_out) > 8:
            table.notes.append("values of further columns are left out in the same way")
        return TimeSeries(*_merged(times, pieces, len(tags)), units, superseded)

    def _numbers_rows(self, column: int) -> bool:
        named = all(map(ROW_NUMBERS.fullmatch, self.table.names(column)))
        return named and len(self.table.lines) > 1 and self.table.counts(column)

    def _label_column(
        self, columns: list[int], wanted: Sequence[str], headings: list[list[str]]
    ) -> int | None:
        table = self.table
        if len(self.clocks) > 1 or len(columns) > 20:
            return None
        times = list(zip(*(table.columns[i][:10_000] for i in self.clocks[0]), strict=True))
        for column in columns:
            heading = "".join(words(" ".join(table.names(column)[-1:])))
            if column in self._flags or not table.is_text(column):
                continue
            labels = [[label] for label in set(table.columns[column]) if label]
            tags = len(labels) > 1 and bool(_TAG.fullmatch(heading))
            if not any(called(name, headings) for name in wanted):
                repeats = len(set(times)) < len(times) and len(labels) > 1
                # A number may be a column's, so it is not sought within the labels.
                among = ((called if n.isdecimal() else resembling)(n, labels) for n in wanted)
                if len(labels) <= 1000 and all(among):
                    return column
                if (tags and self._headed_value(columns)) or (
                    repeats and (tags or _MAYBE_TAG.fullmatch(heading))
                ):
                    return column
            if tags:
                table.notes.append(
                    f"its rows are read as one series, whatever {table.title(column)} says. To "
                    "take the rows of one tag, name that as the column"
                )
        return None

    def _headed_value(self, columns: list[int]) -> list[int]:
        headings = {i: "".join(words(" ".join(self.table.names(i)))) for i in columns}
        return [i for i, heading in headings.items() if _VALUE.fullmatch(heading)]

    def _value_column(self, columns: list[int]) -> int:
        found = self._headed_value(columns) or sorted(self._numeric)
        if len(found) != 1:  # Home Assistant's
            found = [i for i in columns if self.table.names(i) == ["state"]]
        if len(found) != 1:
            raise ValueError(
                "has a row for each time and tag, so one column must be headed `value`"
            )
        return found[0]

    def _clock(self, column: int, valued: set[int]) -> Clock:
        """The nearest on the left, if each stands before values of its own."""
        if len(self.clocks) == 1 or not min(valued) <= max(self.clocks)[0] <= max(valued):
            return self.clocks[0]
        return max((clock for clock in self.clocks if clock[0] < column), default=self.clocks[0])

    def _rows(self, clock: Clock, label: str | None, columns: list[int]) -> Indices:
        table = self.table
        if self._labels is not None:
            return np.flatnonzero([cell == label for cell in table.columns[self._labels]])
        end, footer = len(table.lines), None
        while end > 1:
            filled = any(table.columns[i][end - 1] for i in columns)
            time = "".join(table.columns[i][end - 1] for i in clock)
            if not (re.match(r"\D+$", time) or (not filled and (not time or _is_prose(time)))):
                break
            end -= 1
            footer = end if time else footer
        if footer is not None:
            line = table.lines[footer]
            table.notes.append(f"the rows from line {line} on have no time, and are left out")
        return np.arange(end)

    def _good(
        self, tag: LoggedTag, rows: Indices, column: Array, flags: dict[int, Mask], lenient: bool
    ) -> Array:
        table, values = self.table, column[rows]
        cells = table.columns[tag.column]
        bad = flags.get(tag.column, np.zeros(len(cells), bool))[rows]
        gaps = np.flatnonzero(np.isnan(values) & ~bad)
        texts = {cells[row] for row in rows[gaps].tolist()}
        if not lenient and (odd := {text for text in texts if not numbers.STATUS.fullmatch(text)}):
            row = next(row for row in rows[gaps] if cells[row] in odd)
            raise table.fault(row, tag.column, ". Fill it in, or delete the row")
        if bad.any():
            self._leave_out(tag, "is flagged bad", rows[bad].tolist())
        if written := [row for row in rows[gaps].tolist() if cells[row]]:
            if lenient and np.isnan(values).all():
                raise table.fault(written[0], tag.column, f", and {tag.title} holds no other")
            self._leave_out(tag, f"holds text such as {cells[written[0]][:40]!r}", written)
        coded = np.isin(values, _STAND_INS) & ~bad
        marks, others = rows[coded], np.abs(values[~coded & ~np.isnan(values)])
        if lenient and len(marks) and 2 * others.max(initial=0) < np.abs(values[coded]).min():
            self._leave_out(tag, f"is {cells[marks[0]]}, a code for a gap", marks.tolist())
            return np.where(bad | coded, np.nan, values)
        if len(marks) and not lenient:
            table.notes.append(
                f"{cells[marks[0]]} in {tag.title} is read as a number, but may mark a gap: "
                f"{where(table.lines[marks[0]], len(marks))}"
            )
        return np.where(bad, np.nan, values)

    def _leave_out(self, tag: LoggedTag, cause: str, rows: list[int]) -> None:
        lines = where(self.table.lines[rows[0]], len(rows))
        self._left_out.setdefault(f"where it {cause}: {lines}", []).append(tag.title)


def _merged(
    times: Times, pieces: Sequence[tuple[Array, Indices, list[int], Array]], width: int
) -> tuple[Times, Array]:
    """Each piece has its seconds, their places in `times`, its columns, and their values."""
    every, firsts = np.unique(np.concatenate([piece[0] for piece in pieces]), return_index=True)
    require_small(0, len(every) * width)
    merged = np.full((len(every), width), np.nan)
    for seconds, _, members, values in pieces:
        merged[np.searchsorted(every, seconds)[:, None], members] = values
    places = np.concatenate([piece[1] for piece in pieces])[firsts]
    return times.at(places)._replace(seconds=every), merged


def _is_prose(cell: str) -> bool:
    return bool(re.search(r"[^\W\d]{3}", cell)) and not stamps.kind(cell)
