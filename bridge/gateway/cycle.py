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
from .conditions import Conditions
from .joining import Joined
from .scanner import Scan
from .status_tags import FaultCode
from .wiring import Wiring
from .writer import Writer


class CycleReport(NamedTuple):
    """`commands` are those in force or advised, or None if the gateway has given none."""

    mode: Mode
    commands: Array | None
    fault: str | None
    status: dict[str, Status]
    cost: float | None


class Cycle:
    """Without a writer it only advises."""

    def __init__(
        self, wiring: Wiring, node: Joined, conditions: Conditions, writer: Writer | None
    ) -> None:
        self._node, self._conditions, self._writer = node, conditions, writer
        self._task = wiring.task
        self._names = [point.name for point in (*wiring.inputs, *wiring.outputs, *wiring.loads)]
        policy = Policy(wiring.safe, wiring.grace, advisory=writer is None)
        layout = writer.layout if writer else None
        self._supervisor = Supervisor(node.session, policy, node.command, layout)
        self._untold: str | None = None
        self._unsent: Array = np.zeros_like(node.command)

    def run(self, t: float, scan: Scan) -> CycleReport:
        supervisor, wrote = self._supervisor, False
        self._follow(scan)
        cost = self._step(t, scan)
        if writer := self._writer:
            order = supervisor.order()
            sent, failures = writer.write(order, scan.began)
            supervisor.record(sent, failures)
            band = writer.dead_band
            self._unsent = clip(order.command - supervisor.command, -band, band)
            wrote = any(i not in failures for i in np.flatnonzero(~np.isnan(sent)))
            beating = supervisor.fault in (None, self._untold)
            self._untold = writer.status.write(supervisor.mode, self._fault_code(scan), beating)
        fault = supervisor.fault or self._untold
        mode, statuses = "fault" if fault else supervisor.mode, chain(*supervisor.status)
        commands = supervisor.command if wrote or mode in ("auto", "advisory") else None
        status = dict(zip(self._names, statuses, strict=True))
        return CycleReport(mode, commands, fault, status, cost)

    def _follow(self, scan: Scan) -> None:
        """The cost is taken here, but the limits are the node's to keep."""
        self._conditions.update(scan.conditions)
        session, limits = self._node.session, self._conditions.limits()
        told = session.adjustments
        if not all(np.array_equal(new, told.get(key, ())) for key, new in limits.items()):
            session.limit(**limits)

    def _step(self, t: float, scan: Scan) -> float | None:
        """Returns the cost at these readings, if they can be used."""
        loads = scan.loads if len(scan.loads) else None
        measure = Measure("", 0, t, inputs=scan.inputs, outputs=scan.outputs, loads=loads)
        y = self._supervisor.covered(scan.outputs, t)
        bad = (cause for i, cause in scan.bad_outputs.items() if np.isnan(y[i]))
        trouble = joined(*bad, self._conditions.trouble)
        diagnostics = scan.diagnostics._replace(trouble=trouble, complaint=self._untold)
        try:
            if not diagnostics.trouble:
                u = np.where(np.isnan(scan.inputs), self._supervisor.command, scan.inputs)
                terms = self._task.terms(self._conditions.goal, u, y, self._unsent)
                terms["outputs"] = np.where(np.isnan(scan.outputs), np.nan, terms["outputs"])
                measure = replace(measure, **terms)
        except ValueError as error:
            diagnostics = diagnostics._replace(trouble=str(error))
        # The supervisor has dealt with a refusal, and shows it as its fault.
        with suppress(RefusedError):
            converse(
                self._node.link, self._supervisor.step(measure, diagnostics), self._node.timeout
            )
        return measure.cost

    def _fault_code(self, scan: Scan) -> FaultCode:
        if not self._supervisor.fault:
            return FaultCode(0)
        inputs, outputs, _ = self._supervisor.status
        # An input that is in manual with its switch on was moved by something else.
        taken = (np.array(inputs) == "manual") & (scan.diagnostics.manual == 0)
        found = {
            FaultCode.OUTPUT: "bad" in outputs,
            FaultCode.INPUT: "lost" in inputs or "stuck" in inputs or taken.any(),
            FaultCode.SWITCH: scan.bad_switch,
            FaultCode.CONDITION: bool(self._conditions.trouble),
            FaultCode.SERVER: scan.outage,
        }
        return FaultCode(sum(code for code, holds in found.items() if holds)) or FaultCode.OTHER
