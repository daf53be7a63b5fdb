"""Why a run of a sweep missed the tolerance: it is slow, offset or unstable.

Noise and a moving optimum can look like any of those, so the loop runs again without them.
"""

from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from ..design.loop import Loop
from ..results.fate import Fate
from ..simulation.batch import STALLED, Outcome, Watch, late_steps
from .margins.loop_margins import excited
from .runner.campaign import Campaign

_CLEARLY = 0.8
"""An error that shrinks to this share of itself does so beyond chance."""


def fates(
    campaign: Campaign,
    loops: Sequence[tuple[int, Loop]],
    outcomes: Sequence[Outcome],
    tolerance: float,
) -> list[Fate]:
    """`loops` come with their points. The seeds of one point share one cause."""
    found = [_evident(loop, own, tolerance) for (_, loop), own in zip(loops, outcomes, strict=True)]
    doubtful: dict[int, dict[tuple[int, str], Loop]] = {}
    for (point, loop), fate in zip(loops, found, strict=True):
        if fate is None:
            doubtful.setdefault(loop.steps, {}).setdefault((point, loop.name), loop)
    causes: dict[tuple[int, str], Fate] = {}
    for group in doubtful.values():
        causes.update(zip(group, _causes(campaign, list(group.values()), tolerance), strict=True))
    return [
        causes[point, loop.name] if fate is None else fate
        for (point, loop), fate in zip(loops, found, strict=True)
    ]


def _causes(campaign: Campaign, loops: list[Loop], tolerance: float) -> list[Fate]:
    """For loops with the same number of steps."""
    campaign.expected += len(loops)
    calm = campaign.run("sweep", _calmed(loops), Watch(late_steps(loops[0].steps, 24)))
    causes = [_calm_fate(*pair, tolerance) for pair in zip(loops, calm, strict=True)]
    # A loop that converges when it is left alone was disturbed, or did not keep up with its task.
    moving = [i for i, cause in enumerate(causes) if cause is Fate.WITHIN and loops[i].task.varies]
    campaign.expected += len(moving)
    following = campaign.run("sweep", [loops[i].undisturbed() for i in moving])
    for i, outcome in zip(moving, following, strict=True):
        causes[i] = Fate.SLOW if outcome.harm > tolerance else Fate.OFFSET
    return [Fate.OFFSET if cause is Fate.WITHIN else cause for cause in causes]


def _calmed(loops: list[Loop]) -> list[Loop]:
    """Loops that shared a task share its frozen copy too, or they could not run as a batch."""
    firsts: dict[tuple[int, str], Loop] = {}
    calmed = []
    for loop in loops:
        calm = excited(loop).undisturbed()
        first = firsts.setdefault((id(loop.task), calm.task.origin), calm)
        calmed.append(replace(calm, task=first.task, optimum=first.optimum))
    return calmed


def _evident(loop: Loop, outcome: Outcome, tolerance: float) -> Fate | None:
    if outcome.status != "completed":
        return Fate.UNSTABLE if outcome.status == "diverged" else Fate.FAILED
    if outcome.harm <= tolerance:
        return Fate.WITHIN
    _, middle, late = outcome.thirds
    quiet = not (loop.disturbances or loop.faults or loop.task.varies)
    return Fate.SLOW if quiet and late < _CLEARLY * middle else None


def _calm_fate(loop: Loop, outcome: Outcome, tolerance: float) -> Fate:
    if outcome.status != "completed" or outcome.commands is None:
        return Fate.FAILED if outcome.status == "failed" else Fate.UNSTABLE
    if outcome.harm <= tolerance:
        return Fate.WITHIN
    early, middle, late = outcome.thirds
    if outcome.closes_in:
        return Fate.SLOW
    commands, amplitude = outcome.commands, loop.traits.dither
    dither = 0.0 if amplitude is None else 2 * np.linalg.norm(amplitude)
    swing = np.linalg.norm(np.ptp(commands, axis=0))
    travel = np.linalg.norm(np.diff(commands, axis=0), axis=1).sum()
    if (swing > tolerance + dither and travel > 1.5 * swing) or STALLED * late > max(early, middle):
        return Fate.UNSTABLE
    # A very low gain moves little, but at a steady pace.
    return Fate.SLOW if middle - late > 0.1 * abs(early - middle) else Fate.OFFSET
