"""A scenario's plant against the wall clock, as a stand-in for a real one."""

import time
import uuid
from pathlib import Path

from ..bridge.client import Client
from ..bridge.messages import PeerError
from ..controller.perturbation import CHANNELS
from .errors import ScenarioError
from .loop import Loop
from .record import Record, Recorder
from .result import Result
from .rig import Rig
from .running import Progress, collected
from .scenario import Scenario

# Seconds. A last reply that is merely late is a missed deadline, not a failed node.
_SILENCE = 1.0


def run_plant(
    scenario: Scenario,
    endpoint: str,
    *,
    key: Path | None,
    server_key: Path | None,
    optimizer: str | None,
    name: str | None,
    speed: float,
    progress: Progress,
) -> Result:
    loop = scenario._loops[scenario._chosen(optimizer)]
    if not 0 < speed < 1e12:
        raise ScenarioError("speed: must be a positive number")
    if len(loop.parts) > 1:
        raise ScenarioError(f"optimizers.{loop.name}.nodes: `flowjump plant` talks to one node")
    for i, spec in enumerate(loop.disturbances):
        if spec.on in CHANNELS:
            raise ScenarioError(
                f"disturbances[{i}].on: a plant cannot disturb its optimizer's {spec.on}"
            )
    with Client(
        endpoint,
        name or f"{scenario.name[:100]}-{uuid.uuid4().hex[:8]}",
        settings=loop.settings,
        optimizer=loop.name,
        key=key,
        server_key=server_key,
        timeout=min(0.8 * loop.period / speed, 1.0),
    ) as client:
        record = _paced(loop, client, loop.period / speed, progress)
    record.summary["guarantee"] = {"covered": False, "reason": "it has a real network"}
    if not loop.network.ideal:
        record.summary["warnings"].append("[network] is not simulated here: the link is real")
    return collected("plant", scenario, {loop.name: record})


def _paced(loop: Loop, client: Client, interval: float, progress: Progress) -> Record:
    """Each deadline is counted from the start, so lateness never adds up to drift."""
    recorder, counts = Recorder(loop), {"missed_deadlines": 0, "unanswered": 0}

    def drive(rig: Rig) -> None:
        began = heard = time.monotonic()
        for step in range(loop.steps):
            due = began + (step + 1) * interval
            sample = rig.measure(recorder.observe())
            # A plant that has fallen behind holds its command until it has caught up.
            asked = time.monotonic() < due
            if asked:
                try:
                    command = client.step(
                        step * loop.period,
                        gradient=sample.gradient,
                        outputs=sample.outputs,
                        cost=None if sample.cost is None else float(sample.cost[0]),
                        inputs=sample.inputs,
                        output_gradient=sample.output_gradient,
                        sensitivity=sample.sensitivity,
                    )
                except PeerError as error:
                    return recorder.fail(f"node failed: at t = {step * loop.period:g} s, {error}")
                rig.accept(slice(None), command)
                counts["unanswered"] += client.fault is not None
                if client.fault is None:
                    heard = time.monotonic()
                if client.jumped:
                    recorder.jumped(step)
            counts["missed_deadlines"] += (
                not asked or client.fault is not None or time.monotonic() > due
            )
            rig.advance()
            progress(loop.name, step, loop.steps)
            time.sleep(max(due - time.monotonic(), 0.0))
        recorder.observe()
        if client.fault and (heard == began or time.monotonic() - heard > _SILENCE):
            recorder.fail(f"node failed: it was silent at the end: {client.fault}")
        return None

    recorder.run(drive)
    record = recorder.record()
    return record._replace(summary=record.summary | counts)
