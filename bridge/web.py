"""HTTP that only reads, for the metrics and for the operator's page."""

import socket
import socketserver
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from email.message import Message
from http.server import BaseHTTPRequestHandler
from types import MappingProxyType
from typing import Any, NamedTuple
from urllib.parse import parse_qsl

from .protocol.security import is_loopback

# Each takes a thread. A browser opens up to six while it loads a page, and then keeps one.
_MOST_CONNECTIONS = 128
# The timeout is for each write, so a slow link still gets a large file.
_CHUNK = 2**16


class HttpAddress(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class Get(NamedTuple):
    path: str
    query: dict[str, str]
    headers: Message


class HttpReply(NamedTuple):
    status: int
    kind: str
    body: bytes
    headers: Mapping[str, str] = MappingProxyType({})


def http_address(option: str, text: str | None, insecure: bool) -> HttpAddress | None:
    """That which an option gives as HOST:PORT, if it is given. No host means loopback."""
    if text is None:
        return None
    host, _, port = text.rpartition(":")
    if not port.isdecimal():
        raise ValueError(f"{option}: {text!r} is not HOST:PORT")
    if host and not (is_loopback(host) or insecure):
        raise ValueError(f"{option} has no keys, so an address beyond loopback needs --insecure")
    return HttpAddress(host.strip("[]") or "127.0.0.1", int(port))


@contextmanager
def published(what: str, address: HttpAddress, answer: Callable[[Get], HttpReply]) -> Iterator[str]:
    """Answer GET requests from threads. Yields the URL."""
    try:
        server = _HttpServer(address, answer)
    except (OSError, OverflowError, TypeError) as error:
        raise ValueError(f"cannot serve {what} at {address}: {error}") from None
    with server:
        threading.Thread(target=server.serve_forever, args=[0.1], daemon=True).start()
        try:
            yield f"http://{address._replace(port=server.server_address[1])}"
        finally:
            server.shutdown()


class _HttpServer(socketserver.ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True
    request_queue_size = _MOST_CONNECTIONS

    def __init__(self, address: HttpAddress, answer: Callable[[Get], HttpReply]) -> None:
        self.address_family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        super().__init__(address, _Handler)
        self.answer = answer
        self._open: set[object] = set()

    def verify_request(self, request: Any, _: Any) -> bool:
        self._open.add(request)
        return len(self._open) <= _MOST_CONNECTIONS

    def close_request(self, request: Any) -> None:
        self._open.discard(request)
        super().close_request(request)


class _Handler(BaseHTTPRequestHandler):
    server: _HttpServer
    # It keeps a connection open, so that a page that polls does not start a thread each time.
    protocol_version = "HTTP/1.1"
    timeout, disable_nagle_algorithm = 5, True

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        reply = self.server.answer(Get(path, dict(parse_qsl(query)), self.headers))
        self.send_response_only(reply.status)
        described = {"Content-Type": reply.kind, "Content-Length": str(len(reply.body))}
        for name, value in {**described, **reply.headers}.items():
            self.send_header(name, value)
        self.end_headers()
        for start in range(0, len(reply.body), _CHUNK):
            self.wfile.write(reply.body[start : start + _CHUNK])

    def handle(self) -> None:
        # A client that hangs up must not put a traceback among the logs.
        with suppress(ConnectionError):
            super().handle()

    def log_message(self, *_: object) -> None:
        """Requests are not events."""
