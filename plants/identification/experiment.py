"""A log made ready to fit: held inputs, outputs, and scales of its own for both and for time."""

from collections.abc import Mapping, Sequence
from itertools import permutations
from typing import Any

import numpy as np
from scipy.ndimage import median_filter

from ..differences import Array
from .lags import Held
from .log import Log
from .regression import LagRegression

_FEWEST_ROWS = 15
# A gap is so many times longer than the usual step. Only the longest are examined.
_GAP, _MOST_GAPS = 5.0, 6
# The share of an input's variance that must be its own, and not a mix of the others'.
_OWN = 0.05


class Experiment:
    """The first `count` columns of a log are inputs, and the rest outputs.

    Attributes:
        step: the usual time between rows, in seconds.
        clock: the rows' times, in steps.
        moved: the inputs that changed at all, by number, each over its `spans` and from its first.
        restarts: where the plant's state may be unknown: the start, and the end of each gap.
    """

    def __init__(self, log: Log, count: int) -> None:
        self.names, self.units, self.notes = log.names, log.units, list(log.notes)
        self.count, known = count, np.isfinite(log.values)
        labels = [self.label(column) for column in range(len(log.names))]
        for name, column in zip(labels, known.T, strict=True):
            if labels.count(name) > 1:
                raise ValueError(f"the column {name} is named twice")
            if not column.any():
                raise ValueError(f"the column {name} holds no numbers")
        if start := int(known[:, :count].argmax(axis=0).max()):
            self.notes.append(
                f"the fit begins at {log.times[start]:g} s, where every input first has a value"
            )
        self.times, values, known = log.times[start:], log.values[start:], known[start:]
        self.outputs = np.where(known, values, np.nan)[:, count:]
        for name, rows in zip(log.names[count:], known[:, count:].sum(axis=0), strict=True):
            if rows < (needed := max(_FEWEST_ROWS, 5 * count)):
                raise ValueError(f"{name} has {rows} readings, and a fit needs {needed}")
        self._drop_spikes()
        # Historians stamp each tag by itself, so the rows can be far closer than the readings.
        self.step = min(float(np.median(np.diff(self.times[k]))) for k in known[:, count:].T)
        self.clock = (self.times - self.times[0]) / self.step
        held = [Held.of(self.clock, column) for column in values[:, :count].T]
        self.inputs = np.column_stack([u.at(self.clock) for u in held])
        self.spans = np.ptp(self.inputs, axis=0)
        self.moved = {
            j: Held(u.times, (u.levels - u.levels[0]) / self.spans[j])
            for j, u in enumerate(held)
            if len(u.times) > 1 and u.times[1] < self.clock[-1]
        }
        if not self.moved:
            raise ValueError(
                f"no input changes ({', '.join(log.names[:count])}), so the log shows nothing of "
                "the plant. Log a test in which each input is stepped in turn"
            )
        self._likely_delays = _likely_delays(self.moved, self.clock[-1])
        self.restarts = [0.0, *_gap_ends(self.clock, known[:, :count])]

    def _drop_spikes(self) -> None:
        """Lone readings far outside the range of all the rest, such as a −9999 for "no value"."""
        for i, name in enumerate(self.names[self.count :]):
            values = self.outputs[rows := self.readings(i), i]
            smooth = median_filter(values, 7, mode="mirror")
            margin = max(np.ptp(smooth) / 2, 8 * np.quantile(np.abs(values - smooth), 0.9))
            wild = rows[(values < smooth.min() - margin) | (values > smooth.max() + margin)]
            if len(wild):
                more = f", and {len(wild) - 1} more" * (len(wild) > 1)
                self.notes.append(
                    f"lone readings of {name} far outside its range are left out: "
                    f"{self.outputs[wild[0], i]:g} at {self.times[wild[0]]:g} s{more}"
                )
                self.outputs[wild, i] = np.nan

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


def _gap_ends(clock: Array, known: Any) -> list[float]:
    """An input may have moved unseen in a gap, or earlier than the row that ends it."""
    lengths: dict[float, float] = {}
    for column in known.T:
        steps = np.diff(times := clock[column])
        for k in np.argsort(-steps)[:_MOST_GAPS]:
            if steps[k] > _GAP * max(np.median(steps), 1.0):
                lengths[float(times[k + 1])] = steps[k]
    return sorted(sorted(lengths, key=lambda end: -lengths[end])[:_MOST_GAPS])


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
