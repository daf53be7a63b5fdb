"""Fitted outputs as the [model] table of a scenario."""

from collections.abc import Sequence
from typing import Any

from .experiment import Experiment
from .output_model import OutputModel
from .printed import rounded


def model_table(
    record: Experiment, outputs: Sequence[OutputModel], loads: int, uncertainty: dict[str, float]
) -> dict[str, Any]:
    rows = [output.row.paths for output in outputs]
    labels = [record.label(column) for column in range(len(record.names))]
    n = record.count - loads
    measured = {
        "loads": labels[n : record.count],
        "measured": record.names[n : record.count],
        "load": [rounded(value) for value in record.inputs.mean(axis=0)[n:]],
    }
    return {
        "type": "transfer-function",
        "inputs": labels[:n],
        **(measured if loads else {}),
        "outputs": labels[record.count :],
        "num": [[path.num for path in row] for row in rows],
        "den": [[path.den for path in row] for row in rows],
        "delay": [[path.delay for path in row] for row in rows],
        "offset": [output.row.offset for output in outputs],
        "uncertainty": uncertainty,
        "tested": {
            "min": [rounded(u.levels.min(), 7) for u in record.held[:n]],
            "max": [rounded(u.levels.max(), 7) for u in record.held[:n]],
        },
    }
