"""A client's end of the protocol: requests and replies, with a deadline on every wait."""

import errno
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from math import ceil
from pathlib import Path
from typing import Any, TypeVar

import zmq

from ..protocol.messages import (
    MAX_MESSAGE_BYTES,
    Error,
    LateError,
    PeerError,
    RefusedError,
    Reply,
    Request,
    decode_reply,
    encode,
)
from ..protocol.security import read_pair, read_public
from .link import Address, Handshake, Link

R = TypeVar("R", bound=Reply)

DEADLINE = 10.0
"""Seconds after which a silent node counts as dead, unless the caller says otherwise."""

_FIRST_WAIT = 0.25
_REDIAL_AFTER = 0.02


class Connection(ABC):
    absent = False
    """Its node has failed, but may come back, and to keep asking costs little."""

    def ask(self, request: Request, expected: type[R], deadline: float | None = None) -> R:
        """The node's reply.

        Raises RefusedError for an error, LateError if the node is connected but has not answered
        by the deadline, and PeerError if it is gone or was never reached.
        """
        data = encode(request)
        if len(data) > MAX_MESSAGE_BYTES:
            raise RefusedError("oversized", f"a message may have at most {MAX_MESSAGE_BYTES} bytes")
        reply = self._exchange(data, deadline)
        if isinstance(reply, Error):
            raise RefusedError(reply.code, reply.message, reply.field)
        if not isinstance(reply, expected):
            raise PeerError(f"the node sent {type(reply).__name__} instead of {expected.__name__}")
        return reply

    @abstractmethod
    def _exchange(self, data: bytes, deadline: float | None) -> Reply: ...


class Dealer(Connection):
    """Sends a request again and again until its deadline. Repeats are harmless.

    A link is used only while each of its requests has been answered. So no old message can
    wait in its queue, and no late reply can pass for a new one.
    """

    def __init__(
        self,
        endpoint: str,
        *,
        key: Path | str | None = None,
        server_key: Path | str | None = None,
        deadline: float = DEADLINE,
        exit_cause: Callable[[], str | None] = lambda: None,
        context: "zmq.Context[Any] | None" = None,
    ) -> None:
        """`exit_cause` says how the node ended, if it is known to have."""
        if (key is None) != (server_key is None):
            raise ValueError("CURVE needs both this client's key and the node's public key")
        self._address = Address(
            endpoint,
            None if key is None else read_pair(key),
            None if server_key is None else read_public(server_key),
        )
        self._context, self._deadline, self._exit_cause = context, deadline, exit_cause
        self._failed_handshakes = 0
        # Whether the node was there when we last knew. Replacing a link does not change that.
        self._reached = self._closed = False
        try:
            self._link: Link | None = Link(self._address, context)
        except zmq.ZMQError as error:
            if error.errno in (errno.EMFILE, errno.ENFILE):
                raise self._no_socket(error) from None
            raise ValueError(
                f"cannot connect to {endpoint!r}: {zmq.strerror(error.errno or 0)}. "
                "An endpoint looks like tcp://127.0.0.1:5555"
            ) from None

    def close(self) -> None:
        self._closed = True
        self._hang_up()

    def _exchange(self, data: bytes, deadline: float | None) -> Reply:
        if self._closed:
            raise ValueError(f"the connection to {self._address.endpoint} has been closed")
        allowed = self._deadline if deadline is None else deadline
        end, wait = time.monotonic() + allowed, min(_FIRST_WAIT, allowed)
        while True:
            link = self._link
            if (link and link.established) or (link := self._connected(end)):
                if (reply := self._attempt(link, data, wait, end)) is not None:
                    return decode_reply(reply)
                # Longer each time, so that a slow step gets to finish.
                wait *= 1.5 if self._reached else 1.0
            if cause := self._exit_cause():
                raise PeerError(cause)
            if time.monotonic() >= end:
                raise (LateError if self._reached else PeerError)(
                    f"the node at {self._address.endpoint} did not answer within {allowed:.3g} s"
                )

    def _attempt(self, link: Link, data: bytes, wait: float, end: float) -> bytes | None:
        # Whole milliseconds, rounded up, so that a wait to the deadline does not end just short.
        wait = ceil(1000 * min(end - time.monotonic(), wait)) / 1000
        try:
            reply = link.exchange(data, wait)
        except BaseException:
            self._hang_up()
            raise
        if reply is None:
            self._reached = link.is_up()
            self._hang_up()
            if self._reached:
                # At once, so that the next request does not spend its time on the handshake.
                with suppress(zmq.ZMQError):
                    self._link = Link(self._address, self._context)
        return reply

    def _connected(self, end: float) -> Link | None:
        """The link, if it is up or comes up soon."""
        fresh = self._link is None
        try:
            link = self._link = self._link or Link(self._address, self._context)
        except zmq.ZMQError as error:
            raise self._no_socket(error) from None
        state = link.handshake(min(end - time.monotonic(), _FIRST_WAIT))
        if state is Handshake.DONE:
            self._reached, self._failed_handshakes = True, 0
            return link
        if state is not Handshake.PENDING:
            self._reached = False
            self._hang_up()
            self._check_keys(state)
            # An older link's failure may be long past, and is no reason to wait.
            if fresh:
                time.sleep(min(max(end - time.monotonic(), 0.0), _REDIAL_AFTER))
        return None

    def _hang_up(self) -> None:
        if self._link:
            self._link.close()
            self._link = None

    def _check_keys(self, state: Handshake) -> None:
        endpoint = self._address.endpoint
        if state is Handshake.KEY_REFUSED:
            raise PeerError(f"the node at {endpoint} refused this key: it is not on its allow-list")
        self._failed_handshakes = self._failed_handshakes + 1 if state is Handshake.FAILED else 0
        # One failure may only mean that the node died in mid-handshake.
        if self._failed_handshakes >= 3:
            cause = (
                "the server key is wrong, or that node uses no keys"
                if self._address.keys
                else "it needs a key, or is no flowjump node"
            )
            raise PeerError(f"the handshake with {endpoint} failed: {cause}")

    def _no_socket(self, error: zmq.ZMQError) -> PeerError:
        return PeerError(
            f"no socket for {self._address.endpoint}: {zmq.strerror(error.errno or 0)}. "
            "Each client needs two open files, or four while it connects: see `ulimit -n`"
        )
