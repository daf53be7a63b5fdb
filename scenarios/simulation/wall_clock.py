"""One loop against the wall clock, over a real network."""

import time

import numpy as np

from ...bridge.client.interface import Client
from ...bridge.protocol.messages import PeerError, RefusedError
from ...controller.sample import READINGS, Sample
from ...plants.progress import Progress
from ..design.fault_sites import dropped
from ..design.loop import Loop
from .plant_side.process import Process
from .recording.recorder import Record, Recorder

# Seconds. A last reply that is merely late is a missed deadline, not a failed node.
_SILENCE = 1.0


def paced(loop: Loop, client: Client, interval: float, progress: Progress) -> Record:
    """Each deadline is counted from the start, so lateness never adds up to drift."""
    recorder, counts = Recorder(loop), {"missed_deadlines": 0, "unanswered": 0}
    # A supervisor is shown a dropout, as a bad reading.
    unread = dropped(loop, np.arange(loop.steps)) & (loop.supervision is None)

    def drive(process: Process) -> None:
        began = heard = time.monotonic()
        silent = False
        for step in range(loop.steps):
            due = began + (step + 1) * interval
            sample = process.measure(recorder.observe())
            # A plant that has fallen behind holds its command until it has caught up.
            behind, unanswered = time.monotonic() >= due, False
            if not (behind or unread[step]):
                if process.bounds:
                    client.limit(**process.bounds)
                try:
                    unanswered = not _answered(loop, client, step, sample)
                except PeerError as error:
                    return recorder.fail(f"node failed: at t = {step * loop.period:g} s, {error}")
                process.accept(slice(None), client.command)
                silent = unanswered
                counts["unanswered"] += unanswered
                if not unanswered:
                    heard = time.monotonic()
                if client.jumped:
                    recorder.jumped(step)
            recorder.supervised(step, [client])
            counts["missed_deadlines"] += behind or unanswered or time.monotonic() > due
            if unread[step] and heard > began:
                # A node that is not asked is not silent.
                heard += interval
            process.advance()
            progress(loop.name, step, loop.steps)
            time.sleep(max(due - time.monotonic(), 0.0))
        recorder.observe()
        if silent and (heard == began or time.monotonic() - heard > _SILENCE):
            recorder.fail(f"node failed: it was silent at the end: {client.fault}")
        return None

    recorder.run(drive)
    record = recorder.record()
    return record._replace(summary=record.summary | counts)


def _answered(loop: Loop, client: Client, step: int, sample: Sample) -> bool:
    """Take a step. Under supervision a refusal is an answer, and the client's fault to handle."""
    cost = None if sample.cost is None else float(sample.cost[0])
    readings = {key: getattr(sample, key) for key in READINGS}
    if (missing := readings.pop("missing")) is not None:
        readings["outputs"] = np.where(missing, np.nan, readings["outputs"])
    try:
        client.step(step * loop.period, cost=cost, **readings)
    except RefusedError:
        if loop.supervision is None:
            raise
        return True
    return client.answered
