"""A logged test, as arrays, and what its user knows of it."""

from collections.abc import Mapping, Sequence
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
    skipped: Sequence[tuple[float, float]] = ()
    """Stretches of `times` to leave out, with their ends."""
    interpolated: frozenset[int] = frozenset()
    """The inputs, by column, that move in a straight line from each value to the next."""
    before: Mapping[int, float] = {}
    """By column, the value at which an input had rested until the first row."""
