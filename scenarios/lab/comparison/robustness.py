"""The worst error and the delay margin at several gains, by the searches that `stress` makes."""

from collections.abc import Sequence
from functools import partial
from math import inf
from typing import NamedTuple

from ...design.loop import Loop
from ...simulation.batch import Outcome
from ..attacks.modes import Modes
from ..attacks.pulse_search import memory_steps
from ..attacks.worst_attack import AttackSearch
from ..margins.line_search import LineSearch, run_searches
from ..margins.loop_margins import OtherStarts, fault_searches
from ..runner.campaign import Campaign

EQUAL = 1.05
"""Robustness within this factor counts as equal, since the searches know it no more closely."""


class WorstError(NamedTuple):
    """Unless it was `searched` for, it is that of the ready-made attacks, and a lower bound."""

    value: float
    searched: bool


def worst_errors(
    campaign: Campaign, loops: Sequence[Loop], times: Sequence[float], own: Loop
) -> list[WorstError]:
    """The full search is dear, so beside `own` only a loop that might beat all faster ones gets it.

    Args:
        loops: one optimizer at several gains.
        times: their settling times.
    """
    run, modes = partial(campaign.run, f"{own.name}: attacks"), Modes.of(own)
    found, to_beat = {}, inf
    for index in sorted(range(len(loops)), key=times.__getitem__):
        attacker = AttackSearch(campaign, loops[index], modes, run)
        attacker.sweep()
        error = at_least = attacker.worst().outcome.harm
        if searched := EQUAL * at_least < to_beat or loops[index] is own:
            attacker.search()
            error = attacker.worst().outcome.harm
            # Once caution buys nothing more, the ready-made attacks must show that it does again.
            to_beat = error if EQUAL * error < to_beat else min(to_beat, at_least)
        found[index] = WorstError(error, searched)
    return [found[index] for index in range(len(loops))]


def delay_margins(
    campaign: Campaign,
    loops: Sequence[Loop],
    undisturbed: Sequence[Outcome],
    distance: float,
    tolerance: float,
) -> list[LineSearch]:
    """Of one optimizer at several gains, whose searches share their batches."""
    searches, modes = [], Modes.of(loops[0])
    for loop, outcome in zip(loops, undisturbed, strict=True):
        other_start = OtherStarts(loop, distance)
        other_start.shorten(memory_steps(loop, outcome))
        searches.append(fault_searches(loop, modes, other_start)["delay"])
    run_searches(partial(campaign.run, f"{loops[0].name}: delays"), searches, tolerance)
    return searches
