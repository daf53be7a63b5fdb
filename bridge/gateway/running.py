"""A gateway against the wall clock, from its checks at the start to its last period."""

import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing
from itertools import count
from math import ceil, isfinite

from ...controller.arrays import Array
from ..client.session import Session
from ..logbook import Logbook
from ..page.site import page_at
from ..web import HttpAddress
from .conditions import Conditions
from .cycle import Cycle, CycleReport
from .display import GatewayDisplay
from .fieldbus.interface import TagError
from .joining import Remote, joined
from .points import Point
from .scanner import Scan, Scanner
from .servers import Servers
from .status_tags import FaultCode
from .wiring import Wiring
from .writer import Writer


def run_gateway(
    wiring: Wiring,
    remote: Remote | None,
    steps: int | None,
    stop: threading.Event,
    page: HttpAddress | None = None,
) -> str | None:
    """Returns the last period's fault. A period that has begun is always finished."""
    fault = None
    with ExitStack() as stack:
        servers = stack.enter_context(closing(Servers(wiring.buses, wiring.period)))
        logbook = stack.enter_context(closing(Logbook()))
        display, where = None, {}
        if page:
            display = GatewayDisplay(wiring, logbook)
            where["page"] = stack.enter_context(page_at(page, display.screen))
        try:
            servers.connect()
            writer = None if wiring.advisory else Writer(wiring, servers, logbook)
            servers.await_values(stop)
        except TagError as error:
            raise ValueError(f"{wiring.path}: {error}") from None
        node, remote = stack.enter_context(joined(wiring, remote))
        if display:
            stack.enter_context(display.explained_by(remote, node.session))
        _announce(wiring, node.session, logbook, where)
        scanner, conditions = Scanner(wiring, servers), Conditions(wiring, logbook)
        cycle = Cycle(wiring, node, conditions, writer)
        periods = count() if steps is None else range(steps)
        for _, t in zip(periods, _ticks(wiring.period, stop), strict=False):
            scan = scanner.scan()
            outcome = cycle.run(t, scan)
            _record(wiring, scan, conditions, outcome, logbook)
            if display:
                display.record(t, scan, conditions.goal, node.session, outcome)
            fault = outcome.fault
        if writer and not node.session.locked_out:
            writer.status.write("stopped", FaultCode(0), beating=False)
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


def _announce(wiring: Wiring, session: Session, logbook: Logbook, where: dict[str, str]) -> None:
    task, warnings = wiring.task, list(wiring.task.warnings)
    named = {name: server.url for name, server in wiring.servers.items() if name}
    logbook.write(
        "started",
        "info",
        server=wiring.server.url,
        **{"servers": named} if named else {},
        mode=wiring.file.mode,
        optimizer=task.optimizer,
        period=wiring.period,
        **where,
    )
    for server in wiring.servers.values():
        login = server.login
        if login.password and not (server.scheme == "mqtts" or login.server_certificate):
            warnings.append(
                f"the password is sent over a connection that is not encrypted, to {server.url}"
            )
    for driven, fate in ((False, "stays in force"), (True, "gives way to the tags and schedules")):
        found = (
            f"{key} = {value.tolist()}"
            for key, value in session.adjustments.items()
            if (key in wiring.driven) == driven
        )
        if listed := ", ".join(found):
            warnings.append(f"what was set on the node's loop {fate}: {listed}")
    for warning in filter(None, [*warnings, session.dropped]):
        logbook.write("warning", "warning", message=warning)


def _record(
    wiring: Wiring, scan: Scan, conditions: Conditions, outcome: CycleReport, logbook: Logbook
) -> None:
    fields: dict[str, object] = {"fault": outcome.fault} if outcome.fault else {}
    fields |= {
        "outputs": _named(wiring.outputs, scan.outputs),
        "inputs": _named(wiring.inputs, scan.inputs),
    }
    if wiring.loads:
        fields["loads"] = _named(wiring.loads, scan.loads)
    for table, values in conditions.named().items():
        fields[table] = {name: _shown(value) for name, value in values.items()}
    if outcome.commands is not None:
        fields["commands"] = _named(wiring.commands, outcome.commands)
    if unusual := {k: v for k, v in outcome.status.items() if v not in ("auto", "good")}:
        fields["status"] = unusual
    logbook.write("step", "warning" if outcome.fault else "info", mode=outcome.mode, **fields)


def _named(points: list[Point], values: Array) -> dict[str, float | None]:
    return {point.name: _shown(value) for point, value in zip(points, values, strict=True)}


def _shown(value: float) -> float | None:
    return float(f"{value:.7g}") if isfinite(value) else None
