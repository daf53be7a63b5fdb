"""Matrices in CSV, Excel, NumPy and MATLAB files."""

import io
import re
from collections.abc import Sequence
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np

from ...controller.arrays import Array
from ...controller.labels import Headings, Labels, assign
from ...controller.names import listing, unknown
from ...controller.settings import MAX_DIMENSION
from .cells.numbers import QUANTITY
from .tables.table import DataTable

_MAX_ENTRIES = 4 * MAX_DIMENSION**2
_TOTAL = re.compile(r"(?i)total|sum|summe|gesamt|mean|average")


class LabelledMatrix(NamedTuple):
    """A matrix as its file has it, with all that each row and column is called there."""

    values: Array
    rows: Headings = ()
    columns: Headings = ()
    counted: bool = False
    """Whether the first row is 0, 1, 2, …, which is how pandas heads columns without names."""
    notes: tuple[str, ...] = ()

    def sized(self, rows: int | None) -> "LabelledMatrix":
        """Without a first row that is a heading, if the number of rows shows that it is."""
        if not self.counted or rows == len(self.values):
            return self._replace(counted=False)
        if rows == len(self.values) - 1:
            return self._replace(values=self.values[1:], rows=self.rows[1:], counted=False)
        note = (
            "its first row, 0, 1, …, is read as numbers, but may be the heading that pandas "
            "writes. If so, save it with header=False"
        )
        return self._replace(counted=False, notes=(*self.notes, note))

    def arranged(
        self, sides: Sequence[str], names: Sequence[Sequence[str]], labels: Labels
    ) -> "LabelledMatrix":
        """In the order of the variables that its rows and its columns stand for."""
        if self.values.ndim != 2:
            return self
        values, notes, own = self.values, list(self.notes), [self.rows, self.columns]
        if any(map(_names, names, own[::-1])) and not any(map(_names, names, own)):
            values, own = values.T, own[::-1]
            notes.append("its headings show that rows and columns are swapped, so it is transposed")
        for axis in (0, 1):
            if sides[axis] and own[axis]:
                order, note = labels.order(sides[axis], names[axis], own[axis])
                values, notes = values.take(order, axis), notes + [note] * bool(note)
        return LabelledMatrix(np.ascontiguousarray(values), notes=tuple(notes))


def read_matrix(data: bytes, file: str, part: str | None, key: str) -> LabelledMatrix:
    """The named variable or sheet; by default the only one, or the one called like the key."""
    suffix = PurePath(file).suffix.lower()
    if suffix not in (".npy", ".mat"):
        return _from_table(DataTable(data, part, key))
    matrix = _from_npy(data) if suffix == ".npy" else _from_mat(data, part, key)
    if matrix.dtype.kind not in "biuf":
        raise ValueError(f"must hold real numbers, not {matrix.dtype}")
    return LabelledMatrix(np.array(matrix, dtype=float))


def _from_table(table: DataTable) -> LabelledMatrix:
    if not (columns := table.numeric_columns()):
        raise ValueError("holds no numbers")
    values, notes, taken = table.numbers(columns), table.notes, set(columns)
    margin = [table.columns[i] for i in range(columns[0])]
    labels = [list(filter(None, row)) for row in zip(*margin, strict=True)]
    lost = [table.title(i) for i in range(1, table.width) if i not in taken]
    lost += [repr(name) for row in table.headings[-1:] for name in row[table.width :] if name]
    if margin and all(map(QUANTITY.fullmatch, margin[0])) and not table.counts(0):
        lost.insert(0, table.title(0))
    if lost:
        notes.append(f"{listing(lost)} is passed over, as text or as the labels of the rows")
    for row in table.above[-1:]:
        with_units = all(map(QUANTITY.fullmatch, row[columns[0] :] or [""]))
        labelled = bool(margin) and [bool(each[0]) for each in table.headings[-2:]] == [False, True]
        if (with_units and not row[-1].isdigit()) or labelled:
            notes.append(f"the row {listing(row, 4)} is taken for a heading")
    if labels and any(map(_TOTAL.fullmatch, labels[-1])):
        notes.append(f"line {table.lines[-1]} is read as a row, but looks like a total")
    first = [table.columns[i][0] for i in columns]
    counted = first == [str(i) for i in range(len(first))] and min(values.shape) > 1
    headings = [table.names(i) for i in columns]
    return LabelledMatrix(values, labels, headings, counted and not table.headings, tuple(notes))


def _names(variables: Sequence[str], headings: Headings) -> bool:
    return len(variables) == len(headings) > 0 and assign(variables, headings)[1]


def _from_npy(data: bytes) -> Any:
    try:
        return np.lib.format.read_array(io.BytesIO(data), allow_pickle=False)
    except (ValueError, MemoryError, EOFError) as error:
        raise ValueError(f"is not a .npy file of numbers: {error}") from None


def _from_mat(data: bytes, variable: str | None, key: str) -> Any:
    from scipy.io import loadmat, whosmat

    try:
        shapes = {name: shape for name, shape, _ in whosmat(io.BytesIO(data))}
    except NotImplementedError:
        raise ValueError("has MATLAB's v7.3 format; save it with the option -v7") from None
    except Exception as error:  # SciPy raises many kinds for a damaged file.
        raise ValueError(f"is not a .mat file: {error}") from None
    name = variable or (next(iter(shapes)) if len(shapes) == 1 else key)
    if name not in shapes:
        raise ValueError(f"{unknown('variable', name, shapes)} (name one as FILE.mat:NAME)")
    if np.prod(shapes[name], dtype=float) > _MAX_ENTRIES:
        raise ValueError(f"{name} has more than {_MAX_ENTRIES} entries")
    matrix = loadmat(io.BytesIO(data), variable_names=[name])[name]
    return matrix.toarray() if hasattr(matrix, "toarray") else matrix
