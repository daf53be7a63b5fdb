"""A node that someone else runs, as a run in simulated time talks to it."""

import time
from math import inf

from msgspec.structs import replace

from ...bridge.client.connection import Connection
from ...bridge.protocol.messages import (
    Close,
    Command,
    Error,
    Measure,
    Open,
    Opened,
    PeerError,
    Reply,
    Report,
    Request,
    Status,
    decode_request,
    encode,
)
from ...controller.arrays import Array
from .recording.outage_log import OutageLog

# Seconds. An absent node is asked so often and so briefly, which leaves most time to the others.
_RETRY, _PROBE = 1.0, 0.25


class RemoteNode(Connection):
    """Carries one loop. If the node comes back without it, it starts from rest where the plant is.

    Args:
        optimizer: the name under which a pinned node knows this loop's settings.
        failure: why it could not be reached before the run, which then does not ask it again.
    """

    _opening: Open
    _command: Array

    def __init__(
        self, node: Connection, optimizer: str, log: OutageLog, failure: str | None
    ) -> None:
        self._node, self._optimizer, self._log = node, optimizer, log
        self._resent: dict[bytes, bytes] = {}
        self.absent, self._cause = failure is not None, failure
        self._t, self._retry_at = 0.0, inf

    def _exchange(self, data: bytes, deadline: float | None) -> Reply:
        request = decode_request(data)
        if isinstance(request, Close):
            return self._node._exchange(data, deadline)
        if isinstance(request, Measure):
            self._t = max(self._t, request.t)
        if not self.absent or time.monotonic() >= self._retry_at:
            try:
                if self.absent:
                    self._node.ask(Status(), Report, _PROBE)
                reply = self._carried(request, data, deadline)
            except PeerError as error:
                self._cause, self._retry_at = str(error), time.monotonic() + _RETRY
            else:
                self.absent = False
                self._log.answered(self._t)
                return reply
        self.absent = True
        if isinstance(request, Measure):
            self._log.missed(self._t, self._cause)
        raise PeerError(self._cause)

    def _carried(self, request: Request, data: bytes, deadline: float | None) -> Reply:
        if isinstance(request, Open):
            self._opening = replace(request, optimizer=self._optimizer)
            data = encode(self._opening)
        # The node must be able to tell that a duplicate is one.
        reply = self._node._exchange(self._resent.get(data, data), deadline)
        forgotten = isinstance(reply, Error) and reply.code == "unknown-loop"
        if forgotten and isinstance(request, Measure):
            self._node.ask(self._opening, Opened, deadline)
            self._log.forgot(self._t)
            inputs = self._command if request.inputs is None else request.inputs
            self._resent = {data: encode(replace(request, inputs=inputs, restart=True))}
            reply = self._node._exchange(self._resent[data], deadline)
        if isinstance(reply, Opened | Command):
            self._command = reply.u
        return reply
