"""A model from a logged test."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from math import isfinite
from pathlib import Path
from typing import Any

import numpy as np

from ..controller.arrays import Array
from ..plants.progress import Progress, silent
from .data.cells.readings import STATES
from .data.folder import MAX_DATA_BYTES, read_limited
from .data.log import read_log
from .data.timing.stretches import Stretch
from .results.reports.fit_text import as_text
from .results.reports.tables import number, printable
from .results.result import Result
from .results.stored import strict
from .spec.errors import ScenarioError

Columns = str | int | Sequence[str | int]


class Fit(Result):
    """What `fit` found. Printing it shows the [model] table to paste into a scenario."""

    @property
    def gain(self) -> Array:
        """The steady-state gains, as outputs × inputs."""
        return np.array(self.summary["gain"])

    @property
    def rms(self) -> Array:
        """Each output's root-mean-square simulation error, in its own unit."""
        return np.array(self.summary["rms"])

    @property
    def held_out(self) -> Array:
        """Each output's fit on rows that were held out, in percent, or NaN if there is none."""
        return np.array(self.summary.get("held_out", [None] * len(self.rms)), float)

    @property
    def model(self) -> dict[str, Any]:
        """The [model] table, as `Scenario(model=...)` takes it."""
        return dict(deepcopy(self.summary["model"]))

    @property
    def notes(self) -> list[str]:
        """What was guessed in reading the log, and what the log could not show."""
        return list(self.summary["notes"])

    def __repr__(self) -> str:
        summary = self.summary
        names = [[v["name"] for v in summary[side]] for side in ("inputs", "outputs")]
        return printable(
            f"<Fit from {', '.join(names[0])} to {', '.join(names[1])}: "
            f"gain {number(summary['gain'])}, rms {number(summary['rms'])}, "
            f"uncertainty {number(summary['model']['uncertainty'])}, notes: {len(self.notes)}>"
        )


def fit(
    log: Any,
    inputs: Columns,
    outputs: Columns,
    *,
    loads: Columns = (),
    period: float | None = None,
    skip: Sequence[Stretch] = (),
    interpolated: Columns = (),
    before: Mapping[Any, Any] | float | None = None,
    progress: Progress = silent,
) -> Fit:
    """Fit a transfer function from each input to each output. docs/fit.md is the manual.

    Args:
        log: the path of a CSV or .xlsx file, or a pandas DataFrame with the time in a column or
            in its index.
        inputs: the columns that drive the plant, named with or without their units, or numbered
            from 1. A DataFrame whose labels are integers goes by those.
        outputs: the columns that answer.
        loads: the columns that drive it too, and are measured but not commanded. In `gain`
            they come after the inputs.
        period: the seconds between rows, for a log with no time column.
        skip: stretches of time to leave out, each as (from, to). Numbers are those of the log's
            time column, or seconds from the first row if that holds dates or times of day. Such a
            log takes stamps and datetimes too. None is the log's start or end.
        interpolated: the inputs and loads that ramp from each value to the next, unlike held ones.
        before: by name, the value at which an input or load rested before the log began. A bare
            number will do where there is one input.
        progress: called now and then with the task, how much of it is done, and how much there is.
    """
    from ..plants.identification.experiment import Experiment
    from ..plants.identification.identify import identify

    inputs, outputs, loads = _names(inputs), _names(outputs), _names(loads)
    if not (inputs and outputs):
        raise ScenarioError(f"{'outputs' if inputs else 'inputs'}: name at least one column")
    if period is not None and (period := _number("--period", period)) <= 0:
        raise ScenarioError(f"--period must be above 0 seconds, not {period:g}")
    rested, count = _before(before, inputs), len(inputs) + len(loads)
    is_frame = hasattr(log, "to_csv") and hasattr(log, "columns")
    try:
        data = log if is_frame else read_limited(Path(log), MAX_DATA_BYTES)
    except TypeError:
        raise ScenarioError(
            f"log: must be a path or a DataFrame, not {type(log).__name__}"
        ) from None
    except ValueError as error:
        raise ScenarioError(str(error)) from None
    try:
        logged = read_log(
            data,
            [*inputs, *loads, *outputs],
            count,
            period=period,
            skip=[skip] if isinstance(skip, str) else skip,
            interpolated=_names(interpolated),
            before=rested,
        )
        record = Experiment(logged, count)
    except ValueError as error:
        raise ScenarioError(f"{'the DataFrame' if is_frame else log}: {error}") from None
    found, arrays = identify(record, len(loads), progress)
    name = "log" if is_frame else Path(log).stem
    summary = {"kind": "fit", "scenario": name, **found, "runs": {"fit": {}}}
    text = as_text(strict(summary))
    return Fit(summary, {"fit": arrays}, {"model.toml": f"{text}\n".encode()})


def _names(columns: Any) -> list[str]:
    several = isinstance(columns, Iterable) and not isinstance(columns, str)
    return list(map(str, columns if several else [columns]))


def _number(option: str, value: Any) -> float:
    with suppress(TypeError, ValueError):
        if isfinite(number := float(value)):
            return number
    raise ScenarioError(f"{option} must be a number, not {str(value)[:80]!r}")


def _before(before: Any, inputs: Sequence[str]) -> dict[str, float]:
    if before is None:
        return {}
    if not hasattr(before, "items"):
        if len(inputs) > 1:
            raise ScenarioError(f"--before must say which input it means, as in {inputs[0]}=0")
        before = {inputs[0]: before}
    return {
        str(name): _number(f"--before {name}", STATES.get(str(value).casefold(), value))
        for name, value in before.items()
    }
