"""gateway."""

import logging
import signal
import sys
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from .options import Insecure, Key, Page, ServerKey
from .output import ExitStatus, complain

if TYPE_CHECKING:
    from ..bridge.gateway.wiring import Wiring


def gateway(
    file: Annotated[Path, Argument(metavar="FILE", help="A gateway file, which names the tags.")],
    connect: Annotated[
        str | None, Option(metavar="ENDPOINT", help="Use this node, not one of its own.")
    ] = None,
    steps: Annotated[
        int | None, Option(min=1, metavar="N", help="Stop after this many periods.")
    ] = None,
    check: Annotated[
        bool, Option("--check", help="Read every tag once, show it, and write nothing.")
    ] = False,
    page: Page = None,
    insecure: Insecure = False,
    key: Key = None,
    server_key: ServerKey = None,
) -> None:
    """Steer a real plant over OPC UA, Modbus or MQTT."""
    from ..bridge.gateway.joining import Remote
    from ..bridge.gateway.running import run_gateway
    from ..bridge.web import http_address
    from ..scenarios.gateway import load_gateway
    from .progress import logged

    if connect is None and (key or server_key):
        raise ValueError("--key and --server-key are for the node that --connect names")
    if check and (connect or steps):
        raise ValueError("--check runs no loop, so it takes neither --connect nor --steps")
    if check and page:
        raise ValueError("--check runs no loop, so it has no --page to show")
    address = http_address("--page", page, insecure)
    # The libraries' own logs would repeat the gateway's, and might show a password.
    logging.disable()
    with logged():
        wiring = load_gateway(file)
    if check:
        _check(wiring)
        return
    # A signal must not come between two commands of one period.
    stop = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stop.set())
    remote = None if connect is None else Remote(connect, key, server_key)
    fault = run_gateway(wiring, remote, steps, stop, address)
    if fault and not stop.is_set():
        complain(f"the loop was at fault in its last period: {fault}", ExitStatus.PEER_FAILED)


def _check(wiring: "Wiring") -> None:
    from ..bridge.gateway.checking import check
    from ..scenarios.results.reports.blocks import Table
    from ..scenarios.results.reports.tables import NONE, aligned, number, printable

    findings = check(wiring)
    rows = [
        [
            *(found.tag.place, found.server, found.tag.address),
            "write" if found.tag.written else "read",
            *(NONE if value is None else number(value, 10) for value in (found.raw, found.value)),
            found.remark or ("not usable" if found.trouble else "good"),
        ]
        for found in findings
    ]
    print(aligned(Table(["variable", "server", "tag", "use", "raw", "value", "finding"], rows)))
    troubles = dict.fromkeys(found.trouble for found in findings if found.trouble)
    for line in ["", *troubles, *wiring.task.warnings, "Nothing was written."]:
        print(printable(line))
    sys.stdout.flush()
    needed = [found for found in findings if wiring.uses(found.tag)]
    if failed := sum(bool(found.trouble) for found in needed):
        cause = (
            f"{failed} of the {len(needed)} tags that {wiring.file.mode} mode needs cannot be used"
        )
        complain(cause, ExitStatus.PEER_FAILED)
