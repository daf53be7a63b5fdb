"""The message for a name that is not known."""

from collections.abc import Iterable
from difflib import get_close_matches


def unknown(kind: str, name: str, known: Iterable[str]) -> str:
    by_folded = {option.casefold(): option for option in known}
    shown = name if len(name) <= 80 else name[:80] + "…"
    for match in get_close_matches(shown.casefold(), by_folded, n=1):
        return f"unknown {kind} {shown!r}; did you mean {by_folded[match]!r}?"
    if not by_folded:
        return f"unknown {kind} {shown!r}; there are none"
    options = list(by_folded.values())
    return f"unknown {kind} {shown!r}; choose from {', '.join(options[:30])}" + (
        ", …" * (len(options) > 30)
    )
