"""The cells of a text file, whatever separates them."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from ....controller.labels import tidy
from ..cells import numbers

MAX_ROWS = 3_000_000
MAX_CELLS = 12_000_000
CURE = "Export a shorter time, fewer columns or a coarser interval"

# InfluxDB's annotations have a cell for each column, but name none.
_COMMENT = re.compile(r"\s*#{1,2}( |$)|#(group|datatype|default)[,;\t]")


class Rows(NamedTuple):
    """The rows that hold something, without the empty cells at their ends."""

    cells: list[tuple[str, ...]]
    lines: list[int]
    separator: str
    empty: list[int]
    """The lines of the rows that have cells, all empty."""
    comments: Sequence[tuple[int, str]] = ()
    """Each with its line."""


def require_small(rows: int, cells: int) -> None:
    for count, limit, what in ((rows, MAX_ROWS, "rows"), (cells, MAX_CELLS, "cells")):
        if count > limit:
            raise ValueError(f"has {count:,} {what}, and the limit is {limit:,}. {CURE}")


def split(text: str) -> Rows:
    require_small(text.count("\n"), 0)
    lines = text.split("\n")
    comments = [
        (n, line) for n, line in enumerate(lines, 1) if "#" in line and _COMMENT.match(line)
    ]
    for number, _ in comments:
        lines[number - 1] = ""
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0]):
        separator, lines[0] = declared[1], ""
    else:
        separator = _separator(lines)
    require_small(0, len(lines) + (_gaps(text) if separator == " " else text.count(separator)))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows = Rows([], [], separator, [], comments)
    try:
        for cells in reader:
            add(rows, reader.line_num, cells)
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num}: {error}") from None
    return rows


def add(rows: Rows, line: int, cells: list[str]) -> None:
    tidied = list(map(str.strip if "".join(cells).isascii() else tidy, cells))
    while tidied and not tidied[-1]:
        tidied.pop()
    if tidied:
        rows.cells.append(tuple(tidied))
        rows.lines.append(line)
    elif len(cells) > 1 and rows.separator != " ":
        rows.empty.append(line)


def _separator(lines: list[str]) -> str:
    """A title may hold any punctuation, so the last row of numbers decides."""
    with_digits = (line[:10_000] for line in reversed(lines) if re.search(r"\d", line))
    last = [re.sub(r'"[^"]*"', "", line).strip(" ") for line in islice(with_digits, 5)] or [""]
    signs = [next((sign for sign in "\t;,| " if sign in line), ",") for line in last]
    if signs[0] != "|" and "|" in last[0] and all("|" in line for line in last):
        return "|" if numbers.NUMBER.fullmatch(last[0].split("|")[-1].strip()) else signs[0]
    # Unless that is a footer, or holds a remark, and the rows above it agree on another sign.
    usual, votes = Counter(signs).most_common(1)[0]
    above = last[signs.index(usual)].split(usual)
    wordy = re.search(r"[^\W\d]{3}", last[0])
    if wordy and votes > 1 and any(numbers.NUMBER.fullmatch(cell.strip()) for cell in above):
        return usual if usual != " " else signs[0]
    return signs[0]


def _gaps(text: str) -> int:
    blank = np.frombuffer(text.encode(), np.uint8) == ord(" ")
    return int(np.count_nonzero(blank[1:] > blank[:-1]))
