"""Whole loops, and some quirks, against servers that share no code with our clients."""

import json
import re
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest
from paho.mqtt import subscribe

from flowjump.bridge.gateway.fieldbus.interface import (
    BusError,
    Credentials,
    DeniedError,
    Reading,
    Tag,
    TagError,
)
from flowjump.bridge.gateway.fieldbus.modbus.bus import Modbus
from flowjump.bridge.gateway.fieldbus.mqtt.bus import Mqtt
from flowjump.bridge.gateway.fieldbus.opcua.bus import OpcUa
from gateway_support import TENTHS, assert_within_limits, free_port, gateway_file, in_thread
from support import ROOT, tool, wait_for

AES128, BASIC256, AES256 = "Aes128_Sha256_RsaOaep", "Basic256Sha256", "Aes256_Sha256_RsaPss"


class Oven:
    def __init__(self, process, port):
        self._process, self.port = process, port

    def ask(self, **settings):
        print(json.dumps(settings), file=self._process.stdin, flush=True)
        reply = next(line for line in self._process.stdout if line.startswith("REPLY "))
        return json.loads(reply.removeprefix("REPLY "))

    def steer(self, scheme, output, input, **keys):
        """From a heater at 20 to the target, which needs 50."""
        tags = {"outputs": {"temperature": output}, "inputs": {"heater": input}}
        with in_thread(gateway_file(f"{scheme}://127.0.0.1:{self.port}", **tags, **keys)) as loop:
            wait_for(lambda: abs(loop.until("auto")["outputs"]["temperature"] - 110) < 0.5)
        assert_within_limits(20, self.ask()["writes"])


@contextmanager
def served(library, folders):
    tool("npm")
    script, port = Path(__file__).with_name("npm_servers.cjs"), free_port()
    command, pipes = [tool("node"), script, library, str(port)], subprocess.PIPE
    with subprocess.Popen(
        command, stdin=pipes, stdout=pipes, text=True, cwd=folders.mktemp(library)
    ) as process:
        try:
            oven = Oven(process, port)
            oven.ask()
            yield oven
        finally:
            process.kill()


@pytest.fixture(scope="module")
def modbus_serial(tmp_path_factory):
    with served("modbus-serial", tmp_path_factory) as oven:
        yield oven


@pytest.fixture(scope="module")
def aedes(tmp_path_factory):
    with served("aedes", tmp_path_factory) as oven:
        yield oven


@pytest.fixture(scope="module")
def _node_opcua(tmp_path_factory):
    with served("node-opcua", tmp_path_factory) as oven:
        yield oven


@pytest.fixture
def node_opcua(_node_opcua):
    _node_opcua.ask(limits={"maxNodesPerRead": 0, "maxNodesPerWrite": 0}, offered=["None None"])
    return _node_opcua


@pytest.fixture(scope="module")
def own_certificate(tmp_path_factory):
    """Made by the manual's command."""
    manual, folder = (ROOT / "docs/devices.md").read_text("utf-8"), tmp_path_factory.mktemp("own")
    arguments = re.search(r"(?m)^openssl (.*)", manual)[1].split()
    subprocess.run([tool("openssl"), *arguments], cwd=folder, check=True, capture_output=True)
    return folder / "gateway.pem", folder / "gateway-key.pem"


def tag(role, address, **options):
    return Tag(address, role, address, None, None, None, None, ())._replace(**options)


def test_a_loop_through_modbus_serial(modbus_serial):
    output, heater = {"tag": "input:0"} | TENTHS, {"tag": "holding:10"} | TENTHS
    keys = {"write_function": 6, "unit_id": 255, "enable": {"tag": "holding:1", "bit": 3}}
    modbus_serial.steer("modbus", output, heater, **keys)


def test_a_device_without_mask_write_keeps_its_register(modbus_serial, connected):
    flag = tag("status", "holding:1", bit=0)
    assert "needs function 22" in connected(Modbus, modbus_serial.port, flag).write({flag: 0})[flag]


def test_a_loop_through_aedes_which_speaks_only_3_1_1(aedes):
    output = {"tag": "oven/state", "key": ["ENERGY", "Power", 1]}
    heater = {"tag": "oven/set", "read_back": {"tag": "oven/state", "key": "heater"}}
    aedes.steer("mqtt", output, heater, gateway_availability="gateway")
    assert "something else" not in Path("gateway.log").read_text()
    broker = {"hostname": "127.0.0.1", "port": aedes.port}
    wait_for(lambda: subscribe.simple("gateway", **broker).payload == b"offline")


def test_a_version_that_was_asked_for_is_kept(aedes, connected):
    with pytest.raises(BusError, match=r"Unsupported protocol version\. Leave out `mqtt_version`"):
        connected(Mqtt, aedes.port, tag("output", "y"), mqtt_version="5")


def test_a_loop_through_the_arrays_of_node_opcua(node_opcua):
    node_opcua.ask(limits={"maxNodesPerRead": 2})
    output, heater = {"tag": "ns=1;s=temperatures", "index": 0}, {"tag": "ns=1;s=heaters"}
    node_opcua.steer("opc.tcp", output, heater | {"index": 1})
    assert node_opcua.ask()["heaters"] == [7, pytest.approx(50, abs=1), 9]


@pytest.mark.parametrize(
    ("address", "index", "cause"),
    [
        ("heaters", None, "is an array: give the `index`"),
        ("heaters[0]", None, "For one element of an array, give `index`"),
        ("heaters", 3, "has 3 elements"),
        ("a", 0, "is no array"),
    ],
)
def test_a_wrong_element_is_named(address, index, cause, node_opcua, connected):
    with pytest.raises(TagError, match=cause):
        connected(OpcUa, node_opcua.port, tag("command", f"ns=1;s={address}", element=index))


@pytest.mark.parametrize("stated", [True, False])
def test_a_limit_on_the_nodes_in_a_request_is_kept(stated, node_opcua, connected):
    limits = {"maxNodesPerRead": 1, "maxNodesPerWrite": 2}
    outputs, commands = ([tag(r, f"ns=1;s={n}") for n in "abc"] for r in ("output", "command"))
    node_opcua.ask(limits=limits if stated else {})
    bus = connected(OpcUa, node_opcua.port, *outputs, *commands)
    node_opcua.ask(limits=limits)
    values = [4.0 + stated, 6.0, 8.0]
    assert bus.write(dict(zip(commands, values, strict=True))) == {}
    assert bus.read() == dict(zip(outputs, map(Reading, values), strict=True))
    assert bus.writability(commands[0]) == "the server lets this user write it, as float64"


@pytest.mark.parametrize(
    ("encrypted", "chosen"),
    [
        ([AES128, AES256, BASIC256], AES256),
        ([AES128, BASIC256], BASIC256),
        ([AES128], AES128),
        ([], None),
    ],
)
def test_the_strongest_policy_that_encrypts_is_chosen(
    encrypted, chosen, node_opcua, connected, own_certificate
):
    offered = ["None None", f"{AES256} Sign", *(f"{name} SignAndEncrypt" for name in encrypted)]
    files = *own_certificate, node_opcua.ask(offered=offered)["certificate"]
    login, output = Credentials(None, None, *map(Path, files)), tag("output", "ns=1;s=a")
    if chosen:
        assert not connected(OpcUa, node_opcua.port, output, login=login).read()[output].trouble
        assert node_opcua.ask()["policy"] == chosen
    else:
        with pytest.raises(DeniedError, match="offers SignAndEncrypt with none of Aes256"):
            connected(OpcUa, node_opcua.port, output, login=login)


def test_a_certificate_without_key_usage_is_named(node_opcua, connected, certificates):
    theirs = node_opcua.ask(offered=["None None", f"{AES256} SignAndEncrypt"])["certificate"]
    login = Credentials(None, None, *map(Path, (*certificates["gateway"], theirs)))
    with pytest.raises(BusError, match="`certificate` lacks the keyUsage"):
        connected(OpcUa, node_opcua.port, tag("output", "ns=1;s=a"), login=login)
