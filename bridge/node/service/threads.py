"""Threads for slow requests, which would otherwise hold up every loop on a node."""

import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from queue import SimpleQueue

from ...switching import switch_threads_often
from ..requests import Proposal
from .schedule import Ticket


class SlowThreads:
    """`wakeup` is a socket that is readable while a result is waiting."""

    def __init__(self, work: Callable[[Ticket], Proposal]) -> None:
        self._work = work
        self._results: SimpleQueue[tuple[Ticket, Proposal, float]] = SimpleQueue()
        self.wakeup, self._notifier = socket.socketpair()
        self.wakeup.setblocking(False)

    def start(self, ticket: Ticket) -> None:
        switch_threads_often()
        try:
            threading.Thread(target=self._run, args=[ticket], daemon=True).start()
        except RuntimeError:  # The system has no thread to spare.
            self._run(ticket)

    def finished(self) -> Iterator[tuple[Ticket, Proposal, float]]:
        """Each with the seconds that it took."""
        with suppress(BlockingIOError):
            for _ in self.wakeup.recv(64):
                yield self._results.get_nowait()

    def close(self) -> None:
        self.wakeup.close()
        self._notifier.close()

    def _run(self, ticket: Ticket) -> None:
        began = time.monotonic()
        self._results.put((ticket, self._work(ticket), time.monotonic() - began))
        self._notifier.send(b"!")
