"""Tables as spreadsheets and historians save them: headings, and columns of cells below."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import zip_longest

import numpy as np

from ....controller.arrays import Array
from ....controller.labels import called
from ....controller.names import unknown
from ..cells import intervals, numbers, readings, stamps
from .headings import TIME, from_comments, realigned
from .rows import require_small, split
from .text import UNREADABLE, decode
from .workbook import is_workbook, read_sheet

ROW_NUMBERS = re.compile(
    r"(?i)#|unnamed: 0|(record|row|sample|line|scan|seq\w*|index|idx|id|no|nr|lfd)\.?"
    r"([ _]?(no|nr|number|id|#)\.?)?"
)
"""The heading of a column that counts the rows."""

_MAX_COLUMNS = 100_000
_LOOK = 300  # The rows and the columns that show where the data begin.


class DataTable:
    """The data of a CSV file, or of a workbook's sheet.

    Attributes:
        columns: the cells of the data rows, by column. `lines` has the number of each row.
        above: the rows above the data, of which `headings` are those that name its columns.
        empty_lines: those of the rows that are left out because all their cells are empty.
        margin: how many columns at the left hold a DataFrame's index, and so have no number.
        code_page: whether the text is not Unicode, and was read as Windows-1252.
        notes: what has been guessed or left out so far.
    """

    def __init__(
        self,
        data: bytes,
        sheet: str | None = None,
        likely_sheet: str = "",
        *,
        headed: int = 0,
        wanted: Sequence[str] = (),
    ) -> None:
        """The first `headed` rows are known to be headings. So is a comment with `wanted` names."""
        self.notes: list[str] = []
        self.code_page, self.margin = False, 0
        if is_workbook(data):
            rows = read_sheet(data, sheet, self.notes, likely_sheet)
        else:
            text = decode(data)
            if UNREADABLE in text and UNREADABLE.encode() not in data and b"\0" not in data:
                text = decode(
                    data.removeprefix(b"\xef\xbb\xbf").decode("cp1252", "replace").encode()
                )
                self.code_page = True
            rows = split(text)
        start = headed + _first_data_row(rows.cells[headed:])
        self.above, body, self.lines = rows.cells[:start], rows.cells[start:], rows.lines[start:]
        self._separator, self.empty_lines = rows.separator, rows.empty
        # Exports that were joined end to end repeat their headings.
        again = {row for row in self.above[headed:] if len(row) > 1}
        if again and not again.isdisjoint(body):
            self.lines = [n for n, row in zip(self.lines, body, strict=True) if row not in again]
            body = [row for row in body if row not in again]
        self.width = max(map(len, body), default=0)
        require_small(len(body), len(body) * self.width)
        if not body:
            raise ValueError("holds no numbers")
        if self.width > _MAX_COLUMNS:
            raise ValueError(f"has {self.width:,} columns, and the limit is {_MAX_COLUMNS:,}")
        self.columns: list[tuple[str, ...]] = list(zip_longest(*body, fillvalue=""))
        comments = [text for line, text in rows.comments[:_LOOK] if line < self.lines[0]]
        self.headings = self._headings() or from_comments(comments, self.width, wanted)
        self._start_intervals()

    def names(self, column: int) -> list[str]:
        """All that stands above a column: a group, a name, a unit."""
        return [heading[column] for heading in self.headings if heading[column]]

    def title(self, column: int) -> str:
        """What a message calls a column."""
        names = self.names(column)
        return repr(" ".join(names[-2:])[:60]) if names else f"column {column + 1}"

    def sample(self, column: int) -> list[str]:
        """Enough of a column's filled cells to tell what it holds."""
        cells = self.columns[column]
        if len(cells) <= 60:
            return list(filter(None, cells))
        return list(filter(None, cells[:: len(cells) // 40])) or list(filter(None, cells))[:40]

    @cached_property
    def kinds(self) -> list[str | None]:
        """For each column, the `stamps.kind` of most of its cells."""

        def kind(cells: list[str]) -> str | None:
            found = Counter(stamps.kind(cell) for cell in cells if re.search(r"\d", cell))
            if 2 * found[None] > found.total():
                return None
            return next((kind for kind in ("stamp", "date", "clock") if found[kind]), None)

        return [kind(self.sample(column)) for column in range(self.width)]

    def require_filled(self) -> None:
        """Refuse a heading with nothing under it, where columns are taken by their position."""
        if self.headings and len(heading := self.headings[-1]) > self.width:
            raise ValueError(f"the column {heading[-1]!r} has no values")

    def column(self, name: str) -> int:
        found = called(name, [self.names(i) for i in range(self.width)])
        if len(found) > 1:
            raise ValueError(f"has {len(found)} columns called {name!r}")
        if not found:
            self.require_filled()
            raise ValueError(unknown("column", name, (n for h in self.headings for n in h if n)))
        return found[0]

    def find(self, name: str) -> list[int]:
        """The columns of this name, or else the one of this number, from 1."""
        names = [self.names(i) for i in range(self.width)]
        if (found := called(name, names)) or not re.fullmatch(r"\d{1,6}", name):
            return found
        # Headings such as 0, 1, 2 number the columns in a way of their own.
        own = [int(each[-1]) for each in names if each and re.fullmatch(r"\d{1,6}", each[-1])]
        renumbered = len(own) >= max(self.width - 1, 2) and min(own) <= self.width
        column = self.margin + int(name) - 1
        return [column] if self.margin <= column < self.width and not renumbered else []

    def counts(self, column: int) -> bool:
        """Whether a column's cells are whole numbers that rise by one."""
        cells = self.columns[column]
        first = int(cells[0]) if re.fullmatch(r"\d{1,12}", cells[0]) else None
        return first is not None and all(c == str(i) for i, c in enumerate(cells, first))

    def is_text(self, column: int) -> bool:
        """Labels, remarks, or a margin at the left. Numbers with units are no text."""
        cells = self.columns[column]
        if not any(cells):
            return column == 0
        titled = any(len(row) >= self.width for row in self.above)
        if (len(cells) == 1 and not titled) or numbers.looks_numeric(cells[0]):
            return False
        if self.kinds[column]:
            return True
        distinct = set(cells) - {""}
        if any(map(numbers.looks_numeric, distinct)):
            return False
        # Rows may be labelled 1st and 2nd, or 10 m and 20 m.
        labels = column == 0 and not any(re.search(r"^-|\d[.,]\d", cell) for cell in distinct)
        return labels or not all(map(numbers.QUANTITY.fullmatch, distinct))

    def numeric_columns(self) -> list[int]:
        """All but text, and the row numbers of pandas and R."""
        heading = self.headings[-1] if self.headings else ()
        numbered = self.width > 1 and bool(heading)
        if numbered and heading[0]:
            numbered = bool(ROW_NUMBERS.fullmatch(heading[0])) and self.counts(0)
            numbered &= self.columns[0][0] in ("0", "1") and len(self.lines) > 1
        elif numbered:  # A blank in a row of units is no sign.
            numbered = all(heading[1:]) and (not self.names(0) or self.counts(0))
        return [column for column in range(numbered, self.width) if not self.is_text(column)]

    def numbers(self, columns: Sequence[int]) -> Array:
        values = self.numbers_or_nan(columns)
        for row, j in np.argwhere(np.isnan(values))[:1]:
            raise self.fault(row, columns[j])
        return values

    def numbers_or_nan(self, columns: Sequence[int]) -> Array:
        others = self._examples(sorted(set(range(self.width)) - set(columns)))
        mark = numbers.decimal_mark(self._examples(columns), self._separator, others)
        values = np.empty((len(self.lines), len(columns)))
        for j, column in enumerate(columns):
            values[:, j] = numbers.parse_all(self.columns[column], mark)
        return values

    def make_bare(self, column: int, rows: Sequence[int], title: str) -> str:
        """Put numbers for the states and quantities in these rows, and give their unit."""
        cells = list(self.columns[column])
        own = [cells[row] for row in rows]
        found = readings.bare_numbers(own, [self.lines[row] for row in rows], title)
        if found.cells is not own:
            for row, cell in zip(rows, found.cells, strict=True):
                cells[row] = cell
            self.columns[column] = tuple(cells)
        self.notes += [found.note] * bool(found.note)
        return found.unit

    def fault(self, row: int, column: int, cure: str = "") -> ValueError:
        cause = numbers.fault(self.columns[column][row])
        cure *= ";" not in cause
        return ValueError(f"line {self.lines[row]}, column {column + 1}: {cause}{cure}")

    def _examples(self, columns: Sequence[int]) -> Iterator[tuple[int, str]]:
        for cells in (self.columns[column] for column in columns):
            for row in numbers.examples(cells):
                yield self.lines[row], cells[row]

    def _start_intervals(self) -> None:
        """The first column of intervals gives the time, unless an earlier one does."""
        for column, cells in enumerate(self.columns[:_LOOK]):
            if found := intervals.starts(cells):
                self.columns[column] = found
            if found or stamps.kind(cells[0]) in ("stamp", "clock"):
                return

    def _headings(self) -> list[tuple[str, ...]]:
        # LabVIEW ends its preamble with a row of this kind.
        ends = [i + 1 for i, row in enumerate(self.above) if row[0].startswith("***End_of_Header")]
        above = self.above[max(ends, default=0) :]
        above = [realigned(row, self.width, self._separator) for row in above]
        found = [row for row in above if len(row) >= self.width]
        if not above or not 1 < (length := len(last := above[-1])) < self.width:
            return found
        padded = last + ("",) * (self.width - length)
        if len(above) > 1 and len(above[-2]) >= self.width:  # Units, of which the last are blank.
            return [*found, padded]
        if all(self.is_text(i) or not any(self.columns[i]) for i in range(length, self.width)):
            return [*found, padded]
        if length == self.width - 1 and self.is_text(0) and not self.kinds[0]:  # R's row names.
            return [*found, ("", *last)]
        return found


def _is_datum(cell: str) -> bool:
    return numbers.looks_numeric(cell) or bool(_form(cell))


def _first_data_row(rows: list[tuple[str, ...]]) -> int:
    """Rows without numbers or times are headings. So is what stands above one, if it is no data."""
    first = next((i for i, row in enumerate(rows[:10_000]) if _holds_data(row)), 0)
    first = max(first - _LOOK // 3, 0)
    seen = [row[:_LOOK] for row in rows[first : first + _LOOK]]
    data = _data_cells(seen)
    if not (filled := [row for row in data if any(row)]):
        raise ValueError("holds no numbers")
    # A line of a preamble may hold as many numbers as a data row, but starts with a label.
    key = Counter(row.index(True) for row in filled[len(filled) // 2 :]).most_common(1)[0][0]
    counts = [sum(row) * any(row[: key + 1]) for row in data]
    full = counts.index(max(counts))
    for i in reversed(range(full + 1)):
        values = seen[i][key + bool(re.match(r"\d", seen[i][0])) :]
        lost = first + i > 0 and all(map(numbers.STATUS.fullmatch, values or [""]))
        if _names_columns(seen[i], seen[i + 1 :]) or not (any(data[i]) or lost):
            # What looks like a row of data is not passed over as if it were a title.
            early = (j for j in range(i) if counts[j] and len(seen[j]) > len(seen[i]))
            if not any(len(seen[j]) == len(seen[full]) for j in early):
                # Of exports that were joined end to end, the first need not be the fullest.
                once = seen.index(seen[i])
                joined = once < i and len(seen[i]) > 1 and any(data[once + 1])
                return first + (once if joined else i) + 1
    return first


def _data_cells(rows: list[tuple[str, ...]]) -> list[list[bool]]:
    """Numbers, and the times and readings that stand where the last rows have theirs."""
    numeric = [list(map(numbers.looks_numeric, row)) for row in rows]
    last = [row for row, found in zip(rows, numeric, strict=True) if any(found)][-3:]
    last = last or [row for row in rows[1:] if any(map(readings.form, row))][-3:]
    forms = {(j, form) for row in last for j, cell in enumerate(row) if (form := _form(cell))}
    for row, found in zip(rows, numeric, strict=True):
        for j, form in forms:
            if j < len(row) and (own := _form(row[j])):
                dated = j == 0 and len(row) > 1 and {own, form} <= {"stamp", "date", "clock"}
                found[j] |= own == form or dated
    return numeric


def _form(cell: str) -> str | None:
    return stamps.kind(cell) or ("interval" if intervals.is_interval(cell) else readings.form(cell))


def _holds_data(row: tuple[str, ...]) -> bool:
    return any(map(numbers.looks_numeric, row[:_LOOK])) or bool(stamps.kind(row[0]))


def _names_columns(row: tuple[str, ...], below: list[tuple[str, ...]]) -> bool:
    """Whether a row is a heading, although numbers stand in it."""
    if not below or len(row) < 2 or not all(each[0] for each in below):
        return False
    if row[0]:
        return bool(TIME.fullmatch(row[0])) and _is_datum(below[0][0])
    counted = row[1:] == tuple(map(str, range(len(row) - 1)))
    labelled = not any(numbers.looks_numeric(each[0]) for each in below)
    return counted or (labelled and all(cell.isdigit() for cell in row[1:]))
