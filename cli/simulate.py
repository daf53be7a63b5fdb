"""run, solve and plant."""

from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

from typer import Option

from .options import (
    DEFAULT_ENDPOINT,
    Connects,
    Force,
    Json,
    Keys,
    NoReport,
    Out,
    ScenarioName,
    Seed,
    ServerKeys,
)
from .output import deliver, destination, working

if TYPE_CHECKING:
    from ..scenarios import Scenario


class Transport(StrEnum):
    tcp = "tcp"
    ipc = "ipc"
    inproc = "inproc"
    direct = "direct"


def load(name: str, seed: int | None = None) -> "Scenario":
    from ..scenarios import Scenario

    scenario = Scenario.load(name)
    return scenario if seed is None else scenario.replace({"seed": seed})


def run(
    scenario: ScenarioName,
    transport: Annotated[
        Transport,
        Option(help="How to reach the run's own nodes. inproc and direct ignore each `endpoint`."),
    ] = Transport.tcp,
    connect: Connects = None,
    key: Keys = None,
    server_key: ServerKeys = None,
    deadline: Annotated[
        float, Option(metavar="SECONDS", help="How long a node may be silent.")
    ] = 10.0,
    seed: Seed = None,
    out: Out = None,
    force: Force = False,
    no_report: NoReport = False,
    as_json: Json = False,
) -> None:
    """Simulate a scenario, and compare its optimizers."""
    from .. import scenarios

    with working() as progress:
        loaded = load(scenario, seed)
        folder = destination(out, loaded.name, force)
        result = scenarios.run(
            loaded,
            transport=transport.value,
            connect=connect,
            key=key,
            server_key=server_key,
            deadline=deadline,
            progress=progress,
        )
    deliver(result, folder, as_json=as_json, force=force, report=not no_report)


def solve(
    scenario: ScenarioName,
    out: Out = None,
    force: Force = False,
    no_report: NoReport = False,
    as_json: Json = False,
) -> None:
    """Solve a scenario in continuous time, unsampled."""
    from .. import scenarios

    with working() as progress:
        loaded = load(scenario)
        folder = destination(out, f"{loaded.name}-solve", force)
        result = scenarios.solve(loaded, progress=progress)
    deliver(result, folder, as_json=as_json, force=force, report=not no_report)


def plant(
    scenario: ScenarioName,
    connect: Connects = None,
    key: Keys = None,
    server_key: ServerKeys = None,
    optimizer: Annotated[
        str | None, Option(metavar="NAME", help="Which one; by default the first.")
    ] = None,
    loop: Annotated[str | None, Option(metavar="NAME", help="The loop's name on the node.")] = None,
    speed: Annotated[float, Option(metavar="FACTOR", help="Plant seconds per real second.")] = 1.0,
    seed: Seed = None,
    out: Out = None,
    force: Force = False,
    no_report: NoReport = False,
    as_json: Json = False,
) -> None:
    """Run a scenario's plant against the wall clock, steered by running nodes.

    They are at --connect, or else at each node's `endpoint`, or else at tcp://127.0.0.1:5555.
    """
    from ..scenarios.realtime import run_plant

    with working() as progress:
        loaded = load(scenario, seed)
        folder = destination(out, f"{loaded.name}-plant", force)
        result = run_plant(
            loaded,
            connect,
            key=key,
            server_key=server_key,
            optimizer=optimizer,
            name=loop,
            speed=speed,
            progress=progress,
            default=DEFAULT_ENDPOINT,
        )
    deliver(result, folder, as_json=as_json, force=force, report=not no_report)
