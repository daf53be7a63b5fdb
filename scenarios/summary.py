"""The part of a summary that describes the scenario, and the check of its expectations."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .portable import as_toml, input_files
from .result import Result, strict
from .scenario import Scenario

_STRESS_METRICS = ("worst_error", "margin")


def result_of(
    kind: str,
    scenario: Scenario,
    runs: Mapping[str, Mapping[str, Any]],
    trajectories: Mapping[str, Mapping[str, Any]],
    files: Mapping[str, bytes] | None = None,
    **more: Any,
) -> Result:
    document, process = scenario._document, scenario._analysed[0]
    sides = {
        "inputs": (process.plant.inputs, process.u_min, process.u_max),
        "outputs": (process.plant.outputs, process.y_min, process.y_max),
    }
    summary = {
        "kind": kind,
        "scenario": scenario.name,
        "description": document.description,
        "duration": document.duration,
        "period": document.period,
        "seed": document.seed,
        "warnings": scenario.warnings,
        **more,
        "expectations": [] if kind == "sweep" else _expectations(scenario, strict(runs), kind),
        "runs": runs,
        **{
            side: [
                {"name": variable.name, "unit": variable.unit, "min": low, "max": high}
                for variable, low, high in zip(*columns, strict=True)
            ]
            for side, columns in sides.items()
        },
    }
    loops = list(scenario._loops.values())
    heading = "The scenario as it ran, with every derived value filled in."
    resolved = as_toml(scenario, loops, heading, scenario._keys.get("expect"))
    return Result(
        summary, trajectories, {"scenario.toml": resolved, **input_files(scenario), **(files or {})}
    )


def _expectations(scenario: Scenario, runs: Mapping[str, Any], kind: str) -> list[dict[str, Any]]:
    checked = []
    for name, metrics in scenario._document.expect.items():
        for metric, limits in metrics.items():
            if name not in runs or (metric in _STRESS_METRICS) != (kind == "stress"):
                continue
            value = runs[name].get(metric)
            values = np.array(value, dtype=float)
            low = -np.inf if limits.min is None else limits.min
            met = np.all(
                (values >= low) & (values <= (np.inf if limits.max is None else limits.max))
            )
            checked.append(
                {
                    "run": name,
                    "metric": metric,
                    "min": limits.min,
                    "max": limits.max,
                    "value": value,
                    "met": met,
                }
            )
    return checked
