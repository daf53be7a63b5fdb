"""One period of a gateway: from a scan, through the supervisor, to the writes."""

from contextlib import suppress
from itertools import chain
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from ...controller.arrays import Array, clip
from ..client.session import converse
from ..client.supervision.causes import joined
from ..client.supervision.status import Status
from ..client.supervision.supervisor import Policy, Supervisor
from ..protocol.messages import Measure, Mode, RefusedError
from .joining import Joined
from .scanner import Scan
from .wiring import Wiring
from .writer import Writer


class CycleReport(NamedTuple):
    """`commands` are those in force or advised, or None if the gateway has given none."""

    mode: Mode
    commands: Array | None
    fault: str | None
    status: dict[str, Status]


class Cycle:
    """Without a writer it only advises."""

    def __init__(self, wiring: Wiring, node: Joined, writer: Writer | None) -> None:
        self._node, self._writer, self._task = node, writer, wiring.task
        self._names = [point.name for point in (*wiring.inputs, *wiring.outputs, *wiring.loads)]
        policy = Policy(wiring.safe, wiring.grace, advisory=writer is None)
        layout = writer.layout if writer else None
        self._supervisor = Supervisor(node.session, policy, node.command, layout)
        self._missed_beat: str | None = None
        self._unsent: Array = np.zeros_like(node.command)

    def run(self, t: float, scan: Scan) -> CycleReport:
        supervisor, wrote = self._supervisor, False
        self._step(t, scan)
        if writer := self._writer:
            order = supervisor.order()
            sent, failures = writer.write(order, scan.began)
            supervisor.record(sent, failures)
            band = writer.dead_band
            self._unsent = clip(order.command - supervisor.command, -band, band)
            wrote = any(i not in failures for i in np.flatnonzero(~np.isnan(sent)))
            if supervisor.fault in (None, self._missed_beat):
                self._missed_beat = joined(writer.beat())
        fault = supervisor.fault or self._missed_beat
        mode, statuses = "fault" if fault else supervisor.mode, chain(*supervisor.status)
        commands = supervisor.command if wrote or mode in ("auto", "advisory") else None
        return CycleReport(mode, commands, fault, dict(zip(self._names, statuses, strict=True)))

    def _step(self, t: float, scan: Scan) -> None:
        loads = scan.loads if len(scan.loads) else None
        measure = Measure("", 0, t, inputs=scan.inputs, outputs=scan.outputs, loads=loads)
        y = self._supervisor.covered(scan.outputs, t)
        bad = (cause for i, cause in scan.bad_outputs.items() if np.isnan(y[i]))
        trouble = joined(*bad, scan.diagnostics.trouble)
        diagnostics = scan.diagnostics._replace(trouble=trouble, complaint=self._missed_beat)
        try:
            if not diagnostics.trouble:
                u = np.where(np.isnan(scan.inputs), self._supervisor.command, scan.inputs)
                terms = self._task.terms(u, y, scan.set_points, self._unsent)
                terms["outputs"] = np.where(np.isnan(scan.outputs), np.nan, terms["outputs"])
                measure = replace(measure, **terms)
        except ValueError as error:
            diagnostics = diagnostics._replace(trouble=str(error))
        # The supervisor has dealt with a refusal, and shows it as its fault.
        with suppress(RefusedError):
            converse(
                self._node.link, self._supervisor.step(measure, diagnostics), self._node.timeout
            )
