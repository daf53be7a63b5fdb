"""The optimizer node: a state machine from request to reply, which does no I/O."""

import zlib
from collections.abc import Container, Mapping
from typing import NamedTuple

import msgspec
import numpy as np
from msgspec.structs import replace

from ...controller.algorithm import Algorithm
from ...controller.algorithms import ALGORITHMS
from ...controller.errors import FieldError
from ...controller.names import unknown
from ...controller.optimizer import Memory, Optimizer, Outlook
from ...controller.settings import Settings
from ..protocol.messages import (
    ADJUSTABLE,
    MAX_NAMES_BYTES,
    REVISION,
    Close,
    Closed,
    Error,
    Explain,
    Explained,
    Label,
    LabelTaken,
    LoopStatus,
    Measure,
    Names,
    Open,
    Opened,
    RefusedError,
    Report,
    Request,
    decode_request,
    encode,
    names_in,
    subject_of,
)
from ..sources import describe
from .capacity import Capacity, footprint
from .checks import check_objective
from .hosted_loop import GradientModel, HostedLoop, Progress
from .stored_memory import StoredMemory
from .succession import succeeding

Key = tuple[str, str]
"""A loop's owner and its name. Each owner has names of its own, and sees no others."""

# However slow a loop is, it may miss so many samples before it expires.
_LEAST_IDLE_PERIODS = 5


class Pinned(NamedTuple):
    """An optimizer that the operator has fixed."""

    settings: Settings
    model: GradientModel


class Entry(msgspec.Struct, frozen=True):
    opening: Open
    loop: HostedLoop
    progress: Progress[Memory]
    last_heard: float
    size: int
    left: bool = False
    """Its client has gone, so the next one may bring other settings."""
    names: Names | None = None
    """As a client has given them."""
    last: tuple[Measure, Progress[Memory]] | None = None
    """The last measurement, and the progress before it. They are kept only to be shown."""

    @property
    def named(self) -> Names | None:
        """Those that the operator has pinned come first."""
        return names_in(self.opening.settings) or self.names

    def outlook(self, ahead: float) -> Outlook | None:
        return self.last and self.loop.outlook(*self.last, self.progress, ahead)

    def labelled(self, names: Names | None) -> "Entry":
        return replace(self, names=names, size=self.size + _room(names) - _room(self.names))


class Change(msgspec.Struct, frozen=True):
    """A loop that was opened (none before), closed (none after), or changed in any other way."""

    key: Key
    before: Entry | None
    after: Entry | None
    measure: Measure | None = None

    @property
    def begins(self) -> bool:
        """Whether the loop after it is a new one, in a free place or in that of another."""
        before, after = self.before, self.after
        return after is not None and (before is None or before.opening is not after.opening)

    @property
    def grows(self) -> bool:
        before, after = self.before, self.after
        return self.begins or bool(before and after and after.size > before.size)


class Proposal(msgspec.Struct, frozen=True):
    """The encoded reply, the change that must be stored before it is sent, and any refusal."""

    reply: bytes
    change: Change | None = None
    error: Error | None = None


class Node:
    """`handle` is `propose`, which changes nothing and so may run in any thread, and `accept`.

    Between the two, nothing else may be accepted for the same loop.

    Args:
        capacity: what all loops together may take.
        quota: what those of one owner may.

    Attributes:
        trouble: why the node cannot do its work, as `status` is to tell it.
    """

    def __init__(
        self,
        catalogue: Mapping[str, type[Algorithm]] = ALGORITHMS,
        pinned: Mapping[str, Pinned] | None = None,
        capacity: Capacity | None = None,
        quota: Capacity | None = None,
        started: float = 0.0,
    ) -> None:
        self.loops: dict[Key, Entry] = {}
        self.trouble: str | None = None
        self._catalogue = catalogue
        self._pinned = pinned or {}
        self._capacity, self._quota = capacity or Capacity(), quota or Capacity()
        self._started = started

    def handle(self, data: bytes, owner: str = "", now: float = 0.0) -> Proposal:
        try:
            request = decode_request(data)
        except RefusedError as error:
            return unreadable(data, error)
        return self.accept(self.propose(request, owner, now))

    def propose(self, request: Request, owner: str, now: float) -> Proposal:
        try:
            return self._answer(request, owner, now)
        except RefusedError as error:
            return refusal(error.code, str(error), request, error.field)
        except FieldError as error:
            return refusal("invalid", str(error), request, error.field)
        except ValueError as error:
            return refusal("invalid", str(error), request)
        except MemoryError:
            return refusal("full", "the node has no memory for this request", request)
        # One loop's algorithm must never take down the others.
        except (Exception, SystemExit) as error:
            return refusal("internal", describe(error), request)

    def accept(self, proposal: Proposal) -> Proposal:
        """Make a proposed change, unless it takes room that there is not."""
        if (change := proposal.change) is None:
            return proposal
        if change.measure is None and change.after and change.grows:
            try:
                self._admit(change.key, change.after.size)
            except RefusedError as error:
                return refusal(error.code, str(error), change.after.opening)
        self._apply(change)
        return proposal

    def expire(self, now: float, idle: float, busy: Container[Key] = ()) -> list[Change]:
        """Close the loops that have been silent for so long, and for a few of their periods."""
        return [
            self._apply(Change(key, entry, None))
            for key, entry in list(self.loops.items())
            if (silence := now - entry.last_heard) > idle
            and silence > _LEAST_IDLE_PERIODS * entry.loop.optimizer.settings.period
            and key not in busy
        ]

    def undo(self, changes: list[Change]) -> None:
        for change in reversed(changes):
            self._apply(Change(change.key, change.after, change.before))

    def restore(
        self,
        key: Key,
        opening: Open,
        stored: Progress[StoredMemory],
        now: float,
        left: bool,
        names: Names | None = None,
    ) -> bool:
        """Take back a stored loop, unless the operator has since pinned something else.

        It has been granted its room, and keeps it even if the node now has less.
        """
        try:
            loop = self._build(opening)[1]
        except RefusedError:
            return False
        self.loops[key] = _entry(opening, loop, loop.recalled(stored), now, left).labelled(names)
        return True

    @np.errstate(all="ignore")
    def _answer(self, request: Request, owner: str, now: float) -> Proposal:
        if isinstance(request, Measure):
            return self._measure(request, (owner, request.loop), now)
        if isinstance(request, Open):
            return self._open(request, (owner, request.loop), now)
        if isinstance(request, Close):
            return self._close(request, (owner, request.loop))
        if isinstance(request, Label):
            return self._label(request, (owner, request.loop))
        if isinstance(request, Explain):
            outlook = self._opened((owner, request.of)).outlook(request.ahead)
            return Proposal(encode(Explained(outlook)))
        # A copy, since another thread may accept a change meanwhile.
        entries = self.loops.copy().items()
        loops = [_status(name, entry, now) for (holder, name), entry in entries if holder == owner]
        report = Report(loops, list(self._pinned), now - self._started, self.trouble, self._started)
        return Proposal(encode(report))

    def _opened(self, key: Key) -> Entry:
        if (entry := self.loops.get(key)) is None:
            raise RefusedError("unknown-loop", f"you have no loop {key[1]!r} on this node")
        return entry

    def _measure(self, measure: Measure, key: Key, now: float) -> Proposal:
        entry = self._opened(key)
        loop, progress = entry.loop, entry.progress
        # Encoded anew, since a client may order a repeat's fields differently.
        checksum = zlib.crc32(encoded := encode(measure))
        # A loop that has replaced another has its `seq`, but no reply to repeat.
        if measure.seq == progress.seq and progress.reply:
            if progress.checksum not in (None, checksum):
                raise RefusedError(
                    "conflict",
                    f"seq: {measure.seq} was used for a different measurement. "
                    f"Does another client use the name {measure.loop!r}?",
                    "seq",
                )
            return Proposal(progress.reply)
        if measure.seq <= progress.seq:
            raise RefusedError(
                "out-of-order", f"seq: {measure.seq} is not newer than {progress.seq}", "seq"
            )
        if measure.errors and self._pinned:
            raise RefusedError(
                "forbidden", "errors: a pinned optimizer cannot be perturbed", "errors"
            )
        measure = loop.complete(measure, progress)
        last = (measure, progress) if len(encoded) <= loop.kept_bytes else None
        progress = loop.step(measure, progress, checksum)
        stepped = Entry(entry.opening, loop, progress, now, entry.size, False, entry.names, last)
        return Proposal(stepped.progress.reply, Change(key, entry, stepped, measure))

    def _open(self, request: Open, key: Key, now: float) -> Proposal:
        opening, loop = self._build(request)
        entry, change = self.loops.get(key), None
        if entry is None:
            entry = _entry(opening, loop, Progress(loop.optimizer.start()), now)
            change = Change(key, None, entry)
        elif not _same(entry.opening, opening):
            if not (request.replace or entry.left):
                raise RefusedError(
                    "conflict",
                    f"loop {request.loop!r} is open with other settings. To take it over with "
                    "these, open it with `replace`",
                )
            successor = _entry(opening, loop, succeeding(entry.loop, entry.progress, loop), now)
            entry, change = successor, Change(key, entry, successor)
        settings, progress = entry.loop.optimizer.settings, entry.progress
        # The first release's client refuses settings that it does not know.
        later = ("projection", "model", "metric", "tiers", "rate_down", "priority", "team")
        opened = Opened(
            request.loop,
            replace(settings, **dict.fromkeys(later)),
            progress.seq + 1,
            progress.memory.command,
            **{name: getattr(progress, name) for name in ADJUSTABLE},
            client=progress.client or 0.0,
            revision=REVISION,
            names=names_in(opening.settings),
            dropped=None if progress.steps else progress.fault,
            rate_down=settings.rate_down,
            coast=entry.loop.traits.coast,
        )
        return Proposal(encode(opened), change)

    def _label(self, request: Label, key: Key) -> Proposal:
        entry, names, change = self._opened(key), request.names, None
        if len(encode(names)) > MAX_NAMES_BYTES:
            raise FieldError("names", f"may take at most {MAX_NAMES_BYTES} bytes")
        sides = {"inputs": len(entry.progress.memory.command), "outputs": entry.loop.outputs}
        for side, size in sides.items():
            if size not in (None, count := len(getattr(names, side))):
                raise FieldError("names", f"the loop has {size} {side}, not {count}")
        if len(names.loads) > entry.loop.traits.loads:
            raise FieldError("names", f"the loop has {entry.loop.traits.loads} loads")
        if names != entry.names:
            change = Change(key, entry, entry.labelled(names))
        return Proposal(encode(LabelTaken(request.loop)), change)

    def _close(self, request: Close, key: Key) -> Proposal:
        change = None
        if entry := self.loops.get(key):
            change = Change(key, entry, replace(entry, left=True) if request.keep else None)
        return Proposal(encode(Closed(request.loop)), change)

    def _build(self, request: Open) -> tuple[Open, HostedLoop]:
        """The request with its settings filled in, and the loop that it defines."""
        if self._pinned:
            name = next(iter(self._pinned)) if request.optimizer is None else request.optimizer
            if name not in self._pinned:
                raise RefusedError("forbidden", unknown("pinned optimizer", name, self._pinned))
            settings, model = self._pinned[name]
            if request.objective or (request.settings and not _same(request.settings, settings)):
                raise RefusedError(
                    "forbidden",
                    f"the operator has pinned {name!r}, and these settings differ. "
                    "Open the loop without settings or an objective to use the pinned ones",
                )
            request = Open(request.loop, settings, optimizer=name)
        elif request.settings is None:
            raise FieldError("settings", "are needed, since this node has no pinned optimizer")
        else:
            settings, model = request.settings, GradientModel(request.objective)
            request = replace(request, replace=False)
        loop = HostedLoop(Optimizer.checked(settings, self._catalogue), model, bool(self._pinned))
        if request.objective:
            if settings.outputs is None and not loop.traits.estimates:
                raise FieldError("sensitivity", "is needed in the settings to use an objective")
            check_objective(request.objective, len(settings.u0), loop.outputs or 0)
        return request, loop

    def _admit(self, key: Key, size: int) -> None:
        others = [(each[0], entry.size) for each, entry in self.loops.items() if each != key]
        self._capacity.admit("this node", size, (size for _, size in others))
        self._quota.admit("your key", size, (size for owner, size in others if owner == key[0]))

    def _apply(self, change: Change) -> Change:
        if change.after is None:
            del self.loops[change.key]
        else:
            self.loops[change.key] = change.after
        return change


def refusal(code: str, message: str, request: object = None, field: str | None = None) -> Proposal:
    error = Error(
        code, message[:500], getattr(request, "loop", None), getattr(request, "seq", None), field
    )
    return Proposal(encode(error), error=error)


def unreadable(data: bytes, error: RefusedError) -> Proposal:
    return refusal(error.code, str(error), subject_of(data))


def _entry(
    opening: Open, loop: HostedLoop, progress: Progress[Memory], now: float, left: bool = False
) -> Entry:
    size = footprint(opening, loop.optimizer, progress.memory)
    return Entry(opening, loop, progress, now, size, left)


def _status(name: str, entry: Entry, now: float) -> LoopStatus:
    algorithm, progress = entry.loop.optimizer.settings.algorithm, entry.progress
    idle = max(now - entry.last_heard, 0.0)
    state = entry.loop.state_of(progress)
    return LoopStatus(name, algorithm, progress.steps, progress.jumps, idle, *state, entry.named)


def _room(names: Names | None) -> int:
    """As Python holds them, short names take many times what they do on the wire."""
    return 0 if names is None else 16 * len(encode(names))


def _same(a: object, b: object) -> bool:
    """Equal up to the rounding by which two machines' derived parameters may differ."""
    if isinstance(a, msgspec.Struct) and isinstance(b, msgspec.Struct):
        a, b = msgspec.structs.asdict(a), msgspec.structs.asdict(b)
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    if isinstance(a, np.ndarray | float) and isinstance(b, np.ndarray | float):
        # A matrix may hold rounding where it should hold zero.
        noise = 1e-13 * np.abs(b).max() if np.ndim(b) == 2 else 0.0
        return np.shape(a) == np.shape(b) and bool(np.allclose(a, b, rtol=1e-6, atol=noise))
    return not isinstance(a, np.ndarray) and not isinstance(b, np.ndarray) and a == b
