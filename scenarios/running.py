"""Running each optimizer of a scenario in turn: sampled, or in continuous time."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import get_args

import numpy as np

from ..bridge.connection import DEADLINE, Connection, Dealer
from ..bridge.transports import Transport, private_node
from ..controller.algorithms import ALGORITHMS
from ..controller.arrays import Array
from ..controller.names import unknown
from ..plants.plant import PlantError
from .cosimulation import cosimulate
from .errors import ScenarioError, at
from .guarantee import with_guarantee
from .loop import Loop
from .record import Record
from .result import Result
from .scenario import Scenario
from .summary import result_of

Progress = Callable[[str, int, int], None]
"""Called now and then with what is being done, how much of it is done, and how much there is."""


def silent(task: str, done: int, total: int) -> None:
    """The progress that nobody watches."""


def run(
    scenario: Scenario | str | Path,
    *,
    transport: Transport = "tcp",
    connect: str | None = None,
    key: Path | str | None = None,
    server_key: Path | str | None = None,
    deadline: float = DEADLINE,
    progress: Progress = silent,
) -> Result:
    """Simulate each optimizer on its own copy of the plant, with the same random draws.

    A failed node or plant, or Ctrl-C, ends the job with the results so far: see each run's status.

    Args:
        scenario: a scenario, the path of its file, or a built-in's name.
        transport: how to reach a private node: "tcp" and "ipc" start it as a child process.
        connect: the endpoint of a running node, to use instead.
        key: this client's .key_secret file, for that node.
        server_key: that node's .key file.
        deadline: the seconds after which a silent node counts as dead.
        progress: called with (task, done, total).
    """
    scenario = as_scenario(scenario)
    loops = list(scenario._loops.values())
    with at(""):
        if transport not in get_args(Transport):
            raise ValueError(unknown("transport", transport, get_args(Transport)))
        if not 0 < deadline < np.inf:
            raise ValueError("deadline: must be a positive number of seconds")
        if connect is None and (key or server_key):
            raise ValueError("keys are only for a node that you connect to")
    records: dict[str, Record] = {}
    with ExitStack() as stack:
        nodes: list[Connection] = []
        for _ in range(max(len(loop.parts) for loop in loops)):
            if connect is None:
                nodes.append(stack.enter_context(_own_node(loops, transport, deadline)))
                continue
            with at(""):
                dealer = Dealer(connect, key=key, server_key=server_key, deadline=deadline)
            nodes.append(stack.enter_context(closing(dealer)))
        for i, loop in enumerate(loops):

            def advanced(step: int, loop: Loop = loop, before: int = i * loop.steps) -> None:
                progress(loop.name, before + step, len(loops) * loop.steps)

            record = cosimulate(loop, nodes[: len(loop.parts)], advanced)
            records[loop.name] = with_guarantee(loop, record, sampled=True)
            # Another optimizer may well spare the plant, but it cannot do without the node.
            if record.ending == "interrupt" or record.summary["status"].startswith("node failed"):
                break
    return collected("run", scenario, records)


def solve(scenario: Scenario | str | Path, *, progress: Progress = silent) -> Result:
    """Solve each optimizer's loop in continuous time, with no sampling and no network.

    Args:
        scenario: a scenario, the path of its file, or a built-in's name.
        progress: called with (task, done, total).
    """
    from .continuous import continuous_record, refuse_what_needs_samples

    scenario = as_scenario(scenario)
    for loop in scenario._loops.values():
        refuse_what_needs_samples(loop)
    records: dict[str, Record] = {}
    for name, loop in scenario._loops.items():
        progress(name, len(records), len(scenario._loops))
        records[name] = with_guarantee(loop, continuous_record(loop), sampled=False)
        if records[name].ending == "interrupt":
            break
    return collected("solve", scenario, records)


def as_scenario(scenario: Scenario | str | Path) -> Scenario:
    return scenario if isinstance(scenario, Scenario) else Scenario.load(scenario)


def collected(kind: str, scenario: Scenario, records: dict[str, Record]) -> Result:
    endings = {record.ending for record in records.values()}
    ending = (
        "interrupted"
        if "interrupt" in endings
        else "failed"
        if "failure" in endings
        else "finished"
    )
    trajectories = {name: record.trajectory for name, record in records.items()}
    first = next(iter(records))
    trajectories[first] |= _uncontrolled(scenario._loops[first])
    runs = {name: record.summary for name, record in records.items()}
    return result_of(kind, scenario, runs, trajectories, ending=ending)


def _uncontrolled(loop: Loop) -> dict[str, Array]:
    """Where the outputs would rest with the command left at u0, to hold against their limits."""
    process = loop.process
    if process.limits_outputs and process.plant.modelled:
        t = np.linspace(0, loop.duration, min(loop.steps, 1440) + 1 if process.load.varies else 2)
        with suppress(PlantError):
            y = [process.plant.steady_output(process.u0, load) for load in process.load.at(t)]
            return {"t_uncontrolled": t, "y_uncontrolled": np.array(y)}
    return {}


@contextmanager
def _own_node(loops: list[Loop], transport: Transport, deadline: float) -> Iterator[Connection]:
    catalogue = dict(ALGORITHMS)
    for loop in loops:
        key, name, kind = (
            f"optimizers.{loop.name}.algorithm",
            loop.settings.algorithm,
            type(loop.algorithm),
        )
        if catalogue.setdefault(name, kind) is not kind:
            raise ScenarioError(f"{key}: two different classes are called {name}")
        if transport in ("tcp", "ipc") and name not in ALGORITHMS and loop.source is None:
            raise ScenarioError(
                f"{key}: another process cannot load this class. Name it as FILE.py:CLASS, "
                'or use transport="direct"'
            )
    sources = sorted({loop.source for loop in loops if loop.source})
    with private_node(transport, catalogue, sources, deadline) as node:
        yield node
