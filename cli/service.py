"""serve, status, keygen and replay."""

import json
import os
import re
import signal
import sys
import threading
from collections import deque
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from .options import DEFAULT_ENDPOINT, Algorithms, Connect, Insecure, Json, Key, Page, ServerKey
from .output import ExitStatus, complain

if TYPE_CHECKING:
    from ..bridge.protocol.messages import LoopStatus, Names

# Seconds that a node gives the steps that it has begun, once it is told to stop.
_GRACE = 2.0
_MOST_DRAWN = 6


def serve(
    scenario: Annotated[
        str | None,
        Argument(metavar="[SCENARIO]", help="Pin the node to this scenario's optimizers."),
    ] = None,
    bind: Annotated[str, Option(metavar="ENDPOINT", help="Where to listen.")] = DEFAULT_ENDPOINT,
    state: Annotated[
        Path | None, Option(metavar="DIR", help="Store each step here before replying.")
    ] = None,
    key: Annotated[Path | None, Option(metavar="FILE", help="The node's .key_secret file.")] = None,
    allow: Annotated[
        list[Path] | None,
        Option(metavar="PATH", help="A client's .key file, or a folder of them. May be repeated."),
    ] = None,
    insecure: Insecure = False,
    metrics: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Serve /metrics and /health here.")
    ] = None,
    page: Page = None,
    algorithms: Algorithms = None,
    max_loops: Annotated[int, Option(min=1, metavar="N", help="The most loops at once.")] = 1000,
    idle: Annotated[
        float, Option(min=0.1, metavar="SECONDS", help="Close loops that are silent so long.")
    ] = 3600.0,
    memory: Annotated[
        int | None,
        Option(
            min=1,
            metavar="MIB",
            help="The memory budget of all loops. By default a quarter of what there is.",
        ),
    ] = None,
    quota: Annotated[
        int | None,
        Option(
            min=1,
            metavar="N",
            help="The most loops for one key. Among several, by default 90% of --max-loops.",
        ),
    ] = None,
) -> None:
    """Run an optimizer node as a service."""
    from concurrent.futures import ThreadPoolExecutor, wait

    from ..bridge import sources
    from ..bridge.logbook import Logbook
    from ..bridge.node.service import serving as service

    catalogue, pinned = sources.catalogue(algorithms or []), {}
    if scenario:
        from ..scenarios import Scenario
        from ..scenarios.pinning import pinned_optimizers
        from .progress import logged

        with logged():
            pinned = pinned_optimizers(Scenario.load(scenario), catalogue)
    options = service.Options(
        bind, state, key, allow or [], insecure, metrics, max_loops, idle, memory, quota, page
    )
    # Only from here on, so that a signal still interrupts the loading of a scenario.
    stop = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stop.set())
    # Only the main thread hears signals, so it must never be inside a long step.
    with closing(Logbook()) as logbook, ThreadPoolExecutor(1) as thread:
        serving = thread.submit(service.serve, options, catalogue, pinned, logbook, stop)
        while not (stop.is_set() or serving.done()):
            wait([serving], 0.1)
        if not wait([serving], _GRACE).done:
            # A step that has not been stored has not been answered either, so nothing is lost.
            logbook.write("stopped", "warning", reason="a slow step was abandoned")
            logbook.close()
            os._exit(ExitStatus.DONE)
    serving.result()


def status(
    connect: Connect = DEFAULT_ENDPOINT,
    key: Key = None,
    server_key: ServerKey = None,
    as_json: Json = False,
) -> None:
    """Show your loops on a node. Fails if the node is silent, or cannot store its state."""
    import msgspec

    from ..bridge.client.connection import Dealer
    from ..bridge.protocol import messages
    from ..scenarios.results.reports.blocks import Table
    from ..scenarios.results.reports.tables import NONE, aligned, number, printable
    from ..scenarios.results.stored import strict

    with closing(Dealer(connect, key=key, server_key=server_key, deadline=3.0)) as node:
        report = node.ask(messages.Status(), messages.Report)
    if as_json:
        loops = [
            msgspec.structs.asdict(loop) | {"names": msgspec.to_builtins(loop.names)}
            for loop in report.loops
        ]
        print(
            json.dumps(strict({"type": "report", **msgspec.structs.asdict(report), "loops": loops}))
        )
    else:
        pinned = f", pinned to {', '.join(report.pinned)}" if report.pinned else ""
        uptime, count = f"up for {report.uptime:.0f} s", len(report.loops)
        print(printable(f"{connect}: {uptime}{pinned}; your loops: {count}"))
        headings = ["loop", "algorithm", "steps", "resets", "idle [s]", "mode", "command", "cost"]
        rows = [
            [
                *(s.loop, s.algorithm, str(s.steps), str(s.jumps), f"{s.idle:.1f}"),
                *(number(value, 5) for value in (s.mode, _command(s), s.cost)),
                number([_limit(each, s.names) for each in s.active])[1:-1] if s.active else NONE,
            ]
            for s in report.loops
        ]
        if rows:
            print(aligned(Table([*headings, "active limits"], rows)))
        for loop in report.loops:
            if loop.fault:
                print(printable(f"{loop.loop} is at fault: {loop.fault}"))
    if report.trouble:
        sys.stdout.flush()
        complain(f"the node takes no steps: {report.trouble}", ExitStatus.PEER_FAILED)


def _command(loop: "LoopStatus") -> list[object] | str | None:
    """Its first few entries, by name if they have any."""
    from ..scenarios.results.reports.tables import number
    from ..scenarios.results.stored import strict

    values: list[object] | None = strict(loop.u)
    if values and loop.names:
        pairs = zip(loop.names.inputs, values, strict=False)
        values = [f"{name} = {number(value, 5)}" for name, value in pairs]
    if values and len(values) > 5:
        values = [*values[:4], "…"]
    return ", ".join(map(str, values)) if values and loop.names else values


def _limit(limit: str, names: "Names | None") -> str:
    """`u_max[0]` as `max of heater`."""
    if names and (parts := re.fullmatch(r"([uy])_(min|max)\[(\d{1,9})\]", limit)):
        own = names.inputs if parts[1] == "u" else names.outputs
        if int(parts[3]) < len(own):
            return f"{parts[2]} of {own[int(parts[3])]}"
    return limit


def keygen(
    names: Annotated[
        list[Path], Argument(metavar="NAME...", help="Writes NAME.key and NAME.key_secret.")
    ],
    public: Annotated[
        Path | None, Option(metavar="DIR", help="Copy each public key here too.")
    ] = None,
    keep: Annotated[
        bool, Option("--keep", help="Keep a pair that exists, instead of failing.")
    ] = False,
) -> None:
    """Make CURVE key pairs for a node and its clients."""
    from ..bridge.protocol.security import generate

    for name in names:
        print(*generate(name, public, keep), sep="\n")


def replay(
    state: Annotated[Path, Argument(metavar="DIR", help="A node's --state folder.")],
    loop: Annotated[str | None, Option(metavar="NAME", help="Only the loops of this name.")] = None,
    csv: Annotated[
        Path | None, Option(metavar="FILE", help="Write the measurements and commands here.")
    ] = None,
    report: Annotated[
        Path | None, Option(metavar="FILE", help="Write an HTML report of the incident here.")
    ] = None,
    algorithms: Algorithms = None,
    as_json: Json = False,
) -> None:
    """Redo a node's journal, and check that each command comes out bit for bit."""
    from ..bridge import sources
    from ..bridge.node.storage.replay import Replay, replay_all
    from ..scenarios.results.export import journal_as_csv
    from ..scenarios.results.reports.blocks import Table
    from ..scenarios.results.reports.tables import aligned, number

    catalogue = sources.catalogue(algorithms or [])
    if taken := [path for path in (csv, report) if path and path.exists()]:
        raise ValueError(f"{taken[0]} exists, and is never replaced")
    found, lacking, last = [], set(), deque[Replay](maxlen=_MOST_DRAWN if report else 0)
    for each in replay_all(state, loop, catalogue):
        if each.lacking:
            lacking.add(f"--algorithm FILE.py:{each.lacking}")
        else:
            found.append(each.summary())
            last.append(each)
    table = Table(
        ["loop", "steps", "from [s]", "to [s]", "identical", "first difference"],
        # Enough digits for a Unix time.
        [[number(value, 12) for value in row.values()] for row in found],
    )
    if csv:
        with csv.open("xb") as file:
            file.write(journal_as_csv(replay_all(state, loop, catalogue)))
    if report:
        from ..scenarios.results.reports.journal_page import render

        report.write_text(render(state.resolve().name, table, last), "utf-8")
    if as_json:
        print(json.dumps({"format": 1, "loops": found}))
    elif found or not lacking:
        print(aligned(table) or "the journal is empty")
    sys.stdout.flush()
    if lacking:
        flags = " ".join(sorted(lacking))
        complain(
            f"loops of an unknown algorithm were not replayed: give {flags}", ExitStatus.BAD_INPUT
        )
    if not all(row["identical"] for row in found):
        complain("the replay differs from the journal", ExitStatus.EXPECTATION_FAILED)
