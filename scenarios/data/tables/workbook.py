"""The cells of an Excel workbook, as the text that a CSV file of it would hold."""

import io
import re
import zipfile
import zlib
from datetime import datetime, timedelta
from decimal import Decimal
from itertools import islice
from string import ascii_uppercase, digits
from typing import Any

from ....controller.labels import tidy
from ....controller.names import unknown
from ..cells import numbers
from .rows import CURE, MAX_CELLS, Rows, add, require_small

_MAX_UNPACKED = 192 * 2**20
_MAX_FILLED = 4_200_000
_CELL = re.compile(rb"""<(?:\w+:)?c\s(?:[^<>]*?\s)??r=["']([A-Za-z]+\d{1,12})[^<>]*+(?<!/)>""")
_PLACE = re.compile(rb"""\sr=["']([A-Za-z]+\d{1,12})""")
_SHARED = re.compile(rb"""t=["']s["'][^<>]{0,200}>\s*<(?:\w+:)?v>(\d{1,9})<""")


def is_workbook(data: bytes) -> bool:
    return data.startswith(b"PK\x03\x04")


def read_sheet(data: bytes, name: str | None, notes: list[str], likely: str = "") -> Rows:
    """The named sheet, or the `likely` one, or else the first that is visible and holds data."""
    sheets, hidden = _sheets(_repacked(data))
    if name is None and likely in sheets:
        name = likely
    if name is None:
        filled = [n for n, sheet in sheets.items() if n not in hidden and _holds_numbers(sheet)]
        if not filled:
            raise ValueError("holds no numbers")
        name = max(filled, key=lambda n: sheets[n].width > 1)
        if len(filled) > 1:
            notes.append(f"of the sheets {', '.join(map(repr, filled[:8]))}, {name!r} is read")
    if name not in sheets:
        raise ValueError(unknown("sheet", name, sheets))
    grid = sheets[name].to_python()
    # A number that is stored as one must not vouch for the comma in one that is stored as text.
    texts = {cell for row in grid for cell in row if type(cell) is str and "," in cell}
    written = _unmarked if any(numbers.NUMBER.fullmatch(tidy(t)) for t in texts) else _text
    rows = Rows([], [], ",", [])
    for line, row in enumerate(grid, (sheets[name].start or (0, 0))[0] + 1):
        add(rows, line, list(map(written, row)))
    return rows


def _sheets(archive: io.BytesIO) -> tuple[dict[str, Any], set[str]]:
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        book = CalamineWorkbook.from_filelike(archive)
        listed = [each for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
        hidden = {each.name for each in listed if each.visible != SheetVisibleEnum.Visible}
        return {each.name: book.get_sheet_by_name(each.name) for each in listed}, hidden
    except CalamineError as error:
        raise _unreadable(error) from None


def _holds_numbers(sheet: Any) -> bool:
    cells = (cell for row in sheet.to_python(nrows=200) for cell in row)
    return any(type(cell) in (int, float) or numbers.NUMBER.fullmatch(str(cell)) for cell in cells)


def _text(cell: Any) -> str:
    if type(cell) is float:
        return repr(cell).removesuffix(".0")
    if type(cell) is str:
        return cell.replace("\n", " ")
    # Excel counts days from 1900, so a clock that has passed 24:00 comes as a date of that year.
    if isinstance(cell, datetime) and cell < datetime(1900, 3, 1):
        cell -= datetime(1899, 12, 31)
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return str(cell)


def _unmarked(cell: Any) -> str:
    if type(cell) is not float or "." not in _text(cell):
        return _text(cell)
    sign, figures, exponent = Decimal(repr(cell)).as_tuple()
    return f"{'-' * sign}{''.join(map(str, figures))}e{exponent}"


def _repacked(data: bytes) -> io.BytesIO:
    """The workbook's XML, measured and packed anew: calamine builds whatever it is told to."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = [m for m in archive.infolist() if m.filename.endswith((".xml", ".rels"))]
            if not any(member.filename.endswith("workbook.xml") for member in members):
                raise zipfile.BadZipFile("it is some other kind of archive")
            if sum(member.file_size for member in members) > _MAX_UNPACKED:
                raise ValueError(f"unpacks to more than {_MAX_UNPACKED // 2**20} MiB. {CURE}")
            if any(member.compress_type > zipfile.ZIP_DEFLATED for member in members):
                raise zipfile.BadZipFile("it is not compressed as Excel does it")
            parts = {m.filename: archive.open(m).read(m.file_size) for m in members}
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError) as error:
        raise _unreadable(error) from None
    sheets = [part for part in parts.values() if b"sheetData" in part]
    strings = next((n for n in parts if n.lower().endswith("sharedstrings.xml")), None)
    _require_modest(sheets, parts[strings] if strings else b"")
    if strings:
        parts[strings] = re.sub(rb"""\suniqueCount=["']\d+["']""", b"", parts[strings], count=1)
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        while parts:
            archive.writestr(*parts.popitem())
    packed.seek(0)
    return packed


def _require_modest(sheets: list[bytes], strings: bytes) -> None:
    if max(sum(map(_filled, sheets)), strings.count(b"si>") // 2) > _MAX_FILLED:
        raise ValueError(f"has more than {_MAX_FILLED:,} filled cells. Save it as CSV")
    try:
        require_small(0, sum(map(_area, sheets)))
    except ValueError:
        raise ValueError(
            "its cells lie too far apart. Delete stray ones below and beside the table"
        ) from None
    # Each cell gets a copy of its shared text.
    lengths = dict(
        enumerate(map(len, re.split(rb"<(?:\w+:)?si[\s/>]", strings, maxsplit=_MAX_FILLED)), -1)
    )
    if sum(lengths.get(int(i), 0) for s in sheets for i in _SHARED.findall(s)) > _MAX_UNPACKED:
        raise ValueError(f"holds more than {_MAX_UNPACKED // 2**20} MiB of text. {CURE}")


def _filled(xml: bytes) -> int:
    return xml.count(b"</c>") + xml.count(b":c>")


def _area(sheet: bytes) -> int:
    """At least the number of cells in the rectangle about those that are filled."""
    places = _CELL.findall(sheet)
    # A cell that names no place follows the one before it, even if that is empty.
    if unplaced := _filled(sheet) > len(places):
        places = [found[1] for found in islice(_PLACE.finditer(sheet), MAX_CELLS)]
    joined = b" ".join(places).upper()
    letters = set(joined.translate(None, digits.encode()).split())
    last = max(letters, key=lambda name: (len(name), name), default=b"")[:9]
    width = sum((letter - ord("@")) * 26**i for i, letter in enumerate(reversed(last)))
    height = max(map(int, set(joined.translate(None, ascii_uppercase.encode()).split())), default=0)
    if unplaced:
        require_small(count := sheet.count(b"<row") + sheet.count(b":row"), 0)
        width += max(row.count(b"<c") + row.count(b":c") for row in sheet.split(b"row>"))
        numbered = re.findall(rb"""row\s[^<>]{0,200}?\br=["'](\d{1,12})""", sheet)
        height = max([height, *map(int, numbered)]) + count - len(numbered)
    return int(width * height)


def _unreadable(error: Exception) -> ValueError:
    return ValueError(f"is not a readable .xlsx workbook ({error}); save it as CSV or .xlsx")
