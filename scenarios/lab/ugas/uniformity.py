"""The UGAS test. Runs can falsify uniform global asymptotic stability, but never prove it."""

from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ...design.loop import Loop
from ...simulation.batch import Outcome, Watch, late_steps
from ...spec.disturbances import Orbit
from ..attacks.starts import Shape, Starts
from ..margins.loop_margins import least_held
from ..runner.campaign import Campaign
from .counterexamples import NEAR, Run, Witness, escaping, fading, lingering, resting, runaway

RADII = (1.0, 10.0, 100.0)
"""In units of the scenario's own distance from the optimum."""


class Uniformity(NamedTuple):
    summary: dict[str, Any]
    witness: Loop | None


def uniformity(campaign: Campaign, loop: Loop, distance: float) -> Uniformity:
    """Sweep the starts of the undisturbed loop, and time each until it stays within ε."""
    starts, epsilon = Starts(least_held(loop).undisturbed()), 0.01 * distance
    shapes = starts.plain(thorough=loop.cheap)
    if loop.cheap and loop.algorithm.cycle(1.0) is None:
        # Any start shows a linear algorithm's worst mode. Near the optimum no limit cuts a spiral.
        shapes += starts.worst(campaign, distance * (1e-3 if loop.task.limits_inputs else 1.0))
    planned = list(_planned(starts, shapes, distance))
    spun = starts.spun(NEAR * distance)
    still = starts.started(shapes[0], 0.0, starts.own_clock)
    watch = Watch(late_steps(loop.steps, 64), epsilon, 1e-3 * NEAR * distance)
    loops = [still, *spun, *(each[-1] for each in planned)]
    at_rest, *outcomes = campaign.run(f"{loop.name}: UGAS", loops, watch)
    tried = [Run(*each, own) for each, own in zip(planned, outcomes[len(spun) :], strict=True)]
    tried += [_released(*pair) for pair in zip(spun, outcomes, strict=False)]
    runs = [run for run in tried if run.outcome.status != "failed"]
    swept = [run for run in runs if run.ring in RADII]
    # A plant's own first state, a dither or a multiplier moves a loop that starts at the optimum.
    stirred = max(*at_rest.thirds, NEAR * distance) if at_rest.status == "completed" else np.inf
    near = [run._replace(radius=max(run.radius, stirred)) for run in runs if run.ring == NEAR]
    found: Witness | None = (
        runaway(swept)
        or fading(swept, loop.duration)
        or runaway([run for run in near if run.outcome.status == "completed"])
        or escaping(near)
        or resting(campaign, [Run(0.0, 0.0, starts.own_clock, 0, still, at_rest), *swept], distance)
        or lingering(campaign, swept + near, distance)
    )
    reason = found.reason if found else _settling(swept, epsilon)
    if failures := [outcome.failure for outcome in outcomes if outcome.status == "failed"]:
        reason += f"; {len(failures)} more could not be simulated ({failures[0]})"
    summary = {
        "verdict": "falsified" if found else f"not falsified in {len(runs)} runs",
        "reason": reason,
        **({"rests_at": found.rests_at} if found and found.rests_at is not None else {}),
        "runs": len(runs),
        "epsilon": epsilon,
        "table": _table(swept, epsilon),
    }
    return Uniformity(summary, found.loop if found else None)


def _planned(
    starts: Starts, shapes: list[Shape], distance: float
) -> Iterator[tuple[float, float, float, int, Loop]]:
    """All that a `Run` holds but its outcome."""
    seen, clocks = set(), starts.clocks
    if not starts.loop.cheap and len(clocks) > 4:
        clocks = [*clocks[:2], *clocks[-2:]]
    rings = product(RADII, enumerate(shapes), clocks)
    near = product([NEAR], enumerate(shapes), dict.fromkeys([starts.own_clock, clocks[-1]]))
    for ring, (index, shape), clock in (*rings, *near):
        loop = starts.started(shape, ring * distance, clock)
        u0, start = loop.settings.u0, loop.settings.start
        assert start is not None and start.velocity is not None
        key = (u0.tobytes(), (start.velocity + 0.0).tobytes(), start.mode, clock)
        if key not in seen and (radius := float(np.linalg.norm(u0 - starts.optimum))):
            seen.add(key)
            yield radius, ring, clock, index, loop


def _released(loop: Loop, outcome: Outcome) -> Run:
    """A run that was set circling starts, in effect, from as far as the push took it."""
    (orbit,), start = loop.disturbances, loop.settings.start
    assert isinstance(orbit, Orbit) and orbit.end and start and start.clock is not None
    pushed = outcome.envelope[: int(len(outcome.envelope) * orbit.end / loop.duration) + 1]
    return Run(float(np.nanmax(pushed, initial=0.0)), NEAR, start.clock, -1, loop, outcome)


def _table(runs: list[Run], epsilon: float) -> list[dict[str, float]]:
    """The longest time and the largest overshoot, for each distance and each clock."""
    reach = {ring: max((r.radius for r in runs if r.ring == ring), default=0.0) for ring in RADII}
    cells: dict[tuple[float, float], list[tuple[float, float]]] = {}
    for run in runs:
        cells.setdefault((reach[run.ring], run.clock), []).append(
            (_time(run.outcome, epsilon), max(run.outcome.thirds) / run.radius)
        )
    columns = ("radius", "clock", "time", "overshoot")
    return [
        dict(zip(columns, (*place, *np.max(cell, axis=0)), strict=True))
        for place, cell in cells.items()
    ]


def _settling(runs: list[Run], epsilon: float) -> str:
    unsettled = sum(np.isinf(_time(run.outcome, epsilon)) for run in runs)
    return f"{unsettled} had not settled by the end" if unsettled else "all of them settled"


def _time(outcome: Outcome, epsilon: float) -> float:
    """T(r, ε) for one run. A batch that stopped early had settled for good."""
    within = outcome.status == "completed" and outcome.metrics["final_error"] <= epsilon
    late = np.nanmax(outcome.envelope[-5:], initial=0.0) > epsilon
    return outcome.metrics["last_unsettled"] if within and not late else np.inf
