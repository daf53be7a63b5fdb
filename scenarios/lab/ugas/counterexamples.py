"""The kinds of evidence against UGAS. None of them can come from a loop that is merely slow."""

from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from ....controller.arrays import Array
from ....controller.names import listing
from ...design.loop import Loop
from ...simulation.batch import STALLED, Outcome, Watch, late_steps
from ...spec.disturbances import Orbit
from ..runner.campaign import Campaign

NEAR = 1e-6
"""A start beside the optimum, in units of the scenario's own distance from it."""

_ESCAPED = 1e4
# The optimum may be known only by differences, to a small share of the scenario's distance.
_BESIDE = 1e-4
_AT_REST = 1e-7
_LONGEST_SECOND_LOOK = 50_000


class Run(NamedTuple):
    """An undisturbed run from one start.

    Attributes:
        radius: its distance from the optimum, which the input limits may have cut.
        ring: the distance that it was meant to have, in units of the scenario's own.
        shape: which position, velocity and mode it starts from.
    """

    radius: float
    ring: float
    clock: float
    shape: int
    loop: Loop
    outcome: Outcome


class Witness(NamedTuple):
    reason: str
    loop: Loop
    rests_at: Array | None = None


def runaway(runs: list[Run]) -> Witness | None:
    for radius, _, clock, _, loop, outcome in runs:
        grown = _shrinkage(outcome) > 10 and outcome.harm > 10 * radius
        if outcome.status == "diverged" or grown:
            start = f"{_start(loop)}, with the clock at {clock:.3g}"
            return Witness(f"{start}, the undisturbed loop runs away", loop)
    return None


def fading(runs: list[Run], duration: float) -> Witness | None:
    """A start that converges on an early clock, and not at all on the two latest.

    A loop that is merely slow is as slow on every clock.
    """
    series: dict[tuple[float, int], list[Run]] = {}
    for run in runs:
        series.setdefault((run.ring, run.shape), []).append(run)
    for by_clock in series.values():
        early, late = by_clock[0], by_clock[-1]
        stalled = all(
            _shrinkage(run.outcome) > STALLED and run.outcome.harm > 0.1 * early.radius
            for run in by_clock[-2:]
        )
        unaged = late.clock < 100 * duration * late.loop.settings.gain
        if len(by_clock) > 2 and not unaged and stalled and _shrinkage(early.outcome) < 0.5:
            return Witness(
                f"from the distance {early.radius:.3g} it converges when the clock starts at "
                f"{early.clock:.3g}, but gets no closer in {duration:g} s "
                f"when it starts at {late.clock:.3g}",
                late.loop,
            )
    return None


def escaping(near: list[Run]) -> Witness | None:
    """A start beside the optimum that gets far away, though a limit may then hold it or stop it."""
    for run in near:
        if (peak := max(run.outcome.thirds)) > _ESCAPED * run.radius:
            return Witness(f"{_start(run.loop)}, it moves {peak:.3g} away", run.loop)
    return None


def resting(campaign: Campaign, runs: list[Run], distance: float) -> Witness | None:
    """A run that has moved, and then comes to rest beside the optimum, as a wrong H makes it.

    A loop that is merely slow still moves at the end by a fair share of the way that it has come.
    """
    floor = _BESIDE * distance + 100 * float(np.linalg.norm(runs[0].loop.task.plant.blur))
    apart = [run for run in runs if floor < run.outcome.harm < np.inf]
    suspects = [run for run in apart if _motion(run.loop, run.outcome) < 0.05]
    if not suspects:
        return None
    # The nearest start says the most: a far one may only have found another valley.
    *_, loop, outcome = min(suspects, key=lambda run: run.radius)
    if _motion(loop, outcome) > _AT_REST:
        loop = _longer(loop)
        (outcome,) = campaign.run(f"{loop.name}: UGAS", [loop], Watch(late_steps(loop.steps, 64)))
    if not (floor < outcome.harm < np.inf and _motion(loop, outcome) <= _AT_REST):
        return None
    optimum = loop.optimum.first.u
    assert outcome.commands is not None and optimum is not None
    point, goal = (listing(f"{u:.6g}" for u in each) for each in (outcome.commands[-1], optimum))
    reason = f"it converges to [{point}], which lies {outcome.harm:.3g} from the optimum [{goal}]"
    return Witness(f"{_start(loop)}, {reason}", loop, outcome.commands[-1])


def lingering(campaign: Campaign, runs: list[Run], distance: float) -> Witness | None:
    """A second, longer look at the run that drifted off furthest, or else oscillates the most.

    It is run again as it was, and from a start that is a thousandth of its lasting error. A loop
    that is only slow does the same at both sizes. From the small start an unstable one leaves,
    even if its limits keep it from running away. One that is caught in a limit cycle converges.
    """
    drifting = [run for run in runs if _drifts(run)]
    oscillating = [run for run in runs if _oscillates(run, distance)]
    suspect = max(drifting, key=lambda run: run.outcome.harm / run.radius, default=None) or max(
        oscillating, key=lambda run: run.outcome.harm, default=None
    )
    if suspect is None:
        return None
    radius = 1e-3 * min(suspect.radius, suspect.outcome.harm)
    large = _longer(suspect.loop)
    small = _shrunk(large, radius / suspect.radius)
    near, far = campaign.run(f"{large.name}: UGAS", [small, large])
    away = near.status == "completed" and near.harm > 100 * radius and _shrinkage(near) > STALLED
    if away or near.status == "diverged":
        return Witness(f"{_start(small)}, it moves away and stays away", small)
    lasts = far.status == "completed" and not far.closes_in and _oscillates(suspect, distance)
    if lasts and near.harm / radius < 1e-3 * far.harm / suspect.radius:
        return Witness(f"{_start(large)}, it goes on oscillating by {far.harm:.3g}", large)
    return None


def _longer(loop: Loop) -> Loop:
    return replace(loop, steps=max(loop.steps, min(10 * loop.steps, _LONGEST_SECOND_LOOK)))


def _motion(loop: Loop, outcome: Outcome) -> float:
    """How far it moves in its last third, over its error or its way there, whichever is less."""
    if outcome.commands is None:
        return np.inf
    way = min(outcome.harm, float(np.linalg.norm(outcome.commands[-1] - loop.settings.u0)))
    return float(np.linalg.norm(np.ptp(outcome.commands, axis=0))) / way if way else np.inf


def _drifts(run: Run) -> bool:
    # Beside the optimum, a wrong H is enough to end as far out as a start from rest does.
    least = run.radius * (1.5 if run.ring == NEAR else 1.0)
    return _shrinkage(run.outcome) > STALLED and run.outcome.harm > least


def _oscillates(run: Run, distance: float) -> bool:
    """Whether it goes to and fro to the end, by more than a dither or the plant's rounding."""
    outcome, amplitude = run.outcome, run.loop.traits.dither
    if outcome.status != "completed" or outcome.commands is None or outcome.closes_in:
        return False
    dither = 0.0 if amplitude is None else amplitude
    idle = float(np.linalg.norm(100 * run.loop.task.plant.blur + 10 * dither))
    way = np.linalg.norm(np.diff(outcome.commands, axis=0), axis=1).sum()
    swing = np.linalg.norm(np.ptp(outcome.commands, axis=0))
    return bool(way > 3 * swing and swing > max(idle, 10 * NEAR * distance))


def _shrunk(loop: Loop, factor: float) -> Loop:
    """With its start so much nearer to the optimum, and so much slower."""
    optimum, start = loop.optimum.first.u, loop.settings.start
    assert optimum is not None and start is not None and start.velocity is not None
    u0 = optimum + factor * (loop.settings.u0 - optimum)
    pushes = tuple(replace(push, bound=factor * push.bound) for push in loop.disturbances)
    slower = replace(start, velocity=factor * start.velocity)
    return replace(loop, disturbances=pushes).with_settings(u0=u0, start=slower)


def _start(loop: Loop) -> str:
    """In words."""
    for push in loop.disturbances:
        assert isinstance(push, Orbit)
        return f"once a gradient error of {push.bound:.3g} for {push.end:.3g} s has set it circling"
    optimum, start = loop.optimum.first.u, loop.settings.start
    assert optimum is not None and start is not None and start.velocity is not None
    gap, velocity = loop.settings.u0 - optimum, start.velocity * loop.scale
    if not gap.any():
        return "from the optimum itself"
    sideways = 2 * (gap @ velocity) ** 2 < (gap @ gap) * (velocity @ velocity)
    return f"from the distance {np.linalg.norm(gap):.3g}" + ", moving sideways" * bool(sideways)


def _shrinkage(outcome: Outcome) -> float:
    """The envelope over the last third of a run, relative to that over the first."""
    early, _, late = outcome.thirds
    return float(late / early) if early else 0.0
