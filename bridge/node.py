"""The optimizer node: a state machine from request to reply, which does no I/O."""

import zlib
from collections.abc import Mapping
from typing import NamedTuple

import msgspec
import numpy as np

from ..controller.algorithm import Algorithm
from ..controller.algorithms import ALGORITHMS
from ..controller.errors import FieldError
from ..controller.names import unknown
from ..controller.optimizer import Memory, Optimizer
from ..controller.settings import Settings
from .hosted import HostedLoop, Model, Progress, check_objective
from .messages import (
    ADJUSTABLE,
    Close,
    Closed,
    Error,
    LoopStatus,
    Measure,
    Open,
    Opened,
    RefusedError,
    Report,
    Request,
    decode_request,
    encode,
)
from .sources import describe
from .stored_memory import StoredMemory

Key = tuple[str, str]
"""A loop's owner and its name. Each owner has names of its own, and sees no others."""


class Pinned(NamedTuple):
    """An optimizer that the operator has fixed."""

    settings: Settings
    model: Model


class Entry(NamedTuple):
    opening: Open
    loop: HostedLoop
    progress: Progress[Memory]
    last_heard: float
    left: bool = False
    """Its client has gone, so the next one may bring other settings."""


class Change(NamedTuple):
    """A loop that was opened (nothing before), stepped, replaced, or closed (nothing after)."""

    key: Key
    before: Entry | None
    after: Entry | None
    measure: Measure | None = None


class Outcome(NamedTuple):
    """The encoded reply, the change that must be stored before it is sent, and any refusal."""

    reply: bytes
    change: Change | None = None
    error: Error | None = None


class Node:
    def __init__(
        self,
        catalogue: Mapping[str, type[Algorithm]] = ALGORITHMS,
        pinned: Mapping[str, Pinned] | None = None,
        max_loops: int = 1000,
        started: float = 0.0,
    ) -> None:
        self.loops: dict[Key, Entry] = {}
        self._catalogue = catalogue
        self._pinned = pinned or {}
        self._max_loops = max_loops
        self._started = started

    def handle(self, data: bytes, owner: str = "", now: float = 0.0) -> Outcome:
        request = None
        try:
            request = decode_request(data)
            with np.errstate(all="ignore"):
                return self._answer(request, owner, now)
        except RefusedError as error:
            return refusal(error.code, str(error), request, error.field)
        except FieldError as error:
            return refusal("invalid", str(error), request, error.field)
        except ValueError as error:
            return refusal("invalid", str(error), request)
        except Exception as error:  # One loop's algorithm must never take down the others.
            return refusal("internal", describe(error), request)

    def expire(self, before: float) -> list[Change]:
        """Close the loops that have been silent since before this time."""
        idle = [key for key, entry in self.loops.items() if entry.last_heard < before]
        return [self._apply(Change(key, self.loops[key], None)) for key in idle]

    def undo(self, changes: list[Change]) -> None:
        for key, before, after, _ in reversed(changes):
            self._apply(Change(key, after, before))

    def restore(self, key: Key, opening: Open, stored: Progress[StoredMemory], now: float) -> bool:
        """Take back a stored loop, unless the operator has since pinned something else."""
        try:
            loop = self._build(opening)[1]
        except RefusedError:
            return False
        self.loops[key] = Entry(opening, loop, loop.recalled(stored), now)
        return True

    def _answer(self, request: Request, owner: str, now: float) -> Outcome:
        if isinstance(request, Measure):
            return self._measure(request, (owner, request.loop), now)
        if isinstance(request, Open):
            return self._open(request, (owner, request.loop), now)
        if isinstance(request, Close):
            return self._close(request, (owner, request.loop))
        loops = [
            LoopStatus(name, loop.optimizer.settings.algorithm, done.steps, done.jumps, now - heard)
            for (holder, name), (_, loop, done, heard, _) in self.loops.items()
            if holder == owner
        ]
        return Outcome(encode(Report(loops, list(self._pinned), now - self._started)))

    def _measure(self, measure: Measure, key: Key, now: float) -> Outcome:
        if (entry := self.loops.get(key)) is None:
            raise RefusedError("unknown-loop", f"you have no loop {measure.loop!r} on this node")
        opening, loop, progress, *_ = entry
        # Encoded anew, since a client may order a repeat's fields differently.
        checksum = zlib.crc32(encode(measure))
        if measure.seq == progress.seq:
            if progress.checksum not in (None, checksum):
                raise RefusedError(
                    "conflict",
                    f"seq: {measure.seq} was used for a different measurement. "
                    f"Does another client use the name {measure.loop!r}?",
                    "seq",
                )
            return Outcome(progress.reply)
        if measure.seq < progress.seq:
            raise RefusedError(
                "out-of-order", f"seq: {measure.seq} is older than {progress.seq}", "seq"
            )
        if measure.errors and self._pinned:
            raise RefusedError(
                "forbidden", "errors: a pinned optimizer cannot be perturbed", "errors"
            )
        measure = loop.complete(measure, progress)
        stepped = Entry(opening, loop, loop.step(measure, progress, checksum), now)
        return Outcome(stepped.progress.reply, self._apply(Change(key, entry, stepped, measure)))

    def _open(self, request: Open, key: Key, now: float) -> Outcome:
        opening, loop = self._build(request)
        entry, change = self.loops.get(key), None
        if entry is None:
            if len(self.loops) >= self._max_loops:
                raise RefusedError("full", f"this node already runs {self._max_loops} loops")
            entry = Entry(opening, loop, Progress(loop.optimizer.start()), now)
            change = self._apply(Change(key, None, entry))
        elif not _same(entry.opening, opening):
            if not (request.replace or entry.left):
                raise RefusedError(
                    "conflict",
                    f"loop {request.loop!r} is open with other settings. To take it over with "
                    "these, open it with `replace`",
                )
            successor = Entry(opening, loop, loop.succeeding(entry.progress), now)
            entry, change = successor, self._apply(Change(key, entry, successor))
        settings, progress = entry.loop.optimizer.settings, entry.progress
        # The first release's client refuses settings that it does not know, and none needs these.
        settings = msgspec.structs.replace(settings, projection=None, model=None)
        opened = Opened(
            request.loop,
            settings,
            progress.seq + 1,
            progress.memory.command,
            **{name: getattr(progress, name) for name in ADJUSTABLE},
            client=progress.client or 0.0,
        )
        return Outcome(encode(opened), change)

    def _close(self, request: Close, key: Key) -> Outcome:
        entry, change = self.loops.get(key), None
        if entry and request.keep:
            self.loops[key] = entry._replace(left=True)
        elif entry:
            change = self._apply(Change(key, entry, None))
        return Outcome(encode(Closed(request.loop)), change)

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
            settings, model = request.settings, Model(request.objective)
            request = msgspec.structs.replace(request, replace=False)
        optimizer = Optimizer.checked(settings, self._catalogue)
        if request.objective:
            check_objective(request.objective, settings)
        return request, HostedLoop(optimizer, model, pinned=bool(self._pinned))

    def _apply(self, change: Change) -> Change:
        if change.after is None:
            del self.loops[change.key]
        else:
            self.loops[change.key] = change.after
        return change


def refusal(code: str, message: str, request: object = None, field: str | None = None) -> Outcome:
    error = Error(
        code, message[:500], getattr(request, "loop", None), getattr(request, "seq", None), field
    )
    return Outcome(encode(error), error=error)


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
