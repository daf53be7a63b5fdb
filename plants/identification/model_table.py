"""Fitted outputs as the [model] table of a scenario."""

from collections.abc import Sequence
from math import floor, log10
from typing import Any

import numpy as np

from .experiment import Experiment
from .output_model import OutputModel
from .uncertainty import uncertainty

_DIGITS = 4


def model_table(record: Experiment, outputs: Sequence[OutputModel], loads: int) -> dict[str, Any]:
    rows = [output.couplings for output in outputs]
    gains = [[_rounded(each.gain) for each in row] for row in rows]
    # The offsets make up for the rounding of the gains, at the inputs of the test.
    exact = np.array([[each.gain for each in row] for row in rows])
    offsets = [output.offset for output in outputs] + (exact - gains) @ record.inputs.mean(axis=0)
    labels = [record.label(column) for column in range(len(record.names))]
    n = record.count - loads
    measured = {
        "loads": labels[n : record.count],
        "measured": record.names[n : record.count],
        "load": [_rounded(value) for value in record.inputs.mean(axis=0)[n:]],
    }
    return {
        "type": "transfer-function",
        "inputs": labels[:n],
        **(measured if loads else {}),
        "outputs": labels[record.count :],
        "num": [[[gain] for gain in row] for row in gains],
        "den": [
            [[_rounded(c) for c in each.lag.denominator] if each.lag else [1.0] for each in row]
            for row in rows
        ],
        "delay": [
            [_rounded(each.lag.delay or 0.0, 3) if each.lag else 0.0 for each in row]
            for row in rows
        ],
        "offset": [
            round(float(offset), _DIGITS - 1 - floor(log10(record.level(i)[1]))) + 0.0
            for i, offset in enumerate(offsets)
        ],
        "uncertainty": uncertainty(record, outputs),
        "tested": {
            "min": [_rounded(value, 7) for value in record.inputs.min(axis=0)[:n]],
            "max": [_rounded(value, 7) for value in record.inputs.max(axis=0)[:n]],
        },
    }


def _rounded(value: float, digits: int = _DIGITS) -> float:
    return float(f"{value:.{digits}g}")
