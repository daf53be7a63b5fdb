"""A scenario's network in simulated time, as a client that waits for each reply meets it."""

from collections.abc import Iterator
from heapq import heappop, heappush
from itertools import count
from math import inf

from ...bridge.client.connection import Connection
from ...bridge.protocol.messages import Command, LateError, PeerError, Reply
from ..spec.network import TICKS
from .cosimulation import IDEAL, Fate

TIMEOUT = 0.5
"""In periods: what `Client` allows a step by default."""


class TimedLink(Connection):
    """The requests of one period share its fate and its timeout. Before the first it is ideal.

    Attributes:
        failure: how the real node has failed, which is no part of the simulation.
        switching: the node's share of the guard, if a command has come in this period.
    """

    def __init__(self, node: Connection, fates: Iterator[Fate], period: float) -> None:
        self._node, self._fates, self._period = node, fates, period
        self._fate, self._now, self._deadline = IDEAL, 0.0, inf
        self._in_flight: list[tuple[float, int, bytes]] = []
        self._serial, self._step = count(), 0
        self.failure: str | None = None
        self.switching = 0.0

    def begin(self, step: int) -> None:
        self._step, self._fate, self.switching = step, next(self._fates), 0.0
        self._now, self._deadline = step * TICKS, (step + TIMEOUT) * TICKS

    def _exchange(self, data: bytes, deadline: float | None) -> Reply:
        """The deadline that is given is the wall clock's, so it has no say here."""
        if self.failure and not self._node.absent:
            raise PeerError(self.failure)
        out, out_again, back, _ = self._fate
        sent, answered = self._now, self._now + out + back
        self._now = min(answered, self._deadline)
        self._deliver(min(sent + out, self._deadline))
        self._post(sent + out_again, data)
        if answered > self._deadline:
            # A request that gets there still moves the optimizer, though nobody hears of it.
            self._post(sent + out, data)
            raise LateError(f"the node did not answer within {TIMEOUT * self._period:.3g} s")
        if isinstance(reply := self._ask(data), Command):
            self.switching = reply.switching or 0.0
        return reply

    def _post(self, arrival: float, data: bytes) -> None:
        if arrival < inf:
            heappush(self._in_flight, (arrival, next(self._serial), data))

    def _deliver(self, until: float) -> None:
        while self._in_flight and self._in_flight[0][0] <= until:
            self._ask(heappop(self._in_flight)[2])

    def _ask(self, data: bytes) -> Reply:
        earlier, self.failure = self.failure, None
        try:
            return self._node._exchange(data, None)
        except PeerError as error:
            self.failure = earlier or f"at t = {self._step * self._period:g} s, {error}"
            raise
