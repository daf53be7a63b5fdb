"""Values over time, in the three layouts that historians export.

A table has one time and a column for each tag; or a time before each such column; or a row for
each time and tag.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...controller.arrays import Array
from ...controller.labels import bare, called, resembling, words
from ...controller.names import listing
from . import numbers, stamps
from .order import in_order, where
from .quality import find_flags, flagged
from .rows import require_small
from .table import ROW_NUMBERS, DataTable
from .times import Clock, Indices, find_clocks, read_times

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


class History:
    def __init__(self, table: DataTable, wanted: Sequence[str]) -> None:
        """The `wanted` names tell a column of tags or of flags from others."""
        self.table, self.clocks = table, find_clocks(table)
        self._left_out: dict[str, list[str]] = {}
        timed = {column for clock in self.clocks for column in clock}
        rest = [i for i in range(table.width) if i not in timed and not table.kinds[i]]
        headings = [table.names(i) for i in rest]
        asked = set(map(bare, wanted))
        others = [i for i in rest if asked.isdisjoint(map(bare, table.names(i)))]
        self._flags = find_flags(table, others)
        self._labels = self._label_column(rest, wanted, headings)
        rest = [i for i in rest if i not in self._flags and i != self._labels]
        self._numeric = set(table.numeric_columns()).intersection(rest)
        self._bad = flagged(table, self._flags, self._numeric)
        if self._labels is None:
            # WinCC heads its pairs of columns "flow Time" and "flow ValueY".
            self.tags = [
                LoggedTag([n.removesuffix(" ValueY") for n in table.names(i)], i) for i in rest
            ]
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

    def tag(self, name: str) -> LoggedTag:
        found = called(name, [tag.names for tag in self.tags])
        if len(found) == 1:
            return self.tags[found[0]]
        has = listing((tag.title for tag in self.tags if tag.names), 30) or "no headings"
        if found:
            raise ValueError(f"has {len(found)} columns called {name!r}, among {has}")
        if called(name, [row[self.table.width :] for row in self.table.headings]):
            raise ValueError(f"the column {name!r} has no values")
        raise ValueError(f"unknown column {name[:80]!r}; beside the time it has {has}")

    def read(self, tags: Sequence[LoggedTag], lenient: bool) -> tuple[Array, Array]:
        """Increasing seconds, and a column for each tag, with NaN where it has no good value.

        Only a `lenient` reading lets a cell be empty, or hold text that is no historian's status.
        """
        table = self.table
        groups: dict[tuple[Clock, str | None], list[int]] = {}
        for j, tag in enumerate(tags):
            groups.setdefault((self._clock(tag.column), tag.label), []).append(j)
        parts = [
            (clock, self._rows(clock, label, [tags[j].column for j in members]))
            for (clock, label), members in groups.items()
        ]
        times = read_times(table, parts)
        columns = list(dict.fromkeys(tag.column for tag in tags))
        cells = dict(zip(columns, table.numbers_or_nan(columns).T, strict=True))
        pieces, ends = [], np.cumsum([len(rows) for _, rows in parts])
        for (clock, rows), members, end in zip(parts, groups.values(), ends, strict=True):
            values = np.column_stack(
                [self._good(tags[j], rows, cells[tags[j].column], lenient) for j in members]
            )

            def place(i: int, clock: Clock = clock, rows: Indices = rows) -> tuple[int, str]:
                return table.lines[rows[i]], " ".join(table.columns[c][rows[i]] for c in clock)

            own = times._replace(seconds=times.seconds[end - len(rows) : end])
            seconds, kept = in_order(own, values, place, table.notes, lenient)
            pieces.append((seconds, members, values[kept]))
        for cause, titles in list(self._left_out.items())[:8]:
            table.notes.append(f"a value of {listing(titles)} is left out {cause}")
        if len(self._left_out) > 8:
            table.notes.append("values of further columns are left out in the same way")
        every = np.unique(np.concatenate([seconds for seconds, _, _ in pieces]))
        require_small(0, len(every) * len(tags))
        merged = np.full((len(every), len(tags)), np.nan)
        for seconds, members, values in pieces:
            merged[np.searchsorted(every, seconds)[:, None], members] = values
        return every, merged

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
                if len(labels) <= 1000 and all(resembling(name, labels) for name in wanted):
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
        if len(found := self._headed_value(columns) or sorted(self._numeric)) != 1:
            raise ValueError(
                "has a row for each time and tag, so one column must be headed `value`"
            )
        return found[0]

    def _clock(self, column: int) -> Clock:
        """The nearest on the left, if each stands before values of its own."""
        starts = [clock[0] for clock in self.clocks]
        if max(starts) > max(self._numeric, default=0) or max(starts) < min(
            self._numeric, default=0
        ):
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

    def _good(self, tag: LoggedTag, rows: Indices, column: Array, lenient: bool) -> Array:
        table, values = self.table, column[rows]
        cells = table.columns[tag.column]
        bad = self._bad.get(tag.column, np.zeros(len(cells), bool))[rows]
        gaps = np.flatnonzero(np.isnan(values) & ~bad)
        texts = {cells[row] for row in rows[gaps].tolist()}
        if not lenient and (odd := {text for text in texts if not numbers.STATUS.fullmatch(text)}):
            row = next(row for row in rows[gaps] if cells[row] in odd)
            raise table.fault(row, tag.column, ". Fill it in, or delete the row")
        if bad.any():
            self._leave_out(tag, "is flagged bad", rows[bad].tolist())
        if written := [row for row in rows[gaps].tolist() if cells[row]]:
            self._leave_out(tag, f"holds text such as {cells[written[0]][:40]!r}", written)
        if len(marks := rows[np.isin(values, _STAND_INS) & ~bad]):
            table.notes.append(
                f"{cells[marks[0]]} in {tag.title} is read as a number, but may mark a gap: "
                f"{where(table.lines[marks[0]], len(marks))}"
            )
        return np.where(bad, np.nan, values)

    def _leave_out(self, tag: LoggedTag, cause: str, rows: list[int]) -> None:
        lines = where(self.table.lines[rows[0]], len(rows))
        self._left_out.setdefault(f"where it {cause}: {lines}", []).append(tag.title)


def _is_prose(cell: str) -> bool:
    return bool(re.search(r"[^\W\d]{3}", cell)) and not stamps.kind(cell)
