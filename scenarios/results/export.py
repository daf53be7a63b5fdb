"""Trajectories for spreadsheets, MATLAB and pandas."""

import csv
import io
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ...bridge.node.storage.replay import Replay
from ...controller.arrays import Array
from ...controller.names import unknown
from ..spec.errors import ScenarioError
from .fate import Fate
from .stored import FORMAT, file_stems

Trajectories = Mapping[str, Mapping[str, Array]]

# For each array, what goes before its variables' names, and whose those are.
_COLUMNS = {
    "u": ("", "input"),
    "y": ("", "output"),
    "y_ref": ("set-point ", "output"),
    "optimum": ("optimal ", "input"),
    "error": ("", ""),
    "cost": ("", ""),
    "at_fault": ("", ""),
    "command": ("commanded ", "input"),
    "reading": ("measured ", "output"),
    "u_min": ("min ", "input"),
    "u_max": ("max ", "input"),
    "y_min": ("min ", "output"),
    "y_max": ("max ", "output"),
    "r": ("price of ", "input"),
    "q": ("price of ", "output"),
}


def as_csv(heading: Sequence[str], rows: Iterable[Sequence[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows(
        [_cell(value) for value in row] for part in ([heading], rows) for row in part
    )
    return text.getvalue().encode()


def _cell(value: Any) -> Any:
    # A spreadsheet would run text that starts like a formula.
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + value
    return "" if isinstance(value, float) and np.isnan(value) else value


def exported(
    summary: Mapping[str, Any], trajectories: Trajectories, suffix: str
) -> dict[str, bytes]:
    """For each optimizer, a file name and its contents."""
    if summary["kind"] not in ("run", "solve", "plant"):
        raise ValueError(f"a result of `{summary['kind']}` holds no trajectories of single runs")
    write = _csv if suffix == "csv" else _mat
    return {
        f"{stem}.{suffix}": write(summary, trajectories[name])
        for name, stem in file_stems(trajectories).items()
    }


def journal_as_csv(replays: Iterable[Replay]) -> bytes:
    """One row a number, since loops differ in size and in what they measure."""
    rows = (
        (replay.loop, measure.seq, measure.t, signal, entry, value)
        for replay in replays
        for measure, command in replay.steps
        for signal, values in {
            **{
                name: getattr(measure, name)
                for name in ("inputs", "outputs", "gradient", "output_gradient", "cost")
            },
            "command": command.u,
            "reset": float(command.jumped),
        }.items()
        if values is not None
        for entry, value in enumerate(np.ravel(values).tolist(), 1)
    )
    return as_csv(["loop", "seq", "time", "signal", "entry", "value"], rows)


def as_frame(summary: Mapping[str, Any], trajectories: Trajectories, name: str | None) -> Any:
    names = list(trajectories)
    if summary["kind"] not in ("run", "solve", "plant", "stress", "sweep"):
        raise ScenarioError(f"a result of `{summary['kind']}` has no trajectories; see its summary")
    if name is None and len(names) > 1:
        raise ScenarioError(f"name one of the optimizers: {', '.join(names)}")
    if name is not None and name not in names:
        raise ScenarioError(unknown("optimizer", str(name), names))
    try:
        import pandas
    except ImportError:
        raise ScenarioError("to_pandas needs pandas: pip install pandas") from None
    arrays = trajectories[names[0] if name is None else name]
    if summary["kind"] == "sweep":
        runs = pandas.DataFrame([summary["points"][int(i)] for i in arrays["point"]])
        runs["tail_error"] = arrays["tail_error"]
        if "fate" in arrays:
            runs["fate"] = [Fate(each).word for each in arrays["fate"].tolist()]
        return runs
    time = pandas.Index(arrays["t"], name="time [s]")
    if summary["kind"] == "stress":
        return pandas.DataFrame({key: arrays[key] for key in ("undisturbed", "worst")}, time)
    columns, values = _columns(summary, arrays)
    # An input and an output may have the same name, and either may be called "cost".
    counts = Counter(label for label, _, _ in columns)
    labels = [
        f"{side} {label}".lstrip() if counts[label] > 1 else label for label, _, side in columns
    ]
    frame = pandas.DataFrame(values, time, labels)
    frame.attrs["units"] = {
        label: unit for label, (_, unit, _) in zip(labels, columns, strict=True)
    }
    return frame


def _columns(
    summary: Mapping[str, Any], arrays: Mapping[str, Array]
) -> tuple[list[tuple[str, str, str]], Array]:
    """Each column's label, unit and side, and their values."""
    columns = []
    present = [key for key in _COLUMNS if key in arrays]
    for key in present:
        prefix, side = _COLUMNS[key]
        for variable in summary[f"{side}s"] if side else [{"name": key, "unit": ""}]:
            unit = "" if key in ("q", "r") else variable["unit"]
            columns.append((prefix + variable["name"], unit, side))
    return columns, np.column_stack([arrays[key] for key in present])


def _csv(summary: Mapping[str, Any], arrays: Mapping[str, Array]) -> bytes:
    columns, values = _columns(summary, arrays)
    heading = [f"{label} [{unit}]" if unit else label for label, unit, _ in columns]
    return as_csv(["time [s]", *heading], np.column_stack([arrays["t"], values]).tolist())


def _mat(summary: Mapping[str, Any], arrays: Mapping[str, Array]) -> bytes:
    from scipy.io import savemat

    names = {
        f"{side[:-1]}_{field}s": np.array(
            [variable[field] for variable in summary[side]], dtype=object
        )
        for side in ("inputs", "outputs")
        for field in ("name", "unit")
    }
    file = io.BytesIO()
    savemat(file, {"format_version": FORMAT, **arrays, **names}, oned_as="column")
    return file.getvalue()
