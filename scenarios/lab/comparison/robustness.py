"""The worst error and the delay margin at several gains, by the searches that `stress` makes."""

from bisect import bisect
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import pairwise
from math import inf
from typing import NamedTuple

from ...design.loop import Loop
from ..attacks.modes import Modes
from ..attacks.pulse_search import memory_steps
from ..attacks.worst_attack import AttackSearch
from ..margins.line_search import LineSearch, run_searches
from ..margins.loop_margins import OtherStarts, fault_searches, least_held
from ..runner.campaign import Campaign
from .gain_scan import OCTAVE, GainScan, at_notch

EQUAL = 1.05
"""Robustness within this factor counts as equal, since the searches know it no more closely."""

_FEW, _STRIDE = 2, OCTAVE // 4


class WorstError(NamedTuple):
    """Unless it was `searched` for, it is that of the ready-made attacks, and a lower bound."""

    value: float
    searched: bool


def worst_errors(
    campaign: Campaign, loops: Sequence[Loop], times: Sequence[float], own: Loop
) -> list[WorstError]:
    """The full search is dear, so beside `own` only a loop that may be on the Pareto front gets it.

    Args:
        loops: one optimizer at several gains.
        times: their settling times.
    """
    run, modes = partial(campaign.run, f"{own.name}: attacks"), Modes.of(own)
    found, to_beat = {}, inf
    for index in sorted(range(len(loops)), key=times.__getitem__):
        attacker = AttackSearch(campaign, loops[index], modes, run)
        attacker.sweep()
        if searched := EQUAL * attacker.worst().outcome.harm < to_beat or loops[index] is own:
            attacker.search()
        error = attacker.worst().outcome.harm
        to_beat = min(to_beat, error) if searched else to_beat
        found[index] = WorstError(error, searched)
    return [found[index] for index in range(len(loops))]


def delay_margins(
    campaign: Campaign, scan: GainScan, notches: Sequence[int], distance: float, tolerance: float
) -> dict[int, LineSearch]:
    """At these notches, and between those whose margins are too few samples to interpolate."""
    own = scan.loop
    # Runs share a batch only if they share their task and their length.
    still, modes = least_held(own), Modes.of(own)
    memory = max(memory_steps(own, scan.outcomes[notch]) for notch in notches)

    def searched(notches: Sequence[int]) -> dict[int, LineSearch]:
        searches = []
        for notch in notches:
            other_start = OtherStarts(at_notch(still, notch), distance)
            other_start.shorten(memory)
            searches.append(fault_searches(at_notch(own, notch), modes, other_start)["delay"])
        run_searches(partial(campaign.run, f"{own.name}: delays"), searches, tolerance)
        return dict(zip(notches, searches, strict=True))

    found, between = searched(notches), []
    for low, high in pairwise(notches if own.cheap else ()):
        if (found[high].passed or 0.0) < min(found[low].passed or 0.0, _FEW * own.period):
            between += [n for n in range(low + _STRIDE, high, _STRIDE) if n in scan.settled()]
    return dict(sorted((found | searched(between)).items()))


def boldest_alike(margins: Mapping[int, LineSearch], notches: Sequence[int]) -> list[int]:
    """Each notch but the loop's own, raised towards the next as far as that costs no margin."""
    raised = list(notches)
    for notch, search in margins.items():
        place = bisect(notches, notch) - 1
        if notches[place] and search.passed and search.passed == margins[notches[place]].passed:
            raised[place] = notch
    return raised
