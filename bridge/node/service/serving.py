"""A node as a long-running service: stored before it replies, and watched."""

import threading
import time
from collections import Counter
from collections.abc import Mapping
from contextlib import ExitStack, closing
from pathlib import Path
from typing import NamedTuple

from ....controller.algorithm import Algorithm
from ...logbook import Logbook
from ...page.site import page_at
from ...protocol import security
from ...protocol.messages import RefusedError, decode_request
from ...protocol.open_files import allow_files
from ...web import http_address, published
from ..capacity import MIB, Capacity, default_budget
from ..requests import Change, Key, Node, Pinned, Proposal, refusal, unreadable
from ..storage.store import Store, StoreError
from .display import NodeDisplay
from .monitoring import Metrics
from .router import Router
from .schedule import SLOW, Answer, Schedule
from .threads import SlowThreads

# Requests that arrive together share one commit. That is what lets hundreds of loops use one disk.
_MAX_BATCH, _MAX_BATCH_BYTES, _MAX_BATCH_SECONDS = 256, 8 * MIB, 0.05
_MAX_THREADS = 3
# Among several keys, the share of a node that one may take.
_ONE_KEYS_SHARE = 0.9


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
    memory: int | None = None
    quota: int | None = None
    page: str | None = None

    def capacities(self, keys: int) -> tuple[Capacity, Capacity]:
        """The whole node's, and each key's."""
        memory = default_budget() if self.memory is None else self.memory * MIB
        share = _ONE_KEYS_SHARE if keys > 1 else 1.0
        loops = self.quota or max(int(share * self.max_loops), 1)
        return Capacity(self.max_loops, memory), Capacity(loops, share * memory)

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


def serve(
    options: Options,
    catalogue: Mapping[str, type[Algorithm]],
    pinned: Mapping[str, Pinned],
    logbook: Logbook,
    stop: threading.Event,
) -> None:
    """Answer requests until told to stop. A step that has been begun is finished."""
    access = options.access()
    metrics = http_address("--metrics", options.metrics, options.insecure)
    page = http_address("--page", options.page, options.insecure)
    capacity, quota = options.capacities(len(access.allowed) if access else 1)
    node = Node(catalogue, pinned, capacity, quota, started=time.monotonic())
    # A client that asks again has two connections for a moment.
    allow_files(2 * options.max_loops + 1024)
    with ExitStack() as stack:
        store = stack.enter_context(closing(Store(options.state))) if options.state else None
        router = stack.enter_context(closing(Router(options.bind, access)))
        service = stack.enter_context(closing(Service(node, router, store, logbook, options.idle)))
        where = {"endpoint": router.endpoint}
        if metrics:
            site = published("metrics", metrics, service.metrics.answer)
            where["metrics"] = stack.enter_context(site)
        if page:
            service.display = NodeDisplay(node, service.metrics, logbook)
            where["page"] = stack.enter_context(page_at(page, service.display.screen))
        router.guard_against_floods()
        logbook.write(
            "listening",
            "info",
            **where,
            curve=bool(access),
            loops=len(node.loops),
            pinned=list(pinned),
            memory_mib=round(capacity.memory / MIB),
        )
        service.run(stop)
    logbook.write("stopped")


class Service:
    """Works in rounds: it gathers requests, answers the quick ones, commits, and replies."""

    def __init__(
        self, node: Node, router: Router, store: Store | None, logbook: Logbook, idle: float
    ) -> None:
        self.metrics, self._log = Metrics(node), logbook.write
        self.display: NodeDisplay | None = None
        self._node, self._router, self._store, self._idle = node, router, store, idle
        self._schedule, self._refusals, self._floods = Schedule(), Counter[str](), 0
        if store:
            self._restore(store)
        self._threads = SlowThreads(
            lambda ticket: node.propose(ticket.request, ticket.key[0], time.monotonic())
        )

    def run(self, stop: threading.Event) -> None:
        schedule, next_sweep = self._schedule, 0.0
        while not stop.is_set():
            self._gather()
            began = time.monotonic()
            self._reply(self._slow_answers() + self._quick_answers(began), began)
            # Only now, so that no work can start from a step which the store has yet to take.
            for ticket in schedule.slow(_MAX_THREADS):
                self._threads.start(ticket)
            self.metrics.heartbeat = began
            if began >= next_sweep:
                next_sweep = began + 1
                self._sweep(began)
        while schedule.running:
            time.sleep(0.01)
            self._reply(self._slow_answers(), time.monotonic())

    def close(self) -> None:
        self._threads.close()

    def _gather(self) -> None:
        wait, size = not self._schedule.has_quick(), 0
        if wait and self._schedule.running:
            wait = False
            self._router.wait(self._threads.wakeup)
        for count in range(_MAX_BATCH):
            # Most requests come alone, and to ask is cheaper than to fail to receive.
            if size > _MAX_BATCH_BYTES or (count == 1 and not self._router.has_more()):
                return
            if (envelope := self._router.receive(wait)) is None:
                return
            sender, owner, data = envelope.sender, envelope.owner, envelope.data
            wait, size = False, size + len(data)
            self.metrics.requests += 1
            try:
                self._schedule.add(sender, owner, data, decode_request(data))
            except RefusedError as error:
                self._send(sender, owner, unreadable(data, error))

    def _quick_answers(self, began: float) -> list[Answer]:
        node, schedule, answers = self._node, self._schedule, []
        key, turn, now = None, began, began
        for ticket in schedule.quick():
            if ticket.key != key:
                key, turn = ticket.key, now
            proposal = node.accept(node.propose(ticket.request, key[0], now))
            answers.append((ticket, proposal))
            before, now = now, time.monotonic()
            self._note(key, proposal, now - before)
            if now - turn > SLOW:
                schedule.overran(key)
                break
            if now - began > _MAX_BATCH_SECONDS:
                break
        return answers

    def _slow_answers(self) -> list[Answer]:
        answers = []
        for ticket, proposal, seconds in self._threads.finished() if self._schedule.running else ():
            answers.append((ticket, proposal := self._node.accept(proposal)))
            self._note(ticket.key, proposal, seconds)
        return answers

    def _note(self, key: Key, proposal: Proposal, seconds: float) -> None:
        change = proposal.change
        self._schedule.took(key, seconds, worked=change is not None or not key[1])
        if change and change.measure is None and change.after and change.begins:
            self._schedule.expect(key, change.after.size)

    def _reply(self, answers: list[Answer], began: float) -> None:
        changes = [proposal.change for _, proposal in answers if proposal.change]
        if not (stored := self._commit(changes)):
            # Even a repeated reply may stem from a step in this batch, which is now undone.
            undone = {change.key for change in changes}
            message = "the node cannot store its state, and took no step"
            answers = [
                (
                    ticket,
                    refusal("storage", message, ticket.request) if ticket.key in undone else own,
                )
                for ticket, own in answers
            ]
        if dropped := self._schedule.dropped:
            answers, self._schedule.dropped = dropped + answers, []
        for ticket, proposal in answers:
            for sender in ticket.senders:
                self._send(sender, ticket.key[0], proposal)
        if stored and self.display:
            self.display.record(changes)
        if answers:
            self.metrics.observe(time.monotonic() - began)

    def _send(self, receiver: bytes, owner: str, proposal: Proposal) -> None:
        self._router.send(receiver, proposal.reply)
        if error := proposal.error:
            self.metrics.errors[error.code] += 1
            self._refusals[error.code] += 1
            # A few of each kind a second, so that a bad client cannot fill the disk with logs.
            if self._refusals[error.code] <= 5:
                details = {"code": error.code, "message": error.message, "loop": error.loop}
                self._log("refused", "warning", owner=owner, **details)

    def _sweep(self, now: float) -> None:
        expired = self._node.expire(now, self._idle, self._schedule.running)
        if self._commit(expired, ending="expired") and self.display:
            self.display.record(expired)
        self._schedule.forget_all_but(self._node.loops)
        self._refusals.clear()
        if ended := self._router.floods - self._floods:
            self._floods += ended
            self._log("disconnected", "warning", connections=ended, reason="they filled the memory")

    def _commit(self, changes: list[Change], ending: str = "closed") -> bool:
        if self._store and changes:
            try:
                self._store.commit(changes)
            except StoreError as error:
                self._node.undo(changes)
                if self._node.trouble is None:
                    self._log("storage failed", "error", message=str(error))
                self._node.trouble = str(error)
                return False
            if self._node.trouble:
                self._log("storage recovered")
                self._node.trouble = None
        for change in changes:
            if change.measure is None and (event := _event(change, ending)):
                owner, name = change.key
                dropped = _dropped(change, ending)
                details = {"dropped": dropped} if dropped else {}
                level = "warning" if dropped else "info"
                self._log(event, level, loop=name, owner=owner, **details)
        return True

    def _restore(self, store: Store) -> None:
        outdated, now = {}, time.monotonic()
        for loop in store.loops(closed=False):
            try:
                progress, names = store.progress(loop), store.labels(loop)
                kept = self._node.restore(loop.key, loop.opening, progress, now, loop.left, names)
            except ValueError as error:
                raise StoreError(
                    f"the stored loop {loop.key[1]!r} cannot run: {error}. "
                    "Start the node with the scenario or the --algorithm that it had"
                ) from None
            except MemoryError:
                raise StoreError(
                    f"there is not enough memory for the stored loop {loop.key[1]!r}"
                ) from None
            if kept:
                self._schedule.expect(loop.key, self._node.loops[loop.key].size)
            else:
                outdated[loop.key] = ", ".join(progress.adjustments)
        store.commit(Change(key, None, None) for key in outdated)
        for (owner, name), dropped in outdated.items():
            details = {"reason": "other settings are now pinned", "dropped": dropped or None}
            self._log("closed", "warning", loop=name, owner=owner, **details)


def _dropped(change: Change, ending: str) -> str | None:
    """What had been set on a loop and is now lost, unless its own client has closed it."""
    if change.after:
        return change.after.progress.fault if change.begins else None
    return (
        ", ".join(change.before.progress.adjustments)
        if change.before and ending == "expired"
        else None
    )


def _event(change: Change, ending: str) -> str | None:
    """What has happened to a loop, other than a step or a label."""
    if change.begins:
        return "replaced" if change.before else "opened"
    if change.before and change.after:
        return "left" if change.before.names is change.after.names else None
    return ending
