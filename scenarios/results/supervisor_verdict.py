"""What a supervisor's faults make of a run's verdict and its advice."""

import numpy as np

from ...controller.arrays import Array
from ..design.loop import Loop, Supervision
from ..simulation.recording.recorder import Record
from ..spec.faults import DeadBand, Dropout, Stuck
from .fault_verdict import Judgement, named

# Samples. A reply or two that a link has lost must not hide how the loop is tuned.
_BRIEF = 3


def with_supervisor(loop: Loop, record: Record, usual: Judgement) -> Judgement:
    """While the supervisor holds or moves the inputs, the error says nothing of the tuning."""
    assert loop.supervision is not None
    summary, t, at_fault = record.summary, record.trajectory["t"], record.trajectory["at_fault"]
    if (rows := _last_lasting(at_fault[:-1], loop.supervision)) is None:
        return usual
    start, end = t[rows]
    cause = [e["cause"] for e in summary["events"] if e["cause"] and e["time"] < end][-1]
    if end == t[-1] and at_fault[-1]:
        # A ramp to `safe` can look like a runaway, so only the status counts for that.
        diverged = summary["status"] == "diverged"
        return Judgement(
            "diverged" if diverged else "off-limits" if usual.verdict == "off-limits" else "fault",
            f"The run ends at fault, since {start:g} s: {cause}. "
            f"{_cure(loop, loop.supervision, summary['steps'])}",
        )
    if usual.verdict == "settled" or summary["status"] != "completed":
        return usual
    if end <= (tail := loop.tail_from * loop.period):
        return usual._replace(advice=f"{usual.advice} The last lasting fault ended at {end:g} s.")
    return Judgement(
        usual.verdict if usual.verdict in ("converging", "off-limits") else "unknown",
        f"The loop was at fault for {np.ceil(100 * at_fault[t >= tail].mean()):.0f}% of the last "
        f"tenth, last because {cause}. Mend that cause, or if it has passed, run for about "
        f"{2 * loop.duration:g} s.",
    )


def _last_lasting(at_fault: Array, supervision: Supervision) -> list[int] | None:
    """The first row of the last fault that was more than a brief hold, and the row after it."""
    grace = None if supervision.safe is None else supervision.grace
    brief = _BRIEF if grace is None else min(grace, _BRIEF)
    spans = np.flatnonzero(np.diff(at_fault, prepend=0, append=0)).reshape(-1, 2)
    lasting: list[list[int]] = spans[spans[:, 1] - spans[:, 0] > brief].tolist()
    return lasting[-1] if lasting else None


def _cure(loop: Loop, supervision: Supervision, steps: int) -> str:
    """It names all in the scenario that a supervisor could notice at the end."""
    last, cures = np.array([steps - 1]), []
    for fault in loop.faults:
        if fault.on == "command" and not supervision.read_back:
            continue
        if isinstance(fault, Stuck | Dropout) and fault.covers(last, loop.period)[0]:
            cures.append(f"give {named(loop, fault)} an earlier `end`")
        elif isinstance(fault, DeadBand):
            cures.append(f"narrow {named(loop, fault)}")
    if not all(network.ideal for network in loop.networks):
        cures.append("give the network less loss, jitter or outage")
    return f"To clear it, {', or '.join(cures[:3])}." if cures else "Mend that cause."
