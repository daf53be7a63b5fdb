"""Which of an OPC UA server's values are believed, and what one wrong node does to the rest."""

from datetime import UTC, datetime, timedelta
from itertools import count

import pytest
from asyncua import ua
from asyncua.sync import Server

from flowjump.bridge.gateway.fieldbus.interface import BusError, Reading, Tag, TagError
from flowjump.bridge.gateway.fieldbus.opcua.bus import OpcUa
from gateway_support import free_port
from support import wait_for

INT16, CODES = ua.VariantType.Int16, ua.StatusCodes
AT_HIGH_LIMIT = 0x0600
NAMES = count()


@pytest.fixture(scope="module")
def server():
    server = Server()
    server.port = free_port()
    server.set_endpoint(f"opc.tcp://127.0.0.1:{server.port}")
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    with server:
        yield server


class Variable:
    def __init__(self, server, value=80):
        self._server, self.address = server, f"ns=1;s={next(NAMES)}"
        self.add(value)

    def add(self, value):
        self.node = self._server.nodes.objects.add_variable(self.address, self.address, 0, INT16)
        self.node.set_writable()
        self.put(value)

    def remove(self):
        self.node.delete()

    def put(self, value, status=0, ahead=0):
        variant = ua.Variant() if value is None else ua.Variant(value, INT16)
        stamp = datetime.now(UTC) + timedelta(seconds=ahead)
        self.node.write_value(ua.DataValue(variant, ua.StatusCode(status), stamp))

    def allow(self, level):
        value = ua.DataValue(ua.Variant(level, ua.VariantType.Byte))
        self.node.write_attribute(ua.AttributeIds.UserAccessLevel, value)

    def tag(self, role, max_age=None):
        return Tag(self.address, role, self.address, None, max_age, None, None, ())


@pytest.mark.parametrize(
    ("status", "ahead", "cause"),
    [
        (CODES.GoodLocalOverride, 0, "is forced: it has the quality GoodLocalOverride"),
        (CODES.GoodLocalOverride | AT_HIGH_LIMIT, 0, "GoodLocalOverride"),
        (CODES.GoodEdited, 0, "is forced"),
        (CODES.GoodEdited_DominantValueChanged, 0, "is forced"),
        (CODES.GoodFaultStateActive, 0, "is a substitute"),
        (CODES.GoodNoData, 0, "has no data"),
        (CODES.UncertainLastUsableValue | AT_HIGH_LIMIT, 0, "UncertainLastUsableValue"),
        (CODES.BadSensorFailure, 0, "BadSensorFailure"),
        (0, 3600, "from the future"),
        (0, 5, None),
        (0, -86400, None),
        (AT_HIGH_LIMIT, 0, None),
        (CODES.GoodCascade, 0, None),
    ],
)
def test_what_is_believed(status, ahead, cause, server, connected):
    variable = Variable(server)
    tags = [variable.tag(role) for role in ("output", "read-back", "register", "set-point")]
    bus = connected(OpcUa, server.port, *tags, max_age=1e-6)
    variable.put(81, status, ahead)
    readings = bus.read()
    for tag in tags:
        assert cause in readings[tag].trouble if cause else readings[tag] == Reading(81)


def test_max_age_holds_for_a_stamp_that_stands_ahead_of_the_clock(server, connected):
    variable = Variable(server)
    output, register = variable.tag("output", 0.2), variable.tag("register", 0.2)
    bus = connected(OpcUa, server.port, output, register)
    variable.put(80, ahead=9)
    assert bus.read()[output] == Reading(80)
    assert "is stale" in wait_for(lambda: bus.read()[output].trouble, seconds=8)
    assert bus.read()[register] == Reading(80)
    variable.put(80, ahead=9)
    assert bus.read()[output] == Reading(80)


def test_a_register_is_no_news_until_it_has_had_a_value(server, connected):
    hidden, fresh, forced = Variable(server), Variable(server), Variable(server)
    hidden.allow(2)
    fresh.put(None, CODES.BadWaitingForInitialData)
    forced.put(5, CODES.GoodLocalOverride)
    commands = {each.tag("command"): 7 for each in (hidden, fresh)}
    registers = [each.tag("register") for each in (hidden, fresh, forced)]
    bus = connected(OpcUa, server.port, *commands, *registers)
    assert list(bus.read()) == [forced.tag("register")]
    assert [bus.number(tag).code for tag in registers] == ["d", "h", "h"]
    assert bus.write(commands) == {}
    assert bus.read()[fresh.tag("register")] == Reading(7)
    assert hidden.tag("register") not in bus.read()
    fresh.put(None, CODES.BadDeviceFailure)
    assert "BadDeviceFailure" in bus.read()[fresh.tag("register")].trouble


def test_a_node_without_a_type_has_that_of_its_first_value(server, connected):
    node = server.nodes.objects.add_variable("ns=1;s=untyped", "untyped", None)
    node.write_attribute(ua.AttributeIds.DataType, ua.DataValue(ua.NodeId(ua.ObjectIds.Number)))
    tag = Tag("y", "output", "ns=1;s=untyped", None, None, None, None, ())
    bus = connected(OpcUa, server.port, tag)
    assert bus.number(tag).code == "d" and bus.read()[tag].trouble
    node.write_value(ua.Variant(3, INT16))
    assert bus.read()[tag] == Reading(3) and bus.number(tag).code == "h"


def test_a_node_that_has_gone_stops_only_its_own_tags(server, connected):
    gone, sound = Variable(server), Variable(server)
    tags = [each.tag(role) for each in (gone, sound) for role in ("command", "register", "output")]
    bus = connected(OpcUa, server.port, *tags)
    gone.remove()
    for command, cause in ((1, "BadNodeIdUnknown"), (2, "is not on the server")):
        causes = bus.write({gone.tag("command"): 9, sound.tag("command"): command})
        assert list(causes) == [gone.tag("command")]
        readings = bus.read()
        assert all(cause in readings[gone.tag(role)].trouble for role in ("register", "output"))
        assert readings[sound.tag("output")] == Reading(command)
        assert bus.number(gone.tag("command")).code == "h"
        bus.disconnect()
        bus.connect()
    gone.add(4)
    assert bus.read()[gone.tag("output")] == Reading(4)
    assert bus.write({gone.tag("command"): 9}) == {}


def test_a_server_that_ignores_index_ranges_is_read_but_never_written(server, connected):
    """asyncua's would replace the whole array by the one element."""
    variable = Variable(server, [3, 4])
    output = variable.tag("output")._replace(element=1)
    with pytest.raises(TagError, match="index range, and the server ignores it"):
        connected(OpcUa, server.port, output._replace(role="command"))
    bus = connected(OpcUa, server.port, output)
    assert bus.read() == {output: Reading(4)}
    variable.put([3])
    assert "no `index` 1" in bus.read()[output].trouble
    variable.put([[3, 4], [5, 6]])
    assert "several dimensions" in bus.read()[output].trouble


def test_a_write_without_a_server_returns_its_cause(server, connected):
    heater = Variable(server).tag("command")
    bus = connected(OpcUa, server.port, heater)
    server.tloop.post(server.aio_obj.stop())
    try:
        assert bus.server.url in bus.write({heater: 1})[heater]
        with pytest.raises(BusError):
            bus.read()
        bus.disconnect()
        assert bus.server.url in bus.write({heater: 1})[heater]
    finally:
        server.start()
