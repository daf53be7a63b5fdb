"""Logs of a plant's inputs and outputs, in which gaps are no error."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ....controller.arrays import Array
from . import numbers
from .profile import _from_stamps, _time_column, _time_unit
from .table import Table


class Log(NamedTuple):
    times: Array
    """Seconds from the earliest row, increasing."""
    values: Array
    """A column for each that was asked for. NaN where a cell is empty, no number, or flagged bad."""
    names: list[str]
    units: list[str]
    notes: list[str]


def read_log(data: bytes, columns: Sequence[str]) -> Log:
    """The columns are named with or without their units."""
    table = Table(data)
    time, chosen = _time_column(table), [table.column(name) for name in columns]
    stamps = [row.cells[time] for row in table.rows]
    if any(re.search(r":|\d[-/]\d", stamp) for stamp in stamps):
        times = _from_stamps(table, stamps)
    else:
        times = table.numbers([time])[:, 0] * _time_unit(table.names(time))
    mark = numbers.decimal_mark(((r.line, r.cells[i]) for r in table.rows for i in chosen), ",")
    values = np.full((len(times), len(chosen)), np.nan)
    for i, row in enumerate(table.rows):
        for j, column in enumerate(chosen):
            with suppress(ValueError):
                values[i, j] = numbers.parse(row.cells[column], mark)
    times, first = np.unique(times, return_index=True)
    parts = [re.split(r"\s*[\[(]", table.names(i)[0].rstrip(")]"), maxsplit=1) for i in chosen]
    names, units = [p[0] for p in parts], ["".join(p[1:]) for p in parts]
    return Log(times - times[0], values[first], names, units, [])
