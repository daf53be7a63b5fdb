"""A gateway's client, on a node that is given or on one of its own."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

from ...bridge import messages
from ...bridge.client import Client
from ...bridge.connection import Dealer
from ...bridge.node import Node
from ...bridge.transports import in_a_thread
from ...controller.optimizer import GAP
from .wiring import Wiring


class Remote(NamedTuple):
    endpoint: str
    key: Path | None
    server_key: Path | None


@contextmanager
def client_of(wiring: Wiring, remote: Remote | None) -> Iterator[Client]:
    """The loop stays on a node afterwards, with whatever its estimator has learnt."""
    loop, server = wiring.loop, wiring.server
    name = f"{wiring.path.stem[:60]}@{server.host[:60]}:{server.port}"
    with ExitStack() as stack:
        # A reply from this very process cannot be lost, so it is worth waiting for.
        timeout = None if remote else server.max_age / 2
        remote = remote or Remote(stack.enter_context(_own_node(wiring)), None, None)
        connect = partial(
            Client,
            remote.endpoint,
            name,
            settings=loop.settings,
            optimizer=loop.name,
            key=remote.key,
            server_key=remote.server_key,
            timeout=timeout,
            safe=wiring.safe,
            grace=wiring.file.grace,
            advisory=wiring.advisory,
        )
        try:
            client = connect()
        except messages.RefusedError as error:
            if error.code != "conflict":
                raise
            if _idle(remote, name) < GAP * loop.period:
                raise messages.PeerError(
                    f"another gateway runs the loop {name!r} with other settings. "
                    f"Stop it, or if it has died, try again in {GAP * loop.period:g} s"
                ) from None
            client = connect(replace=True)
        stack.callback(client.leave)
        yield client


def _idle(remote: Remote, name: str) -> float:
    with closing(Dealer(remote.endpoint, key=remote.key, server_key=remote.server_key)) as node:
        loops = node.ask(messages.Status(), messages.Report).loops
    return next((each.idle for each in loops if each.loop == name), float("inf"))


def _own_node(wiring: Wiring) -> AbstractContextManager[str]:
    catalogue = {wiring.loop.settings.algorithm: type(wiring.loop.algorithm)}
    return in_a_thread(Node(catalogue), "tcp://127.0.0.1:*")
