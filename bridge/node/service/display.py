"""A node's loops, as the operator's page shows them."""

import time
from collections.abc import Iterable
from math import nan

import numpy as np
from msgspec.structs import replace

from ....controller.arrays import Array
from ....controller.limits import InputLimits
from ...logbook import Logbook, Logged
from ...page.history import NO_OUTLOOK, Frame, LoopHistory
from ...page.views import Headline, Screen, captions_of, headline, logged_events
from ...protocol.messages import Limits, Measure, Names
from ..adjusted_limits import reached
from ..requests import Change, Entry, Key, Node
from .monitoring import Metrics

# The first so many loops get one. One that is looked at takes that of the longest unwatched.
_MOST_HISTORIES = 32
_UNREAD = Measure("", 0, 0.0)


class NodeDisplay:
    """`record` is for the node's thread, and `screen` for one of the page's at a time."""

    def __init__(self, node: Node, metrics: Metrics, logbook: Logbook) -> None:
        self._node, self._metrics, self._logbook = node, metrics, logbook
        self._histories: dict[Key, LoopHistory] = {}

    def record(self, changes: Iterable[Change]) -> None:
        histories = self._histories
        for change in changes:
            key, before, after, measure = change.key, change.before, change.after, change.measure
            if measure and before and after:
                history = histories.get(key)
                if history is None and len(histories) >= _MOST_HISTORIES:
                    continue
                old, new = before.progress, after.progress
                due = history and history.tick(None if measure.hold else measure.t)
                if history is None or due or old.mode != new.mode or old.fault != new.fault:
                    self._add(key, after)
            elif not (before and after) or change.begins or before.names is not after.names:
                histories.pop(key, None)

    def screen(self, key: Key | None) -> tuple[Screen, LoopHistory | None]:
        status, health = self._metrics.health()
        trouble, now = None if status == 200 else health, time.monotonic()

        def concerns(line: Logged) -> bool:
            return key is None or key == (line.fields.get("owner"), line.fields.get("loop"))

        events = logged_events(filter(concerns, self._logbook.recent))
        if key is None:
            loops = [_headline(*each, now) for each in self._node.loops.copy().items()]
            return Screen("node", events, trouble, loops), None
        if (entry := self._node.loops.get(key)) is None:
            return Screen("node", events, trouble, notice="This loop is not open."), None
        history = self._history(key, entry)
        # To the end of the line, as the last to lose its history.
        self._histories[key] = self._histories.pop(key, history)
        for unwatched in list(self._histories)[:-_MOST_HISTORIES]:
            self._histories.pop(unwatched, None)
        settings = entry.loop.optimizer.settings
        about = f"{settings.algorithm}, every {settings.period:g} s"
        outlook = entry.outlook(history.ahead) or NO_OUTLOOK
        detail = history.detail(_headline(key, entry, now), about, _frame(entry, history), outlook)
        return Screen("node", events + history.events, trouble, loop=detail), history

    def _add(self, key: Key, entry: Entry) -> None:
        history = self._history(key, entry)
        history.add(_frame(entry, history))

    def _history(self, key: Key, entry: Entry) -> LoopHistory:
        """A loop whose settings do not show its outputs begins anew if it brings more."""
        history, settings = self._histories.get(key), entry.loop.optimizer.settings
        if history is None or len(history.captions) < 1 + sum(_sizes(entry)):
            history = LoopHistory(captions_of(_names(entry), settings.maximize), settings.period)
            history.tick(entry.progress.t)
            self._histories[key] = history
        return history


def _headline(key: Key, entry: Entry, now: float) -> Headline:
    progress, period = entry.progress, entry.loop.optimizer.settings.period
    return headline(key, progress.mode, progress.fault, max(now - entry.last_heard, 0.0), period)


def _given_names(entry: Entry) -> Names:
    return entry.named or Names([], [])


def _sizes(entry: Entry) -> tuple[int, int, int]:
    """How many outputs, inputs and loads it shows. Relayed values are no loads of the plant."""
    names, read = _given_names(entry), entry.last and entry.last[0].outputs
    outputs = entry.loop.outputs or len(names.outputs) or (0 if read is None else len(read))
    traits = entry.loop.traits
    loads = len(names.loads) or traits.loads * (traits.predicts and not traits.joint)
    return outputs, len(entry.progress.memory.command), loads


def _names(entry: Entry) -> Names:
    """With numbers for the variables that have none."""
    given, (p, n, m) = _given_names(entry), _sizes(entry)

    def named(names: list[str], size: int, symbol: str) -> list[str]:
        return names if len(names) == size else [f"{symbol}[{i}]" for i in range(size)]

    inputs, outputs = named(given.inputs, n, "u"), named(given.outputs, p, "y")
    return Names(inputs, outputs, named(given.loads, m, "w"), given.units)


def _frame(entry: Entry, history: LoopHistory) -> Frame:
    loop, progress, lined_up = entry.loop, entry.progress, history.lined_up
    read = entry.last[0] if entry.last else _UNREAD
    settings = replace(loop.optimizer.settings, **(progress.limits or Limits()).given())
    (u_min, u_max, _), (y_min, y_max) = InputLimits.or_infinite(settings), settings.output_range
    values = lined_up(read.outputs, read.inputs, read.loads, progress.cost)
    commands, (R, Q) = lined_up(None, progress.memory.command), loop.weights
    predicted = lined_up(read.missing) == 1

    # Of the supervisor's statuses, those that a measurement shows. A later one overrides.
    statuses = np.full(len(values), "", dtype=object)
    statuses[1:][~np.isnan(values[1:])] = "good"
    statuses[~np.isnan(commands)] = "auto"
    for name, on in reached(settings, progress.memory.command, progress.outputs, progress.scatter):
        marks = lined_up(None, on) if name[0] == "u" else lined_up(on)
        statuses[marks == 1] = "low" if name.endswith("min") else "high"
    statuses[predicted] = "predicted"
    if read.loads is not None:
        statuses[lined_up(None, None, np.isnan(read.loads)) == 1] = "bad"
    taken = "manual" if progress.mode == "manual" else "tracking"
    statuses[lined_up(None, read.max_deviation) == 0] = taken
    return Frame(
        progress.mode,
        progress.fault,
        statuses.tolist(),
        np.where(predicted, nan, values),
        commands,
        lined_up(_set_points(entry, "y_ref", Q), _set_points(entry, "u_ref", R)),
        lined_up(y_min, u_min),
        lined_up(y_max, u_max),
    )


def _set_points(entry: Entry, name: str, weight: Array | None) -> Array | None:
    """NaN for each variable whose distance from its entry costs nothing."""
    values = entry.progress.adjustments.get(name, entry.loop.designed(name))
    if values is None or weight is None:
        return None
    return np.where(weight.diagonal() if weight.ndim > 1 else weight, values, nan)
