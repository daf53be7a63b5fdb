"""Payloads, last wills, foreign commands and refusals, through a real broker."""

import json
import socket
import threading
from contextlib import closing
from itertools import count
from pathlib import Path

import pytest
from paho.mqtt import publish, subscribe
from paho.mqtt.client import CallbackAPIVersion, Client

from flowjump.bridge.gateway.fieldbus.interface import BusError, Reading, Tag, TagError
from flowjump.bridge.gateway.fieldbus.mqtt.bus import Mqtt
from gateway_support import Broker, free_port
from support import wait_for

MARKS = count()


def tag(role, topic, *key, availability=None):
    return Tag(topic, role, topic, None, None, None, None, key, availability)


MARK = tag("set-point", "mark")
COMMAND, REGISTER = tag("command", "set"), tag("register", "set")


@pytest.fixture
def port():
    with closing(Broker(port := free_port())):
        yield port


def send(port, topic, payload, retain=False):
    publish.single(topic, payload, 1, retain, "127.0.0.1", port)


def heard(bus):
    """The readings once all that was sent has come, with any news on the way."""
    send(bus.server.port, "mark", mark := next(MARKS))
    readings = {}
    wait_for(lambda: readings.update(bus.read()) or readings[MARK].raw == mark)
    return readings


@pytest.mark.parametrize(
    "payload",
    ["", "unavailable", "80", "[80]", "null", b"\xff\x00", '{"a": null}', '{"a": {"b": ""}}'],
)
def test_a_foreign_payload_disowns_a_keyed_tag(payload, port, connected):
    output = tag("output", "y", "a", "b")
    bus = connected(Mqtt, port, MARK, output, max_age=60.0)
    for sent, good in (('{"a": {"b": 80}}', True), (payload, False)):
        send(port, "y", sent)
        assert (heard(bus)[output] == Reading(80)) is good
        # A partial update changes nothing, either way.
        send(port, "y", '{"a": {"c": 1}}')
        assert (heard(bus)[output] == Reading(80)) is good


def test_a_last_will_disowns_a_sensor_that_reports_changes(port, connected):
    output, command = (tag(r, r, availability="status") for r in ("output", "command"))
    device = Client(CallbackAPIVersion.VERSION2)
    device.will_set("status", "Offline", retain=True)
    device.connect("127.0.0.1", port)
    send(port, "status", "Online", retain=True)
    send(port, "output", 80, retain=True)
    bus = connected(Mqtt, port, MARK._replace(address="output"), output, command, max_age=0.05)
    bus.await_values(threading.Event())
    assert bus.read()[output] == Reading(80)
    device.socket().shutdown(socket.SHUT_RDWR)
    assert wait_for(lambda: bus.read()[output].trouble) == "is offline, as 'status' says"
    assert "is offline" in bus.write({command: 1.0})[command]
    send(port, "status", "Online", retain=True)
    wait_for(lambda: "since its device was offline" in bus.read()[output].trouble)
    send(port, "output", 80)
    wait_for(lambda: bus.read()[output] == Reading(80))


def test_only_a_live_foreign_command_is_news_and_only_once(port, connected):
    send(port, "set", 5, retain=True)
    bus = connected(Mqtt, port, MARK, COMMAND, REGISTER)
    for value in (1.0, 2.0):
        assert bus.write({COMMAND: value}) == {}
    for payload in ("", "stop", "NaN", "{}"):
        send(port, "set", payload)
    assert REGISTER not in heard(bus)
    send(port, "set", "2.0")
    assert heard(bus)[REGISTER] == Reading(2.0)
    assert REGISTER not in heard(bus)
    assert subscribe.simple("set", hostname="127.0.0.1", port=port).payload == b"5"


def test_a_register_has_trouble_while_its_device_is_offline(port, connected):
    register = tag("register", "set", availability="status")
    bus = connected(Mqtt, port, MARK, register)
    send(port, "status", "offline")
    for _ in range(2):
        assert heard(bus)[register].trouble == "is offline, as 'status' says"
    send(port, "status", "online")
    heard(bus)
    assert register not in bus.read()


def test_a_register_shares_its_topic_with_an_input_that_hears_its_own_commands(port, connected):
    a, b = tag("command", "set", "a"), tag("command", "set", "b")
    register, echo = a._replace(role="register"), b._replace(role="read-back")
    bus = connected(Mqtt, port, MARK, a, b, register, echo)
    assert bus.write({a: 1.0, b: 2.0}) == {}
    readings = heard(bus)
    assert readings[echo] == Reading(2.0) and register not in readings
    send(port, "set", '{"a": 0}')
    assert heard(bus)[register] == Reading(0.0)


def test_waiting_for_values_neither_needs_a_register_nor_takes_its_news(port, connected):
    bus = connected(Mqtt, port, MARK, COMMAND, REGISTER)
    send(port, "set", 3)
    send(port, "mark", -1)
    bus.await_values(threading.Event())
    assert bus.read()[REGISTER] == Reading(3.0)


def guarded(port, *denied):
    """A broker that denies each of these: an action and a topic."""
    plugin = next(Path("/usr/lib").glob("*/mosquitto_dynamic_security.so"), None)
    if plugin is None:
        pytest.skip("mosquitto's dynamic security plugin is not installed")
    actions = ("publishClientSend", "publishClientReceive", "subscribe")
    rules = [{"acltype": action, "topic": topic, "allow": False} for action, topic in denied]
    rights = {
        "defaultACLAccess": dict.fromkeys(actions, True),
        "roles": [{"rolename": "all", "acls": rules}],
        "groups": [{"groupname": "all", "roles": [{"rolename": "all"}]}],
        "anonymousGroup": "all",
    }
    Path("rights.json").write_text(json.dumps(rights))
    lines = "allow_anonymous true", f"plugin {plugin}", "plugin_opt_config_file rights.json"
    return closing(Broker(port, *lines))


def test_a_broker_that_denies_some_topics(connected):
    port, locked, output = free_port(), tag("command", "locked"), tag("output", "y")
    denied = ("subscribeLiteral", "set"), ("publishClientSend", "locked")
    with guarded(port, *denied):
        echo = tag("command", "mark")
        bus = connected(Mqtt, port, MARK, output, COMMAND, REGISTER, locked, echo)
        causes = bus.write({locked: 1.0, echo: -1.0})
        assert causes == {locked: "locked: 'locked' was not delivered: Not authorized"}
        with pytest.raises(TagError, match="availability 'set', which cannot be subscribed to"):
            connected(Mqtt, port, tag("output", "y", availability="set"))
    assert bus.server.url in bus.write({echo: 1.0})[echo]
    with pytest.raises(BusError):
        bus.read()
    bus.disconnect()
    with guarded(port, ("subscribeLiteral", "y")):
        bus.connect()
        assert heard(bus)[output].trouble == "cannot be subscribed to: Not authorized"


def test_a_broker_that_refuses_by_hanging_up(connected):
    port, long, sound = free_port(), tag("command", "x" * 300), tag("command", "mark")
    with closing(Broker(port, "allow_anonymous true", "max_packet_size 200")):
        bus = connected(Mqtt, port, MARK, long, long._replace(role="register"), sound)
        causes = bus.write({long: 1.0, sound: 1.0})
        assert all("has closed the connection" in causes[each] for each in (long, sound))
        with pytest.raises(BusError):
            bus.read()
        bus.disconnect()
        bus.connect()
        assert list(bus.write({long: 1.0, sound: 1.0})) == [long]


@pytest.mark.parametrize("topic", ["status/#", "y"])
def test_an_availability_is_one_other_topic(topic, connected):
    with pytest.raises(TagError, match="availability"):
        connected(Mqtt, free_port(), tag("output", "y", availability=topic))


def retained(port, topic):
    """What the broker holds for a topic, if anything."""
    send(port, "end", "end", retain=True)
    first = subscribe.simple([topic, "end"], hostname="127.0.0.1", port=port)
    return first.payload.decode() if first.topic == topic else None


@pytest.mark.parametrize(
    "line", ["max_qos 0", "allow_zero_length_clientid false", "max_keepalive 10"]
)
@pytest.mark.parametrize("version", [None, "3.1.1"])
def test_a_broker_with_limits_needs_no_key(line, version, connected):
    port, echo = free_port(), tag("read-back", "set")
    with closing(Broker(port, "allow_anonymous true", line)):
        bus = connected(Mqtt, port, COMMAND, echo, mqtt_version=version, gateway_availability="gw")
        assert bus.write({COMMAND: 4.0}) == {}
        assert wait_for(lambda: bus.read()[echo] == Reading(4.0))


@pytest.mark.parametrize("options", [{"mqtt_version": "3.1.1"}, {"qos": 0}])
def test_an_echo_is_known_once_and_a_repeat_of_it_is_foreign(options, port, connected):
    bus = connected(Mqtt, port, MARK, COMMAND, REGISTER, **options)
    assert "its echo confirms each" in bus.writability(COMMAND)
    for value in (1.0, 2.0, 2.0):
        assert bus.write({COMMAND: value}) == {}
    assert REGISTER not in heard(bus)
    for value in (1.0, 2.0):
        send(port, "set", value)
        assert heard(bus)[REGISTER] == Reading(value)


def test_a_command_that_3_1_1_drops_in_silence_does_not_pass_for_delivered(connected, monkeypatch):
    port, unread = free_port(), tag("command", "unread")
    tags = COMMAND, REGISTER, unread, unread._replace(role="register", write_only=True)
    with guarded(port, ("publishClientSend", "set"), ("publishClientReceive", "unread")):
        bus = connected(Mqtt, port, *tags, mqtt_version="3.1.1")
        assert bus.write({unread: 1.0}) == {}
        monkeypatch.setattr("flowjump.bridge.gateway.fieldbus.mqtt.link.TIMEOUT", 1.0)
        for _ in range(2):
            assert "may not have been delivered" in bus.write({COMMAND: 1.0})[COMMAND]


def test_3_1_1_queues_no_command_for_a_device_that_is_away(port, connected):
    session = {"hostname": "127.0.0.1", "port": port, "client_id": "device", "clean_session": False}
    send(port, "hello", 1, retain=True)
    subscribe.simple(["set", "hello"], qos=1, **session)
    bus = connected(Mqtt, port, COMMAND, REGISTER, mqtt_version="3.1.1")
    assert bus.write({COMMAND: 1.0}) == {}
    assert subscribe.simple("hello", qos=1, **session).topic == "hello"


def test_a_broker_that_hangs_up_on_mqtt_5_names_the_key(connected):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=lambda: listener.accept()[0].close()).start()
        with pytest.raises(BusError, match=r'give `mqtt_version = "3\.1\.1"`'):
            connected(Mqtt, listener.getsockname()[1], MARK)


def test_a_client_id_that_is_taken_over_is_named(port, connected):
    first, _ = (connected(Mqtt, port, MARK, client_id="oven") for _ in range(2))
    with pytest.raises(BusError, match="another client use this `client_id`"):
        wait_for(lambda: first.read() is None)


@pytest.mark.parametrize("version", ["5", "3.1.1"])
def test_the_gateways_own_availability(version, port, connected):
    options = {"gateway_availability": "gateway", "mqtt_version": version}
    bus = connected(Mqtt, port, MARK, COMMAND, REGISTER, **options)
    heard(bus)
    bus.disconnect()
    assert retained(port, "gateway") is None

    def shows(word):
        return wait_for(lambda: retained(port, "gateway") == word)

    bus.connect()
    assert bus.write({COMMAND: 1.0}) == {} and shows("online")
    # A predecessor's last will.
    send(port, "gateway", "offline", retain=True)
    assert heard(bus) and bus.read() and shows("online")
    bus._link.connected().socket().shutdown(socket.SHUT_RDWR)
    assert shows("offline")
    bus.disconnect()
    bus.connect()
    assert bus.read() and shows("online")
    bus.disconnect()
    assert shows("offline")


def test_a_gateway_that_only_reads_leaves_no_last_will(port, connected):
    bus = connected(Mqtt, port, MARK, gateway_availability="gateway", client_id="adviser")
    heard(bus)
    # The broker would send the will of a client whose id is taken over.
    publish.single("other", "", 1, hostname="127.0.0.1", port=port, client_id="adviser")
    assert retained(port, "gateway") is None
