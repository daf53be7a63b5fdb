"""Who leads at each level of robustness, allowing for what a few gains leave open."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from math import inf
from typing import Any, NamedTuple

import numpy as np

from ....controller.arrays import Array
from .robustness import EQUAL

_CLEAR = 1.1
"""A lead counts once it exceeds this factor, and one sample."""


class Mark(NamedTuple):
    """A measured gain: its robustness, and the same as a positive number of which less is more."""

    notch: int
    value: float
    fragility: float


class Speed(NamedTuple):
    """The least settling time at one level of robustness: at best, as estimated, and at worst."""

    best: float
    likely: float
    worst: float


class TradeOff:
    """One optimizer's settling time against one measure of robustness.

    Args:
        marks: in rising order of gain.
        times: by notch, the positive time to settle, or infinity.
    """

    def __init__(self, marks: Sequence[Mark], times: Mapping[int, float]) -> None:
        self.marks, self._marked_times = marks, [times[mark.notch] for mark in marks]
        notches = np.arange(marks[0].notch, marks[-1].notch + 1)
        known, logs = sorted(times), np.log([times[notch] for notch in sorted(times)])
        below, self._times, above = (
            np.exp(np.nan_to_num(np.interp(notches + side, known, logs), nan=inf, posinf=inf))
            for side in (-1, 0, 1)
        )
        # Settling time jumps as an overshoot leaves the band. A dip one notch wide is luck.
        self._steady = np.max([below, self._times, above], axis=0)
        self._fragility = _between(marks, notches)

    @property
    def span(self) -> tuple[float, float]:
        each = [mark.fragility for mark in self.marks]
        return min(each), max(each)

    def front(self) -> Iterator[Mark]:
        """The marks that are faster than all the more robust ones: the Pareto front."""
        fastest, pairs = inf, zip(self.marks, self._marked_times, strict=True)
        for mark, time in sorted(pairs, key=lambda pair: (pair[0].fragility, pair[1])):
            if time < fastest:
                fastest = time
                yield mark

    def speed(self, fragility: float) -> Speed | None:
        """Over the gains that are at least so robust. None if there is none."""
        if self.span[0] > EQUAL * fragility:
            return None
        hoped, likely, feared = self._fragility <= np.log(EQUAL * fragility)
        return Speed(
            float(self._times[hoped].min()),
            float(self._steady[likely].min(initial=inf)),
            float(self._steady[feared].min(initial=inf)),
        )


def _between(marks: Sequence[Mark], notches: Array) -> Array:
    """The logarithm of the fragility at each notch: at best, as a power law, and at worst.

    Midway between two marks, those three are a quarter of the marks' difference apart.
    """
    at, logs = [mark.notch for mark in marks], np.log([mark.fragility for mark in marks])
    place = np.interp(notches, at, np.arange(len(marks)))
    left, share = place.astype(int), place % 1
    doubt = share * (1 - share) * np.abs(np.diff(logs, append=logs[-1]))[left]
    return np.asarray(np.interp(notches, at, logs) + np.outer([-1, 0, 1], doubt))


class _Level(NamedTuple):
    value: float
    speeds: dict[str, Speed]
    period: float

    def beats(self, name: str, rival: str) -> bool:
        return _CLEAR * self.speeds[name].worst + self.period < self.speeds[rival].best

    def unbeaten(self) -> set[str]:
        names = self.speeds
        return {name for name in names if not any(self.beats(other, name) for other in names)}


def standings(curves: Mapping[str, TradeOff], period: float) -> dict[str, Any] | None:
    """From the most robust level that two optimizers reach. None if there are not two."""
    if len(curves) < 2:
        return None
    marks = {mark.fragility: mark.value for curve in curves.values() for mark in curve.front()}
    levels, alone = [], None
    for fragility, value in sorted(marks.items()):
        speeds = {name: own for name, curve in curves.items() if (own := curve.speed(fragility))}
        if len(speeds) > 1:
            levels.append(_Level(value, speeds, period))
        else:
            (alone,) = speeds
    spans = sorted(curve.span for curve in curves.values())
    overlap = any(later[0] <= EQUAL * first[1] for first, later in combinations(spans, 2))
    return {
        "overlap": overlap,
        "most_robust": alone,
        "stretches": [*_stretches(levels if overlap else levels[-1:])],
    }


def _stretches(levels: list[_Level]) -> Iterator[dict[str, Any]]:
    """As few as may be, each with an optimizer that is nowhere beaten in it."""
    first, leaders = 0, levels[0].unbeaten()
    for index, level in enumerate(levels):
        if not leaders & level.unbeaten():
            yield _stretch(levels[first:index], leaders)
            first, leaders = index, level.unbeaten()
        leaders &= level.unbeaten()
    yield _stretch(levels[first:], leaders)


def _stretch(levels: list[_Level], leaders: set[str]) -> dict[str, Any]:
    names = list(levels[-1].speeds)
    fastest = min(
        (name for name in names if name in leaders),
        key=lambda name: sum(np.log(level.speeds[name].likely) for level in levels),
    )
    tied, leads = [], []
    for rival in (name for name in names if name != fastest):
        shared = [level for level in levels if rival in level.speeds]
        won = [level for level in shared if level.beats(fastest, rival)]
        ratios = [_ratio(level.speeds[rival], level.speeds[fastest]) for level in won]
        if won:
            # Where the two tie, the lead is one.
            least = min(ratios) if len(won) == len(shared) else 1.0
            leads.append({"over": rival, "least": least, "most": max(ratios)})
        else:
            tied.append(rival)
    return {
        "from": levels[0].value,
        "to": levels[-1].value,
        "fastest": [fastest, *tied],
        "leads": sorted(leads, key=lambda lead: (lead["least"], lead["most"])),
    }


def _ratio(slower: Speed, faster: Speed) -> float:
    return (slower.likely if slower.likely < inf else slower.best) / faster.likely
