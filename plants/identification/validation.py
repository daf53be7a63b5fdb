"""How well a model predicts rows to which it was not fitted."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from ..differences import Array
from .experiment import Experiment
from .output_model import OutputModel, rms
from .printed import printed

_FEWEST_ROWS = 3


def held_out_fit(record: Experiment, output: int, model: OutputModel) -> float | None:
    """100·(1 − rms error / the output's standard deviation), on the rows that are held out.

    The structure stays as it was chosen, and its numbers are fitted anew without those rows.
    """
    data, y = model.estimate.data, record.outputs[:, output]
    starts = sorted({float(u.steps()[0]) for u in record.moved.values()})
    ends = [*starts, float(data.times[-1])]
    kept, scored = (
        ~_last_thirds(data.times, ends),
        _last_thirds(record.clock, ends) & np.isfinite(y),
    )
    if kept.sum() <= model.estimate.size or scored.sum() < _FEWEST_ROWS or not np.ptp(data.output):
        return None
    rest = replace(data, times=data.times[kept], output=data.output[kept])
    predicted = printed(record, output, rest.fit(model.estimate.structure)).response(record)
    return 100 * (1 - rms((y - predicted - model.free)[scored]) / record.level(output)[1])


def _last_thirds(times: Array, ends: list[float]) -> Any:
    """Of each stretch from one input's first step to the next one's, so that each is fitted."""
    return np.any([(times > (a + 2 * b) / 3) & (times <= b) for a, b in pairwise(ends)], axis=0)
