"""A Modbus server's tags: their check at the start, and each period's reads and writes."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import ClassVar

from ..interface import BusError, Fieldbus, Reading, Server, Tag, TagError, Watchdog
from ..raw_types import Number
from .access import TagAccess
from .link import NO_PATH, ModbusLink, RequestError, Transfer, silence


class Modbus(Fieldbus):
    OPTIONS: ClassVar[tuple[str, ...]] = (
        *("unit_id", "word_order", "byte_order", "write_function", "pause"),
        *("write_only", "scale_factor", "bit"),
    )

    def __init__(self, server: Server, tags: Sequence[Tag]) -> None:
        super().__init__(server, tags)
        for key in ("username", "certificate", "server_certificate"):
            if getattr(server.login, key):
                kind = "TCP" if server.scheme == "modbus" else "RTU"
                raise ValueError(f"{key}: Modbus {kind} has no passwords or certificates")
        self._access = {tag: TagAccess(tag) for tag in tags}
        self._link, self._watchdog = ModbusLink(server), Watchdog()
        self._polled = [tag for tag in tags if not (tag.written or tag.write_only)]
        # The registers that have never given a value, and so may be write-only.
        self._blank = {tag for tag in tags if tag.role == "register"}
        # What the first read of each tag gave.
        self._surveyed: dict[Tag, Reading | RequestError] = {}
        self._verified = False

    def cells(self, tag: Tag) -> set[Hashable]:
        unit, block, _, factor = self._access[tag].location
        # A scale factor is only read, so commands may share one.
        blocks = [block, factor] if factor and not tag.written else [block]
        bits = range(16) if tag.bit is None else [tag.bit]
        return {(unit, b.table, i, bit) for b in blocks for i in b.addresses for bit in bits}

    def connect(self) -> None:
        self._link.open()
        if not self._verified:
            self._verify()
            self._verified = True

    def number(self, tag: Tag) -> Number:
        return self._access[tag].location.number

    def exponent(self, tag: Tag) -> int:
        return self._access[tag].exponent

    def writability(self, tag: Tag) -> str:
        if tag.write_only:
            known = "it is write-only, and was not read"
        elif isinstance(result := self._surveyed[tag], RequestError):
            known = f"a read of it {result}"
        else:
            known = "its address exists"
        function = self._access[tag].write_function
        return f"{known}; only a write can show whether it takes function {function}"

    def read(self) -> dict[Tag, Reading]:
        results = self._link.poll({tag: self._read_of(tag) for tag in self._polled})
        readings = {tag: self._reading(tag, results[tag]) for tag in self._polled}
        return {tag: reading for tag, reading in readings.items() if tag not in self._blank}

    def write(self, values: Mapping[Tag, float]) -> dict[Tag, str]:
        transfers = {
            tag: Transfer(self._unit(tag), partial(self._access[tag].write, raw))
            for tag, raw in values.items()
        }
        errors = self._link.deliver(transfers)
        return {tag: tag.says(str(errors[tag])) for tag in values if errors[tag]}

    def disconnect(self) -> None:
        self._link.close()

    def _verify(self) -> None:
        for tag in (tag for tag in self.tags if tag.written):
            self._fix_exponent(tag)
        readable = [tag for tag in self.tags if not tag.write_only]
        registers = [tag for tag in readable if tag.role == "register"]
        watched = {self._access[tag].location for tag in registers}
        for tag in (tag for tag in readable if tag not in registers):
            result = self._surveyed[tag] = self._link.survey(self._read_of(tag))
            # A command with a read-back elsewhere may be write-only.
            needed = not (tag.written and self._access[tag].location in watched)
            if isinstance(result, RequestError) and (needed or result.code == NO_PATH):
                self._reject_if_wrong(tag, result)
        for tag in registers:
            result = self._link.survey(self._read_of(tag))
            # Some devices ignore what they cannot answer, and would pass for dead at each read.
            if isinstance(result, RequestError) and (
                result.illegal or (result.silent and self._has_answered(tag))
            ):
                self._polled = [other for other in self._polled if other != tag]
            self._reading(tag, result)

    def _reject_if_wrong(self, tag: Tag, error: RequestError) -> None:
        cause, answered = str(error), self._has_answered(tag)
        if error.code is None and not answered:
            cause += ". Check the `unit_id`, and whether the device speaks TCP or RTU"
        elif error.code != NO_PATH and tag.written:
            read_back = " and a `read_back`" * (tag.role != "status")
            cause += f". If it can only be written, give it `write_only = true`{read_back}"
        if error.code is None:
            raise BusError(tag.says(cause))
        if error.illegal or error.code == NO_PATH:
            raise TagError(tag, cause)

    def _fix_exponent(self, tag: Tag) -> None:
        access = self._access[tag]
        result = self._link.survey(Transfer(self._unit(tag), access.read_exponent))
        if isinstance(result, RequestError):
            raise BusError(tag.says(str(result))) if result.silent else TagError(tag, str(result))
        access.exponent = result

    def _has_answered(self, tag: Tag) -> bool:
        """Whether its unit has, to any first read."""
        results = (r for other, r in self._surveyed.items() if self._unit(other) == self._unit(tag))
        return not all(map(silence, results))

    def _reading(self, tag: Tag, result: Reading | RequestError) -> Reading:
        if isinstance(result, RequestError):
            return Reading(trouble=str(result))
        if result.trouble:
            return result
        self._blank.discard(tag)
        # Modbus has no time stamps, so a change is the only sign of life.
        reading = self._watchdog.reading(tag, result.raw, sign=result)
        return reading._replace(exponent=result.exponent)

    def _unit(self, tag: Tag) -> int:
        return self._access[tag].location.unit

    def _read_of(self, tag: Tag) -> Transfer[Reading]:
        return Transfer(self._unit(tag), self._access[tag].read)


class SerialModbus(Modbus):
    OPTIONS = (*Modbus.OPTIONS, "baud_rate", "parity", "stop_bits")
