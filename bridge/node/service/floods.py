"""Ends a connection that makes a node's memory grow without bound.

ZeroMQ limits the size of a frame, but not the number of frames in a message, and it shows nothing
of a message before the last one. It also keeps the replies that a client never reads. So a thread
watches the process's memory, and when that grows it asks Linux about each connection.
"""

import os
import socket
import struct
import sys
import threading
from collections.abc import Iterator
from contextlib import suppress
from math import inf
from pathlib import Path
from typing import NamedTuple

_TICK = 0.02
_AUDIT_EVERY = 16 * 2**20
# Twice the largest frame, so that no single message can be taken for a flood.
_MOST_GROWTH = 64 * 2**20
# More than heartbeats, or a reply on its way, come to.
_TRICKLE = 16 * 2**10
# Where struct tcp_info has tcpi_bytes_received.
_RECEIVED = struct.Struct("128xQ")


class _Account(NamedTuple):
    """A connection's bytes at its last whole message, and the memory when it became suspect."""

    received: float = 0.0
    since: float = inf


class FloodGuard:
    """Watches the connections to one endpoint.

    Attributes:
        heard: those, by file descriptor, from which a whole message has come since the last audit.
        ended: how many it has ended.
    """

    def __init__(self, endpoint: str) -> None:
        self.heard: set[int] = set()
        self.ended = 0
        self._endpoint, self._stop = endpoint, threading.Event()
        self._accounts: dict[int, _Account] = {}
        self._thread = threading.Thread(target=self._watch, daemon=True)
        self._thread.start()

    @staticmethod
    def is_possible() -> bool:
        return sys.platform == "linux" and Path("/proc/self/statm").exists()

    def close(self) -> None:
        self._stop.set()
        self._thread.join()

    def _watch(self) -> None:
        page, least = os.sysconf("SC_PAGE_SIZE"), inf
        with Path("/proc/self/statm").open("rb", buffering=0) as statm:
            while not self._stop.wait(_TICK):
                resident = page * int(os.pread(statm.fileno(), 128, 0).split()[1])
                least = min(least, resident)
                if resident - least >= _AUDIT_EVERY:
                    least = resident
                    with suppress(OSError):
                        self._audit(resident)

    def _audit(self, resident: int) -> None:
        heard, self.heard, accounts = self.heard, set(), {}
        for number, connection in self._connections():
            inode, received = os.fstat(connection.fileno()).st_ino, _received(connection)
            settled, since = self._accounts.get(inode, _Account())
            if number in heard:
                settled = received
            # Of an ipc connection, Linux does not tell how much has come.
            sending = number not in heard and (received == inf or received - settled > _TRICKLE)
            since = min(since, resident) if sending or _unsent(connection) > _TRICKLE else inf
            if resident - since > _MOST_GROWTH:
                # ZeroMQ sees the connection end, and frees what it held for it.
                connection.shutdown(socket.SHUT_RDWR)
                self.ended += 1
            else:
                accounts[inode] = _Account(settled, since)
        self._accounts = accounts

    def _connections(self) -> Iterator[tuple[int, socket.socket]]:
        """Copies, since ZeroMQ may close a descriptor at any time, and reuse its number."""
        for entry in Path("/proc/self/fd").iterdir():
            try:
                # Closing a copy of any other file would drop SQLite's locks on it.
                if not entry.readlink().name.startswith("socket:"):
                    continue
                copy = os.dup(int(entry.name))
            except OSError:
                continue
            try:
                connection = socket.socket(fileno=copy)
            except OSError:
                os.close(copy)
                continue
            with connection:
                if self._is_ours(connection):
                    yield int(entry.name), connection

    def _is_ours(self, connection: socket.socket) -> bool:
        try:
            connection.getpeername()
        except OSError:
            return False
        local = connection.getsockname()
        if connection.family == socket.AF_UNIX:
            return self._endpoint == "ipc://" + os.fsdecode(local).replace("\0", "@")
        return self._endpoint.startswith("tcp:") and self._endpoint.endswith(f":{local[1]}")


def _received(connection: socket.socket) -> float:
    with suppress(OSError, struct.error):
        info = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _RECEIVED.size)
        return float(_RECEIVED.unpack(info)[0])
    return inf


def _unsent(connection: socket.socket) -> int:
    from fcntl import ioctl
    from termios import TIOCOUTQ

    with suppress(OSError):
        return int.from_bytes(ioctl(connection, TIOCOUTQ, bytes(4)), sys.byteorder)
    return 0
