"""Modbus TCP, through pymodbus."""

import re
import struct
import time
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import ModbusPDU

from .interface import TIMEOUT, BusError, Fieldbus, Reading, Server, Tag, TagError
from .numbers import NUMBERS, Number

# Without a type, only the numbers that int16 and uint16 agree on are used.
_UNTYPED = Number("h", 0, 2**15 - 1)
_EXCEPTIONS = {
    1: "illegal function",
    2: "illegal data address",
    3: "illegal data value",
    4: "server device failure",
    6: "server device busy",
    10: "gateway path unavailable",
    11: "gateway target device failed to respond",
}
# The others may pass.
_LASTING = (1, 2, 3, 10)


class _Location(NamedTuple):
    table: str
    first: int
    size: int
    unit: int
    number: Number

    @classmethod
    def of(cls, tag: Tag) -> "_Location":
        found = re.fullmatch(r"(holding|input|coil|discrete):([0-9]{1,6})", tag.address)
        if not found:
            raise TagError(tag, "must be holding:N or input:N, with N counted from 0")
        table, first, unit = found[1], int(found[2]), 1 if tag.unit_id is None else tag.unit_id
        bit = table in ("coil", "discrete")
        if tag.written and table in ("input", "discrete"):
            raise TagError(tag, "cannot be written: use a holding register")
        if bit and tag.role not in ("switch", "heartbeat"):
            raise TagError(tag, "is one bit, which only suits the enable switch or the heartbeat")
        number = NUMBERS[tag.type] if tag.type else NUMBERS["bool"] if bit else _UNTYPED
        size = struct.calcsize(f">{number.code}") // 2
        if number.code != "?" if bit else not size:
            raise TagError(tag, f"cannot have the type {tag.type}")
        if first + max(size, 1) > 2**16:
            raise TagError(tag, "lies beyond the last address, 65535")
        return cls(table, first, max(size, 1), unit, number)


class Modbus(Fieldbus):
    OPTIONS = ("unit_id", "word_order")

    def __init__(self, server: Server, tags: Sequence[Tag]) -> None:
        super().__init__(server, tags)
        for key in ("username", "certificate", "server_certificate"):
            if getattr(server, key):
                raise ValueError(f"{key}: Modbus TCP has no passwords or certificates")
        self._locations = {tag: _Location.of(tag) for tag in tags}
        self._client = ModbusTcpClient(server.host, port=server.port, timeout=TIMEOUT, retries=0)
        self._changes: dict[Tag, tuple[float, float]] = {}

    def cells(self, tag: Tag) -> set[Hashable]:
        table, first, size, unit, _ = self._locations[tag]
        return {(unit, table, first + i) for i in range(size)}

    def connect(self) -> None:
        if not self._client.connect():  # type: ignore[no-untyped-call]
            raise BusError(f"cannot connect to {self.server.url}")
        for tag in self.tags:
            if (reply := self._fetch(tag)).exception_code in _LASTING:
                raise TagError(tag, _refusal(reply))

    def number(self, tag: Tag) -> Number:
        return self._locations[tag].number

    def read(self) -> dict[Tag, Reading]:
        return {tag: self._reading(tag) for tag in self.tags if not tag.written}

    def write(self, values: Mapping[Tag, float]) -> None:
        for tag, raw in values.items():
            table, _, size, _, number = self._locations[tag]
            if table == "coil":
                reply = self._ask(tag, self._client.write_coil, value=bool(raw))
            else:
                # One request for all of its registers, so that half a number is never seen.
                words = struct.unpack(f">{size}H", struct.pack(f">{number.code}", raw))
                reply = self._ask(tag, self._client.write_registers, values=_ordered(words, tag))
            if reply.isError():
                raise BusError(tag.says(_refusal(reply)))

    def disconnect(self) -> None:
        self._client.close()  # type: ignore[no-untyped-call]

    def _reading(self, tag: Tag) -> Reading:
        (_, _, size, _, number), reply = self._locations[tag], self._fetch(tag)
        if reply.isError():
            return Reading(trouble=_refusal(reply))
        if number.code == "?" and reply.bits:
            raw: float = int(reply.bits[0])
        elif len(reply.registers) == size:
            data = struct.pack(f">{size}H", *_ordered(reply.registers, tag))
            (raw,) = struct.unpack(f">{number.code}", data)
        else:
            return Reading(trouble="came with the wrong length")
        if number is _UNTYPED and raw < 0:
            return Reading(trouble=f"is {raw} as int16, and {raw + 2**16} as uint16: give its type")
        # Modbus has no time stamps, so a change is the only sign of life.
        if tag not in self._changes or self._changes[tag][0] != raw:
            self._changes[tag] = raw, time.monotonic()
        return Reading.aged(raw, time.monotonic() - self._changes[tag][1], tag.max_age)

    def _fetch(self, tag: Tag) -> ModbusPDU:
        client, location = self._client, self._locations[tag]
        functions = {
            "holding": client.read_holding_registers,
            "input": client.read_input_registers,
            "coil": client.read_coils,
            "discrete": client.read_discrete_inputs,
        }
        return self._ask(tag, functions[location.table], count=location.size)

    def _ask(self, tag: Tag, function: Callable[..., ModbusPDU], **arguments: Any) -> ModbusPDU:
        _, first, _, unit, _ = self._locations[tag]
        try:
            return function(first, device_id=unit, **arguments)
        except (ModbusException, OSError):
            raise BusError(
                tag.says(f"got no answer from unit {unit} at {self.server.url}")
            ) from None


def _ordered(words: Sequence[int], tag: Tag) -> list[int]:
    return list(reversed(words) if tag.word_order == "little" else words)


def _refusal(reply: ModbusPDU) -> str:
    code = reply.exception_code
    return f"was refused with Modbus exception {code} ({_EXCEPTIONS.get(code, 'unknown')})"
