"""The columns in which a historian says how far each value may be trusted."""

import re
from collections.abc import Collection

import numpy as np

from ....controller.arrays import Mask
from .names import split_unit, words
from .table import Table

_HEADINGS = {"quality", "qualität", "qual", "qc", "status", "qstatus", "validity", "flag", "flags"}
_GOOD = re.compile(r"(?i)good.*|gut|ok|valid|gültig|")
_BAD = re.compile(r"(?i)(bad|uncertain|questionable|suspect|invalid|schlecht|unsicher|ungültig).*")
# What each of these headings calls a bad row.
_SWITCHES = {
    **dict.fromkeys(("good", "isgood", "valid", "isvalid"), ("false", "0")),
    **dict.fromkeys(("questionable", "bad", "isbad"), ("true", "1")),
}


def find_flags(table: Table, spared: Collection[int]) -> dict[int, Mask]:
    """Each column of flags but the `spared`, with the rows that it calls bad."""
    flags = {}
    for column in range(table.width):
        if column not in spared and (bad := _bad_cells(table, column)) is not None:
            cells = table.columns[column]
            flags[column] = np.fromiter(map(bad.__contains__, cells), bool, len(cells))
    return flags


def flagged(table: Table, flags: dict[int, Mask], column: int, values: Collection[int]) -> Mask:
    """The rows in which a column, one of those with `values`, is not to be trusted."""

    def owners(flag: int) -> list[int]:
        said = {w for name in table.names(flag) for w in words(name)} - _HEADINGS
        own = {i: {w for n in table.names(i) for w in words(split_unit(n)[0])} for i in values}
        if said and (named := [i for i in values if said <= own[i]]):
            return [min(named, key=lambda i: len(own[i]))]
        before = max((other for other in flags if other < flag), default=-1)
        if min(flags) < min(values) and any(min(values) < f < max(values) for f in flags):
            after = min((other for other in flags if other > flag), default=table.width)
            return [i for i in values if flag < i < after]
        between = any(min(flags) < i < max(flags) for i in values)
        return [i for i in values if not between or before < i < flag]

    bad = np.zeros(len(table.lines), bool)
    for flag, rows in flags.items():
        if rows.any() and column in owners(flag):
            bad |= rows
    return bad


def _bad_cells(table: Table, column: int) -> set[str] | None:
    said = words(" ".join(table.names(column)[-1:]))
    headed = bool(_HEADINGS.intersection(said))
    switch = _SWITCHES.get("".join(said))
    if not (headed or switch or all(map(_is_verdict, table.sample(column)))):
        return None
    cells = set(table.columns[column])
    if switch and {cell.casefold() for cell in cells} <= {"true", "false", "0", "1", ""}:
        return {cell for cell in cells if cell.casefold() in switch}
    if headed and all(re.fullmatch(r"-?\d{1,10}|0x[0-9a-fA-F]{1,8}|", cell) for cell in cells):
        return _bad_codes(table, column, cells - {""}, said)
    if (not headed and not all(map(_is_verdict, cells))) or not any(map(_is_verdict, cells - {""})):
        return None
    if any(cell.casefold().startswith(("good", "gut")) for cell in cells):
        return {cell for cell in cells if not _GOOD.fullmatch(cell)}
    return {
        cell for cell in cells if _BAD.fullmatch(cell) or re.search(r"(?i)err|fail|fault", cell)
    }


def _is_verdict(cell: str) -> bool:
    return bool(_GOOD.fullmatch(cell) or _BAD.fullmatch(cell))


def _bad_codes(table: Table, column: int, cells: set[str], said: list[str]) -> set[str] | None:
    codes = {cell: int(cell, 16 if "x" in cell else 10) for cell in cells}
    if "validity" in said:  # WinCC
        return {cell for cell, code in codes.items() if code != 1}
    if 192 in codes.values():  # OPC Classic and Ignition
        return {cell for cell, code in codes.items() if not 192 <= code < 256}
    if severe := {cell for cell, code in codes.items() if not 0 <= code < 2**30}:  # OPC UA, PI
        return severe
    if len(codes) > 1:
        table.notes.append(
            f"the codes in {table.title(column)} are not known, so no row is left out for them. "
            "If some mark bad values, write Good and Bad"
        )
    return None
