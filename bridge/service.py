"""A node as a long-running service: stored before it replies, and watched."""

import threading
import time
from collections import Counter
from collections.abc import Mapping
from contextlib import ExitStack, closing
from pathlib import Path
from typing import NamedTuple

from ..controller.algorithm import Algorithm
from . import security
from .descriptors import allow_files
from .monitoring import Metrics, log
from .node import Change, Node, Outcome, Pinned, refusal
from .router import Envelope, Router
from .store import Store, StoreError

# Requests that arrive together share one commit. That is what lets hundreds of loops use one disk.
_MAX_BATCH = 256


class Options(NamedTuple):
    """The flags of `flowjump serve`."""

    bind: str
    state: Path | None
    key: Path | None
    allow: list[Path]
    insecure: bool
    metrics: str | None
    max_loops: int
    idle: float

    def access(self) -> security.Access | None:
        if bool(self.key) != bool(self.allow):
            raise ValueError("--key and --allow go together: without a list, any key would get in")
        if self.key:
            return security.Access(security.read_pair(self.key), security.read_allowed(self.allow))
        if "://" not in self.bind:
            raise ValueError(f"--bind: {self.bind!r} is no endpoint, such as tcp://127.0.0.1:5555")
        if not (security.is_local(self.bind) or self.insecure):
            raise ValueError(
                f"{self.bind} can be reached from other machines, so it needs CURVE keys: give "
                "--key and --allow (see `flowjump keygen`), or else --insecure"
            )
        return None

    def metrics_address(self) -> tuple[str, int] | None:
        if self.metrics is None:
            return None
        host, _, port = self.metrics.rpartition(":")
        if not port.isdecimal():
            raise ValueError(f"--metrics: {self.metrics!r} is not HOST:PORT")
        if host and not (security.is_loopback(host) or self.insecure):
            raise ValueError(
                "--metrics has no keys, so an address beyond loopback needs --insecure"
            )
        return host or "127.0.0.1", int(port)


def serve(
    options: Options,
    catalogue: Mapping[str, type[Algorithm]],
    pinned: Mapping[str, Pinned],
    stop: threading.Event,
) -> None:
    """Answer requests until told to stop. A batch that has been taken is always finished."""
    access, metrics = options.access(), options.metrics_address()
    node = Node(catalogue, pinned, options.max_loops, started=time.monotonic())
    # A client that asks again has two connections for a moment.
    allow_files(2 * options.max_loops + 1024)
    with ExitStack() as stack:
        store = stack.enter_context(closing(Store(options.state))) if options.state else None
        router = stack.enter_context(closing(Router(options.bind, access)))
        service = Service(node, router, store, options.idle)
        where = {"endpoint": router.endpoint}
        if metrics:
            server = stack.enter_context(service.metrics.publish(*metrics))
            stack.callback(server.shutdown)
            where["metrics"] = f"http://{metrics[0]}:{server.server_port}"
        log(
            "listening",
            "info",
            **where,
            curve=bool(access),
            loops=len(node.loops),
            pinned=list(pinned),
        )
        service.run(stop)
    log("stopped")


class Service:
    def __init__(self, node: Node, router: Router, store: Store | None, idle: float) -> None:
        self.metrics = Metrics()
        self._node, self._router, self._store, self._idle = node, router, store, idle
        self._refusals: Counter[str] = Counter()
        if store:
            self._restore(store)

    def run(self, stop: threading.Event) -> None:
        next_sweep = 0.0
        while not stop.is_set():
            if requests := self._gather():
                self._answer(requests)
            self.metrics.heartbeat = now = time.monotonic()
            if now >= next_sweep:
                next_sweep = now + 1
                self._commit(self._node.expire(before=now - self._idle), ending="expired")
                self._refusals.clear()
            self.metrics.loops.set(len(self._node.loops))

    def _gather(self) -> list[Envelope]:
        requests: list[Envelope] = []
        while len(requests) < _MAX_BATCH and (request := self._router.receive(wait=not requests)):
            requests.append(request)
            if self._store is None:
                break
        return requests

    def _answer(self, requests: list[Envelope]) -> None:
        now = time.monotonic()
        outcomes = [self._node.handle(data, owner, now) for _, owner, data in requests]
        if not self._commit([outcome.change for outcome in outcomes if outcome.change]):
            # Even a repeated reply may stem from a step in this batch, which is now undone.
            failed = refusal("storage", "the node cannot store its state, and took no step")
            outcomes = [failed] * len(outcomes)
        for request, outcome in zip(requests, outcomes, strict=True):
            self._router.send(request.sender, outcome.reply)
            self._note_refusal(request, outcome)
        self.metrics.requests.inc(len(requests))
        self.metrics.seconds.observe(time.monotonic() - now)

    def _commit(self, changes: list[Change], ending: str = "closed") -> bool:
        if self._store and changes:
            try:
                self._store.commit(changes)
            except StoreError as error:
                self._node.undo(changes)
                if self.metrics.trouble is None:
                    log("storage failed", "error", message=str(error))
                self.metrics.trouble = str(error)
                return False
            if self.metrics.trouble:
                log("storage recovered")
                self.metrics.trouble = None
        for (owner, name), before, after, _ in changes:
            if not (before and after):
                log("opened" if after else ending, loop=name, owner=owner)
        return True

    def _note_refusal(self, request: Envelope, outcome: Outcome) -> None:
        if error := outcome.error:
            self.metrics.errors.labels(error.code).inc()
            self._refusals[error.code] += 1
            # A few of each kind a second, so that a bad client cannot fill the disk with logs.
            if self._refusals[error.code] <= 5:
                details = {"code": error.code, "message": error.message, "loop": error.loop}
                log("refused", "warning", owner=request.owner, **details)

    def _restore(self, store: Store) -> None:
        outdated = []
        for loop in store.loops():
            if not loop.open:
                continue
            try:
                kept = self._node.restore(
                    loop.key, loop.opening, store.progress(loop), time.monotonic()
                )
            except ValueError as error:
                raise StoreError(
                    f"the stored loop {loop.key[1]!r} cannot run: {error}. "
                    "Start the node with the scenario or the --algorithm that it had"
                ) from None
            if not kept:
                outdated.append(loop.key)
        store.commit(Change(key, None, None) for key in outdated)
        for owner, name in outdated:
            log("closed", "warning", loop=name, owner=owner, reason="other settings are now pinned")
