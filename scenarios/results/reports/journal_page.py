"""The page for `replay`: what a node's journal shows of an incident."""

from collections.abc import Callable, Iterator, Sequence
from itertools import groupby, pairwise
from typing import Any

import numpy as np

from ....bridge.node.storage.replay import Replay
from ....bridge.protocol.messages import ADJUSTABLE, Measure, Names, encode
from ....controller.arrays import Array
from ....controller.sample import GAP
from .blocks import Block, Figure, Figures, Folded, Heading, Key, Notes, Paragraph, Table
from .figures import GREY, LIMIT, SET_POINT, Plot, keys
from .html import document
from .tables import number

_MOST_PANELS, _MOST_EVENTS = 6, 50
_OWN = keys(["command or reading"])["command or reading"]
_READ_BACK = Key("the input that the plant had", GREY)
_MODES = {
    "manual": Key("manual", "#d9dde6", "area"),
    "fault": Key("fault", "#fbe6c8", "area"),
    "advisory": Key("advisory", "#dff0e8", "area"),
}


def render(folder: str, overview: Table, replays: Sequence[Replay]) -> str:
    page: list[Block] = [
        overview,
        Paragraph(
            "A journal holds what the node was told and what it answered. It does not know the "
            "optimum. Variables whose names the node was not given are counted from 0."
        ),
    ]
    if len(replays) < len(overview.rows):
        page.append(Notes([f"Only the last {len(replays)} loops are drawn; --loop picks others."]))
    for replay in replays:
        page += _Incident(replay).blocks()
    return document(f"flowjump replay: {folder}", page, [replay.loop for replay in replays])


class _Incident:
    def __init__(self, replay: Replay) -> None:
        self._replay, self._settings = replay, replay.settings
        self._measures = [measure for measure, _ in replay.steps]
        self._t = _elapsed(np.array([each.t for each in self._measures]), self._settings.period)
        self._legend = {_OWN: None}

    def blocks(self) -> list[Block]:
        settings, steps = self._settings, self._replay.steps
        commands = np.array([command.u for _, command in steps])
        resets = np.array([command.jumped for _, command in steps])
        figures = [
            *self._panels("u", commands, self._series(lambda each: each.inputs), resets),
            *self._panels("y", self._series(lambda each: each.outputs)),
        ]
        if (cost := self._series(lambda each: each.cost)) is not None:
            plot = self._plot("cost")
            plot.line(self._t, cost[:, 0], _OWN)
            figures.append(plot.figure("The cost, at the measured outputs."))
        elif (gradient := self._series(lambda each: each.gradient)) is not None and gradient.any():
            plot = self._plot("‖gradient‖", log=True)
            plot.line(self._t, np.linalg.norm(gradient, axis=1), _OWN)
            figures.append(plot.figure("The size of the gradient that was sent."))
        events = list(self._events())
        parameters = [[name, number(value, 5)] for name, value in settings.parameters.items()]
        return [
            Heading(self._replay.loop),
            Paragraph(
                f"{settings.algorithm}, sampled every {settings.period:g} s. "
                "Time counts from the first step that the journal still has."
            ),
            Table(["time [s]", "message number", "event"], events[-_MOST_EVENTS:]),
            Notes(
                [f"Only the last {_MOST_EVENTS} events are listed."] * (len(events) > _MOST_EVENTS)
            ),
            Figures(figures, list(self._legend)),
            Folded(
                "Parameters",
                [Table(["name", "value"], [["gain", number(settings.gain, 5)], *parameters])],
            ),
        ]

    def _panels(
        self,
        letter: str,
        values: Array | None,
        read_back: Array | None = None,
        resets: Any = None,
    ) -> Iterator[Figure]:
        """One plot a variable, or, for many variables, their highest and lowest."""
        if values is None:
            return
        size = values.shape[1]
        beside = [
            (read_back, _READ_BACK),
            (self._series(lambda each: getattr(each, f"{letter}_ref")), SET_POINT),
            (self._limit(f"{letter}_min"), LIMIT),
            (self._limit(f"{letter}_max"), LIMIT),
        ]
        names = self._names(letter, size)
        for group in [[i] for i in range(size)] if size <= _MOST_PANELS else [list(range(size))]:
            name = names[group[0]] + (f" to {names[-1]}" if group[1:] else "")
            plot = self._plot(name)
            # The read-back is wider and behind, and the broken lines on top, so that all show.
            for series, key in (beside[0], (values, _OWN), *beside[1:]):
                if series is None or series.shape != values.shape:
                    continue
                for extreme in (np.max, np.min)[: len(group)]:
                    if np.isfinite(curve := extreme(series[:, group], axis=1)).any():
                        self._legend[key] = None
                        style = {"linewidth": 4, "alpha": 0.5} if key is _READ_BACK else {}
                        marker = "o" if len(curve) == 1 else ""
                        plot.line(self._t, curve, key, marker=marker, **style)
            caption = f"The highest and the lowest of {name}." if group[1:] else f"{name}."
            if resets is not None and resets.any():
                plot.marks(self._t[resets], values[resets][:, group].max(axis=1), _OWN)
                caption += " Circles mark resets."
            yield plot.figure(caption)

    def _names(self, letter: str, size: int) -> list[str]:
        given = self._replay.names or Names([], [])
        if len(names := given.inputs if letter == "u" else given.outputs) != size:
            return [f"{letter}[{i}]" for i in range(size)]
        return [f"{name} [{unit}]" if (unit := given.units.get(name)) else name for name in names]

    def _plot(self, label: str, log: bool = False) -> Plot:
        plot = Plot.over_time(self._t[-1], label, log=log)
        edges, start = np.append(self._t, self._t[-1] + self._settings.period), 0
        for mode, run in groupby(each.mode for each in self._measures):
            end = start + len(list(run))
            if mode in _MODES:
                self._legend[_MODES[mode]] = None
                plot.span(edges[start], edges[end], _MODES[mode])
            start = end
        return plot

    def _limit(self, name: str) -> Array | None:
        own = getattr(self._settings, name)
        return self._series(
            lambda each: (each.limits.given() if each.limits else {}).get(name, own)
        )

    def _series(self, pick: Callable[[Measure], Any]) -> Array | None:
        """A row a step, with NaN where a step has none of the last one's size."""
        rows = [None if (row := pick(each)) is None else np.ravel(row) for each in self._measures]
        last = next((row for row in reversed(rows) if row is not None), None)
        if last is None:
            return None
        blank = np.full_like(last, np.nan)
        return np.array([blank if row is None or row.shape != last.shape else row for row in rows])

    def _events(self) -> Iterator[list[str]]:
        first, clock = self._measures[0], np.nan
        for t, (old, new) in zip(self._t, pairwise([first, *self._measures]), strict=True):
            clock = clock if np.isnan(old.t) else old.t
            happened = {
                "another client takes over": new.client != old.client,
                f"the mode becomes {new.mode}": new.mode != old.mode,
                f"fault: {new.fault}": new.fault and (new is first or new.fault != old.fault),
                f"the clock steps back by {number(clock - new.t)} s": new.t < clock,
                f"the first step for {number(new.t - old.t)} s": new.t - old.t
                > GAP * self._settings.period,
                "a start from rest": new.restart and not old.restart and new.mode == "auto",
                "the replay first differs": new.seq == self._replay.first_mismatch,
            }
            words = [text for text, true in happened.items() if true]
            words += [
                _adjustment(name, getattr(new, name))
                for name in ADJUSTABLE
                if encode(getattr(new, name)) != encode(getattr(old, name))
            ]
            if words:
                when = f"about {number(float(t))}" if np.isnan(new.t) else number(float(t), 6)
                yield [when, str(new.seq), "; ".join(words)]


def _adjustment(name: str, value: Any) -> str:
    if value is None:
        return f"{name} as in the settings again"
    given = value.given() if name == "limits" else {name: value}
    return ", ".join(f"{key} = {number(array.tolist(), 5)}" for key, array in given.items())


def _elapsed(stamps: Array, period: float) -> Array:
    """Seconds since the first step. A step back, or one with no stamp, counts as a period."""
    timed, index = np.flatnonzero(np.isfinite(stamps)), np.arange(len(stamps))
    if not len(timed):
        return np.arange(len(stamps), dtype=float) * period
    gaps = np.diff(stamps[timed])
    sound = (gaps >= 0) & np.isfinite(gaps)
    known = np.cumsum([period * timed[0], *np.where(sound, gaps, period * np.diff(timed))])
    beyond = index - np.clip(index, timed[0], timed[-1])
    elapsed: Array = np.interp(index, timed, known) + period * beyond
    return elapsed
