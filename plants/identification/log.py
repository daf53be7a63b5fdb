"""A logged test, as arrays."""

from typing import NamedTuple

from ..differences import Array


class Log(NamedTuple):
    times: Array
    """Seconds from the earliest row, increasing."""
    values: Array
    """The columns asked for, with NaN where a cell is empty, no number, or flagged bad."""
    names: list[str]
    units: list[str]
    notes: list[str]
