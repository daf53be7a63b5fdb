"""Text as editors and spreadsheets save it."""

import codecs
import re
import tomllib
from typing import Any

UNREADABLE = "\N{REPLACEMENT CHARACTER}"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(data: bytes) -> str:
    """Unicode text with plain line ends. A code page is not guessed: see UNREADABLE."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("this is a workbook or an archive, not text; save it as CSV")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    text = data.decode(encoding, errors="replace")
    if "\0" in text:
        raise ValueError("this is not a text file")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    # Text copied from a web page brings its code fence along.
    return re.sub(r"(?m)^```\w*[ \t]*$", "", text) if "```" in text else text


def parse_toml(data: bytes) -> dict[str, Any]:
    text = decode(data)
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"is not valid TOML: {error}{_hint(text, str(error))}") from None
    except RecursionError:
        raise ValueError("is nested too deeply") from None
    # In a comment an unknown letter does no harm. In a name or a path it would.
    if UNREADABLE in text and UNREADABLE in repr(document):
        lines = enumerate(text.split("\n"), 1)
        number = next((i for i, line in lines if UNREADABLE in line.split("#")[0]), "?")
        raise ValueError(f"line {number} is not UTF-8; save the file as UTF-8")
    return document


def _hint(text: str, message: str) -> str:
    found = re.search(r"at line (\d+)", message)
    line = text.split("\n")[int(found[1]) - 1] if found else ""
    hints = {
        "\N{NO-BREAK SPACE}": "replace the no-break space with a plain one",
        "“": 'use straight quotes, "',
        "\N{MINUS SIGN}": "use the keyboard's minus, -",
        "\\": "write paths with /, or within single quotes",
        UNREADABLE: "save the file as UTF-8",
    }
    return next((f"; {hint}" for sign, hint in hints.items() if sign in line), "")
