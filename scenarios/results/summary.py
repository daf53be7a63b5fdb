"""A job's runs as a `Result`, with what describes the scenario, and its expectations checked."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from msgspec.structs import asdict

from ...bridge.sources import describe
from ...controller.arrays import Array
from ...plants.plant import PlantError
from ..design.fault_sites import sizes, touched
from ..design.loop import Loop
from ..design.performance import output_settling_time, tail_loss
from ..design.plan import Plan
from ..simulation.recording.recorder import Record
from ..spec.errors import ScenarioError
from ..spec.faults import AnyFault, Timed
from ..spec.network import Network
from .advice import advice, overshoot_advice
from .cures import for_solve
from .fault_verdict import Judgement, with_faults
from .link_verdict import with_links
from .reports.tables import UNSUPERVISED
from .result import Result
from .scenario_file import as_toml, input_files
from .shadow_prices import priced_limits
from .stored import strict
from .supervisor_verdict import with_supervisor
from .verdict import judge

_STRESS_METRICS = ("worst_error", "worst_loss", "margin")
_MOST_UPSETS = 20
_OPTIMAL_COSTS = 100
_VARY_THE_LOOP = ("sweep", "tune", "compare")


def collected(kind: str, plan: Plan, records: dict[str, Record]) -> Result:
    endings = {record.ending for record in records.values()}
    ending = next(each for each in ("interrupted", "failed", "finished") if each in endings)
    trajectories = {name: record.trajectory for name, record in records.items()}
    first = next(iter(records))
    loop = plan.loops[first]
    trajectories[first] |= _uncontrolled(loop) | _optimal_cost(loop, trajectories[first])
    runs = {name: _judged(kind, plan.loops[name], record) for name, record in records.items()}
    more: dict[str, Any] = {}
    with suppress(Exception):  # A user's plant or cost may raise anything, and must lose nothing.
        if ending == "finished" and (prices := priced_limits(loop, loop.duration)):
            more["shadow_prices"] = prices
    return result_of(kind, plan, runs, trajectories, ending=ending, **more)


def result_of(
    kind: str,
    plan: Plan,
    runs: Mapping[str, Mapping[str, Any]],
    trajectories: Mapping[str, Mapping[str, Any]],
    files: Mapping[str, bytes] | None = None,
    **more: Any,
) -> Result:
    document, task = plan.document, plan.task
    sides = {
        "inputs": (task.plant.inputs, task.u_min, task.u_max),
        "outputs": (task.plant.outputs, task.y_min, task.y_max),
    }
    faults = [_fault_summary(plan.loop(), fault) for fault in document.faults]
    summary = {
        "kind": kind,
        "scenario": plan.name,
        "description": document.description,
        "duration": document.duration,
        "period": document.period,
        "seed": document.seed,
        "warnings": warnings_of(kind, plan),
        **model_summary(plan),
        **({"faults": faults} if faults else {}),
        **({"optimizers": list(plan.loops)} if len(runs) < len(plan.loops) else {}),
        **more,
        "expectations": _expectations(plan, strict(runs), kind),
        "runs": runs,
        **{
            side: [
                {"name": variable.name, "unit": variable.unit, "min": low, "max": high}
                for variable, low, high in zip(*columns, strict=True)
            ]
            for side, columns in sides.items()
        },
    }
    loops = list(plan.loops.values())
    heading = "The scenario as it ran, with every derived value filled in."
    resolved = as_toml(plan, loops, heading, plan.keys.get("expect"))
    return Result(
        summary, trajectories, {"scenario.toml": resolved, **input_files(plan), **(files or {})}
    )


def warnings_of(kind: str, plan: Plan) -> list[str]:
    left_out = plan.document.supervision is not None and kind not in ("run", "plant")
    return [*plan.warnings, *[UNSUPERVISED] * left_out]


def model_summary(plan: Plan) -> dict[str, Any]:
    """The summary's `model`, if the scenario has one."""
    if plan.model is None:
        return {}
    task, document = plan.task, plan.document
    own = None
    # A plant that has failed in its run may fail a step test too, which must not lose the result.
    with suppress(PlantError, ScenarioError):
        if document.mismatch:
            plant, load = plan.loop().task.plant, task.load.at(0.0)
            response = plant.step_response(task.u0, load, document.period)
        else:
            response = plan.analysis.step_response(task.u0, document.period)
        own = response.sampled().settling_samples() * document.period
    model = {
        "filter": plan.filter,
        "uncertainty": asdict(plan.model.uncertainty),
        "plant_settling_time": own,
        "upsets": [0.0, *task.upsets(document.duration)[:_MOST_UPSETS]],
    }
    return {"model": model}


def _fault_summary(loop: Loop, fault: AnyFault) -> dict[str, Any]:
    entries, names = touched(loop, fault), loop.entry_names(fault.on)
    own = {"type": fault.type, "on": fault.on, "entries": [names[i] for i in entries]}
    if isinstance(fault, Timed):
        return own | {"start": fault.start, "end": fault.end}
    return own | {"sizes": sizes(loop, fault)[entries]}


def _judged(kind: str, loop: Loop, record: Record) -> dict[str, Any]:
    if kind == "plant":
        # Its links are real, so the scenario's own are to blame for nothing.
        loop = loop.with_network(**asdict(Network()))
    status, arrays = record.summary["status"], record.trajectory
    figures = {"loss": np.nan, "output_settling_time": np.nan}
    try:
        with np.errstate(all="ignore"):
            if status == "completed":
                t, u, y, optima = (arrays[key] for key in ("t", "u", "y", "optimum"))
                figures["loss"] = tail_loss(loop, t, u, y)
                figures["output_settling_time"] = output_settling_time(loop, t, y, optima)
            finding = judge(loop, status, arrays, figures["loss"])
            found = Judgement(finding.verdict, advice(loop, finding, status))
            if loop.faults and status in ("completed", "diverged"):
                found = with_faults(loop, finding, found.advice, record.summary["steps"])
            if status == "completed":
                found = with_links(loop, found)
            if "events" in record.summary and status in ("completed", "diverged"):
                found = with_supervisor(loop, record, found)
            if finding.overshoot and found.verdict != "off-limits":
                verdict = "overshot" if found.verdict == "settled" else found.verdict
                both = overshoot_advice(loop, finding.overshoot, found.advice)
                found = found._replace(verdict=verdict, advice=both)
            if kind == "solve" and found.advice:
                found = found._replace(advice=for_solve(found.advice))
    except Exception as error:  # A user's plant or cost may raise anything, and must lose nothing.
        found = Judgement("unknown", f"It could not be judged: {describe(error)}.")
    judged = {"verdict": found.verdict, "advice": found.advice, **figures, **record.summary}
    # Broken limits and all faults go also where programs that know nothing of verdicts look.
    broken = found.verdict in ("off-limits", "overshot", "fault", "cut-off")
    if warning := found.advice if broken else found.warning:
        judged["warnings"] = [*record.summary["warnings"], warning]
    return judged


def _optimal_cost(loop: Loop, arrays: Mapping[str, Array]) -> dict[str, Array]:
    """At up to so many of the run's own times, and on either side of each upset."""
    task, t = loop.task, arrays["t"]
    after = np.searchsorted(t, task.upsets(t[-1])[:_MOST_UPSETS])
    even = np.linspace(0, len(t) - 1, _OPTIMAL_COSTS if task.varies else 2)
    rows = np.unique(np.concatenate([even, after - 1, after]).astype(int))
    costs = np.full(len(rows), np.nan)
    with suppress(Exception):  # As above.
        for i, row in enumerate(rows):
            if np.isfinite(goal := arrays["optimum"][row]).all():
                load, objective = task.at(t[row])
                costs[i] = task.cost(objective, goal, task.plant.steady_output(goal, load))
    return {"t_optimal": t[rows], "optimal_cost": costs} if np.isfinite(costs).any() else {}


def _uncontrolled(loop: Loop) -> dict[str, Array]:
    """Where the outputs would rest with the command left at u0, to hold against their limits."""
    task = loop.task
    if task.limits_outputs and task.plant.modelled:
        t = np.linspace(0, loop.duration, min(loop.steps, 1440) + 1 if task.load.varies else 2)
        with suppress(PlantError):
            y = [task.plant.steady_output(task.u0, load) for load in task.load.at(t)]
            return {"t_uncontrolled": t, "y_uncontrolled": np.array(y)}
    return {}


def _expectations(plan: Plan, runs: Mapping[str, Any], kind: str) -> list[dict[str, Any]]:
    checked = []
    for name, metrics in () if kind in _VARY_THE_LOOP else plan.document.expect.items():
        for metric, limits in metrics.items():
            if name not in runs or (metric in _STRESS_METRICS) != (kind == "stress"):
                continue
            if metric == "fault_time" and kind == "solve":
                continue
            value = runs[name].get(metric)
            values = np.array(value, dtype=float)
            low, high = np.array([limits.min, limits.max], dtype=float)
            met = not np.any(np.isnan(values) | (values < low) | (values > high))
            row = {"run": name, "metric": metric, "min": limits.min, "max": limits.max}
            checked.append(row | {"value": value, "met": met})
    return checked
