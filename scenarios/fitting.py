"""A model from a logged test."""

from collections.abc import Sequence
from copy import deepcopy
from pathlib import Path
from typing import Any

import numpy as np

from ..controller.arrays import Array
from ..plants.progress import Progress, silent
from .data.folder import MAX_DATA_BYTES, read_limited
from .data.log import read_log
from .results.reports.fit_text import as_text
from .results.reports.tables import number, printable
from .results.result import Result
from .results.stored import strict
from .spec.errors import ScenarioError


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
    inputs: Sequence[str],
    outputs: Sequence[str],
    *,
    loads: Sequence[str] = (),
    progress: Progress = silent,
) -> Fit:
    """Fit a lag with a dead time from each input to each output. docs/fit.md is the manual.

    Args:
        log: the path of a CSV or .xlsx file, or a pandas DataFrame with the time in a column or
            in its index.
        inputs: the columns that drive the plant, named with or without their units.
        outputs: the columns that answer.
        loads: the columns that drive it too, and are measured but not commanded. In `gain`
            they come after the inputs.
        progress: called now and then with the task, how much of it is done, and how much there is.
    """
    from ..plants.identification.experiment import Experiment
    from ..plants.identification.identify import identify

    inputs, outputs, loads = (
        [x] if isinstance(x, str) else list(map(str, x)) for x in (inputs, outputs, loads)
    )
    if not (inputs and outputs):
        raise ScenarioError(f"{'outputs' if inputs else 'inputs'}: name at least one column")
    is_frame = hasattr(log, "to_csv")
    try:
        data = _as_csv(log) if is_frame else read_limited(Path(log), MAX_DATA_BYTES)
    except TypeError:
        raise ScenarioError(
            f"log: must be a path or a DataFrame, not {type(log).__name__}"
        ) from None
    except ValueError as error:
        raise ScenarioError(str(error)) from None
    try:
        record = Experiment(read_log(data, [*inputs, *loads, *outputs]), len(inputs) + len(loads))
    except ValueError as error:
        raise ScenarioError(f"{'the DataFrame' if is_frame else log}: {error}") from None
    found, arrays = identify(record, len(loads), progress)
    name = "log" if is_frame else Path(log).stem
    summary = {"kind": "fit", "scenario": name, **found, "runs": {"fit": {}}}
    text = as_text(strict(summary))
    return Fit(summary, {"fit": arrays}, {"model.toml": f"{text}\n".encode()})


def _as_csv(frame: Any) -> bytes:
    """So that a DataFrame's columns and times are found by the same rules as a file's."""
    index = frame.index
    if index.name is not None or index.dtype.kind not in "iu":
        frame = frame.reset_index(names=index.name or "time", allow_duplicates=True)
    for name, kind in frame.dtypes.items():
        if kind.kind == "m":
            frame = frame.assign(**{name: frame[name].dt.total_seconds()})
        elif kind.kind == "b":
            frame = frame.astype({name: float})
    return str(frame.to_csv(index=False)).encode()
