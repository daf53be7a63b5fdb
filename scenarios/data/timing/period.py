"""The times of rows that the user says are a period apart."""

from contextlib import suppress
from copy import copy

import numpy as np

from ....controller.arrays import Array
from ..tables.table import ROW_NUMBERS, DataTable
from .times import Clock, read_times


def periodic_times(table: DataTable, clock: Clock, period: float) -> Array:
    """The seconds of each row. A time or a row number still shows their direction and gaps."""
    counted = table.margin or any(map(ROW_NUMBERS.fullmatch, table.names(0)))
    steps = _steps(table, clock or (0,)) if clock or counted else np.empty(0)
    if len(steps) and (usual := np.median(steps)) and (steps / usual > 0).all():
        periods = np.maximum(np.round(steps / usual), 1)
        said = f"where {{}} says {abs(usual):g} s" + ". Its gaps are kept" * bool(periods.max() > 1)
    else:
        periods = 1.0 + np.diff(np.searchsorted(table.empty_lines, table.lines))
        said = "whatever {} says"
    if clock:
        title = table.title(clock[0])
        table.notes.append(f"--period puts the rows {period:g} s apart, {said.format(title)}")
    if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0):
        periods = -periods
    counts = np.concatenate([[0], np.cumsum(periods)])
    # Rounded, so that the row at 3 × 0.1 s lies in a stretch that ends at 0.3 s.
    return np.asarray(np.round(period * (counts - counts.min()), 12))


def _steps(table: DataTable, clock: Clock) -> Array:
    """Empty if the times cannot be read, which may be why a period was given."""
    quiet = copy(table)
    quiet.notes = []
    with suppress(ValueError):
        return np.diff(read_times(quiet, [(clock, np.arange(len(table.lines)))]).seconds)
    return np.empty(0)
