"""`flowjump tune`: each optimizer's largest stable gain, and parameters that keep a margin."""

from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np

from ....plants.progress import Progress
from ...design.loop import Loop
from ...design.plan import Plan
from ...design.stability_limit import decay_per_sample
from ...results.stored import FORMAT, strict
from ...results.summary import model_summary, warnings_of
from ...simulation.batch import Outcome
from ..margins.loop_margins import OtherStarts, changed_search, excited
from ..runner.campaign import Campaign, Resources, campaign
from ..stress import scales
from .filter_tuning import filter_choices

MARGIN = 2.0
"""The recommended gain is at most the limit divided by this."""

_SCAN = 1.07
_CUTS = 12


class Limit(NamedTuple):
    """In units of the loop's own gain. `slowness` says how badly each factor tried converges."""

    factor: float | None
    method: str
    slowness: dict[float, float]


def tune(plan: Plan, progress: Progress, workers: int | None = None) -> dict[str, Any]:
    runs: dict[str, Any] = {}
    for name, loop in plan.loops.items():
        progress(name, len(runs), len(plan.loops))
        runs[name] = _advice(plan, loop, workers)
        filtered = loop.traits.predicts and not loop.derivation.explores
        if plan.model and filtered and _has_optima(loop):
            with _campaign(plan, loop, workers) as shared:
                runs[name]["filters"] = filter_choices(shared, loop, plan.model)
    task, analysis = plan.task, plan.known
    mu, lipschitz, _, lag = analysis.conditioning(np.ones(task.size), None)
    period, network = plan.document.period, plan.document.network
    found: dict[str, Any] = strict(
        {
            "format": FORMAT,
            "mu": mu,
            "lipschitz": lipschitz,
            "time_scale": analysis.time_scale,
            "plant_lag": lag,
            "network_lag": network.lag(period),
            "period": period,
            "warnings": warnings_of("tune", plan),
            **model_summary(plan),
            "runs": runs,
        }
    )
    return found


def _has_optima(loop: Loop) -> bool:
    return all(loop.optimum.at(t).u is not None for t in (0.0, loop.duration))


def _campaign(plan: Plan, loop: Loop, workers: int | None) -> AbstractContextManager[Campaign]:
    return campaign(plan, Resources(workers=1 if loop.cheap else workers))


def _advice(plan: Plan, loop: Loop, workers: int | None) -> dict[str, Any]:
    recommended = {k: v for k, v in loop.derivation.table.items() if k != "start"}
    if loop.pace is None:
        none = dict.fromkeys(("key", "current", "limit"))
        return none | {"method": "it has no gain", "recommended": recommended}
    key, current = loop.pace
    quiet = excited(loop).undisturbed()
    # The user's own gain may be unstable, so the search starts from one that should not be.
    if key == "gain":
        safe = loop.algorithm.safe_gain(loop.problem)
    else:
        safe = type(loop.algorithm).defaults(loop.problem, {}).get("step", current)
    base = quiet.faster(safe / current)
    limit = _exact_limit(base) or _simulated_limit(plan, base, workers)
    if limit.factor is not None:
        allowed = {f: slow for f, slow in limit.slowness.items() if f <= limit.factor / MARGIN}
        # Beyond some gain the plant sets the pace, and more only makes the loop ring.
        quick = [f for f, slow in allowed.items() if slow <= 1.05 * min(allowed.values())]
        recommended[key] = safe * min(quick, default=limit.factor / MARGIN)
    return {
        "key": key,
        "current": current,
        "limit": limit.factor and safe * limit.factor,
        "method": limit.method,
        "recommended": recommended,
    }


def _exact_limit(loop: Loop) -> Limit | None:
    """The first instability on the way up from small gains. Timed resets may have more beyond."""
    decay: dict[float, float] = {}

    def stable(factor: float) -> bool:
        if (found := decay_per_sample(loop.faster(factor))) is None:
            raise LookupError
        decay[factor] = found
        return found <= 1 + 1e-10

    try:
        low = next(f for f in 0.5 ** np.arange(1.0, 30) if stable(f))
        # Long strides find the limit's order of magnitude, and short ones any band below it.
        high = next(f for f in low * np.cumprod([_SCAN] * 40 + [1.5] * 60) if not stable(f))
        if high > low * _SCAN**40:
            high = next((f for f in high / _SCAN ** np.arange(20, 0, -1) if not stable(f)), high)
        low = max(f for f in decay if f < high)
        while high > 1.0005 * low:
            low, high = (middle, high) if stable(middle := (low + high) / 2) else (low, middle)
        stable(low / MARGIN)
    except (LookupError, StopIteration):
        return None
    slowness = {f: 1 / (1 - each) if each < 1 else np.inf for f, each in decay.items()}
    return Limit(float(low), "exact", slowness)


def _simulated_limit(plan: Plan, loop: Loop, workers: int | None) -> Limit:
    if loop.optimum.first.u is None:
        return Limit(None, "the optimum is unknown", {})
    distance, tolerance = scales([loop], None)
    cuts = _CUTS if loop.cheap else 3
    factors = np.geomspace(0.5, 256, 2 * cuts + 1).tolist()
    search = changed_search(loop, Loop.faster, factors, OtherStarts(loop, distance))
    slowness: dict[float, float] = {}
    with _campaign(plan, loop, workers) as runs:
        while search.points:
            trials = search.trials()
            outcomes = runs.run(loop.name, [trial.loop for trial in trials])
            if not slowness:
                # A low gain is slow, not unstable: only doing worse than it counts as failing.
                tolerance = max(tolerance, min(1.01 * outcomes[0].harm, distance))
            harms = []
            for trial, outcome in zip(trials, outcomes, strict=True):
                if not trial.close_in:
                    area = float(np.nansum(outcome.envelope))
                    slowness[trial.value] = area if outcome.harm < np.inf else np.inf
                harm = trial.harm(outcome) if trial.close_in else _lasting(outcome, distance)
                harms.append((trial.value, harm))
            search.learn(harms, tolerance)
    if search.passed is None:
        return Limit(None, "no gain converged within the duration", {})
    return Limit(search.passed, "simulated" if search.failed else "simulated, at least", slowness)


def _lasting(outcome: Outcome, distance: float) -> float:
    """The error that stays. A run that still closes in is slow, or rings, but is not unstable."""
    if not outcome.harm < distance:
        return outcome.harm
    _, middle, late = outcome.thirds
    return 0.0 if late < 0.8 * middle else outcome.harm
