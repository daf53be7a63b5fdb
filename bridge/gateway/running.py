"""A gateway against the wall clock, from its checks at the start to its last period."""

import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from itertools import count
from math import ceil, isfinite

from ...controller.arrays import Array
from ..client.session import Session
from ..logbook import Logbook
from .cycle import Cycle, CycleReport
from .fieldbus.interface import TagError
from .joining import Remote, joined
from .scanner import Scan, Scanner
from .wiring import Point, Wiring
from .writer import Writer


def run_gateway(
    wiring: Wiring, remote: Remote | None, steps: int | None, stop: threading.Event
) -> str | None:
    """Returns the last period's fault. A period that has begun is always finished."""
    fault = None
    with ExitStack() as stack:
        stack.callback(wiring.bus.disconnect)
        logbook = stack.enter_context(closing(Logbook()))
        try:
            wiring.bus.connect()
            writer = None if wiring.advisory else Writer(wiring, logbook)
            wiring.bus.await_values(stop)
        except TagError as error:
            raise ValueError(f"{wiring.path}: {error}") from None
        node = stack.enter_context(joined(wiring, remote))
        _announce(wiring, node.session, logbook)
        scanner, cycle = Scanner(wiring, logbook), Cycle(wiring, node, writer)
        periods = count() if steps is None else range(steps)
        for _, t in zip(periods, _ticks(wiring.period, stop), strict=False):
            scan = scanner.scan()
            outcome = cycle.run(t, scan)
            _record(wiring, scan, outcome, logbook)
            fault = outcome.fault
        logbook.write("stopped")
    return fault


def _ticks(period: float, stop: threading.Event) -> Iterator[float]:
    """Each is counted from the start, so none drifts. One that is missed is left out."""
    epoch, began, tick = time.time(), time.monotonic(), 0
    while not stop.is_set():
        if (left := began + tick * period - time.monotonic()) > 0:
            # A signal handler sets the event, and would deadlock with a wait on it.
            time.sleep(min(left, 0.1))
            continue
        tick = max(tick, round((time.monotonic() - began) / period))
        yield epoch + tick * period
        tick = max(tick + 1, ceil((time.monotonic() - began) / period - 0.25))


def _announce(wiring: Wiring, session: Session, logbook: Logbook) -> None:
    server, task, warnings = wiring.server, wiring.task, list(wiring.task.warnings)
    logbook.write(
        "started",
        server=server.url,
        mode=wiring.file.mode,
        optimizer=task.optimizer,
        period=wiring.period,
    )
    if server.login.password and not (server.scheme == "mqtts" or server.login.server_certificate):
        warnings.append("the password is sent over a connection that is not encrypted")
    if session.adjustments:
        found = ", ".join(f"{key} = {value.tolist()}" for key, value in session.adjustments.items())
        warnings.append(f"what was set on the node's loop stays in force: {found}")
    for warning in filter(None, [*warnings, session.dropped]):
        logbook.write("warning", "warning", message=warning)


def _record(wiring: Wiring, scan: Scan, outcome: CycleReport, logbook: Logbook) -> None:
    fields: dict[str, object] = {"fault": outcome.fault} if outcome.fault else {}
    fields |= {
        "outputs": _named(wiring.outputs, scan.outputs),
        "inputs": _named(wiring.inputs, scan.inputs),
    }
    if wiring.loads:
        fields["loads"] = _named(wiring.loads, scan.loads)
    if scan.set_points:
        fields["set_points"] = _named(wiring.set_points, list(scan.set_points.values()))
    if outcome.commands is not None:
        fields["commands"] = _named(wiring.commands, outcome.commands)
    if unusual := {k: v for k, v in outcome.status.items() if v not in ("auto", "good")}:
        fields["status"] = unusual
    logbook.write("step", "warning" if outcome.fault else "info", mode=outcome.mode, **fields)


def _named(points: list[Point], values: Array | Sequence[float]) -> dict[str, float | None]:
    return {
        point.name: float(f"{value:.7g}") if isfinite(value) else None
        for point, value in zip(points, values, strict=True)
    }
