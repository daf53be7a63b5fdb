"""The columns in which a historian says how far each value may be trusted."""

import re
from collections.abc import Collection

import numpy as np

from ...controller.arrays import Mask
from ...controller.labels import split_unit, words
from .tables.table import DataTable

_HEADINGS = {"quality", "qualität", "q", "qual", "qc", "validity"}
_HEADINGS |= {"status", "qstatus", "flag", "flags"}
_GENERAL = {"code", "data", "value", "tag", "point", "pi", "opc"}
_GOOD = re.compile(r"(?i)good.*|gut|ok|valid|gültig|")
_BAD = re.compile(
    r"(?i:bad)(?![a-z]).*|(?i:uncertain|questionable|suspect|invalid|schlecht|unsicher|ungültig).*"
)
_TROUBLE = re.compile(r"(?i)err|fail|fault|fehler|timeout|stale|nok")
# What each of these headings calls a bad row.
_SWITCHES = {
    **dict.fromkeys(("ok", "good", "isgood", "valid", "isvalid"), ("false", "0")),
    **dict.fromkeys(("questionable", "bad", "isbad"), ("true", "1")),
}


def find_flags(table: DataTable, columns: Collection[int]) -> dict[int, Mask]:
    """Those of the columns that hold flags, with the rows that each calls bad."""
    flags = {}
    for column in columns:
        if (bad := _bad_cells(table, column)) is not None:
            cells = table.columns[column]
            flags[column] = np.fromiter(map(bad.__contains__, cells), bool, len(cells))
    return flags


def flagged(table: DataTable, flags: dict[int, Mask], values: Collection[int]) -> dict[int, Mask]:
    """For each column of values that has any, the rows that are not to be trusted.

    A flag belongs to the column that its heading names, or else to those between it and the next.
    """
    if not values or not any(rows.any() for rows in flags.values()):
        return {}
    own = {i: {w for n in table.names(i) for w in words(split_unit(n)[0])} for i in values}
    edges = [-1, *sorted(flags), table.width]
    interleaved = any(edges[1] < i < edges[-2] for i in values)
    leading = edges[1] < min(values)
    bad: dict[int, Mask] = {}
    for before, flag, after in zip(edges, edges[1:], edges[2:], strict=False):
        said = {word for name in table.names(flag) for word in words(name)} - _HEADINGS
        if said and (named := [i for i in values if said <= own[i]]):
            owners = [min(named, key=lambda i: len(own[i]))]
        elif interleaved:
            owners = [i for i in values if (flag < i < after if leading else before < i < flag)]
        else:
            owners = list(values)
        for i in owners:
            bad[i] = flags[flag] | bad.get(i, False)
    return bad


def _bad_cells(table: DataTable, column: int) -> set[str] | None:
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
    if headed and "G" in cells and cells <= {"G", "B", "U", "Q", ""}:
        return cells - {"G", ""}
    if not (any if headed else all)(map(_is_verdict, cells - {""})) or not any(cells):
        return None
    others = {cell for cell in cells if not _GOOD.fullmatch(cell)}
    if any(cell.casefold().startswith(("good", "gut")) for cell in cells):
        return others
    # Beside OK, a word such as Running need not be bad news.
    bad = {cell for cell in others if _BAD.fullmatch(cell) or _TROUBLE.search(cell)}
    if others - bad:
        _note_unknown(table, column)
    return bad


def _note_unknown(table: DataTable, column: int) -> None:
    table.notes.append(
        f"the codes in {table.title(column)} are not known, so no row is left out for them. "
        "If some mark bad values, write Good and Bad"
    )


def _is_verdict(cell: str) -> bool:
    return bool(_GOOD.fullmatch(cell) or _BAD.fullmatch(cell))


def _bad_codes(table: DataTable, column: int, cells: set[str], said: list[str]) -> set[str] | None:
    codes = {cell: int(cell, 16 if "x" in cell else 10) for cell in cells}
    if len(codes) > 12:  # So many are a measured quality.
        return None
    if "validity" in said:  # WinCC
        return {cell for cell, code in codes.items() if code != 1}
    # Q is also a flow, a heat or a reactive power, and any word beside it may say which.
    symbol = _HEADINGS.intersection(said) == {"q"}
    others = set(said) - _HEADINGS
    owned = bool(others) and _names_another(table, column, others)
    if symbol and not owned:
        return None
    negative = any(-(2**30) < code < 0 for code in codes.values())
    if 192 in codes.values() and not (symbol and negative):  # OPC Classic and Ignition
        return {cell for cell, code in codes.items() if not 192 <= code < 256}
    if severe := {cell for cell, code in codes.items() if abs(code) >= 2**30}:  # OPC UA
        return severe
    if symbol:
        return None
    if (owned or others <= _GENERAL) and max(codes.values(), default=1) == 0:  # PI
        return {cell for cell, code in codes.items() if code} or None
    if len(codes) > 1:
        _note_unknown(table, column)
    return None


def _names_another(table: DataTable, column: int, said: set[str]) -> bool:
    names = (name for i in range(table.width) if i != column for name in table.names(i))
    return any(said <= set(words(split_unit(name)[0])) for name in names)
