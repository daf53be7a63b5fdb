"""The page over HTTP: its files, and at /state what it shows."""

import gzip
import threading
import time
import zlib
from base64 import b64encode
from collections.abc import Callable
from contextlib import AbstractContextManager
from hashlib import sha256
from importlib.resources import files
from importlib.resources.abc import Traversable
from typing import NamedTuple

import msgspec

from ..switching import switch_threads_often
from ..web import Get, HttpAddress, HttpReply, published
from .history import LoopHistory
from .views import LoopKey, Screen

Display = Callable[[LoopKey | None], tuple[Screen, LoopHistory | None]]
"""Gives the screen of one loop with its history, or else the first screen."""

# The seconds for which all viewers share one screen.
_FRESH = 0.5
_KINDS = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
# Plotly adds its rules to an empty style element, which this hash lets in. Those of its maps
# are refused, and not needed.
_EMPTY = b64encode(sha256().digest()).decode()
_GUARDS = {
    "Content-Security-Policy": (
        f"default-src 'none'; script-src 'self'; style-src 'self' 'sha256-{_EMPTY}'; "
        "connect-src 'self'; img-src 'self'; base-uri 'none'; form-action 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
}
_UNSTORED = {"X-Content-Type-Options": "nosniff", "Cache-Control": "no-store"}


class Asset(NamedTuple):
    kind: str
    packed: bytes
    etag: str

    @classmethod
    def of(cls, file: Traversable) -> "Asset":
        content, kind = file.read_bytes(), _KINDS[file.name.rpartition(".")[2]]
        return cls(
            f"{kind}; charset=utf-8", gzip.compress(content, 4), f'W/"{zlib.crc32(content):x}"'
        )

    def reply(self, request: Get) -> HttpReply:
        headers = _GUARDS | {
            "ETag": self.etag,
            "Cache-Control": "no-cache",
            "Vary": "Accept-Encoding",
        }
        if request.headers["If-None-Match"] == self.etag:
            return HttpReply(304, self.kind, b"", headers)
        if "gzip" in request.headers.get("Accept-Encoding", ""):
            return HttpReply(200, self.kind, self.packed, headers | {"Content-Encoding": "gzip"})
        return HttpReply(200, self.kind, gzip.decompress(self.packed), headers)


class _Drawn(NamedTuple):
    until: float
    screen: msgspec.Raw
    history: LoopHistory | None


def page_at(address: HttpAddress, display: Display) -> AbstractContextManager[str]:
    """Serve the page from threads. Yields its URL."""
    switch_threads_often()
    return published("the page", address, PageSite(display).answer)


class PageSite:
    def __init__(self, display: Display) -> None:
        # Packed now, so that the first viewer takes no time from a running loop.
        own = files("flowjump.bridge.page").joinpath("static").iterdir()
        plotly = files("plotly").joinpath("package_data", "plotly.min.js")
        self._assets = {f"/{file.name}": Asset.of(file) for file in (*own, plotly)}
        self._assets["/"] = self._assets["/index.html"]
        self._display, self._drawing = display, threading.Lock()
        self._drawn: dict[LoopKey | None, _Drawn] = {}

    def answer(self, request: Get) -> HttpReply:
        if request.path == "/state":
            return HttpReply(200, "application/json", self._state(request.query), _UNSTORED)
        if asset := self._assets.get(request.path):
            return asset.reply(request)
        return HttpReply(404, "text/plain", b"the page is at /", _UNSTORED)

    def _state(self, query: dict[str, str]) -> bytes:
        """A viewer that has so many `rows` of this `trend` is sent only the later ones."""
        key = (query.get("owner", ""), query["loop"]) if "loop" in query else None
        _, screen, history = self._shared(key)
        trend = None
        if history:
            had = query.get("rows", "")[:18] if query.get("trend") == history.identity else ""
            count, rows = history.rows_after(int(had) if had.isdecimal() else 0)
            trend = {"identity": history.identity, "count": count, "rows": rows}
        return msgspec.json.encode({"screen": screen, "trend": trend})

    def _shared(self, key: LoopKey | None) -> _Drawn:
        """One at a time, so that a step never competes with more than one thread's work."""
        with self._drawing:
            now = time.monotonic()
            self._drawn = {own: each for own, each in self._drawn.items() if each.until > now}
            if key not in self._drawn:
                screen, history = self._display(key)
                encoded = msgspec.Raw(msgspec.json.encode(screen))
                self._drawn[key] = _Drawn(time.monotonic() + _FRESH, encoded, history)
            return self._drawn[key]
