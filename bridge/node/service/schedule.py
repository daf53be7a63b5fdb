"""Whose request comes next, so that no loop can starve another. It does no I/O."""

from collections.abc import Container, Iterator

from msgspec import Struct

from ...protocol.messages import Measure, Open, Request
from ..requests import Key, Proposal, refusal

SLOW = 0.02
"""A loop whose steps take more seconds than this is worked on beside the others."""

# Settings and loops of so many bytes are taken to be slow until they prove quick.
_LARGE_MESSAGE, _LARGE_LOOP = 32 * 2**10, 256 * 2**10
_MOST_WAITING, _MOST_WAITING_BYTES, _MOST_REPEATS = 16, 48 * 2**20, 255


class Ticket(Struct):
    """A request, and each connection that has asked it, since a client repeats a late one."""

    key: Key
    request: Request
    data: bytes
    senders: list[bytes]


Answer = tuple[Ticket, Proposal]


class Schedule:
    """Each loop has a queue, and the loops take turns.

    Attributes:
        running: the requests that are being worked on beside the others.
        dropped: those that will not be, with their refusals. The caller takes them away.
    """

    def __init__(self) -> None:
        self.running: dict[Key, Ticket] = {}
        self.dropped: list[Answer] = []
        self._queues: dict[Key, list[Ticket]] = {}
        # Seconds a step, for the loops that have lately been slow.
        self._pace: dict[Key, float] = {}

    def add(self, sender: bytes, owner: str, data: bytes, request: Request) -> None:
        # No loop has the empty name, so each key's `status` has a queue of its own.
        key = owner, getattr(request, "loop", "")
        ticket = Ticket(key, request, data, [sender])
        if key in self._queues or key in self.running or len(data) > _LARGE_MESSAGE:
            self._enqueue(ticket)
        else:
            self._queues[key] = [ticket]

    def has_quick(self) -> bool:
        return bool(self._queues) and any(self._is_quick(each[0]) for each in self._queues.values())

    def quick(self) -> Iterator[Ticket]:
        """The requests that can be answered on the spot. Report each with `took`."""
        for queue in list(self._queues.values()):
            while queue and self._is_quick(queue[0]):
                yield self._take(queue)

    def slow(self, most: int) -> list[Ticket]:
        """Requests to start work on, so that so many are running. Report each with `took`."""
        started = []
        for key, queue in list(self._queues.items()) if self._queues else ():
            if len(self.running) < most and not (key in self.running or self._is_quick(queue[0])):
                self.running[key] = ticket = self._take(queue)
                started.append(ticket)
        return started

    def took(self, key: Key, seconds: float, worked: bool) -> None:
        """A repeat or a refusal may be quick, and says nothing of the loop's next step."""
        if self.running.pop(key, None) and key in self._queues:
            self._queues[key] = self._queues.pop(key)
        pace = self._pace.get(key, 0.0)
        if (seconds > SLOW and seconds > pace) or (pace and worked):
            # A mean, since a busy machine can hold up any one step.
            self._set_pace(key, (pace + seconds) / 2)

    def overran(self, key: Key) -> None:
        """The loop has used up a whole turn, and more of its requests are waiting."""
        if key in self._queues:
            self._set_pace(key, 2 * SLOW)

    def expect(self, key: Key, size: int) -> None:
        if size > _LARGE_LOOP:
            self._set_pace(key, max(2 * SLOW, self._pace.get(key, 0.0)))

    def forget_all_but(self, keys: Container[Key]) -> None:
        """Of the loops' paces. That of `status` stays."""
        self._pace = {key: pace for key, pace in self._pace.items() if key in keys or not key[1]}

    def _set_pace(self, key: Key, pace: float) -> None:
        self._pace[key] = pace
        if pace < SLOW / 4:
            del self._pace[key]
        elif pace > SLOW:
            for ticket in self._queues.pop(key, ()):
                self._enqueue(ticket)

    def _enqueue(self, ticket: Ticket) -> None:
        queue = self._queues.setdefault(ticket.key, [])
        last = queue[-1] if queue else self.running.get(ticket.key)
        if last and last.data == ticket.data:
            last.senders = last.senders[-_MOST_REPEATS:] + ticket.senders
        else:
            if queue:
                self._make_way(queue, ticket)
            if len(ticket.data) > _LARGE_MESSAGE and not self._has_room_for(ticket):
                self._drop(ticket, "full", "too many large requests are waiting. Try again")
            else:
                queue.append(ticket)
        if not queue:
            del self._queues[ticket.key]

    def _take(self, queue: list[Ticket]) -> Ticket:
        ticket = queue.pop(0)
        if not queue:
            del self._queues[ticket.key]
        return ticket

    def _is_behind(self, key: Key) -> bool:
        return key in self.running or self._pace.get(key, 0.0) > SLOW

    def _is_quick(self, ticket: Ticket) -> bool:
        large = len(ticket.data) > _LARGE_MESSAGE and isinstance(ticket.request, Open)
        return not (large or self._is_behind(ticket.key))

    def _make_way(self, queue: list[Ticket], ticket: Ticket) -> None:
        """A client that has given up on a reply asks over a new connection."""
        old, new, behind = queue[-1].request, ticket.request, self._is_behind(ticket.key)
        if (
            isinstance(old, Measure)
            and isinstance(new, Measure)
            and old.seq < new.seq
            and (behind or queue[-1].senders[-1] != ticket.senders[-1])
        ):
            message = f"seq: {old.seq} was superseded by {new.seq} while it waited"
            self._drop(queue.pop(), "out-of-order", message, "seq")
        elif behind and len(queue) >= _MOST_WAITING:
            self._drop(queue.pop(0), "full", "too many requests are waiting for this loop")

    def _has_room_for(self, ticket: Ticket) -> bool:
        waiting = (len(each.data) for queue in self._queues.values() for each in queue)
        return sum(waiting) + len(ticket.data) <= _MOST_WAITING_BYTES

    def _drop(self, ticket: Ticket, code: str, message: str, field: str | None = None) -> None:
        self.dropped.append((ticket, refusal(code, message, ticket.request, field)))
