"""What a supervisor's faults make of a run's verdict and its advice."""

from collections.abc import Mapping

import numpy as np

from ...controller.arrays import Array
from ..design.loop import Loop
from ..simulation.recorder import Record
from ..spec.faults import Timed
from .fault_verdict import Judgement, named


def with_supervisor(loop: Loop, record: Record, usual: Judgement) -> Judgement:
    """While the supervisor holds or moves the inputs, the error says nothing of the tuning."""
    summary, arrays = record.summary, record.trajectory
    if not (causes := [event["cause"] for event in summary["events"] if event["cause"]]):
        return usual
    if arrays["at_fault"][-1]:
        # A ramp to `safe` can look like a runaway, so only the status is believed on that.
        diverged = summary["status"] == "diverged"
        return Judgement(
            "diverged" if diverged else "off-limits" if usual.verdict == "off-limits" else "fault",
            f"The run ends at fault, since {_last_onset(arrays):g} s: {causes[-1]}. "
            f"{_cure(loop, summary['steps'])}.",
        )
    if usual.verdict == "settled" or summary["status"] != "completed":
        return usual
    if share := arrays["at_fault"][arrays["t"] >= loop.tail_from * loop.period].mean():
        return Judgement(
            usual.verdict if usual.verdict in ("converging", "off-limits") else "unknown",
            f"The loop was at fault for {np.ceil(100 * share):.0f}% of the last tenth, last "
            f"because {causes[-1]}. Mend that cause, or if it has passed, run for about "
            f"{2 * loop.duration:g} s.",
        )
    return usual


def _last_onset(arrays: Mapping[str, Array]) -> float:
    return float(arrays["t"][np.diff(arrays["at_fault"], prepend=0.0) > 0][-1])


def _cure(loop: Loop, steps: int) -> str:
    last = np.array([steps - 1])
    for fault in loop.faults:
        if isinstance(fault, Timed) and fault.covers(last, loop.period)[0]:
            return f"Mend that cause, or give {named(loop, fault)} an earlier `end`"
    return "Mend that cause"
