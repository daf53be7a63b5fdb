"""The jobs of many runs, as users call them. `lab/` does the work."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ..plants.progress import Progress, silent
from .design.plan import Plan
from .design.task.variable_names import frames_for
from .lab.comparison import compare as comparison
from .lab.runner.campaign import Resources
from .lab.stress import stress_test
from .lab.sweep import run_sweep
from .lab.tuning import gain_tuning as tuning
from .results.result import Result
from .results.summary import result_of
from .scenario import Scenario, plan_of
from .spec.frames import is_pandas


def stress(
    scenario: Scenario | str | Path,
    *,
    tolerance: float | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    checkpoints: Path | None = None,
    progress: Progress = silent,
) -> Result:
    """Attack each optimizer within the scenario's bounds, find its margins, and test it for UGAS.

    Args:
        scenario: a scenario, the path of its file, or a built-in's name.
        tolerance: the lasting error that is acceptable; by default 1% of the first error.
        workers: how many processes to use; by default one for each core.
        scheduler: the address of a Dask scheduler, to use instead.
        checkpoints: a folder for finished batches, from which an interrupted test resumes.
        progress: called with (task, done, total).
    """
    resources = Resources(workers, scheduler, checkpoints, progress)
    return stress_test(plan_of(scenario), tolerance, resources)


def sweep(
    scenario: Scenario | str | Path,
    vary: Mapping[str, Sequence[Any] | str],
    *,
    seeds: int = 1,
    samples: int = 100,
    tolerance: float | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    checkpoints: Path | None = None,
    progress: Progress = silent,
) -> Result:
    """Run the scenario with other values for some keys. Omitted parameters are derived anew.

    Args:
        scenario: a scenario, the path of its file, or a built-in's name.
        vary: for keys such as "network.delay", their values: a list, or text as for --vary.
        seeds: how many seeds to run at each point, counting up from the scenario's.
        samples: how many points to draw from the random ranges, if there are any.
        tolerance: the tail error within which a run counts as stable in the map.
        workers: how many processes to use; by default one for each core.
        scheduler: the address of a Dask scheduler, to use instead.
        checkpoints: a folder for finished batches, from which an interrupted sweep resumes.
        progress: called with (task, done, total).
    """
    resources = Resources(workers, scheduler, checkpoints, progress)
    plan = plan_of(scenario)
    axes = {key: _without_pandas(plan, key, values) for key, values in vary.items()}
    return run_sweep(plan, axes, seeds, samples, tolerance, resources)


def compare(
    scenario: Scenario | str | Path,
    *,
    tolerance: float | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    checkpoints: Path | None = None,
    progress: Progress = silent,
) -> Result:
    """Run each optimizer from cautious to bold, and say which is fastest at equal robustness.

    summary["verdict"] says so in words. Each of summary["runs"][NAME]["points"] has a settling
    time, a worst error, a delay margin, and in "table" a whole table for `optimizers`.

    Args:
        scenario: a scenario, the path of its file, or a built-in's name.
        tolerance: the error within which a run has settled; by default 1% of the first error.
        workers: how many processes to use; by default one for each core.
        scheduler: the address of a Dask scheduler, to use instead.
        checkpoints: a folder for finished batches, from which an interrupted comparison resumes.
        progress: called with (task, done, total).
    """
    resources = Resources(workers, scheduler, checkpoints, progress)
    return comparison.compare(plan_of(scenario), tolerance, resources)


def tune(
    scenario: Scenario | str | Path, *, workers: int | None = None, progress: Progress = silent
) -> Result:
    """Find each optimizer's largest stable gain, and recommend parameters.

    summary["runs"][NAME]["recommended"] is a whole table for `optimizers`.

    Args:
        scenario: a scenario, the path of its file, or a built-in's name.
        workers: how many processes to use for a plant that cannot batch; by default one a core.
        progress: called with (task, done, total).
    """
    plan = plan_of(scenario)
    found = tuning.tune(plan, progress, workers)
    return result_of("tune", plan, found.pop("runs"), {}, **found)


def _without_pandas(plan: Plan, key: str, values: Any) -> Any:
    """The rows of a DataFrame are values, and so are the entries of a Series."""
    if is_pandas(values):
        values = [row for _, row in values.iterrows()] if values.ndim == 2 else values.tolist()
    if not isinstance(values, list | tuple) or not values:
        return values
    frames = frames_for(plan.keys, {key: values[0]}, plan.folder)
    resolved = [frames.resolved({key: value})[key] for value in values]
    plan.warnings += [note for note in dict.fromkeys(frames.notes) if note not in plan.warnings]
    return resolved
