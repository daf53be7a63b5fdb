"""What the rows above a table's data say: which hold names, which units, and which neither."""

import re
from collections.abc import Sequence

from ....controller.labels import called, split_unit, tidy

Row = tuple[str, ...]

TIME = re.compile(r"(?i)(t|time|timestamp|date|datetime|zeit|datum)([ _]?[\[(].*)?")

# How a logger has sampled or stored each column.
_PROCESSING = re.compile(
    r"(?i)smp|avg|average|mean|m(in|ax)(imum)?|tot(al)?|sum|std|med(ian)?|wvc|tm[nx]|sm[mnx]"
    r"|(float|double|real|u?int(eger)?|long|bool(ean)?|string|datetime)\d*|"
)
_UNIT = re.compile(
    r"(?i:units?|einheit|deg.*|volts?|amps?|rpm|pp[mb]|psi[ag]?|m?bar[ag]?)|\[.*\]|\(.*\)"
    r"|.{0,3}[%°].{0,4}|\w{1,4}/\w{1,4}|[mkMh]?([smgVAWKJl]|Pa|Hz|Wh|VA|var)|min|h"
)
_LONGEST_UNIT = 10
_WORD = re.compile(r"[^\s\[(]+(?: ?[\[(][^\])]*[\])])?|[\[(][^\])]*[\])]")


def from_comments(comments: Sequence[str], width: int, wanted: Sequence[str]) -> list[Row]:
    """The names in a comment, as numpy.savetxt writes them, and the units in the one below.

    Prose may have a word for each column too, so one must be a wanted name, or the first a time's.
    """
    rows = [_cells(comment, width) for comment in comments]
    for i, row in reversed(list(enumerate(rows))):
        names = [[cell] for cell in row]
        timed = bool(row) and TIME.fullmatch(re.split("[_/]", row[0])[0])
        if timed or any(called(name, names) for name in wanted):
            return [row, *filter(_units_in, rows[i + 1 : i + 2])]
    return []


def realigned(row: Row, width: int, separator: str) -> Row:
    """Blanks that separate the cells also cut off a comment's mark, or a heading's unit."""
    cut = len(row) > width and (separator == " " or (separator == "\t" and row[0] in ("#", "%")))
    return (cut and _cells(separator.join(row), width)) or row


def without_suffix(name: str) -> str:
    """WinCC heads its pairs of columns "flow Time" and "flow ValueY"."""
    return name.removesuffix(" ValueY")


def name_and_unit(headings: Sequence[Row], column: int, asked: str) -> tuple[str, str]:
    """The unit stands in brackets after the name, or in the row below that is most like units."""
    found = called(asked, [[row[column]] for row in headings])
    rows = [row for row in headings if not all(map(_PROCESSING.fullmatch, row))]
    if found:
        named = headings[found[0]]
    elif filled := [row for row in rows if row[column]]:
        timed = [row for row in filled if any(map(TIME.fullmatch, row))]
        unlike_units = [row for row in filled if 2 * _units_in(row) < sum(map(bool, row[1:]))]
        named = (timed or unlike_units[-1:] or filled)[0]
    else:
        return f"column {column + 1}", ""
    name, unit = split_unit(named[column])
    below = [row for row in headings[headings.index(named) + 1 :] if row in rows]
    if below and (not unit or unit.isdecimal()):
        cell = max(below[::-1], key=_units_in)[column]
        bare, bracket = split_unit(cell)
        # Loggers number the entries of an array in brackets.
        name = f"{name} {unit}".strip()
        unit = bracket if not bare else cell if len(cell) <= _LONGEST_UNIT else ""
    return name, unit


def _cells(line: str, width: int) -> Row:
    """One for each column, or none."""
    text = re.sub(r"^\s*(?:[#%!]+|//)\s*(?:\w+:\s)?", "", line).strip()
    splits = [re.split(sign, text) for sign in (",", ";", r"\t", r"\s{2,}")]
    for cells in (*splits, _WORD.findall(text), text.split()):
        if len(cells) == width:
            return tuple(tidy(cell).strip('"') for cell in cells)
    return ()


def _units_in(row: Row) -> int:
    return sum(bool(_UNIT.fullmatch(cell)) for cell in row)
