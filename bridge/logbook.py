"""The log of a node or a gateway: one JSON object a line, on standard error.

A thread writes it, so that a reader that stalls can never stall a loop.
"""

import json
import os
import threading
import time
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from queue import Full, Queue
from typing import NamedTuple

_BACKLOG, _RECENT = 10_000, 100
_STANDARD_ERROR = 2
_SECONDS_TO_FLUSH = 1.0


class Logged(NamedTuple):
    time: float
    event: str
    level: str
    fields: Mapping[str, object]


class Logbook:
    """While the backlog is full it drops lines, and says afterwards how many."""

    def __init__(self) -> None:
        self._lines: Queue[bytes] = Queue(_BACKLOG)
        self._dropped = 0
        self._recent: deque[Logged] = deque(maxlen=_RECENT)
        self._thread = threading.Thread(target=self._drain, daemon=True)
        self._thread.start()

    @property
    def recent(self) -> list[Logged]:
        """The latest lines, but for the steps."""
        return list(self._recent.copy())

    def write(self, event: str, level: str = "info", **fields: object) -> None:
        if event != "step":
            self._recent.append(Logged(time.time(), event, level, fields))
        line = _line(event, level, fields)
        if self._dropped:
            line = _line("log overflowed", "warning", {"lines_dropped": self._dropped}) + line
        try:
            self._lines.put_nowait(line)
        except Full:
            self._dropped += 1
        else:
            self._dropped = 0

    def close(self) -> None:
        with suppress(Full):
            self._lines.put(b"", timeout=_SECONDS_TO_FLUSH)
            self._thread.join(_SECONDS_TO_FLUSH)

    def _drain(self) -> None:
        # Not through sys.stderr, whose lock a blocked thread would hold at exit.
        while line := self._lines.get():
            with suppress(OSError):
                while line:
                    line = line[os.write(_STANDARD_ERROR, line) :]


def _line(event: str, level: str, fields: Mapping[str, object]) -> bytes:
    now = datetime.now(UTC).isoformat(timespec="milliseconds")
    return f"{json.dumps({'time': now, 'level': level, 'event': event, **fields})}\n".encode()
