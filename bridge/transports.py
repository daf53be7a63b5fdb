"""A private node for one simulation, over each of the four transports."""

import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from typing import Any, Literal

import zmq

from ..controller.algorithm import Algorithm
from .affinity import current_core, held_on
from .client.connection import DEADLINE, Connection, Dealer
from .node.requests import Node
from .node.service.router import Router
from .protocol.messages import PeerError, Reply, decode_reply

Transport = Literal["tcp", "ipc", "inproc", "direct"]

_START_DEADLINE = 60.0


class Direct(Connection):
    """Calls a node in this thread, through the same encoding as a socket would."""

    def __init__(self, node: Node) -> None:
        self._node = node

    def _exchange(self, data: bytes, deadline: float | None) -> Reply:
        return decode_reply(self._node.handle(data).reply)


@contextmanager
def private_node(
    transport: Transport,
    catalogue: Mapping[str, type[Algorithm]],
    sources: Sequence[str],
    deadline: float = DEADLINE,
) -> Iterator[Connection]:
    """A node in this process gets the catalogue. A child process loads the sources for itself."""
    if transport == "direct":
        yield Direct(Node(catalogue))
        return
    with ExitStack() as stack:
        core, child = current_core(), None
        if transport != "inproc":
            endpoint = "tcp://127.0.0.1:*"
            if transport == "ipc":
                endpoint = f"ipc://{stack.enter_context(tempfile.TemporaryDirectory())}/node"
            child = stack.enter_context(_process(endpoint, str(core), *sources))
            endpoint = _bound_endpoint(child)
        stack.enter_context(held_on(core))
        # A context of its own, whose I/O thread starts here and so stays on the same core.
        context = stack.enter_context(zmq.Context())
        if child is None:
            endpoint = stack.enter_context(in_a_thread(Node(catalogue), "inproc://node", context))
        dealer = Dealer(
            endpoint, deadline=deadline, exit_cause=partial(_exit_cause, child), context=context
        )
        yield stack.enter_context(closing(dealer))


@contextmanager
def in_a_thread(node: Node, bind: str, context: "zmq.Context[Any] | None" = None) -> Iterator[str]:
    """Serve a node beside the caller. Yields its endpoint."""
    stop = threading.Event()
    with closing(Router(bind, context=context)) as router:
        thread = threading.Thread(target=router.answer, args=(node, stop), daemon=True)
        thread.start()
        try:
            yield router.endpoint
        finally:
            stop.set()
            thread.join(DEADLINE)


@contextmanager
def _process(*arguments: str) -> Iterator[subprocess.Popen[str]]:
    # -P keeps the working folder off the path. Its own session keeps Ctrl-C for the parent.
    command = [sys.executable, "-P", "-m", f"{__package__}.child", *arguments]
    pipe = subprocess.PIPE
    with subprocess.Popen(
        command, stdin=pipe, stdout=pipe, text=True, start_new_session=True
    ) as child:
        try:
            yield child
        finally:
            child.kill()
            child.wait()


def _exit_cause(child: subprocess.Popen[str] | None) -> str | None:
    code = child.poll() if child else None
    if code is None:
        return None
    return (
        f"its process was killed by signal {-code}"
        if code < 0
        else f"its process exited with {code}"
    )


def _bound_endpoint(child: subprocess.Popen[str]) -> str:
    assert child.stdout is not None
    watchdog = threading.Timer(_START_DEADLINE, child.kill)
    watchdog.start()
    try:
        endpoint = child.stdout.readline().strip()
    finally:
        watchdog.cancel()
    if not endpoint:
        raise PeerError("the node's process ended before it could listen")
    return endpoint
