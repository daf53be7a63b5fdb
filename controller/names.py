"""Names in messages."""

from collections.abc import Iterable
from difflib import get_close_matches
from itertools import islice


def unknown(kind: str, name: str, known: Iterable[str]) -> str:
    by_folded = {option.casefold(): option for option in known}
    shown = name if len(name) <= 80 else name[:80] + "…"
    for match in get_close_matches(shown.casefold(), by_folded, n=1):
        return f"unknown {kind} {shown!r}; did you mean {by_folded[match]!r}?"
    choice = f"choose from {listing(by_folded.values(), 30)}" if by_folded else "there are none"
    return f"unknown {kind} {shown!r}; {choice}"


def listing(names: Iterable[str], most: int = 8) -> str:
    first = list(islice(names, most + 1))
    return ", ".join(first[:most]) + ", …" * (len(first) > most)
