"""Logs of a plant's inputs and outputs, in which gaps are no error."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...controller.labels import split_unit
from ...controller.names import listing
from ...plants.identification.log import Log
from .frame import frame_table
from .history import History, LoggedTag
from .tables.headings import name_and_unit, without_suffix
from .tables.table import DataTable
from .timing.period import periodic_times
from .timing.stretches import Stretch, locate
from .timing.times import Clock, could_be_time, find_clocks, first_column

_GIVE_PERIOD = "give --period, the seconds between rows"


def read_log(
    source: Any,
    columns: Sequence[str],
    count: int = 0,
    *,
    period: float | None = None,
    skip: Sequence[Stretch] = (),
    interpolated: Sequence[str] = (),
    before: Mapping[str, float] = {},
) -> Log:
    """From a DataFrame, or the bytes of a CSV file or a workbook. `fit` explains the options.

    The columns go by name, with or without their units, or by number. The first `count` are inputs.
    """
    is_file = isinstance(source, bytes)
    table = DataTable(source, wanted=columns) if is_file else frame_table(source, columns)
    history = History(table, columns, _clocks(table, columns, period))
    tags = [history.tag(name) for name in columns]
    if period is not None and not history.shares_rows:
        raise ValueError("gives each tag times of its own, so leave out --period")
    given = None if period is None else periodic_times(table, history.clocks[0], period)
    series = history.read(tags, lenient=True, given=given)
    names, units = _labels(table, tags, columns, series.units)

    def input_of(option: str, name: str) -> int:
        try:
            return tags[:count].index(history.tag(name))
        except ValueError:
            raise ValueError(
                f"{option} names {name[:80]!r}, which is none of the inputs or loads: "
                f"{listing(columns[:count], 30)}"
            ) from None

    ramps = frozenset(input_of("--interpolated", name) for name in interpolated)
    rested = {input_of("--before", name): value for name, value in before.items()}
    for j, value in enumerate(series.superseded[:count].tolist()):
        known = series.values[np.isfinite(series.values[:, j]), j]
        if j not in rested and np.isfinite(value) and (known[:1] != value).any():
            rested[j] = value
            table.notes.append(
                f"{names[j]} has two values at its first time, so it is taken to step there from "
                f"{value:g}"
            )
    stretches = [locate(stretch, series.times) for stretch in skip]
    notes = list(dict.fromkeys([*table.notes, *(note for _, _, note in stretches)]))
    skipped = [(start, stop) for start, stop, _ in stretches]
    seconds = series.times.seconds - series.times.seconds[0]
    return Log(seconds, series.values, names, units, notes, skipped, ramps, rested)


def _clocks(table: DataTable, columns: Sequence[str], period: float | None) -> list[Clock]:
    """A column that is asked for is no time. With a period the log needs none."""
    asked = {column for name in columns for column in table.find(name)}
    found = find_clocks(table)
    if period is not None:
        return list(filter(asked.isdisjoint, found)) or [()]
    if found:
        for column in asked.intersection(found[0]):
            title = table.title(column)
            raise ValueError(f"{title} is read as the time. If the log has none, {_GIVE_PERIOD}")
        return found
    (first,) = first_column(table)
    if first in asked or not could_be_time(table, first):
        raise ValueError(f"has no time column. Head one `time [s]`, or {_GIVE_PERIOD}")
    table.notes.append(f"if {table.title(first)} is not the time, {_GIVE_PERIOD}")
    return [(first,)]


def _labels(
    table: DataTable, tags: Sequence[LoggedTag], columns: Sequence[str], in_cells: Sequence[str]
) -> tuple[list[str], list[str]]:
    """The names and the units."""
    names, units = [], []
    rows = [tuple(map(without_suffix, row)) for row in table.headings]
    for tag, asked, own in zip(tags, columns, in_cells, strict=True):
        name, unit = split_unit(tag.label) if tag.label else name_and_unit(rows, tag.column, asked)
        if own and unit and own != unit:
            table.notes.append(f"the cells of {tag.title} are in {own}, which is taken as its unit")
        names.append(name)
        units.append(own or unit)
    if table.code_page and (odd := [u for u in units if not u.replace("°", "").isascii()]):
        table.notes.append(f"is not UTF-8, so the unit {odd[0]!r} is read as Windows-1252")
    return names, units
