"""Running each optimizer of a scenario in turn: sampled, or in continuous time."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import get_args

import numpy as np

from ..bridge.client.connection import DEADLINE, Connection
from ..bridge.transports import Transport, private_node
from ..controller.algorithms import ALGORITHMS
from ..controller.names import unknown
from ..plants.progress import Progress, silent
from .design.loop import Loop
from .endpoints import Endpoints, KeyFiles, remotes
from .pinning import pinned_name
from .results.guarantee import with_guarantee
from .results.result import Result
from .results.summary import collected
from .roster import Roster
from .scenario import Scenario, plan_of
from .simulation.cosimulation import cosimulate
from .simulation.recording.recorder import Record
from .simulation.remote_node import RemoteNode
from .simulation.solvable import refuse_what_needs_samples
from .simulation.supervised import refuse_slow_links, supervise
from .spec.errors import ScenarioError, at


def run(
    scenario: Scenario | str | Path,
    *,
    transport: Transport = "tcp",
    connect: Endpoints = None,
    key: KeyFiles = None,
    server_key: KeyFiles = None,
    deadline: float = DEADLINE,
    progress: Progress = silent,
) -> Result:
    """Simulate each optimizer on its own copy of the plant, with the same random draws.

    A failed node or plant, or Ctrl-C, ends the job with the results so far: see each run's status.

    Args:
        scenario: a scenario, the path of its file, or a built-in's name.
        transport: how to reach a private node: "tcp" and "ipc" start it as a child process.
            "inproc" and "direct" keep it in this process, even if it has an `endpoint`.
        connect: the endpoint of a running node, to use instead; or a list, with one for each node.
        key: this client's .key_secret file, for that node; or a list likewise.
        server_key: that node's .key file; or a list likewise.
        deadline: the seconds after which a silent node counts as dead.
        progress: called with (task, done, total).
    """
    plan = plan_of(scenario)
    loops = list(plan.loops.values())
    with at(""):
        if transport not in get_args(Transport):
            raise ValueError(unknown("transport", transport, get_args(Transport)))
        if not 0 < deadline < np.inf:
            raise ValueError("deadline: must be a positive number of seconds")
    # A transport that stays in this process uses no network, unless it is told to connect.
    if connect or transport in ("tcp", "ipc"):
        where = remotes(plan, loops, connect, key, server_key)
    else:
        where = {loop.name: [None] * len(loop.parts) for loop in loops}
    if (key or server_key) and not any(map(any, where.values())):
        raise ScenarioError("keys are only for a node that you connect to")
    for loop in loops:
        refuse_slow_links(loop)
    records: dict[str, Record] = {}
    with ExitStack() as stack:
        own = {
            i: stack.enter_context(_own_node(loops, transport, deadline))
            for i in sorted({i for each in where.values() for i, n in enumerate(each) if not n})
        }
        for i, loop in enumerate(loops):

            def advanced(step: int, loop: Loop = loop, before: int = i * loop.steps) -> None:
                progress(loop.name, before + step, len(loops) * loop.steps)

            with closing(Roster(loop, where[loop.name], deadline)) as roster:
                failures = roster.roll_call()
                nodes = [
                    RemoteNode(roster.dealers[n], pinned_name(loop, n), roster.logs[n], failure)
                    if n in roster.dealers
                    else own[n]
                    for n, failure in enumerate(failures)
                ]
                driver = supervise if loop.supervision else cosimulate
                record = roster.added_to(driver(loop, nodes, advanced))
            records[loop.name] = with_guarantee(plan, loop, record, sampled=True)
            # Another optimizer may well spare the plant, but it cannot do without the node.
            gone = any(failures) or record.summary["status"].startswith("node failed")
            if gone or record.ending == "interrupted":
                break
    return collected("run", plan, records)


def solve(scenario: Scenario | str | Path, *, progress: Progress = silent) -> Result:
    """Solve each optimizer's loop in continuous time, with no sampling and no network.

    Args:
        scenario: a scenario, the path of its file, or a built-in's name.
        progress: called with (task, done, total).
    """
    from .simulation.continuous import continuous_record

    plan = plan_of(scenario)
    refuse_what_needs_samples(plan)
    records: dict[str, Record] = {}
    for name, loop in plan.loops.items():
        progress(name, len(records), len(plan.loops))
        records[name] = with_guarantee(plan, loop, continuous_record(loop), sampled=False)
        if records[name].ending == "interrupted":
            break
    return collected("solve", plan, records)


@contextmanager
def _own_node(loops: list[Loop], transport: Transport, deadline: float) -> Iterator[Connection]:
    catalogue = dict(ALGORITHMS)
    for loop in loops:
        key, name = f"optimizers.{loop.name}.algorithm", loop.settings.algorithm
        kind = type(loop.algorithm)
        if catalogue.setdefault(name, kind) is not kind:
            raise ScenarioError(f"{key}: two different classes are called {name}")
        if (
            transport in ("tcp", "ipc")
            and name not in ALGORITHMS
            and loop.derivation.source is None
        ):
            raise ScenarioError(
                f"{key}: another process cannot load this class. Name it as FILE.py:CLASS, "
                'or use transport="direct"'
            )
    sources = sorted({loop.derivation.source for loop in loops if loop.derivation.source})
    with private_node(transport, catalogue, sources, deadline) as node:
        yield node
