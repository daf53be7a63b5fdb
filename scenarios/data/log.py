"""Logs of a plant's inputs and outputs, in which gaps are no error."""

from collections.abc import Sequence

from ...controller.labels import called, split_unit
from ...plants.identification.log import Log
from .history import History, LoggedTag
from .table import DataTable


def read_log(data: bytes, columns: Sequence[str]) -> Log:
    """From a CSV file or a workbook. The columns are named with or without their units."""
    table = DataTable(data)
    history = History(table, columns)
    tags = [history.tag(name) for name in columns]
    times, values = history.read(tags, lenient=True)
    labels = [_label(tag, name) for tag, name in zip(tags, columns, strict=True)]
    names, units = [name for name, _ in labels], [unit for _, unit in labels]
    if table.code_page and (odd := [u for u in units if not u.replace("°", "").isascii()]):
        table.notes.append(f"is not UTF-8, so the unit {odd[0]!r} is read as Windows-1252")
    return Log(times - times[0], values, names, units, list(dict.fromkeys(table.notes)))


def _label(tag: LoggedTag, asked: str) -> tuple[str, str]:
    """A unit stands in brackets after the name, or in the last row of the headings."""
    row = called(asked, [[name] for name in tag.names])[0]
    name, unit = split_unit(tag.names[row])
    if not unit and row < len(tag.names) - 1:
        bare, bracket = split_unit(tag.names[-1])
        unit = bracket if not bare else tag.names[-1] if len(tag.names[-1]) <= 10 else ""
    return name, unit
