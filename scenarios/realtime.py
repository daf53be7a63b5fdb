"""A scenario's plant against the wall clock, as a stand-in for a real one."""

import uuid
from contextlib import ExitStack, closing

from ..bridge.client.connection import DEADLINE
from ..bridge.client.interface import Client
from ..bridge.protocol.messages import PeerError
from ..controller.perturbation import CHANNELS
from ..plants.progress import Progress
from .design.loop import Loop
from .design.nodes import share
from .endpoints import Endpoints, KeyFiles, RunningNode, remotes, specs_of
from .pinning import pinned_name
from .results.result import Result
from .results.summary import collected
from .roster import Roster
from .scenario import Scenario, plan_of
from .simulation.wall_clock import BRIEF, RealLink, paced, patience
from .spec.errors import ScenarioError


def run_plant(
    scenario: Scenario,
    connect: Endpoints,
    *,
    key: KeyFiles,
    server_key: KeyFiles,
    optimizer: str | None,
    name: str | None,
    speed: float,
    progress: Progress,
    default: str | None = None,
) -> Result:
    """`default` is the endpoint of all nodes, if neither `connect` nor the scenario gives any."""
    plan = plan_of(scenario)
    loop = plan.loop(optimizer)
    if not 0 < speed < 1e12:
        raise ScenarioError("speed: must be a positive number")
    for i, spec in enumerate(loop.disturbances):
        if spec.on in CHANNELS:
            raise ScenarioError(
                f"disturbances[{i}].on: a plant cannot disturb its optimizer's {spec.on}"
            )
    if not (connect or any(spec.endpoint for spec in specs_of(plan, loop))):
        connect = default
    nodes = remotes(plan, [loop], connect, key, server_key)[loop.name]
    if None in nodes:
        raise ScenarioError(
            f"optimizers.{loop.name}.nodes[{nodes.index(None)}].endpoint: is missing, and "
            "`flowjump plant` starts no node of its own. Give it, or use --connect"
        )
    name, interval = name or f"{scenario.name[:100]}-{uuid.uuid4().hex[:8]}", loop.period / speed
    with ExitStack() as stack:
        roster = stack.enter_context(closing(Roster(loop, nodes, DEADLINE, BRIEF)))
        if any(failures := roster.roll_call()):
            raise PeerError("; ".join(_blamed(loop, i, f) for i, f in enumerate(failures) if f))
        links = []
        for i, node in roster.remotes.items():
            # A simulated plant ends with its run, however that ends, so nothing is left to resume.
            client = stack.enter_context(closing(_client(loop, i, node, name, interval)))
            links.append(RealLink(loop, i, client, roster.logs[i]))
        record = roster.added_to(paced(loop, links, interval, progress))
    record.summary["guarantee"] = {"covered": False, "reason": "it has a real network"}
    if not all(network.ideal for network in loop.networks):
        record.summary["warnings"].append("[network] is not simulated here: the link is real")
    return collected("plant", plan, {loop.name: record})


def _client(loop: Loop, index: int, node: RunningNode, name: str, interval: float) -> Client:
    inputs, several = loop.parts[index].inputs, len(loop.parts) > 1
    safe = loop.supervision.safe if loop.supervision else None
    try:
        return Client(
            node.endpoint,
            f"{name}/{index + 1}" if several else name,
            settings=share(loop.settings, inputs),
            optimizer=pinned_name(loop, index),
            key=node.key,
            server_key=node.server_key,
            timeout=patience(interval),
            safe=None if safe is None else safe[inputs],
            grace=loop.supervision.grace if loop.supervision else None,
        )
    except PeerError as error:
        raise PeerError(_blamed(loop, index, str(error))) from None


def _blamed(loop: Loop, index: int, cause: str) -> str:
    return f"node {index + 1} failed: {cause}" if len(loop.parts) > 1 else cause
