"""`flowjump compare`: each optimizer from cautious to bold, and who is fastest where."""

from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from math import inf
from typing import Any

from ....plants.plant import PlantError
from ...design.loop import Loop
from ...design.plan import Plan
from ...results.reports.comparison_text import point_tables
from ...results.reports.comparison_verdict import verdict
from ...results.result import Result
from ...results.scenario_file import as_toml
from ...results.stored import strict
from ...results.summary import result_of
from ..attacks.ready_made import budgets
from ..margins.line_search import LineSearch
from ..margins.loop_margins import excited
from ..runner.campaign import Campaign, Resources, campaign
from ..stress import scales
from .gain_scan import GainScan, at_notch, factor, last_change
from .robustness import boldest_alike, delay_margins, worst_errors
from .standings import standings
from .trade_off import Criterion

Point = dict[str, Any]


def compare(plan: Plan, tolerance: float | None, resources: Resources) -> Result:
    loops = [*map(_with_a_step_to_settle, plan.loops.values())]
    distance, tolerance = scales(loops, tolerance)
    changes, disturbed = _changes(loops[0]), budgets(loops[0].disturbances)
    with ThreadPoolExecutor(16) as threads, campaign(plan, resources) as shared:
        each: Any = threads.map if shared.parallel else map
        scans = [GainScan(shared, loop, tolerance, changes) for loop in loops]
        list(each(GainScan.run, scans))
        origin = last_change(changes, min(scan.least_time for scan in scans))

        def measured(scan: GainScan) -> dict[str, Any]:
            return _summary(shared, scan, origin, distance, tolerance)

        runs = strict(dict(zip(plan.loops, each(measured, scans), strict=True)))
    keys = ["worst_error", "delay_margin"] if disturbed else ["delay_margin"]
    found: dict[str, Any] = {
        "tolerance": tolerance,
        "counted_from": origin,
        "held": loops[0] is not plan.loop(),
        "standings": {
            key: standings(runs, Criterion(key, loops[0].period), origin) for key in keys
        },
    }
    files = {"points.toml": point_tables(runs).encode()}
    if found["held"]:
        files["held.toml"] = as_toml(plan, loops, "The scenario as it was compared.")
    return result_of(
        "compare", plan, runs, {}, files, verdict=verdict(runs, found["standings"]), **found
    )


def _changes(loop: Loop) -> list[float]:
    """The times at which the conditions step, or at which one has done with its ramps."""
    ramps = [each for each in loop.task.conditions.values() if each.varies and each.linear]
    return [*loop.task.upsets(loop.duration), *(float(each.times[-1]) for each in ramps)]


def _with_a_step_to_settle(loop: Loop) -> Loop:
    """A loop has no settling time if it starts at its optimum, or that moves until the end."""
    still_at = max(_changes(loop), default=0.0)
    return loop if 0 < still_at < loop.tail_from * loop.period else excited(loop)


def _summary(
    shared: Campaign, scan: GainScan, origin: float, distance: float, tolerance: float
) -> dict[str, Any]:
    loop = scan.loop
    if all(outcome.status == "failed" for outcome in scan.outcomes.values()):
        cause = scan.outcomes[0].failure.partition(": ")[2]
        raise PlantError(f"{loop.name}, undisturbed: {cause}")
    notches = scan.points(origin)
    delays = delay_margins(shared, scan, notches, distance, tolerance) if notches else {}
    chosen = {notch: delays[notch] for notch in boldest_alike(delays, notches)}
    # A loop that fails with no delay at all has settled only by the luck of its start.
    sound = {notch: delay for notch, delay in chosen.items() if delay.passed is not None}
    points = _points(shared, scan, sound) if sound else []
    warnings = [*loop.derivation.warnings, *_warnings(scan, points, origin)]
    if unsound := [f"{factor(notch):.3g}" for notch in chosen if notch not in sound]:
        warnings.append(
            f"at {', '.join(unsound)} times its own gain it settles from u0, but not from every "
            "start, so that is not among its points"
        )
    return {
        "algorithm": loop.settings.algorithm,
        "pace": loop.pace and loop.pace[0],
        "points": points,
        "settling_times": [(factor(notch), scan.time(notch)) for notch in sorted(scan.outcomes)],
        "delay_margins": [(factor(notch), delay.passed) for notch, delay in delays.items()],
        "warnings": warnings,
    }


def _points(shared: Campaign, scan: GainScan, delays: Mapping[int, LineSearch]) -> list[Point]:
    loops, times = [at_notch(scan.loop, notch) for notch in delays], [*map(scan.time, delays)]
    points: list[Point] = [
        {
            "factor": factor(notch),
            "settling_time": time,
            "delay_margin": delay.passed,
            "delay_failed": delay.failed,
            "table": _table(loop),
        }
        for (notch, delay), loop, time in zip(delays.items(), loops, times, strict=True)
    ]
    if budgets(scan.loop.disturbances):
        as_given = shared.run(f"{scan.loop.name}: as given", loops)
        errors = worst_errors(shared, loops, times, scan.loop)
        for point, outcome, (error, searched) in zip(points, as_given, errors, strict=True):
            point |= {"tail_error": outcome.harm, "worst_error": error, "searched": searched}
    return points


def _table(loop: Loop) -> dict[str, Any]:
    """With all that was derived, since a scenario that gives a gain derives the rest otherwise."""
    table = loop.derivation.table | dict([loop.pace] if loop.pace else [])
    named = isinstance(table["algorithm"], str)
    return table if named else table | {"algorithm": loop.settings.algorithm}


def _warnings(scan: GainScan, points: list[Point], origin: float) -> Iterator[str]:
    loop = scan.loop
    if not loop.pace:
        yield "it has neither a gain nor a step to vary"
    if scan.least_time == inf:
        if (nearest := min(outcome.harm for outcome in scan.outcomes.values())) == inf:
            yield "no run got to its end"
        else:
            cure = "Try a longer duration, or a tolerance above that"
            yield f"it never settled, and at best ended {nearest:.3g} away. {cure}"
    elif points and scan.least_time > (origin + loop.duration) / 2:
        yield "it settles so late that it looks less robust than it is. Try a longer duration"
    elif scan.time(0) == inf:
        yield "as the scenario gives it, it does not settle, so that is not among its points"
    if points and points[0]["delay_margin"] < points[-1]["delay_margin"]:
        yield (
            "its delay margin grows with the gain, so it is set by the time that the run leaves "
            "for settling, and not by stability"
        )
