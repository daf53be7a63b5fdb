"""The keys of a gateway file that only some protocols have."""

import re

import pytest

from flowjump.bridge.gateway.fieldbus.interface import Credentials
from flowjump.bridge.gateway.fieldbus.options import ServerOptions, TagOptions
from flowjump.bridge.gateway.fieldbus.protocols import server_at
from flowjump.scenarios import ScenarioError
from flowjump.scenarios.gateway import load_gateway
from gateway_support import gateway_file
from support import ROOT

MODBUS, OPCUA, MQTT = (f"{scheme}://127.0.0.1:1" for scheme in ("modbus", "opc.tcp", "mqtt"))
BIT = {"tag": "holding:5", "bit": 2}

WRONG = [
    (MODBUS, {"write_function": 6, "input": {"type": "float32"}}, "act on half a number"),
    (MODBUS, {"write_function": 5}, "write_function: "),
    (MODBUS, {"output": {"write_function": 6}}, "write_function: means nothing to a tag that is"),
    (MODBUS, {"input": {"write_only": True}}, "heater.write_only: the input needs a `read_back`"),
    (MODBUS, {"output": {"write_only": True}}, "write_only: means nothing to a tag that is"),
    (MODBUS, {"pause": 50}, "pause: "),
    (MODBUS, {"baud_rate": 9600}, "baud_rate: means nothing to modbus://"),
    (MODBUS, {"output": {"bit": 1}}, "is one bit"),
    (MODBUS, {"enable": BIT | {"bit": 16}}, "enable.bit: "),
    (MODBUS, {"enable": BIT | {"tag": "coil:5"}}, "is one bit already"),
    (MODBUS, {"enable": BIT | {"type": "uint32"}}, "cannot have the type uint32"),
    (MODBUS, {"enable": BIT, "heartbeat": BIT}, "overlaps enable"),
    (MODBUS, {"enable": BIT, "heartbeat": {"tag": "holding:5"}}, "overlaps enable"),
    (MODBUS, {"output": {"scale_factor": "40085"}}, "must have a register as its `scale_factor`"),
    (MODBUS, {"output": {"scale_factor": "holding:65536"}}, "beyond the last address"),
    (MODBUS, {"output": {"scale_factor": "holding:0"}}, "overlaps its own `scale_factor`"),
    (MODBUS, {"output": {"scale_factor": "holding:10"}}, "overlaps outputs.temperature"),
    (MODBUS, {"enable": BIT | {"scale_factor": "holding:6"}}, "has no `scale_factor`"),
    (MODBUS, {"output": {"index": 0}}, "index: means nothing to modbus://"),
    ("modbus-rtu://127.0.0.1:502", {}, "For RTU over TCP, write modbus-rtu+tcp://"),
    ("modbus-rtu://dev/ttyUSB0", {}, "must name a serial port"),
    ("modbus-rtu:///dev/ttyUSB0?baud=9600", {}, "must name a serial port"),
    (OPCUA, {"output": {"index": -1}}, "index: "),
    (MQTT, {"input": {"key": ["heat", 0]}}, "cannot be written into a JSON array"),
    (MQTT, {"output": {"key": ["heat", -1]}}, "temperature.key"),
    (MQTT, {"qos": 2}, "qos: "),
    (MQTT, {"mqtt_version": 3}, "mqtt_version: "),
    (MQTT, {"gateway_availability": "a/#"}, "gateway_availability: must be one topic"),
    (MQTT, {"gateway_availability": "plc/state"}, "is a topic of outputs.temperature already"),
]


@pytest.mark.parametrize(("url", "keys", "message"), WRONG)
def test_a_mistake_is_named(url, keys, message):
    with pytest.raises(ScenarioError, match=f"^gateway.toml: .*{re.escape(message)}"):
        load_gateway(gateway_file(url, **keys))


@pytest.mark.parametrize(
    ("url", "keys"),
    [
        (MODBUS, {"enable": BIT, "heartbeat": BIT | {"bit": 3}}),
        (MODBUS, {"write_function": 6, "output": {"type": "float32"}}),
        (MODBUS, {"write_function": 6, "input": {"type": "float32", "write_function": 16}}),
        (MODBUS, {each: {"scale_factor": "holding:20"} for each in ("input", "output")}),
        (OPCUA, {"output": {"tag": "i=7", "index": 0}, "input": {"tag": "i=7", "index": 1}}),
    ],
)
def test_what_only_looks_like_a_clash(url, keys):
    assert load_gateway(gateway_file(url, **keys)).commands


@pytest.mark.parametrize(("device", "host"), [("/dev/ttyUSB0", "ttyUSB0"), ("COM3", "COM3")])
def test_a_serial_port_has_a_host_and_a_port(device, host):
    server = server_at(url := f"modbus-rtu://{device}", 1.0, Credentials(), ServerOptions())
    assert (server.url, server.host, server.port) == (url, host, 0)


def test_the_manual_has_a_row_for_every_key():
    rows = re.findall(r"(?m)^\| ([^|]*) \|", (ROOT / "docs/devices.md").read_text("utf-8"))
    keys = {*ServerOptions.__struct_fields__, *TagOptions.__struct_fields__}
    assert {key for key in keys if f"`{key}`" not in " ".join(rows)} == set()
