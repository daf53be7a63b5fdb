"""A gateway's log, in the form of a node's. A reader that stalls must not stall the plant."""

import os
import threading
from contextlib import suppress
from queue import Full, Queue

from ...bridge.monitoring import log_line

_BACKLOG = 10_000
_STANDARD_ERROR = 2


class Logbook:
    def __init__(self) -> None:
        self._lines: Queue[bytes] = Queue(_BACKLOG)
        self._thread = threading.Thread(target=self._drain, daemon=True)
        self._thread.start()

    def write(self, event: str, level: str = "info", **fields: object) -> None:
        self._put(log_line(event, level, fields) + "\n")

    def close(self) -> None:
        self._put("")
        self._thread.join(1.0)

    def _put(self, line: str) -> None:
        with suppress(Full):
            self._lines.put_nowait(line.encode())

    def _drain(self) -> None:
        # Not through sys.stderr, whose lock a blocked thread would hold at exit.
        while line := self._lines.get():
            with suppress(OSError):
                while line:
                    line = line[os.write(_STANDARD_ERROR, line) :]
