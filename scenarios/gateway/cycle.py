"""One period of a gateway: whether a command may be written, and what the client is told.

The client supervises the loop. It takes each of its commands to reach the plant, so whenever one
may not have, the next period only tracks the inputs, and the one after starts from them.
"""

import time
from math import nan
from typing import Any, NamedTuple

import numpy as np

from ...bridge.client import Client
from ...bridge.fieldbus.interface import BusError, TagError
from ...bridge.logbook import Logbook
from ...bridge.messages import Mode, RefusedError
from ...controller.arrays import Array
from .cost import Cost
from .scanner import Scan
from .wiring import Wiring
from .writer import Writer


class Outcome(NamedTuple):
    """`commands` are those that were written, or in advisory mode those that are advised."""

    mode: Mode
    commands: Array | None = None
    fault: str | None = None


class _WithheldError(Exception):
    """Why the client's command must not be written."""


class Cycle:
    """Without a writer it only advises."""

    def __init__(
        self, wiring: Wiring, client: Client, writer: Writer | None, logbook: Logbook
    ) -> None:
        self._wiring, self._client, self._writer, self._log = wiring, client, writer, logbook.write
        self._cost = Cost(wiring.loop)
        self._low, self._high = wiring.loop.task.u_min, wiring.loop.task.u_max
        # Whether it has the plant, whether its last command is in force, and if not, why.
        self._engaged = self._continues = False
        self._lapse: str | None = None
        if client.adjustments:
            # They are an earlier gateway's, whose registers may have been others.
            client.limit(u_min=self._low, u_max=self._high)
        if writer and wiring.loop.task.rate is not None:
            # The optimizer would else run ahead of the registers, and overshoot.
            client.limit(rate=writer.rates())

    def run(self, t: float, scan: Scan) -> Outcome:
        try:
            if scan.enabled is None or np.isnan(scan.inputs).any():
                raise _WithheldError(scan.trouble)
            if self._writer is None:
                fault = self._step(t, scan)
                return (
                    Outcome("fault", None, fault)
                    if fault
                    else Outcome("advisory", self._client.command)
                )
            outcome = self._steer(t, scan, self._writer)
        except (_WithheldError, BusError, TagError) as error:
            self._continues, self._lapse = False, str(error)
            return Outcome("fault", None, str(error))
        try:
            if not outcome.fault:
                self._writer.beat()
        except BusError as error:
            return Outcome("fault", outcome.commands, str(error))
        return outcome

    def _steer(self, t: float, scan: Scan, writer: Writer) -> Outcome:
        lapse = self._lapse if scan.enabled else None
        if scan.enabled and self._continues and (other := writer.overwritten(scan.inputs)):
            lapse, self._engaged = other, False
        if lapse or not scan.enabled:
            self._engaged &= bool(scan.enabled)
            self._continues, self._lapse = False, None
            fault = self._step(t, scan, manual=True) or lapse
            return Outcome("fault" if fault else "manual", None, fault)
        fault = self._step(t, scan)
        if fault and not self._engaged:
            # A plant is never taken over just to be moved to `safe`.
            raise _WithheldError(fault)
        if (age := time.monotonic() - scan.began) > self._wiring.server.max_age:
            raise _WithheldError(f"the readings were {age:.1f} s old when the command was ready")
        if not self._continues:
            writer.start_from(scan.inputs)
        self._mind_registers(writer)
        written = writer.write(self._client.command, only_changes=bool(fault))
        self._engaged = self._continues = True
        if written is not None:
            # Rounding would else look like an actuator that does not follow.
            self._client.command = written
        return Outcome("fault" if fault else "auto", written, fault)

    def _step(self, t: float, scan: Scan, manual: bool = False) -> str | None:
        trouble = scan.trouble
        measurement: dict[str, Any] = {"outputs": np.full_like(scan.outputs, nan)}
        try:
            if not trouble:
                measurement = self._cost.measurement(scan.inputs, scan.outputs, scan.set_points)
        except ValueError as error:
            trouble = str(error)
        try:
            self._client.step(t, inputs=scan.inputs, manual=manual, **measurement)
        except RefusedError as error:
            if error.field == "seq":
                # Two gateways must not fight over one plant.
                self._engaged = False
                raise _WithheldError(str(error)) from None
        return trouble or self._named(self._client.fault)

    def _named(self, fault: str | None) -> str | None:
        for i, point in enumerate(self._wiring.inputs):
            fault = fault and fault.replace(f"inputs[{i}]", f"inputs.{point.name}")
        return fault

    def _mind_registers(self, writer: Writer) -> None:
        """The end of a register becomes a limit once it is reached, or the optimizer would wind up.

        It is none before, since the client judges an actuator by its share of the limits' range.
        """
        command, (least, most) = self._client.command, writer.spans()
        low = np.where(command < least, least, self._low)
        high = np.where(command > most, most, self._high)
        for i in np.flatnonzero((low != self._low) | (high != self._high)):
            message = f"holds only [{least[i]:g}, {most[i]:g}], which now limits the command"
            self._log(
                "register full", "warning", message=self._wiring.commands[i].tag.says(message)
            )
            self._client.limit(u_min=low, u_max=high)
        self._low, self._high = low, high
