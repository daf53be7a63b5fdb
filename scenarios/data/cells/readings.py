"""Readings that are no bare numbers: states such as on and off, and numbers with their unit."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from . import numbers

_PAIRS = (
    "off on, false true, no yes, stopped running, inactive active, disabled enabled, "
    "closed open, aus ein, aus an, falsch wahr, nein ja, faux vrai"
)
STATES = {word: value for pair in _PAIRS.split(",") for value, word in enumerate(pair.split())}

# The only digits in a unit are exponents, as in m3/h and kg m-2.
_QUANTITY = re.compile(
    r"([+-]?[.,]?\d(?:[\d.,' ]*\d)??(?:[eE][+-]?\d+)?) ?"
    r"(?![eE][+-]?\d)((?:[^\W\d_]|[%‰°$€£]|(?<= )1/)(?:[^\d(\[]|(?<=[^\W\d])-?[123](?!\d)){0,11})"
)


class Readings(NamedTuple):
    cells: Sequence[str]
    """With a bare number for each that gives one."""
    unit: str = ""
    note: str = ""


def form(cell: str) -> str | None:
    if cell.casefold() in STATES:
        return "state"
    return "quantity" if _QUANTITY.fullmatch(cell) else None


def bare_numbers(cells: Sequence[str], lines: Sequence[int], title: str) -> Readings:
    """Of one variable. Among numbers, a stray word or unit is left as it is, and makes a gap."""
    if not any(form(cells[i]) for i in numbers.examples(cells)):
        return Readings(cells)
    given = {cell: n for cell, n in Counter(cells).items() if not numbers.is_missing(cell)}
    parts = {cell: found.groups() for cell in given if (found := _QUANTITY.fullmatch(cell))}
    plain = [cell for cell in given if numbers.NUMBER.fullmatch(cell)]

    def at(cell: str) -> str:
        return f"{cell[:40]!r} in line {lines[cells.index(cell)]}"

    if not parts and set(plain) <= {"0", "1"}:
        said = [cell for cell in given if cell not in plain]
        for odd in (cell for cell in said if cell.casefold() not in STATES):
            raise ValueError(
                f"{title} has a state that is neither on nor off: {at(odd)}. Write a number for "
                "each state"
            )
        # A valve passes when it is open, and a breaker when it is closed.
        doubtful = any(cell.casefold() in ("open", "closed") for cell in said)
        states = {cell: str(STATES[cell.casefold()]) for cell in said}
        note = f"in {title}, open is read as 1 and closed as 0" * doubtful
        return Readings([states.get(cell, cell) for cell in cells], note=note)
    plain = [cell for cell in plain if re.search("[1-9]", cell)]  # Zero needs no unit.
    if sum(map(given.__getitem__, parts)) <= sum(map(given.__getitem__, plain)) / 10:
        return Readings(cells)
    first, (_, unit) = next(iter(parts.items()))
    for odd in (*(cell for cell, (_, other) in parts.items() if other != unit), *plain):
        raise ValueError(
            f"{title} mixes units: {at(first)}, and {at(odd)}. Units are never converted, so "
            "export the values in one unit, or unformatted"
        )
    return Readings([parts[cell][0] if cell in parts else cell for cell in cells], unit)
