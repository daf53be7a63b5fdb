"""A DataFrame as a table, so that its columns and times are found by the rules for a file."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .table import ROW_NUMBERS, DataTable
from .times import find_clocks

_LOOK = 1000  # The rows that show whether a column holds the time.


def frame_table(frame: Any, wanted: Sequence[str]) -> DataTable:
    """The index comes first, unless it only numbers the rows."""
    index = frame.index
    if index.name is not None or index.dtype.kind not in "iu":
        return _table(frame, indexed=True)
    ranged = hasattr(index, "step")
    if ranged and (index.start, index.step) == (0, 1):
        return _table(frame, indexed=False)
    # Slicing and filtering leave such an index behind, which is no time.
    leftover = ranged or bool((np.abs(np.diff(index)) == 1).any())
    sample = _table(frame.iloc[:: len(frame) // _LOOK + 1], indexed=False)
    asked = {column for name in wanted for column in sample.find(name)}
    if any(map(asked.isdisjoint, find_clocks(sample))) or (
        leftover and 0 not in asked and _could_be_time(frame.iloc[:, 0])
    ):
        return _table(frame, indexed=False)
    return _table(frame, indexed=True, heading="index" if leftover else "time")


def _could_be_time(column: Any) -> bool:
    rises = column.dtype.kind in "iuf" and column.is_monotonic_increasing and column.is_unique
    return bool(rises and not ROW_NUMBERS.fullmatch(str(column.name)))


def _table(frame: Any, indexed: bool, heading: str = "time") -> DataTable:
    if indexed:
        name = heading if frame.index.name is None else frame.index.name
        frame = frame.reset_index(names=[name], allow_duplicates=True)
    frame = frame.copy(deep=False)
    for i, kind in enumerate(frame.dtypes):
        if kind.kind == "m":
            frame.isetitem(i, frame.iloc[:, i].dt.total_seconds())
    table = DataTable(frame.to_csv(index=False).encode(), headed=frame.columns.nlevels)
    table.margin = int(indexed)
    return table
