"""Who leads at each level of robustness, allowing for what a few gains leave open."""

from collections.abc import Iterator, Mapping
from itertools import combinations
from math import inf
from typing import Any, NamedTuple

import numpy as np

from .robustness import EQUAL
from .trade_off import Criterion, Speed, TradeOff

_CLEAR = 1.1
"""A lead counts once it exceeds this factor, and one sample."""


class _Level(NamedTuple):
    value: float
    speeds: dict[str, Speed]
    period: float

    def beats(self, name: str, rival: str) -> bool:
        return _CLEAR * self.speeds[name].worst + self.period < self.speeds[rival].best

    def unbeaten(self) -> set[str]:
        names = self.speeds
        return {name for name in names if not any(self.beats(other, name) for other in names)}


def standings(runs: Mapping[str, Any], measure: Criterion, origin: float) -> dict[str, Any] | None:
    """From the most robust level that two optimizers reach. None if there are not two."""
    curves = {name: own for name, run in runs.items() if (own := TradeOff.of(run, measure, origin))}
    if len(curves) < 2:
        return None
    values = {value for curve in curves.values() for value in curve.front()}
    levels, alone = [], None
    for value in sorted(values, key=measure.fragility):
        speeds = {name: at for name, curve in curves.items() if (at := curve.speed(value))}
        if len(speeds) > 1:
            levels.append(_Level(value, speeds, measure.period))
        else:
            (alone,) = speeds
    spans = sorted(curve.span for curve in curves.values())
    overlap = any(later[0] <= EQUAL * first[1] for first, later in combinations(spans, 2))
    return {
        "overlap": overlap,
        "most_robust": alone,
        "ceiling": measure.ceiling(runs),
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
