"""A scenario's plant against the wall clock, as a stand-in for a real one."""

import uuid
from contextlib import closing
from pathlib import Path

from ..bridge.client.interface import Client
from ..controller.perturbation import CHANNELS
from ..plants.progress import Progress
from .results.result import Result
from .results.summary import collected
from .scenario import Scenario, plan_of
from .simulation.wall_clock import paced
from .spec.errors import ScenarioError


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
    plan = plan_of(scenario)
    loop = plan.loop(optimizer)
    if not 0 < speed < 1e12:
        raise ScenarioError("speed: must be a positive number")
    if len(loop.parts) > 1:
        raise ScenarioError(f"optimizers.{loop.name}.nodes: `flowjump plant` talks to one node")
    for i, spec in enumerate(loop.disturbances):
        if spec.on in CHANNELS:
            raise ScenarioError(
                f"disturbances[{i}].on: a plant cannot disturb its optimizer's {spec.on}"
            )
    supervision = loop.supervision
    client = Client(
        endpoint,
        name or f"{scenario.name[:100]}-{uuid.uuid4().hex[:8]}",
        settings=loop.settings,
        optimizer=loop.name,
        key=key,
        server_key=server_key,
        timeout=min(0.8 * loop.period / speed, 1.0),
        safe=supervision.safe if supervision else None,
        grace=supervision.grace if supervision else None,
    )
    # A simulated plant ends with its run, however that ends, so nothing is left to resume.
    with closing(client):
        record = paced(loop, client, loop.period / speed, progress)
    record.summary["guarantee"] = {"covered": False, "reason": "it has a real network"}
    if not loop.network.ideal:
        record.summary["warnings"].append("[network] is not simulated here: the link is real")
    return collected("plant", plan, {loop.name: record})
