"""The worst error and the delay margin at several gains, by the searches that `stress` makes."""

from collections.abc import Sequence
from functools import partial
from math import inf
from typing import NamedTuple

from ...design.loop import Loop
from ..attacks.modes import Modes
from ..attacks.pulse_search import memory_steps
from ..attacks.worst_attack import AttackSearch
from ..margins.line_search import LineSearch, run_searches
from ..margins.loop_margins import OtherStarts, fault_searches, least_held
from ..runner.campaign import Campaign
from .gain_scan import GainScan, at_notch

EQUAL = 1.05
"""Robustness within this factor counts as equal, since the searches know it no more closely."""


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
) -> list[LineSearch]:
    """Of one optimizer at several gains."""
    own, searches = scan.loop, []
    # Runs share a batch only if they share their task and their length.
    still, modes = least_held(own), Modes.of(own)
    memory = max(memory_steps(own, scan.outcomes[notch]) for notch in notches)
    for notch in notches:
        other_start = OtherStarts(at_notch(still, notch), distance)
        other_start.shorten(memory)
        searches.append(fault_searches(at_notch(own, notch), modes, other_start)["delay"])
    run_searches(partial(campaign.run, f"{own.name}: delays"), searches, tolerance)
    return searches
