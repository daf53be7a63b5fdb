"""A gateway's loop, on a node that is given or on one of its own."""

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, suppress
from math import inf
from pathlib import Path
from typing import NamedTuple

from ...controller.arrays import Array
from ...controller.sample import GAP
from ..client.connection import DEADLINE, Connection, Dealer
from ..client.session import Session, converse, usual_timeout
from ..node.requests import Node
from ..protocol.messages import Open, PeerError, RefusedError, Report, Status
from ..transports import in_a_thread
from .wiring import Wiring


class Remote(NamedTuple):
    endpoint: str
    key: Path | None
    server_key: Path | None

    def dealer(self) -> Dealer:
        return Dealer(self.endpoint, key=self.key, server_key=self.server_key)


class Joined(NamedTuple):
    """`command` is the loop's last, and `timeout` the longest that a step may take."""

    link: Connection
    session: Session
    command: Array
    timeout: float


@contextmanager
def joined(wiring: Wiring, remote: Remote | None) -> Iterator[tuple[Joined, Remote]]:
    """Yields the loop and its node's address. It stays there afterwards, with all it has learnt."""
    # A reply from this very process cannot be lost, so it is worth waiting for.
    timeout = usual_timeout(wiring.period) if remote else wiring.server.max_age / 2
    with ExitStack() as stack:
        remote = remote or Remote(stack.enter_context(_own_node(wiring)), None, None)
        link = stack.enter_context(closing(remote.dealer()))
        node = join(wiring, link, timeout)
        try:
            yield node, remote
        finally:
            with suppress(PeerError):
                converse(link, node.session.close(keep=True), max(timeout, 0.5))


def join(wiring: Wiring, link: Connection, timeout: float) -> Joined:
    """A loop with other settings is replaced, unless another gateway is running it."""
    task, server, gap = wiring.task, wiring.server, GAP * wiring.period
    name = f"{wiring.path.stem[:60]}@{server.host[:60]}:{server.port}"

    def opened(replace: bool) -> Joined:
        session = Session(Open(name, task.settings, None, task.optimizer, replace), time.time)
        return Joined(link, session, converse(link, session.join(), DEADLINE), timeout)

    try:
        return opened(replace=False)
    except RefusedError as error:
        if error.code != "conflict":
            raise
    loops = link.ask(Status(), Report).loops
    if next((each.idle for each in loops if each.loop == name), inf) < gap:
        raise PeerError(
            f"another gateway runs the loop {name!r} with other settings. "
            f"Stop it, or if it has died, try again in {gap:g} s"
        )
    return opened(replace=True)


def _own_node(wiring: Wiring) -> AbstractContextManager[str]:
    catalogue = {wiring.task.settings.algorithm: wiring.task.algorithm}
    return in_a_thread(Node(catalogue), "tcp://127.0.0.1:*")
