"""A node's ROUTER socket."""

import errno
import socket
import threading
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import zmq
from msgspec import Struct

from ...protocol.messages import MAX_MESSAGE_BYTES
from ...protocol.security import Access
from ..requests import Node
from .floods import FloodGuard

# Combining pyzmq's flag enums costs more than the send does.
_DONTWAIT = int(zmq.DONTWAIT)
_MORE = int(zmq.SNDMORE | zmq.DONTWAIT)
_SOURCE, _EVENTS, _READABLE = int(zmq.SRCFD), zmq.EVENTS, int(zmq.POLLIN)
_MOMENT = 100  # Milliseconds.


class Envelope(Struct):
    """A request, where its reply goes, and the authenticated key that sent it, if any."""

    sender: bytes
    owner: str
    data: bytes


class Router:
    def __init__(
        self, endpoint: str, access: Access | None = None, context: "zmq.Context[Any] | None" = None
    ) -> None:
        self._cleanup = ExitStack()
        self._secure = access is not None
        self._guard: FloodGuard | None = None
        context = context or self._cleanup.enter_context(zmq.Context())
        if access:
            from zmq.auth.thread import ThreadAuthenticator

            # Without this handler CURVE would admit any key. It starts first, and stops last.
            authenticator = ThreadAuthenticator(context)
            authenticator.start()
            self._cleanup.callback(authenticator.stop)
            authenticator.configure_curve_callback("*", access)
        self._socket: zmq.Socket[bytes] = context.socket(zmq.ROUTER)
        self._cleanup.callback(self._socket.close, 200)
        # Up to twice the limit a message gets an error. Beyond, ZeroMQ drops the connection.
        self._socket.maxmsgsize = 2 * MAX_MESSAGE_BYTES
        # Clients wait for each reply, so only a flood fills these queues, and only its own.
        self._socket.rcvhwm, self._socket.sndhwm = 16, 256
        self._socket.rcvtimeo = _MOMENT
        self._socket.backlog = 1024
        # A client that loses power sends no goodbye. Its connection ends after half a minute.
        self._socket.tcp_keepalive, self._socket.tcp_keepalive_idle = 1, 15
        self._socket.tcp_keepalive_intvl, self._socket.tcp_keepalive_cnt = 5, 3
        self._socket.tcp_maxrt = 30_000
        self._socket.ipv6 = "[" in endpoint
        if access:
            self._socket.curve_publickey, self._socket.curve_secretkey = access.keys
            self._socket.curve_server = True
        try:
            _require_unused(endpoint)
            self._socket.bind(endpoint.replace("//localhost:", "//127.0.0.1:"))
        except zmq.ZMQError as error:
            self.close()
            raise ValueError(
                f"cannot bind {endpoint!r}: {zmq.strerror(error.errno or 0)}"
            ) from None
        self.endpoint = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def guard_against_floods(self) -> None:
        if FloodGuard.is_possible() and not self.endpoint.startswith("inproc:"):
            self._guard = FloodGuard(self.endpoint)
            self._cleanup.callback(self._guard.close)

    @property
    def floods(self) -> int:
        """How many connections have been ended for flooding the node."""
        return self._guard.ended if self._guard else 0

    def wait(self, wakeup: socket.socket) -> None:
        """For a moment, or until there is a request or `wakeup` can be read."""
        zmq.zmq_poll([(self._socket, zmq.POLLIN), (wakeup, zmq.POLLIN)], _MOMENT)

    def has_more(self) -> bool:
        return bool(int(self._socket.get(_EVENTS)) & _READABLE)

    def receive(self, wait: bool = True) -> Envelope | None:
        """The next request, or None if none comes within a moment."""
        try:
            sender = self._socket.recv(0 if wait else _DONTWAIT)
        except zmq.Again:
            return None
        frame = self._socket.recv(copy=False)
        # Clients choose their routing ids. Only the key says who they are.
        owner = str(frame.get("User-Id")) if self._secure else ""
        data = frame.bytes
        if self._guard:
            self._guard.heard.add(int(frame.get(_SOURCE)))
        while frame.more:
            frame, data = self._socket.recv(copy=False), b""
        return Envelope(sender, owner, data)

    def send(self, receiver: bytes, data: bytes) -> None:
        # A ROUTER drops a reply that it cannot deliver. Its client will ask again.
        self._socket.send(receiver, _MORE)
        self._socket.send(data, _DONTWAIT)

    def answer(self, node: Node, stop: threading.Event) -> None:
        """The whole of a private node's work: nothing is stored, logged or expired."""
        while not stop.is_set():
            if request := self.receive():
                self.send(request.sender, node.handle(request.data).reply)

    def close(self) -> None:
        self._cleanup.close()


def _require_unused(endpoint: str) -> None:
    """ZeroMQ replaces the file at an ipc path, even while another node listens on it."""
    scheme, _, path = endpoint.partition("://")
    if scheme == "ipc" and Path(path).is_socket():
        with socket.socket(socket.AF_UNIX) as probe:
            probe.setblocking(False)
            # The file that a killed node leaves behind refuses connections.
            if probe.connect_ex(path) != errno.ECONNREFUSED:
                raise zmq.ZMQError(errno.EADDRINUSE)
