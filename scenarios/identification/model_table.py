"""Fitted outputs as the [model] table of a scenario."""

from collections.abc import Sequence
from math import ceil, floor, log10
from typing import Any

import numpy as np

from ...controller.arrays import Array
from .output_model import OutputModel
from .record import Record
from .selection import WEAK

# A log shows one day and one range, so however clean it is, it supports no less than this.
_LEAST_GAIN, _LEAST_TIME = 0.05, 0.1
MOST_UNCERTAIN = 0.9
_DIGITS = 4


def model_table(record: Record, outputs: Sequence[OutputModel]) -> dict[str, Any]:
    rows = [output.couplings for output in outputs]
    gains = [[_rounded(each.gain) for each in row] for row in rows]
    # The offsets make up for the rounding of the gains, at the inputs of the test.
    exact = np.array([[each.gain for each in row] for row in rows])
    offsets = [output.offset for output in outputs] + (exact - gains) @ record.inputs.mean(axis=0)
    labels = [record.label(column) for column in range(len(record.names))]
    gain_shares, time_shares = shares(record, outputs)
    return {
        "type": "transfer-function",
        "inputs": labels[: record.count],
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
            round(float(offset), _DIGITS - 1 - floor(log10(record.level(i)[1])))
            for i, offset in enumerate(offsets)
        ],
        "uncertainty": {
            "gain": _stated(gain_shares, _LEAST_GAIN),
            "time": _stated(time_shares, _LEAST_TIME),
        },
    }


def shares(record: Record, outputs: Sequence[OutputModel]) -> tuple[Array, Array]:
    """The uncertainty that each coupling asks for, of gains and of times.

    A weak coupling is always poorly known, and matters little. Its error counts as if it were
    just strong enough not to be weak, unless its input has no stronger one.
    """
    gains, gain_errors, time_errors = (
        np.array([[getattr(each, field) for each in output.couplings] for output in outputs])
        for field in ("gain", "gain_error", "time_error")
    )
    strengths = np.abs(gains) * record.spans
    for axis in (1, 0):
        strengths = strengths / (strengths.max(axis=axis, keepdims=True) + 1e-300)
    weights = np.minimum(WEAK * strengths, 1.0)
    relative = np.divide(gain_errors, np.abs(gains), out=np.zeros(gains.shape), where=gains != 0)
    bends = np.array([[output.curvature] for output in outputs])
    return (relative + bends) * weights, time_errors * weights


def _stated(needed: Array, least: float) -> float:
    return ceil(round(100 * float(np.clip(needed.max(), least, MOST_UNCERTAIN)), 6)) / 100


def _rounded(value: float, digits: int = _DIGITS) -> float:
    return float(f"{value:.{digits}g}")
