"""A client's standing with its node: opening, rejoining, step numbers, rivals and adjustments.

Like the node it does no I/O. A `Dialogue` yields each request, and is given the reply, or has the
error thrown into it.
"""

import time
from collections.abc import Callable, Generator
from contextlib import suppress
from math import inf
from typing import Any, TypeVar

import numpy as np
from msgspec.structs import replace

from ...controller.arrays import Array, anywhere
from ...controller.layers import traits_of
from ...controller.limits import InputLimits
from ...controller.settings import Settings
from ..protocol.messages import (
    ADJUSTABLE,
    Close,
    Closed,
    Command,
    Label,
    LabelTaken,
    Limits,
    Measure,
    Mode,
    Names,
    Open,
    Opened,
    PeerError,
    RefusedError,
    Reply,
    Request,
    names_in,
)
from .connection import Connection

T = TypeVar("T")
Dialogue = Generator[tuple[Request, type[Reply]], Any, T]

# The periods for which a rival must rest before the loop counts as free again.
_PATIENCE = 5
# The answers after which a client counts as the running one, against a rival of unknown age.
_ESTABLISHED = 10


class Session:
    """Of two clients that step one loop, the one that began to step first keeps it.

    Args:
        now: the wall clock, which dates that first step.

    Attributes:
        settings: the loop's own, as the node last told them.
        limits: the input limits that a command must keep, adjustments included.
        output_range: the output limits, likewise.
        coast: for how long each output may be missing, if any may.
        names: those of the variables, if this side or the node knows them.
        dropped: what had been set on the loop, and did not last when this client joined.
    """

    settings: Settings
    limits: InputLimits
    output_range: tuple[Array, Array]
    coast: Array | None
    names: Names | None
    dropped: str | None

    def __init__(self, opening: Open, now: Callable[[], float]) -> None:
        self._opening, self._now = opening, now
        # The lower rank wins, so a client that replaces a loop outranks all before it.
        self._rank = -now() if opening.replace else 0.0
        self._wanted: dict[str, Any] = {}
        self._accepted = self._wanted
        self._outdated, self._answers = False, 0
        self._disturbed, self._last_change = False, -inf
        self._rival_seen: tuple[int, int] | None = None
        self._shown: tuple[Mode, str | None] = "auto", None

    @property
    def adjustments(self) -> dict[str, Array]:
        own = dict(self._wanted)
        limits: Limits = own.pop("limits", Limits())
        return own | limits.given()

    @property
    def explains(self) -> bool:
        """Whether the node knows the request `Explain`."""
        return self._revision >= 3

    @property
    def loop(self) -> str:
        return self._opening.loop

    @property
    def locked_out(self) -> bool:
        return self._rival_seen is not None

    def join(self) -> Dialogue[Array]:
        """Open the loop, take on what has been set on it, and return its last command."""
        opened = yield from self._open()
        self._opening = replace(self._opening, replace=False)
        self.names, self.dropped = names_in(self._opening.settings) or opened.names, opened.dropped
        found = {name: getattr(opened, name) for name in ADJUSTABLE}
        self._accepted = {name: value for name, value in found.items() if value is not None}
        self._adjust(self._accepted)
        return opened.u.copy()

    def adjust(self, **values: Array) -> None:
        """New values for the objective."""
        if all(np.array_equal(new, self._wanted.get(name, ())) for name, new in values.items()):
            return
        self._adjust(self._wanted | values)
        # To extremum seeking a jump of the cost looks like a slope. Changes that keep coming
        # are a drift, which it takes out, and would never let a cycle end.
        if (traits := traits_of(self.settings)).feedback == "value":
            self._disturbed |= self._answers - self._last_change > traits.cycle
            self._last_change = self._answers

    def limit(self, **values: Array) -> None:
        limits = replace(self._wanted.get("limits", Limits()), **values)
        self._adjust(self._wanted | {"limits": limits})

    def step(self, measure: Measure) -> Dialogue[Command]:
        """Send a measurement. If the loop had to be rejoined, it is marked as a restart."""
        self._rank = self._rank or self._now()
        if self.locked_out:
            yield from self._wait_for_rival()
        if self._outdated:
            yield from self._open()
            measure.restart = True
        try:
            return (yield from self._send(measure))
        except RefusedError as error:
            if error.code != "unknown-loop" and error.field != "seq":
                raise
        opened = yield from self._open()
        if opened.next_seq and self._outranked_by(opened.client):
            self._rival_seen = opened.next_seq, 0
            raise self._conflict()
        # The node has lost the loop, or a newcomer has meddled with it.
        measure.restart = True
        return (yield from self._send(measure))

    def notify(self, mode: Mode, fault: str | None) -> Dialogue[bool]:
        """Have the node show a mode, without a step. Return whether the loop had to be rejoined."""
        notice = Measure("", 0, 0.0, mode=mode, fault=fault, hold=True)
        if self._revision >= 2:
            yield from self.step(notice)
        return notice.restart

    def close(self, keep: bool) -> Dialogue[None]:
        """A loop that is now a rival's is left alone."""
        if keep and not self.locked_out and self._wanted is not self._accepted:
            # What was set since the last step must reach the next client too.
            with suppress(RefusedError):
                yield from self.notify(*self._shown)
        if not self.locked_out and (self._revision or not keep):
            yield Close(self._opening.loop, keep), Closed

    def _open(self) -> Dialogue[Opened]:
        # Until the reply has come, the node may have other limits than those that are known here.
        self._outdated = True
        try:
            opened: Opened = yield self._opening, Opened
        except RefusedError as error:
            if error.code == "conflict":
                self._rival_seen = -1, 0
            raise
        self.settings = replace(opened.settings, rate_down=opened.rate_down)
        self.coast, self._seq, self._outdated = opened.coast, opened.next_seq, False
        self._revision = opened.revision or int(opened.client is not None)
        self._adjust(self._wanted)
        if self._revision >= 3 and not opened.names and (names := names_in(self._opening.settings)):
            # A loop runs as well without them, if the node has no room.
            with suppress(RefusedError):
                yield Label(self.loop, names), LabelTaken
        return opened

    def _send(self, measure: Measure) -> Dialogue[Command]:
        measure.loop, measure.seq, self._seq = self._opening.loop, self._seq, self._seq + 1
        measure.restart |= self._disturbed
        measure.client, self._shown = self._rank, (measure.mode, measure.fault)
        if self._revision < 2:
            _downgrade(measure, self._revision)
        sent = self._wanted
        for name, value in sent.items():
            setattr(measure, name, value)
        try:
            reply: Command = yield measure, Command
        except RefusedError as error:
            self._withdraw(error)
            raise
        if reply.u.shape != self.settings.u0.shape or not np.isfinite(reply.u).all():
            raise PeerError("the node sent an unusable command")
        if not measure.hold:
            self._answers, self._disturbed = self._answers + 1, False
        if sent is not self._accepted:
            self._accepted = sent
            self._adjust(self._wanted)
        if measure.max_deviation is None and not measure.hold:
            # Beyond them, the loop was opened anew under other limits, unknown to this client.
            self._outdated = anywhere((reply.u < self.limits.low) | (reply.u > self.limits.high))
        return reply

    def _withdraw(self, error: RefusedError) -> None:
        """Go back on the adjustment that was refused, or drop it if the node once took it."""
        blamed = [error.field] if error.field in ADJUSTABLE else []
        if error.field is None and error.code in ("invalid", "malformed", "diverged"):
            blamed = [k for k, own in self._wanted.items() if own is not self._accepted.get(k)]
        for name in blamed:
            kept = {key: value for key, value in self._wanted.items() if key != name}
            if self._accepted.get(name) is self._wanted.get(name):
                self._accepted = {k: v for k, v in self._accepted.items() if k != name}
            self._adjust(kept | {k: v for k, v in self._accepted.items() if k == name})

    def _adjust(self, wanted: dict[str, Any]) -> None:
        """New limits hold at once where they are tighter. Wider ones wait for the node."""
        self._wanted = wanted
        old, new = (
            InputLimits.or_infinite(replace(self.settings, **_input_limits(each, self.settings)))
            for each in (self._accepted, wanted)
        )
        low, high = np.maximum(old.low, new.low), np.minimum(old.high, new.high)
        apart = low > high
        low, high = np.where(apart, old.low, low), np.where(apart, old.high, high)
        rates = [rate for rate in (old.rate, new.rate) if rate is not None]
        self.limits = InputLimits(low, high, np.min(rates, axis=0) if rates else None)
        accepted = self._accepted.get("limits", Limits()).given()
        self.output_range = replace(self.settings, **accepted).output_range

    def _outranked_by(self, rank: float | None) -> bool:
        return rank < self._rank if rank else self._answers < _ESTABLISHED

    def _wait_for_rival(self) -> Dialogue[None]:
        assert self._rival_seen
        last, rested = self._rival_seen
        opened = yield from self._open()
        self._rival_seen = opened.next_seq, rested + 1 if opened.next_seq == last else 0
        if self._rival_seen[1] < _PATIENCE:
            raise self._conflict()
        self._rival_seen = None

    def _conflict(self) -> RefusedError:
        name = self._opening.loop
        return RefusedError("conflict", f"another client is running the loop {name!r}", "seq")


def usual_timeout(period: float) -> float:
    """The seconds for which a step waits for the node, unless the user says otherwise."""
    return min(period / 2, 1.0)


def converse(connection: Connection, dialogue: Dialogue[T], seconds: float) -> T:
    """Carry a dialogue's requests and replies, all within so many seconds."""
    end = time.monotonic() + seconds
    try:
        request, expected = next(dialogue)
        while True:
            try:
                reply = connection.ask(request, expected, end - time.monotonic())
            except PeerError as error:
                request, expected = dialogue.throw(error)
            else:
                request, expected = dialogue.send(reply)
    except StopIteration as finished:
        result: T = finished.value
        return result


def _downgrade(measure: Measure, revision: int) -> None:
    """A node of an earlier release would refuse the fields that it does not know."""
    if measure.window is not None and measure.inputs is not None:
        widest = np.abs(measure.window - measure.inputs).max(axis=0)
        measure.max_deviation = (
            widest if measure.max_deviation is None else np.minimum(measure.max_deviation, widest)
        )
    measure.window = measure.input_bias = measure.fault = None
    if revision < 1:
        measure.restart |= measure.max_deviation is not None or measure.mode == "advisory"
        measure.max_deviation, measure.mode, measure.client = None, "auto", None


def _input_limits(adjustments: dict[str, Any], settings: Settings) -> dict[str, Array]:
    """Those that can be used. The node refuses the others."""
    given = adjustments.get("limits", Limits()).given()
    return {
        name: values
        for name, values in given.items()
        if name[0] != "y" and values.shape == settings.u0.shape and not np.isnan(values).any()
        if not name.startswith("rate") or (values >= 0).all()
    }
