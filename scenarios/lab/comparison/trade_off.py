"""One optimizer's settling time against one measure of robustness, between its points too."""

from collections.abc import Iterator, Mapping, Sequence
from math import inf
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ....controller.arrays import TINY, Array
from .gain_scan import notch_of
from .robustness import EQUAL


class Mark(NamedTuple):
    """A gain, and its worst error or delay margin."""

    notch: int
    value: float


class Speed(NamedTuple):
    """The least settling time at one level of robustness: at best, as estimated, and at worst."""

    best: float
    likely: float
    worst: float


class Criterion(NamedTuple):
    """A measure of robustness, by its key in a point, on a loop with this sampling period."""

    key: str
    period: float

    def fragility(self, value: float) -> float:
        """A positive number, of which less is better, and which is about a power of the gain."""
        if self.key == "delay_margin":
            # The hold adds half a period to the round trip.
            return 1 / (value + self.period / 4)
        return max(value, TINY)

    def bracket(self, value: float) -> list[float]:
        """The fragility at best, as estimated, and at worst.

        Delays act in steps of half a period, so the true margin lies short of the next step.
        """
        step = self.period / 2 if self.key == "delay_margin" else 0.0
        return [self.fragility(value + share * step) for share in (0.75, 0.5, 0)]

    def ceiling(self, runs: Mapping[str, Any]) -> float | None:
        """The longest delay that was tried, if some point withstood it."""
        points = (each for run in runs.values() for each in run["points"])
        unbroken = (each["delay_margin"] for each in points if each["delay_failed"] is None)
        return next(unbroken, None) if self.key == "delay_margin" else None

    def marks(self, run: Mapping[str, Any]) -> list[Mark]:
        """In an optimizer's summary. A worst error that was not searched for is only a bound."""
        pairs = run["delay_margins"]
        if self.key == "worst_error":
            pairs = [(each["factor"], each[self.key]) for each in run["points"] if each["searched"]]
        return [Mark(notch_of(factor), value) for factor, value in pairs if value is not None]


class TradeOff:
    """The gains between the marks count too, since their settling times are known.

    Args:
        marks: in rising order of gain.
        times: by notch, the positive time to settle, or infinity.
    """

    def __init__(
        self, measure: Criterion, marks: Sequence[Mark], times: Mapping[int, float]
    ) -> None:
        self._measure = measure
        self._marks = [(measure.fragility(value), times[notch], value) for notch, value in marks]
        notches = np.arange(marks[0].notch, marks[-1].notch + 1)
        known, logs = sorted(times), np.log([times[notch] for notch in sorted(times)])
        below, self._times, above = (
            np.exp(np.nan_to_num(np.interp(notches + side, known, logs), nan=inf, posinf=inf))
            for side in (-1, 0, 1)
        )
        # Settling time jumps as an overshoot leaves the band. A dip one notch wide is luck.
        self._steady = np.max([below, self._times, above], axis=0)
        self._fragility = _between(marks, measure, notches)
        self.span = min(self._marks)[0], max(self._marks)[0]

    @classmethod
    def of(cls, run: Mapping[str, Any], measure: Criterion, origin: float) -> Self | None:
        """From an optimizer's summary, with times counted from `origin`. None without marks."""
        marks = measure.marks(run)
        # A loop is first within the band one sample after it was last outside.
        times = {
            notch_of(factor): inf if time is None else max(time - origin, 0.0) + measure.period
            for factor, time in run["settling_times"]
        }
        return cls(measure, marks, times) if marks else None

    def front(self) -> Iterator[float]:
        """The robustness of each mark that is faster than all the more robust ones."""
        fastest = inf
        for _, time, value in sorted(self._marks):
            if time < fastest:
                fastest = time
                yield value

    def speed(self, value: float) -> Speed | None:
        """Over the gains that are at least so robust. None if there is none."""
        allowed = EQUAL * self._measure.fragility(value)
        if self.span[0] > allowed:
            return None
        hoped, likely, feared = self._fragility <= np.log(allowed)
        return Speed(
            float(self._times[hoped].min()),
            float(self._steady[likely].min(initial=inf)),
            float(self._steady[feared].min(initial=inf)),
        )


def _between(marks: Sequence[Mark], measure: Criterion, notches: NDArray[np.intp]) -> Array:
    """The logarithm of the fragility at each notch: at best, as a power law, and at worst.

    Midway between two marks, the doubt is a quarter of their difference more than at a mark.
    """
    marked = [mark.notch for mark in marks]
    logs = np.log([measure.bracket(mark.value) for mark in marks]).T
    place = np.interp(notches, marked, np.arange(len(marks)))
    left, share = place.astype(int), place % 1
    doubt = share * (1 - share) * np.abs(np.diff(logs[1], append=logs[1, -1]))[left]
    lines = [np.interp(notches, marked, row) for row in logs]
    return np.asarray(lines + np.outer([-1, 0, 1], doubt))
