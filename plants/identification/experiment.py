"""A log made ready to fit: held inputs, outputs, and scales of its own for both and for time."""

from collections.abc import Mapping, Sequence
from itertools import permutations
from typing import Any

import numpy as np

from ..differences import Array
from .blemishes import repeats, spikes
from .estimation.held import Held
from .estimation.regression import LagRegression
from .log import Log

_FEWEST_ROWS = 15
# A gap is so many times longer than the usual step. Only the longest are examined.
GAP, MOST_GAPS = 5.0, 16
# The share of an input's variance that must be its own, and not a mix of the others'.
_OWN = 0.05
_TREADS = 2000


class Experiment:
    """The first `count` columns of a log are inputs, and the rest outputs.

    Attributes:
        step: the usual time between readings, in seconds.
        clock: the rows' times, in steps.
        held: each input over that clock, in its own unit.
        moved: the inputs that changed at all, by number, each over its `spans` and from its first.
        restarts: where the plant's state may be unknown: the start, and the end of each gap.
    """

    def __init__(self, log: Log, count: int) -> None:
        self.log, self.count = log, count
        self.names, self.units, self.notes = log.names, log.units, list(log.notes)
        values, skipped = _without_skipped(log, count)
        known = np.isfinite(values)
        labels = [self.label(column) for column in range(len(log.names))]
        for name, column in zip(labels, known.T, strict=True):
            if labels.count(name) > 1:
                raise ValueError(f"the column {name} is named twice")
            if not column.any():
                raise ValueError(f"the column {name} holds no numbers{_but_skipped(log)}")
        start = int(known[:, :count].argmax(axis=0).max())
        if not skipped[:start].all():
            self.notes.append(
                f"the fit begins at {log.times[start]:g} s, where every input first has a value"
            )
        self.rows = slice(start, np.flatnonzero(~skipped)[-1] + 1)
        self.times, values, known = log.times[self.rows], values[self.rows], known[self.rows]
        self.outputs = values[:, count:]
        for i in range(self.outputs.shape[1]):
            self._keep_readings(i)
        # Historians stamp each tag by itself, so the rows can be far closer than the readings.
        self.step = min(
            float(np.median(np.diff(self.times[np.isfinite(y)]))) for y in self.outputs.T
        )
        self.clock = (self.times - self.times[0]) / self.step
        self.held = [self._input(j, values[:, j]) for j in range(count)]
        self.inputs = np.column_stack([u.at(self.clock) for u in self.held])
        self.spans = np.array([np.ptp(u.levels) for u in self.held])
        self.moved = {
            j: Held(u.times, (u.levels - u.levels[0]) / self.spans[j])
            for j, u in enumerate(self.held)
            if len(u.times) > 1 and u.times[1] < self.clock[-1]
        }
        if not self.moved:
            raise ValueError(
                f"no input changes ({', '.join(log.names[:count])}){_but_skipped(log)}, so the log "
                "shows nothing of the plant. If a step came just before the first row, give the "
                "value before it with --before. Or else log a test that steps each input in turn"
            )
        self._likely_delays = _likely_delays(self.moved, self.clock[-1])
        logged = [known[:, j] for j in range(count) if j not in log.interpolated]
        self.restarts = [0.0, *_gap_ends(self.clock, logged, skipped[self.rows])]

    def _keep_readings(self, output: int) -> None:
        name, values = self.names[self.count + output], self.outputs[:, output]
        rows, needed = self.readings(output), max(_FEWEST_ROWS, 5 * self.count)
        if len(rows) < needed:
            raise ValueError(
                f"{name} has {len(rows)} readings{_but_skipped(self.log)}, and a fit needs {needed}"
            )
        old = repeats(values[rows])
        if old.any() and np.count_nonzero(~old) >= needed:
            values[rows[old]], rows = np.nan, rows[~old]
            self.notes.append(
                f"{name} is new only about every {np.median(np.diff(self.times[rows])):g} s, as a "
                "laboratory's value is, so the rows that repeat it are left out"
            )
        if len(wild := rows[spikes(values[rows])]):
            more = f", and {len(wild) - 1} more" * (len(wild) > 1)
            self.notes.append(
                f"lone readings of {name} far outside its range are left out: "
                f"{values[wild[0]]:g} at {self.times[wild[0]]:g} s{more}"
            )
            values[wild] = np.nan

    def _input(self, column: int, values: Array) -> Held:
        times, known = self.clock, np.isfinite(values)
        if column in self.log.interpolated:
            # A staircase through the middle of each tread is right to second order.
            times = np.union1d(times, np.linspace(0, times[-1], _TREADS))
            middles = np.append((times[:-1] + times[1:]) / 2, times[-1])
            values = np.interp(middles, self.clock[known], values[known])
        if column in self.log.before and not self.rows.start:
            times, values = np.append(-1.0, times), np.append(self.log.before[column], values)
        return Held.of(times, values)

    def label(self, column: int) -> str:
        name, unit = self.names[column], self.units[column]
        return f"{name} [{unit}]" if unit else name

    def partners(self, source: int) -> list[int]:
        """The other inputs, if any, of which this one is nearly a mix."""
        others = [j for j in self.moved if j != source]
        if not others:
            return []
        signals = self.inputs[:, [source, *others]]
        signals = (signals - signals.mean(axis=0)) / signals.std(axis=0)
        mix = np.linalg.lstsq(signals[:, 1:], signals[:, 0], rcond=1e-6)[0]
        if np.var(signals[:, 0] - signals[:, 1:] @ mix) > _OWN:
            return []
        return [j for j, part in zip(others, mix, strict=True) if abs(part) > abs(mix).max() / 5]

    def readings(self, output: int) -> Any:
        return np.flatnonzero(np.isfinite(self.outputs[:, output]))

    def level(self, output: int) -> tuple[float, float]:
        """An output's mean and spread."""
        values = self.outputs[self.readings(output), output]
        return float(values.mean()), float(values.std()) if np.ptp(values) else 1.0

    def regression(self, output: int, most: int | None = None) -> LagRegression:
        """Of `most` rows, at most. The simulation is exact at any rows, so none is averaged."""
        rows, inputs = self.readings(output), self.moved
        if most is not None:
            rows = rows[_telling(self.clock[rows], list(inputs.values()), most)]
            inputs = {j: u.coarse(5 * most) for j, u in inputs.items()}
        mean, spread = self.level(output)
        scaled = (self.outputs[rows, output] - mean) / spread
        return LagRegression(self.clock[rows], scaled, inputs, self._likely_delays)


def _without_skipped(log: Log, count: int) -> tuple[Array, Any]:
    """The values, and which rows were skipped."""
    skipped = np.zeros(len(log.times), bool)
    for start, end in log.skipped:
        skipped |= (log.times >= start) & (log.times <= end)
    values = np.where(np.isfinite(log.values) & ~skipped[:, None], log.values, np.nan)
    # An input that is logged only when it changes may have changed among the skipped rows.
    resumed = 1 + np.flatnonzero(skipped[:-1] & ~skipped[1:])
    for j in set(range(count)) - log.interpolated:
        u = Held.of(log.times, log.values[:, j])
        if len(u.times):
            values[resumed, j] = u.at(log.times[resumed])
    return values, skipped


def _but_skipped(log: Log) -> str:
    return " outside what --skip leaves out" * bool(log.skipped)


def _likely_delays(inputs: Mapping[int, Held], end: float) -> dict[int, float]:
    """A longer dead time lets an input take the credit for something else.

    That is a disturbance late in the log, or another input on which the test repeats its steps.
    """
    times = np.linspace(0, end, 2000)
    found = {j: max(float(end - u.times[1]) / 4, 2.0) for j, u in inputs.items()}
    for (j, first), (_, second) in permutations(inputs.items(), 2):
        later = second.at(times)
        for wait in (second.steps()[:8] - first.steps()[0]).tolist():
            (own, shared), (_, other) = np.cov(first.at(times - wait), later)
            if wait > 2 and shared**2 > 0.8 * own * other:
                found[j] = min(0.6 * wait, found[j])
    return found


def _gap_ends(clock: Array, known: Sequence[Any], skipped: Any) -> list[float]:
    """An input may have moved unseen in a gap, or earlier than the row that ends it."""
    lengths: dict[float, float] = {}
    for column in known:
        steps = np.diff(times := clock[column])
        for k in np.argsort(-steps)[:MOST_GAPS]:
            if steps[k] > GAP * max(np.median(steps), 1.0):
                lengths[float(times[k + 1])] = steps[k]
    lengths |= dict.fromkeys(clock[1:][skipped[:-1] & ~skipped[1:]].tolist(), np.inf)
    return sorted(sorted(lengths, key=lambda end: -lengths[end])[:MOST_GAPS])


def _telling(times: Array, inputs: Sequence[Held], most: int) -> Any:
    """Rows that are spread evenly, and more closely just after a large move of an input."""
    if len(times) <= most:
        return slice(None)
    nearness = np.zeros(len(times))
    for u in inputs:
        steps = u.steps()
        age = times - steps[np.maximum(np.searchsorted(steps, times, side="right") - 1, 0)]
        nearness += (age >= 0) / (np.abs(age) + 10)
    density = 1 / len(times) + nearness / (nearness.sum() + 1e-300) / 2
    # Picked at random within equal shares, so that no cycle in the log is met at one phase only.
    picks = (np.arange(most) + np.random.default_rng(0).random(most)) / most
    return np.unique(np.searchsorted(np.cumsum(density)[:-1], picks * density.sum()))
