"""From a log to the summary of a fit, and the curves that its report draws."""

from typing import Any

import numpy as np

from ..differences import Array
from ..progress import Progress
from .diagnosis import diagnose
from .experiment import Experiment
from .model_table import model_table
from .output_model import Coupling, fit_output
from .uncertainty import REACH


def identify(
    record: Experiment, loads: int, progress: Progress
) -> tuple[dict[str, Any], dict[str, Array]]:
    """So many of the record's last inputs are measured `loads`."""
    outputs, count = [], record.outputs.shape[1]
    for i in range(count):
        progress(f"fitting {record.names[record.count + i]}", i, count)
        outputs.append(fit_output(record, i))
    model = model_table(record, outputs, loads)
    variables = [{"name": n, "unit": u} for n, u in zip(record.names, record.units, strict=True)]
    summary = {
        "description": (
            f"Lags with dead times, fitted to {len(record.times):,} rows "
            f"over {np.ptp(record.times):.6g} s"
        ),
        "inputs": variables[: record.count],
        "outputs": variables[record.count :],
        "gain": [[gain for (gain,) in row] for row in model["num"]],
        "rms": [output.rms for output in outputs],
        "couplings": [[_described(each) for each in output.couplings] for output in outputs],
        "model": model,
        "notes": record.notes + diagnose(record, outputs),
    }
    fitted = np.column_stack([output.fitted for output in outputs])
    return summary, {"t": record.times, "u": record.inputs, "y": record.outputs, "fitted": fitted}


def _described(coupling: Coupling) -> dict[str, Any]:
    if (lag := coupling.lag) is None:
        return {"gain_error": REACH * coupling.gain_error, "time_constants": []}
    rings = lag.damping is not None and lag.damping < 1
    constants = [lag.natural_time] * 2 if rings else -1 / np.roots(lag.denominator).real
    return {
        "gain_error": REACH * coupling.gain_error,
        "time_constants": sorted(constants, reverse=True),
        "damping": lag.damping if rings else None,
        "dead_time": lag.delay,
    }
