"""A value for each of some variables at each of some times, from a table."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...controller.arrays import Array
from ...controller.labels import assign, pairing, resembling
from ...controller.names import listing
from .history import History, LoggedTag
from .tables.table import DataTable
from .timing.times import find_clocks, first_column


class Profile(NamedTuple):
    times: Array
    values: Array
    notes: list[str]


def read_profile(
    table: DataTable, variables: Sequence[str], columns: Sequence[str] | None, linear: bool = True
) -> Profile:
    """Where only some variables have a good value, the others are interpolated or held."""
    if columns is not None and len(columns) != len(variables):
        raise ValueError(f"`columns` must name {len(variables)}, for {', '.join(variables[:8])}")
    history = History(table, columns or variables, find_clocks(table) or [first_column(table)])
    tags = _matched(history, variables) if columns is None else list(map(history.tag, columns))
    series = history.read(tags, lenient=False)
    times, values = series.times.seconds, series.values
    for tag, column in zip(tags, values.T, strict=True):
        if np.isnan(column).all():
            raise ValueError(f"{tag.title} has no good value")
    some = ~np.isnan(values).all(axis=1)
    times, values = times[some], values[some]
    for column in values.T:
        good = ~np.isnan(column)
        if linear:
            column[~good] = np.interp(times[~good], times[good], column[good])
        else:
            column[:] = column[good][np.maximum(np.cumsum(good) - 1, 0)]
    return Profile(times, values, list(dict.fromkeys(table.notes)))


def _matched(history: History, variables: Sequence[str]) -> list[LoggedTag]:
    table, tags = history.table, history.tags
    found, by_name = assign(variables, [tag.names for tag in tags])
    if found is not None and by_name:
        return [tags[i] for i in found]
    tags = history.numeric
    found, _ = assign(variables, names := [tag.names for tag in tags])
    # Columns that stand before the time are in no order that could be trusted.
    unordered = len(tags) > 1 and tags[0].column < history.clocks[0][0] and not tags[0].label
    if found is None or (unordered and not all(resembling(v, names) for v in variables)):
        table.require_filled()
        raise ValueError(
            f"needs a column for each of {listing(variables)}. It has {len(tags)} beside the "
            f"time ({listing([tag.title for tag in tags])}), and their headings do not say "
            "which is which. Use those names, or set `columns`"
        )
    chosen = [tags[i] for i in found]
    if len(history.tags) > 1 and any(len(row) > 1 for row in table.above):
        pairs = pairing(variables, [tag.title for tag in chosen])
        table.notes.append(f"reads {pairs}. Set `columns` to be sure")
    return chosen
