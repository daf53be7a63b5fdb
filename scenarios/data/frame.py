"""A DataFrame as a table, so that its columns and times are found by the rules for a file."""

import csv
from collections.abc import Sequence
from typing import Any

import numpy as np

from .tables.table import ROW_NUMBERS, DataTable
from .timing.times import could_be_time, find_clocks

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
    clocks = [column for clock in find_clocks(sample) for column in clock]
    if not clocks and leftover and not ROW_NUMBERS.fullmatch(str(frame.columns[0])):
        clocks = [0] * frame.iloc[:, 0].is_unique
    if any(i not in asked and (sample.kinds[i] or could_be_time(sample, i)) for i in clocks):
        return _table(frame, indexed=False)
    return _table(frame, indexed=True, heading="index" if leftover else "time")


def _table(frame: Any, indexed: bool, heading: str = "time") -> DataTable:
    names = [heading if name is None else name for name in frame.index.names] * indexed
    if indexed:
        frame = frame.reset_index(names=names, allow_duplicates=True)
    frame = frame.copy(deep=False)
    for i, kind in enumerate(frame.dtypes):
        if kind.kind == "m":
            frame.isetitem(i, frame.iloc[:, i].dt.total_seconds())
    # In quotes, a label that starts with # is no comment.
    labels = frame.head(0).to_csv(index=False, quoting=csv.QUOTE_ALL)
    text = labels + frame.to_csv(index=False, header=False)
    table = DataTable(text.encode(), headed=frame.columns.nlevels)
    table.margin = len(names)
    return table
