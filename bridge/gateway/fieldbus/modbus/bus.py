"""Modbus TCP, through pymodbus."""

import re
import struct
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

from pymodbus.client import ModbusTcpClient
from pymodbus.pdu import ModbusPDU

from ..interface import BusError, Fieldbus, Reading, Server, Tag, TagError, Watchdog
from ..raw_types import NUMBERS, Number
from .link import ModbusLink, Request, refusal, silence

# Without a type, only the numbers that int16 and uint16 agree on are used.
_UNTYPED = Number("h", 0, 2**15 - 1)
# The exceptions that a wrong address gets, and that a wrong unit gets. The others may pass.
_ILLEGAL, _NO_PATH = (1, 2, 3), 10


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
        if bit and tag.role not in ("switch", "status"):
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
            if getattr(server.login, key):
                raise ValueError(f"{key}: Modbus TCP has no passwords or certificates")
        self._locations = {tag: _Location.of(tag) for tag in tags}
        self._link, self._watchdog = ModbusLink(server), Watchdog()
        self._polled = [tag for tag in tags if not tag.written]
        # The registers that have never given a value, and so may be write-only.
        self._blank = {tag for tag in tags if tag.role == "register"}
        self._verified = False

    def cells(self, tag: Tag) -> set[Hashable]:
        table, first, size, unit, _ = self._locations[tag]
        return {(unit, table, first + i) for i in range(size)}

    def connect(self) -> None:
        self._link.open()
        if not self._verified:
            self._verify()
            self._verified = True

    def number(self, tag: Tag) -> Number:
        return self._locations[tag].number

    def read(self) -> dict[Tag, Reading]:
        replies = self._link.poll(self._reads(self._polled))
        readings = {tag: self._reading(tag, replies[tag]) for tag in self._polled}
        return {tag: reading for tag, reading in readings.items() if tag not in self._blank}

    def write(self, values: Mapping[Tag, float]) -> dict[Tag, str]:
        requests = {
            tag: Request(self._locations[tag].unit, partial(self._store, tag, raw))
            for tag, raw in values.items()
        }
        replies = self._link.deliver(requests)
        return {tag: tag.says(cause) for tag in values if (cause := _failure(replies[tag]))}

    def disconnect(self) -> None:
        self._link.close()

    def _verify(self) -> None:
        registers = [tag for tag in self.tags if tag.role == "register"]
        watched = {self._locations[tag] for tag in registers}
        answering = set()
        for tag, request in self._reads(t for t in self.tags if t not in registers).items():
            reply = self._link.survey(request)
            # A command with a read-back elsewhere may be write-only.
            needed = not (tag.written and self._locations[tag] in watched)
            if isinstance(reply, str):
                if needed:
                    raise BusError(tag.says(reply))
            elif reply.exception_code == _NO_PATH or (needed and _illegal(reply)):
                raise TagError(tag, refusal(reply))
            if not silence(reply):
                answering.add(request.unit)
        for tag, request in self._reads(registers).items():
            reply = self._link.survey(request)
            # Some devices ignore what they cannot answer, and would pass for dead at each read.
            if _illegal(reply) or (silence(reply) and request.unit in answering):
                self._polled = [other for other in self._polled if other != tag]
            self._reading(tag, reply)

    def _reading(self, tag: Tag, reply: ModbusPDU | str) -> Reading:
        if isinstance(reply, str) or reply.isError():
            return Reading(trouble=_failure(reply))
        _, _, size, _, number = self._locations[tag]
        if number.code == "?" and reply.bits:
            raw: float = int(reply.bits[0])
        elif len(reply.registers) == size:
            data = struct.pack(f">{size}H", *_ordered(reply.registers, tag))
            (raw,) = struct.unpack(f">{number.code}", data)
        else:
            return Reading(trouble="came with the wrong length")
        if number is _UNTYPED and raw < 0:
            return Reading(trouble=f"is {raw} as int16, and {raw + 2**16} as uint16: give its type")
        self._blank.discard(tag)
        # Modbus has no time stamps, so a change is the only sign of life.
        return self._watchdog.reading(tag, raw, sign=raw)

    def _reads(self, tags: Iterable[Tag]) -> dict[Tag, Request]:
        return {tag: Request(self._locations[tag].unit, partial(self._fetch, tag)) for tag in tags}

    def _fetch(self, tag: Tag, client: ModbusTcpClient) -> ModbusPDU:
        table, first, size, unit, _ = self._locations[tag]
        functions = {
            "holding": client.read_holding_registers,
            "input": client.read_input_registers,
            "coil": client.read_coils,
            "discrete": client.read_discrete_inputs,
        }
        return functions[table](first, count=size, device_id=unit)

    def _store(self, tag: Tag, raw: float, client: ModbusTcpClient) -> ModbusPDU:
        table, first, size, unit, number = self._locations[tag]
        if table == "coil":
            return client.write_coil(first, bool(raw), device_id=unit)
        # One request for all of its registers, so that half a number is never seen.
        words = struct.unpack(f">{size}H", struct.pack(f">{number.code}", raw))
        return client.write_registers(first, _ordered(words, tag), device_id=unit)


def _ordered(words: Sequence[int], tag: Tag) -> list[int]:
    return list(reversed(words) if tag.word_order == "little" else words)


def _illegal(reply: ModbusPDU | str) -> bool:
    return not isinstance(reply, str) and reply.exception_code in _ILLEGAL


def _failure(reply: ModbusPDU | str) -> str | None:
    if isinstance(reply, str):
        return reply
    return refusal(reply) if reply.isError() else None
