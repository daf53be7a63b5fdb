"""Several units behind one TCP-to-serial bridge, of which some fail."""

import socket
import struct
import threading
import time
from contextlib import closing, suppress

import pytest

from flowjump.bridge.gateway.fieldbus.interface import TIMEOUT, BusError, Reading, Tag, TagError
from flowjump.bridge.gateway.fieldbus.modbus.bus import Modbus
from support import wait_for


def tag(place, role, address, unit, type="int16"):
    return Tag(place, role, f"holding:{address}", type, None, unit, None, ())


POWER, VOLTAGE = tag("power", "output", 0, 2), tag("voltage", "output", 1, 2)
FLOW = tag("flow", "output", 2, 3)
VALVE, REGISTER = tag("valve", "command", 10, 1), tag("valve", "register", 10, 1)
POSITION = tag("valve.read_back", "read-back", 11, 1)
PUMP = tag("pump", "command", 12, 2)
TAGS = (POWER, VOLTAGE, FLOW, VALVE, REGISTER, POSITION, PUMP)


class Bridge:
    """Register N holds 100 + N at first.

    `quirks` maps a unit, or a unit, a function and an address, to an exception code, to a delay
    in seconds as a float, to the bytes of a reply, to "silent", or to "drop".
    """

    def __init__(self):
        self.quirks, self.requests, self.registers = {}, [], [100 + i for i in range(20)]
        self._line, self._peers = threading.Lock(), []
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def drop(self):
        for peer in self._peers:
            with suppress(OSError):
                peer.shutdown(socket.SHUT_RDWR)

    def close(self):
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        self.drop()

    def asked(self, work):
        """The units that get a request during the work."""
        before = len(self.requests)
        work()
        return self.requests[before:]

    def _accept(self):
        with suppress(OSError):
            while True:
                self._peers.append(peer := self._listener.accept()[0])
                threading.Thread(target=self._talk, args=[peer], daemon=True).start()

    def _talk(self, peer):
        with peer, suppress(OSError):
            while request := peer.recv(260):
                unit, function, address = struct.unpack(">BBH", request[6:10])
                self.requests.append(unit)
                quirk = self.quirks.get((unit, function, address), self.quirks.get(unit))
                if quirk == "drop":
                    return
                if quirk != "silent":
                    reply = self._reply(request, function, address, quirk)
                    peer.sendall(request[:4] + struct.pack(">HB", len(reply) + 1, unit) + reply)

    def _reply(self, request, function, address, quirk):
        with self._line:
            time.sleep(quirk if isinstance(quirk, float) else 0)
        if isinstance(quirk, int | bytes):
            return quirk if isinstance(quirk, bytes) else bytes([function | 128, quirk])
        if function == 3:
            return struct.pack(">BBH", 3, 2, self.registers[address])
        self.registers[address] = int.from_bytes(request[-2:])
        return request[7:12]


@pytest.fixture
def bridge():
    with closing(Bridge()) as bridge:
        yield bridge


def troubles(bus):
    return {tag: reading.trouble for tag, reading in bus.read().items() if reading.trouble}


@pytest.mark.parametrize(
    ("quirk", "cause"),
    [
        ("silent", "got no answer from unit 2"),
        ("drop", "got no answer from unit 2"),
        (b"\x03\xff", "got no answer from unit 2"),
        (b"\x63", "got no answer from unit 2"),
        (10, "gateway path unavailable"),
        (11, "failed to respond"),
        (6, "busy"),
    ],
)
def test_a_dead_unit_stops_only_its_own_tags(quirk, cause, bridge, connected):
    bus = connected(Modbus, bridge.port, *TAGS)
    bridge.quirks[2] = quirk
    for command in (1, 2):
        found = troubles(bus)
        assert found.keys() == {POWER, VOLTAGE} and all(cause in each for each in found.values())
        causes = bus.write({PUMP: 5, VALVE: command})
        assert list(causes) == [PUMP] and causes[PUMP].startswith("pump: 'holding:12' ")
        assert bridge.registers[10] == command
        bus.disconnect()
        bus.connect()
    bridge.quirks.clear()
    wait_for(lambda: not troubles(bus))
    assert bus.write({PUMP: 5}) == {}


def test_a_silent_unit_holds_up_no_period_for_the_full_wait(bridge, connected):
    bus, began = connected(Modbus, bridge.port, *TAGS), time.monotonic()
    bridge.quirks[2] = "silent"
    for _ in range(3):
        bus.read()
        bus.write({PUMP: 5, VALVE: 5})
    assert time.monotonic() - began < TIMEOUT


def test_silent_units_are_probed_in_turn_and_last(bridge, connected):
    bus = connected(Modbus, bridge.port, *TAGS)
    bridge.quirks |= {2: 11, 3: 11}
    bus.read()
    assert [bridge.asked(bus.read) for _ in range(3)] == [[1, 1, 2], [1, 1, 3], [1, 1, 2]]
    assert bridge.asked(lambda: bus.write({PUMP: 5, VALVE: 5})) == [1, 2]


def test_a_late_reply_is_not_misread_and_a_taken_line_silences_no_other_unit(bridge, connected):
    bus = connected(Modbus, bridge.port, POWER, POSITION, max_age=0.6)
    bridge.quirks[2] = 1.5
    readings = bus.read()
    assert "no answer" in readings[POWER].trouble and readings[POSITION] == Reading(111)


def test_a_unit_that_comes_back_slower_is_found_by_the_full_wait(bridge, connected, monkeypatch):
    bus = connected(Modbus, bridge.port, POWER, POSITION)
    bridge.quirks[2] = 11
    bus.read()
    bridge.quirks[2] = 1.2
    assert POWER in troubles(bus)
    with monkeypatch.context() as patch:
        patch.setattr("flowjump.bridge.gateway.fieldbus.modbus.link._FULL_WAIT_EVERY", 0.0)
        assert not troubles(bus)
    assert not troubles(bus)


@pytest.mark.parametrize("slow_from_the_start", [True, False])
def test_a_slow_unit_is_not_at_fault(slow_from_the_start, bridge, connected):
    """One that is alone has the full wait, since there is no other to keep fresh."""
    bridge.quirks[2] = 0.6 * slow_from_the_start
    tags = (POWER, POSITION) if slow_from_the_start else (POWER,)
    bus = connected(Modbus, bridge.port, *tags, max_age=0.6)
    bridge.quirks[2] = 0.6
    assert not troubles(bus)


def test_a_dropped_connection_is_replaced_and_only_a_lost_server_raises(bridge, connected):
    bus = connected(Modbus, bridge.port, *TAGS)
    bridge.drop()
    assert not troubles(bus)
    bridge.drop()
    assert bus.write({VALVE: 7}) == {} and bridge.registers[10] == 7
    bridge.close()
    causes = bus.write({VALVE: 8, PUMP: 8})
    assert len(causes) == 2 and all(bus.server.url in cause for cause in causes.values())
    with pytest.raises(BusError, match="cannot connect"):
        bus.read()


def test_a_refused_write_keeps_no_other_from_its_unit(bridge, connected):
    other = tag("fan", "command", 13, 1)
    bus = connected(Modbus, bridge.port, VALVE, other)
    bridge.quirks[1, 16, 10] = 3
    assert "illegal data value" in bus.write({VALVE: 1, other: 2}).pop(VALVE)
    assert bridge.registers[10:14] == [110, 111, 112, 2]


@pytest.mark.parametrize("quirk", [1, 2, 4, 11, "drop"])
def test_a_register_that_cannot_be_read_is_no_news(quirk, bridge, connected):
    bridge.quirks[1, 3, 10] = quirk
    bus = connected(Modbus, bridge.port, VALVE, REGISTER, POSITION)
    assert bus.read() == {POSITION: Reading(111)}
    assert bus.write({VALVE: 3}) == {} and bus.number(REGISTER).code == "h"


def test_a_register_is_read_once_its_unit_has_started(bridge, connected):
    bridge.quirks[1] = 11
    bus = connected(Modbus, bridge.port, VALVE, REGISTER, POSITION)
    assert list(bus.read()) == [POSITION]
    bridge.quirks.clear()
    assert wait_for(lambda: bus.read().get(REGISTER)) == Reading(110)


def test_a_register_that_was_readable_has_trouble(bridge, connected):
    bus = connected(Modbus, bridge.port, VALVE, REGISTER, POSITION)
    bridge.quirks[1, 3, 10] = 2
    assert "illegal data address" in troubles(bus)[REGISTER]
    bridge.quirks.clear()
    bridge.registers[10] = 0
    assert bus.read()[REGISTER] == Reading(0)


def test_a_command_that_may_be_write_only_still_needs_a_path_to_its_unit(bridge, connected):
    bridge.quirks[1] = 10
    with pytest.raises(TagError, match=r"^valve: .* path unavailable"):
        connected(Modbus, bridge.port, VALVE, REGISTER, POWER)


@pytest.mark.parametrize(("quirk", "error"), [(2, TagError), (10, TagError), ("drop", BusError)])
def test_the_first_connection_verifies_the_tags(quirk, error, bridge, connected):
    bridge.quirks[2] = quirk
    with pytest.raises(error, match=r"^pump: "):
        connected(Modbus, bridge.port, VALVE, REGISTER, PUMP)
