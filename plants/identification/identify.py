"""From a log to the summary of a fit, and the curves that its report draws."""

from typing import Any

import numpy as np

from ..differences import Array
from ..progress import Progress
from .cleaning import Fitted, cleaned
from .diagnosis import diagnose
from .experiment import Experiment
from .feedback import under_feedback
from .model_table import model_table
from .next_test import next_step
from .output_model import Coupling, fit_output, rms
from .uncertainty import REACH, uncertainty
from .validation import held_out_fit


def identify(
    record: Experiment, loads: int, progress: Progress
) -> tuple[dict[str, Any], dict[str, Array]]:
    """So many of the record's last inputs are measured `loads`."""

    def fit(record: Experiment, feedback: bool = False) -> Fitted:
        outputs, count = [], record.outputs.shape[1]
        for i in range(count):
            progress(f"fitting {record.names[record.count + i]}", i, count)
            outputs.append(fit_output(record, i, feedback))
        return Fitted(record, outputs)

    record, outputs = cleaned(record, fit)
    commanded = record.count - loads
    outputs, loops = under_feedback(record, outputs, commanded, lambda: fit(record, True).outputs)
    # With a fixed set-point, every figure that the fit gives is the controller's.
    void = not all(loop.excited for loop in loops)
    fitted = np.column_stack([output.fitted for output in outputs])
    variables = [{"name": n, "unit": u} for n, u in zip(record.names, record.units, strict=True)]
    summary = {
        "description": (
            f"Transfer functions with dead times, fitted to {len(record.times):,} rows "
            f"over {np.ptp(record.times):.6g} s"
        ),
        "inputs": variables[: record.count],
        "outputs": variables[record.count :],
        "gain": [[each.gain for each in output.couplings] for output in outputs],
        "rms": [rms(error) for error in (record.outputs - fitted).T],
        "held_out": [
            None if void else held_out_fit(record, i, output) for i, output in enumerate(outputs)
        ],
        "couplings": [[_described(each) for each in output.couplings] for output in outputs],
        "next_test": [] if void else [next_step(record, outputs, j) for j in range(commanded)],
        "model": model_table(record, outputs, loads, uncertainty(record, outputs, void)),
        "notes": record.notes + diagnose(record, outputs, loops),
    }
    return summary, {"t": record.times, "u": record.inputs, "y": record.outputs, "fitted": fitted}


def _described(coupling: Coupling) -> dict[str, Any]:
    if not coupling.effect:
        return {"gain_error": REACH * coupling.gain_error, "time_constants": []}
    num, den, delay = coupling.path
    # As roots in 1/s, so that a zero at the origin is none.
    poles, zeros = (-np.roots(p[::-1]) for p in (den, num))
    damping = min(poles.real / np.abs(poles), default=1.0)
    return {
        "gain_error": REACH * coupling.gain_error,
        "time_constants": sorted(np.abs(poles), reverse=True),
        "damping": damping if damping < 1 else None,
        "dead_time": delay,
        "zeros": sorted(np.copysign(np.abs(zeros), zeros.real), key=abs, reverse=True),
    }
