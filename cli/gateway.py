"""gateway."""

import logging
import signal
import threading
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from .options import Key, ServerKey
from .output import ExitStatus, complain


def gateway(
    file: Annotated[Path, Argument(metavar="FILE", help="A gateway file, which names the tags.")],
    connect: Annotated[
        str | None, Option(metavar="ENDPOINT", help="Use this node, not one of its own.")
    ] = None,
    steps: Annotated[
        int | None, Option(min=1, metavar="N", help="Stop after this many periods.")
    ] = None,
    key: Key = None,
    server_key: ServerKey = None,
) -> None:
    """Steer a real plant over OPC UA, Modbus TCP or MQTT."""
    from ..bridge.gateway.joining import Remote
    from ..bridge.gateway.running import run_gateway
    from ..scenarios.gateway import load_gateway
    from .progress import logged

    if connect is None and (key or server_key):
        raise ValueError("--key and --server-key are for the node that --connect names")
    # The libraries' own logs would repeat the gateway's, and might show a password.
    logging.disable()
    with logged():
        wiring = load_gateway(file)
    # A signal must not come between two commands of one period.
    stop = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stop.set())
    remote = None if connect is None else Remote(connect, key, server_key)
    fault = run_gateway(wiring, remote, steps, stop)
    if fault and not stop.is_set():
        complain(f"the loop was at fault in its last period: {fault}", ExitStatus.PEER_FAILED)
