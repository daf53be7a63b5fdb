"""One DEALER socket, for one connection to a node.

It never reconnects, so an idle client costs nothing, whatever becomes of its node. It is monitored
only until the handshake ends: a monitor that nobody reads fills up, and then blocks the I/O thread
of every socket in the process.
"""

import time
from enum import Enum, auto
from itertools import count
from typing import Any, NamedTuple

import zmq
from zmq.utils.monitor import recv_monitor_message

from ..protocol.messages import MAX_MESSAGE_BYTES
from ..protocol.open_files import allow_files
from ..protocol.security import KeyPair

_HANDSHAKE_FAILED = zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
_ENDED = zmq.EVENT_CLOSED | zmq.EVENT_DISCONNECTED
_DONTWAIT = int(zmq.DONTWAIT)
# After this many seconds a new attempt is likelier to succeed than the kernel's next one.
_PATIENCE = 3.0
_SPARE_FILES = 256

_serial = count()


class Address(NamedTuple):
    endpoint: str
    keys: KeyPair | None
    server_key: bytes | None


class Handshake(Enum):
    PENDING = auto()
    DONE = auto()
    UNREACHABLE = auto()
    FAILED = auto()
    KEY_REFUSED = auto()


class _Shared(zmq.Context):  # type: ignore[type-arg]
    """The clients' own context, since the program's may already be fixed at 1,023 sockets."""

    _instance = None


class Link:
    def __init__(self, address: Address, context: "zmq.Context[Any] | None") -> None:
        """Start to connect. Raises ZMQError for a bad endpoint, or if there are no more sockets."""
        if context is None:
            context = _Shared.instance()
            context.set(zmq.MAX_SOCKETS, int(context.get(zmq.SOCKET_LIMIT)))
        self._socket: zmq.Socket[bytes] = context.socket(zmq.DEALER)
        self._monitor: zmq.Socket[bytes] | None = None
        self._began, self._wait = time.monotonic(), 0.0
        self.established = False
        try:
            self._configure(address)
            self._monitor = self._socket.get_monitor_socket(
                _HANDSHAKE_FAILED | zmq.EVENT_HANDSHAKE_FAILED_AUTH | _ENDED,
                f"inproc://monitor-{next(_serial)}",
            )
            self._socket.connect(address.endpoint)
        except BaseException:
            self.close()
            raise

    def handshake(self, wait: float) -> Handshake:
        """With a wrong key ZeroMQ just never connects. Only the socket's monitor knows why."""
        if self._monitor is None:
            return Handshake.DONE
        poller = zmq.Poller()
        poller.register(self._socket, zmq.POLLOUT)
        poller.register(self._monitor, zmq.POLLIN)
        ready = dict(poller.poll(max(int(1000 * wait), 1)))
        if self._monitor in ready:
            event = recv_monitor_message(self._monitor)["event"]
            if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                return Handshake.KEY_REFUSED
            return Handshake.FAILED if event & _HANDSHAKE_FAILED else Handshake.UNREACHABLE
        if ready:
            self._end_monitoring()
            self.established = True
            return Handshake.DONE
        overdue = time.monotonic() - self._began > _PATIENCE
        return Handshake.UNREACHABLE if overdue else Handshake.PENDING

    def exchange(self, data: bytes, wait: float) -> bytes | None:
        """The reply, or None if it does not come in time or the connection has ended."""
        if wait != self._wait:
            self._socket.rcvtimeo, self._wait = max(int(1000 * wait), 1), wait
        try:
            self._socket.send(data, _DONTWAIT)
            return self._socket.recv()
        except zmq.Again:
            return None

    def is_up(self) -> bool:
        return bool(self._socket.poll(0, zmq.POLLOUT))

    def close(self) -> None:
        self._end_monitoring()
        self._socket.close(0)

    def _configure(self, address: Address) -> None:
        socket = self._socket
        allow_files(socket.fileno() + _SPARE_FILES)
        # With `immediate`, the socket can send only while its connection is up.
        socket.linger, socket.immediate, socket.reconnect_ivl = 0, True, -1
        # Either end drops the connection once the other has been silent for this long.
        socket.heartbeat_ivl, socket.heartbeat_timeout, socket.heartbeat_ttl = 5000, 15_000, 20_000
        socket.maxmsgsize = 2 * MAX_MESSAGE_BYTES
        socket.ipv6 = "[" in address.endpoint
        if address.keys and address.server_key:
            socket.curve_publickey, socket.curve_secretkey = address.keys
            socket.curve_serverkey = address.server_key

    def _end_monitoring(self) -> None:
        if self._monitor is not None:
            self._socket.disable_monitor()
            self._monitor.close(0)
            self._monitor = None
