"""Numbers as spreadsheets write them, in any locale."""

import re
from collections.abc import Iterable, Sequence
from math import isfinite

import numpy as np

from ....controller.arrays import Array

NUMBER = re.compile(r"[+-]?(?=[.,]?\d)[\d.,' ]+(?:[eE][+-]?\d+)?")
QUANTITY = re.compile(r"[<>~≈$€£(]? ?[+-]?[.,]?\d[\d.,' ]*(?:[eE][+-]?\d+)?(?:\D{1,3}| \S{1,10})?")
"""A number, perhaps with a unit or some other sign about it."""
STATUS = re.compile(
    r"(?i)(\[-?\d+\] )?(bad([ _].*)?|i/o timeout|no (good )?data.*|no sample|no result|pt created"
    r"|(comm|calc) fail(ed)?|intf shut|scan off|shutdown|configure|not connect(ed)?|arc off-line"
    r"|(over|under) ?range|out of serv(ice)?|unavailable|unknown|n/e|\?{3,})"
)
"""What a historian writes in place of a value that it does not have."""

_COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_MISSING = re.compile(r"(?i)[+-]?(nan|inf(inity)?)|n/?a|null|none|#\S+[!?]|#n/a|#nv|#{3,}")
_SHAPE = str.maketrans("23456789", "11111111")
_PLAIN = {".": str.maketrans("", "", ",' "), ",": str.maketrans(",", ".", ".' ")}


def looks_numeric(cell: str) -> bool:
    """True also for the marks of a missing number, which must not pass for a heading."""
    return bool(NUMBER.fullmatch(cell) or _MISSING.fullmatch(cell))


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell) or STATUS.fullmatch(cell)) or not cell.strip("-")


def examples(cells: Sequence[str]) -> list[int]:
    """The first cell of each shape. Cells that differ only in their digits need one look."""
    shapes = _shapes(cells)
    return sorted(dict(zip(reversed(shapes), reversed(range(len(cells))), strict=True)).values())


def decimal_mark(
    cells: Iterable[tuple[int, str]], separator: str, others: Iterable[tuple[int, str]] = ()
) -> str:
    """The mark that the cells, each with its line number, show to be the decimal one.

    The file's other cells are asked only if these leave a doubt.
    """
    proof, doubt = _evidence(cells, separator)
    if len(proof) > 1:
        raise ValueError(f"mixes decimal points ({proof['.']}) with decimal commas ({proof[',']})")
    if doubt and not proof:
        proof, _ = _evidence(others, separator)
        if len(proof) != 1:
            raise ValueError(
                f"{doubt} is ambiguous: its mark may separate decimals or thousands. Save the "
                "numbers without thousands marks, and with more or fewer than three decimals"
            )
    return next(iter(proof), ".")


def parse_all(cells: Sequence[str], mark: str) -> Array:
    """NaN for each cell of which `fault` has something to say."""
    shapes = _shapes(cells)
    plain = "\n".join(cells).translate(_PLAIN[mark]).split("\n")
    if broken := {shape for shape in set(shapes) if not _well_formed(shape, mark)}:
        plain = ["nan" if s in broken else cell for s, cell in zip(shapes, plain, strict=True)]
    values = np.fromiter(map(float, plain), float, len(cells))
    return np.where(np.isfinite(values), values, np.nan)


def fault(cell: str) -> str:
    """Why a cell gave no number."""
    if not cell:
        return "the cell is empty"
    if not NUMBER.fullmatch(cell):
        cure = "; write the number alone, with any unit in the heading"
        return f"{cell[:40]!r} is not a finite number{cure * bool(QUANTITY.fullmatch(cell))}"
    overflows = _well_formed(cell, ".") and not isfinite(float(cell.translate(_PLAIN["."])))
    return f"{cell[:40]!r} is not a {'finite ' * overflows}number"


def _shapes(cells: Sequence[str]) -> list[str]:
    return "\n".join(cells).translate(_SHAPE).split("\n") if cells else []


def _well_formed(cell: str, mark: str) -> bool:
    if mark == ".":
        form = r"[+-]?((\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?|[1-9]\d{0,2}([,' ]\d{3})+(\.\d*)?)"
    else:
        form = r"[+-]?((\d+(,\d*)?|,\d+)([eE][+-]?\d+)?|[1-9]\d{0,2}([.' ]\d{3})+(,\d*)?)"
    return bool(re.fullmatch(form, cell))


def _evidence(cells: Iterable[tuple[int, str]], separator: str) -> tuple[dict[str, str], str]:
    proof: dict[str, str] = {}
    doubt = ""
    for line, cell in cells:
        if _COULD_BE_THOUSANDS.fullmatch(cell):
            # Where commas or tabs separate the cells, a point is taken at its word.
            if "," in cell or separator == ";":
                doubt = doubt or f"line {line}: {cell!r}"
        elif "." in cell or "," in cell:
            for mark in ".,":
                if mark not in proof and _well_formed(cell, mark):
                    proof[mark] = f"{cell[:40]!r} in line {line}"
    return proof, doubt
