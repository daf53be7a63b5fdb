"""Trajectories for spreadsheets and for MATLAB."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ...bridge.replay import Replay
from ...controller.arrays import Array
from .result import FORMAT, Result, file_stems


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


def exported(result: Result, suffix: str) -> dict[str, bytes]:
    """For each optimizer, a file name and its contents."""
    if result.summary["kind"] not in ("run", "solve", "plant"):
        raise ValueError(
            f"a result of `{result.summary['kind']}` holds no trajectories of single runs"
        )
    write = _csv if suffix == "csv" else _mat
    return {
        f"{stem}.{suffix}": write(result.summary, result.trajectories[name])
        for name, stem in file_stems(result.trajectories).items()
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


def _csv(summary: Mapping[str, Any], arrays: Mapping[str, Array]) -> bytes:
    def labels(side: str, prefix: str = "") -> list[str]:
        return [
            prefix + v["name"] + (f" [{v['unit']}]" if v["unit"] else "") for v in summary[side]
        ]

    columns = {
        "t": ["time [s]"],
        "u": labels("inputs"),
        "y": labels("outputs"),
        "y_ref": labels("outputs", "set-point "),
        "optimum": labels("inputs", "optimal "),
        "error": ["error"],
        "cost": ["cost"],
        "command": labels("inputs", "commanded "),
        "reading": labels("outputs", "measured "),
    }
    present = [key for key in columns if key in arrays]
    rows = np.column_stack([arrays[key] for key in present]).tolist()
    return as_csv([label for key in present for label in columns[key]], rows)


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
