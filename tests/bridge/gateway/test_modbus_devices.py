"""The quirks of ordinary Modbus devices, over TCP, over RTU on TCP, and on a serial line."""

import os
import pty
import socket
import struct
import threading
import time
from contextlib import ExitStack, suppress
from functools import partial
from itertools import pairwise

import pytest

from flowjump.bridge.gateway.fieldbus.interface import BusError, Reading, Tag, TagError
from flowjump.bridge.gateway.fieldbus.modbus.bus import Modbus
from gateway_support import TENTHS, assert_within_limits, gateway_file, in_thread
from support import wait_for

SCHEMES = TCP, RTU_OVER_TCP, SERIAL = "modbus", "modbus-rtu+tcp", "modbus-rtu"
SILENT = object()


def tag(role, address, type="int16", **options):
    return Tag(role, role, f"holding:{address}", type, None, None, None, ())._replace(**options)


def crc(frame):
    value = 0xFFFF
    for byte in frame:
        value ^= byte
        for _ in range(8):
            value = value >> 1 ^ 0xA001 * (value & 1)
    return value.to_bytes(2, "little")


class Device:
    """It has only the addresses in `registers`.

    Attributes:
        quirk: gets each request's unit, function and address. It may return an exception code,
            or SILENT.
        requests: the function, the address and the time of each.
    """

    def __init__(self, stack, scheme, registers):
        self.registers, self.requests, self.quirk = registers, [], lambda *_: None
        self._rtu = scheme != TCP
        if scheme == SERIAL:
            ours, theirs = pty.openpty()
            self.url = f"{scheme}://{os.ttyname(theirs)}"
            talk = partial(self._talk, partial(os.read, ours), partial(os.write, ours))
            stack.callback(os.close, ours)
            stack.callback(_started(talk).join)
            stack.callback(os.close, theirs)
        else:
            listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
            self.url = f"{scheme}://127.0.0.1:{listener.getsockname()[1]}"
            stack.callback(listener.shutdown, socket.SHUT_RDWR)
            _started(partial(self._accept, listener))

    def _accept(self, listener):
        with suppress(OSError):
            while True:
                with listener.accept()[0] as peer:
                    self._talk(peer.recv, peer.sendall)

    def _talk(self, receive, send):
        with suppress(OSError):
            while frame := receive(260):
                request = frame[:-2] if self._rtu else frame[6:]
                assert not self._rtu or frame[-2:] == crc(request)
                if (reply := self._reply(request)) is not SILENT:
                    reply = request[:1] + reply
                    head = frame[:4] + len(reply).to_bytes(2)
                    send(reply + crc(reply) if self._rtu else head + reply)

    def _reply(self, request):
        unit, function, first, second = struct.unpack(">BBHH", request[:6])
        self.requests.append((function, first, time.monotonic()))
        addresses = range(first, first + (second if function in (3, 16) else 1))
        code = self.quirk(unit, function, first)
        if code or not all(i in self.registers for i in addresses):
            return code if code is SILENT else bytes([function | 128, code or 2])
        if function == 3:
            words = (self.registers[i] % 2**16 for i in addresses)
            return struct.pack(f">BB{second}H", 3, 2 * second, *words)
        if function == 16:
            self.registers.update(
                zip(addresses, struct.unpack(f">{second}H", request[7:]), strict=True)
            )
            return request[1:6]
        masked = self.registers[first] & second | int.from_bytes(request[6:]) & ~second
        self.registers[first] = masked if function == 22 else second
        return request[1:]


def _started(work):
    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    return thread


@pytest.fixture
def device():
    """Request it before `connected`, since a serial port must be closed first."""
    with ExitStack() as stack:
        yield lambda registers, scheme=TCP: Device(stack, scheme, registers)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_loop_through_a_drive_with_function_6_and_a_set_point_that_reads_as_0(scheme, device):
    drive, writes = device({0: 500, 10: 0, 11: 200}, scheme), []

    def quirk(unit, function, address):
        if drive.registers[10]:
            writes.append(drive.registers[10] / 10)
            drive.registers |= {0: 2 * drive.registers[10] + 100, 10: 0, 11: drive.registers[10]}
        return function == 16

    drive.quirk = quirk
    heater = {"tag": "holding:10", "write_only": True, "read_back": {"tag": "holding:11"} | TENTHS}
    tags = {"outputs": {"temperature": {"tag": "holding:0"} | TENTHS}}
    tags["inputs"] = {"heater": heater | TENTHS}
    with in_thread(gateway_file(drive.url, write_function=6, **tags)) as gateway:
        wait_for(lambda: abs(gateway.until("auto")["outputs"]["temperature"] - 110) < 0.5)
    assert_within_limits(20, writes)
    assert (3, 10) not in [request[:2] for request in drive.requests]


def test_a_loop_through_an_inverter_that_keeps_changing_its_scale_factor(device):
    inverter, writes = device({0: 500, 1: -1, 10: 2000, 11: -2}), []

    def quirk(unit, function, address):
        writes.append(heater := inverter.registers[10] / 100)
        exponent = -1 - len(writes) % 2
        inverter.registers |= {0: round((2 * heater + 10) / 10**exponent), 1: exponent}

    inverter.quirk = quirk
    tags = {"outputs": {"temperature": {"tag": "holding:0", "scale_factor": "holding:1"}}}
    tags["inputs"] = {"heater": {"tag": "holding:10", "scale_factor": "holding:11"}}
    with in_thread(gateway_file(inverter.url, **tags)) as gateway:
        wait_for(lambda: abs(gateway.until("auto")["outputs"]["temperature"] - 110) < 0.5)
    assert writes[-1] == pytest.approx(50, abs=1)
    assert_within_limits(20, writes)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("unit", [0, 255])
def test_the_units_at_the_ends(unit, scheme, device, connected):
    meter = device({0: 5}, scheme)
    meter.quirk = lambda asked, *_: 0 if asked == unit else SILENT
    output, command = tag("output", 0, unit_id=unit), tag("command", 0, unit_id=unit)
    bus = connected(Modbus, meter.url, output, command)
    assert bus.write({command: -7}) == {} and bus.read() == {output: Reading(-7)}


@pytest.mark.parametrize(
    ("options", "code", "remedy"),
    [
        ({}, 1, "give `write_function = 6`"),
        ({"write_function": 6}, 1, "give `write_function = 16`"),
        ({"type": "float32"}, 1, "use a 16-bit register"),
        ({}, 11, "give `write_function = 6`"),
        ({}, 6, "give the server a `pause`"),
    ],
)
def test_a_refusal_names_the_option_that_cures_it(options, code, remedy, device, connected):
    drive, command = device({0: 0, 1: 0}), tag("command", 0, **options)
    bus = connected(Modbus, drive.url, command)
    function = options.get("write_function", 16)
    assert bus.writability(command).endswith(f"whether it takes function {function}")
    drive.quirk = lambda *_: code
    assert remedy in bus.write({command: 1})[command]


def test_a_command_that_cannot_be_read_names_write_only(device, connected):
    with pytest.raises(TagError, match="give it `write_only = true` and a `read_back`"):
        connected(Modbus, device({}).url, tag("command", 0))


def test_the_pause_holds_between_all_requests(device, connected):
    meter, command = device({0: 0, 1: 0, 200: 0}), tag("command", 1)
    output = tag("output", 0, scale_factor="holding:200")
    bus = connected(Modbus, meter.url, output, command, pause=0.03)
    bus.read()
    bus.write({command: 1})
    times = [request[2] for request in meter.requests]
    assert len(times) == 8 and min(b - a for a, b in pairwise(times)) >= 0.03


@pytest.mark.parametrize(
    ("word_order", "byte_order", "words"),
    [
        ("big", "big", [0x0102, 0x0304]),
        ("little", "big", [0x0304, 0x0102]),
        ("big", "little", [0x0201, 0x0403]),
        ("little", "little", [0x0403, 0x0201]),
    ],
)
def test_the_four_orders_of_a_32_bit_number(word_order, byte_order, words, device, connected):
    plc = device({0: 0, 1: 0})
    output = tag("output", 0, "uint32", word_order=word_order, byte_order=byte_order)
    bus = connected(Modbus, plc.url, output, command := output._replace(role="command"))
    assert bus.write({command: 0x01020304}) == {} and [*plc.registers.values()] == words
    assert bus.read() == {output: Reading(0x01020304)}


@pytest.mark.parametrize(
    ("factor", "gap", "requests"), [(4, False, 1), (4, True, 3), (125, False, 3)]
)
def test_a_value_and_its_scale_factor_are_never_torn(factor, gap, requests, device, connected):
    inverter = device(dict.fromkeys([0] if gap else range(126), 9999) | {factor: -1})
    power = tag("output", 0, scale_factor=f"holding:{factor}")
    bus = connected(Modbus, inverter.url, power)
    inverter.requests.clear()
    assert bus.read() == {power: Reading(9999, exponent=-1)} and len(inverter.requests) == requests
    for moment in range(1, 4):

        def change(*_, moment=moment):
            if len(inverter.requests) == moment:
                inverter.registers |= {0: 1000, factor: 0}

        inverter.registers |= {0: 9999, factor: -1}
        inverter.requests, inverter.quirk = [], change
        assert bus.read()[power] in (Reading(9999, exponent=-1), Reading(1000))


def test_a_scale_factor_that_never_rests_gives_no_value(device, connected):
    inverter, power = device({0: 5, 200: 0}), tag("output", 0, scale_factor="holding:200")
    bus = connected(Modbus, inverter.url, power)
    inverter.quirk = lambda *_: inverter.registers.update({200: len(inverter.requests) % 5})
    assert "changed each time" in bus.read()[power].trouble


@pytest.mark.parametrize(("word", "cause"), [(0x8000, "not implemented"), (11, "no exponent")])
def test_a_scale_factor_that_is_none(word, cause, device, connected):
    inverter, power = device({0: 5, 1: word}), tag("output", 0, scale_factor="holding:1")
    bus = connected(Modbus, inverter.url, power)
    assert cause in bus.read()[power].trouble
    bus.disconnect()
    with pytest.raises(TagError, match=cause):
        connected(Modbus, inverter.url, power._replace(role="command"))


def test_a_command_is_written_only_with_the_scale_factor_that_it_began_with(device, connected):
    inverter, limit = device({0: 5, 1: -2}), tag("command", 0, scale_factor="holding:1")
    bus = connected(Modbus, inverter.url, limit)
    assert bus.exponent(limit) == -2 and bus.write({limit: 6}) == {}
    inverter.registers[1] = 0
    bus.disconnect()
    bus.connect()
    assert "has changed from -2 to 0" in bus.write({limit: 7})[limit]
    assert inverter.registers[0] == 6 and bus.exponent(limit) == -2


@pytest.mark.parametrize(("byte_order", "mask"), [("big", 0x0200), ("little", 0x0002)])
def test_a_bit_is_read_and_written_alone(byte_order, mask, device, connected):
    plc, switch = device({0: 0x8181}), tag("switch", 0, None, bit=9, byte_order=byte_order)
    bus = connected(Modbus, plc.url, switch, flag := switch._replace(role="status"))
    for value in (1, 0):
        assert bus.write({flag: value}) == {} and plc.registers[0] == 0x8181 | mask * value
        assert bus.read() == {switch: Reading(value)}
    assert {request[0] for request in plc.requests} == {3, 22}


def test_a_word_of_ones_is_a_sentinel_unless_the_bit_has_a_type(device, connected):
    plain, typed = tag("switch", 0, None, bit=0), tag("switch", 0, "bool", bit=1)
    readings = connected(Modbus, device({0: 0xFFFF}).url, plain, typed).read()
    assert "every bit set" in readings[plain].trouble and readings[typed] == Reading(1)


def test_a_late_rtu_reply_is_not_taken_for_another_registers(device, connected, monkeypatch):
    """It comes only once the next request has been sent, and looks just like that one's."""
    meter, outputs = device({0: 100, 1: 101}, SERIAL), [tag("output", i) for i in (0, 1)]
    bus = connected(Modbus, meter.url, *outputs)
    owed, reply = [], meter._reply

    def late(request):
        if owed:
            meter._reply = reply
            return owed[0]
        if request[3] == 0:
            return reply(request)
        owed.append(reply(request))
        return SILENT

    meter._reply = late
    monkeypatch.setattr("flowjump.bridge.gateway.fieldbus.modbus.link.TIMEOUT", 2.0)
    seen = []
    wait_for(lambda: seen.append(bus.read()) or (owed and not seen[-1][outputs[1]].trouble))
    for output, value in zip(outputs, (100, 101), strict=True):
        assert {each[output].raw for each in seen if not each[output].trouble} == {value}


def test_a_serial_port_that_does_not_open_says_why(device, connected, tmp_path):
    with pytest.raises(BusError, match=r"baud_rate = 19200, .*: No such file"):
        connected(Modbus, f"{SERIAL}://{tmp_path}/ttyUSB0", tag("output", 0), baud_rate=19200)
    meter = device({0: 1}, SERIAL)
    connected(Modbus, meter.url, tag("output", 0))
    with pytest.raises(BusError, match="has the port"):
        connected(Modbus, meter.url, tag("output", 0))
