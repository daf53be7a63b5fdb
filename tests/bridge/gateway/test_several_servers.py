"""A meter and an actuator on servers of their own, and `--check`."""

import re
import signal
import threading
import time
from contextlib import closing
from types import SimpleNamespace

import pytest

from flowjump.bridge.gateway.fieldbus.interface import Reading
from flowjump.bridge.gateway.servers import Servers
from flowjump.scenarios import ScenarioError
from flowjump.scenarios.gateway import load_gateway
from gateway_support import PASSWORD, TAGS, assert_within_limits, gateway_file, in_thread, run
from support import cli, wait_for

NOWHERE = "modbus://127.0.0.1:1"
MODBUS, OPCUA = TAGS["modbus"], TAGS["opc.tcp"]


def two_servers(modbus, opcua, **keys):
    """The heater is on the first, and the temperature that is read is the second's."""
    servers = {"heater": {"server": modbus.url, "unit_id": 1}, "meter": {"server": opcua.url}}
    tags = {
        "outputs": {"temperature": OPCUA["temperature"] | {"server": "meter"}},
        "inputs": {"heater": MODBUS["heater"] | {"server": "heater", "safe": 0.0}},
    }
    return gateway_file(NOWHERE, server=None, servers=servers, **tags | keys)


def test_a_meter_that_hangs_sends_the_actuator_safe_and_tells_its_plc(modbus, opcua):
    fault = {"tag": "holding:12", "server": "heater"}
    with in_thread(two_servers(modbus, opcua, status={"fault": fault})) as gateway:
        # The meter stays at 50 °C, so the heater goes to its bound.
        wait_for(lambda: modbus["heater"] == 100)
        opcua.process.send_signal(signal.SIGSTOP)
        try:
            gateway.until("fault", opcua.url)
            wait_for(lambda: (modbus["heater"], modbus["beat"]) == (0, 1 + 16))
        finally:
            opcua.process.send_signal(signal.SIGCONT)
        wait_for(lambda: (modbus["heater"], modbus["beat"]) == (100, 0))
    assert gateway.log[0]["servers"] == {"heater": modbus.url, "meter": opcua.url}
    assert_within_limits(20.0, modbus.writes("heater"))
    assert opcua.writes() == []


def test_the_mode_tag_says_when_the_gateway_has_stopped(modbus):
    assert run(gateway_file(modbus.url, status={"mode": MODBUS["beat"]}), 2) is None
    assert modbus.writes("beat") == [1, 1, 0]


class Gated:
    """A server that answers only while its gate is open."""

    def __init__(self, tag):
        self.tags, self.gate, self.written, self.polls = [tag], threading.Event(), [], 0
        self.server = SimpleNamespace(url=f"modbus://{tag}", max_age=10.0)
        self.gate.set()

    def read(self):
        self.gate.wait()
        self.polls += 1
        return dict.fromkeys(self.tags, Reading(self.polls))

    def write(self, values):
        self.gate.wait()
        self.written += values.values()
        return {tag: "was refused" for tag, raw in values.items() if raw < 0}

    def disconnect(self):
        """There is no socket to close."""


@pytest.fixture
def gated(monkeypatch):
    """Two servers, and a clock that can be put forward."""
    clock = SimpleNamespace(ahead=0.0, monotonic=lambda: time.monotonic() + clock.ahead)
    monkeypatch.setattr("flowjump.bridge.gateway.servers.time", clock)
    slow, quick = Gated("slow"), Gated("quick")
    with closing(Servers([slow, quick], period=60.0)) as servers:
        servers.read()
        yield servers, slow, quick, clock
        slow.gate.set()


def test_a_late_server_holds_up_no_other_and_its_readings_stand_until_they_are_stale(gated):
    servers, slow, quick, clock = gated
    slow.gate.clear()
    for period in range(2, 6):
        polls = servers.read()
        assert [polls[tag].readings[tag].raw for tag in ("slow", "quick")] == [1, period]
        assert (servers.ready("slow"), servers.ready("quick")) == (False, True)
        servers.write({"quick": period})
    assert quick.written == [2, 3, 4, 5]
    clock.ahead = 11.0
    assert servers.read()["slow"].outage == "modbus://slow has not answered for over 10 s"
    slow.gate.set()
    wait_for(lambda: servers.read() and servers.ready("slow"))


def test_a_write_that_fails_late_is_still_reported(gated):
    servers, slow, _, _ = gated
    slow.gate.clear()
    servers.write({"slow": -1})
    assert (servers.failures(["slow"]), servers.ready("slow")) == ({}, False)
    slow.gate.set()
    assert wait_for(lambda: servers.failures(["slow"])) == {"slow": "was refused"}


A, B = {"server": NOWHERE}, {"server": "modbus://127.0.0.1:2"}
ON_A, ON_B = {"server": "a"}, {"server": "b"}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"server": None}, "server: is missing"),
        ({"servers": {"a": A}}, "servers.a.server: no tag uses it"),
        ({"servers": {"a": {"unit_id": 2}}}, "servers.a.server: is missing"),
        ({"servers": {"a": {"server": "http://a"}}}, "servers.a.server: must be"),
        ({"servers": {"a": A | {"mode": "auto"}}}, "servers.a: unknown key 'mode'"),
        ({"servers": {"a": A | {"username": "me"}}, "output": ON_A}, "servers.a.username: Modbus"),
        ({"servers": {"a": A | {"password_env": "X"}}}, "servers.a.username: is missing"),
        ({"servers": {"ab": A}, "output": ON_A}, "unknown server 'a'; did you mean 'ab'?"),
        ({"output": {"server": f"mqtt://me:{PASSWORD}@a"}}, "must be the NAME of a [servers.NAME]"),
        ({"server": None, "servers": {"a": A}, "unit_id": 2}, "unit_id: belongs in the [servers"),
        (
            {"server": None, "servers": {"a": A, "b": B}, "output": ON_A},
            "inputs.heater.server: is missing; give one of a, b",
        ),
        (
            {"servers": {"a": A}, "output": ON_A | {"tag": "holding:10"}},
            "overlaps outputs.temperature",
        ),
    ],
)
def test_a_mistake_is_named(keys, message):
    with pytest.raises(ScenarioError, match=re.escape(message)) as raised:
        load_gateway(gateway_file(NOWHERE, **keys))
    assert PASSWORD not in str(raised.value)


def test_an_inputs_parts_are_on_its_server_and_take_its_options():
    parts = {"read_back": MODBUS["position"], "enable": MODBUS["enable"]}
    keys = {"servers": {"b": B | {"refresh": 5.0}}, "output": {"tag": "holding:10"}}
    wiring = load_gateway(gateway_file(NOWHERE, input=ON_B | parts, **keys))
    assert [tag.place for tag in wiring.tags[None]] == ["outputs.temperature"]
    assert wiring.refresh == [5.0]


def rows(stdout):
    return [re.split(r"\s{2,}", line.strip()) for line in stdout.split("\n\n")[0].splitlines()[1:]]


def test_check_shows_each_tag_and_writes_nothing(modbus, opcua):
    heartbeat, enable = (tags | {"server": "meter"} for tags in (OPCUA["beat"], OPCUA["enable"]))
    done = cli("gateway", two_servers(modbus, opcua, heartbeat=heartbeat, enable=enable), "--check")
    written, read, temperature, switch, beat = rows(done.stdout)
    assert read == ["inputs.heater", "heater", "holding:10", "read", "200", "20", "good"]
    assert written[-1].startswith("0 to 100 in steps of 0.1; ")
    assert float(temperature[5]) == pytest.approx(50, abs=0.2)
    assert (switch[-1], beat[0]) == ("on", "heartbeat")
    assert modbus.writes() == opcua.writes() == []


def test_check_names_every_tag_that_is_wrong(opcua):
    file = gateway_file(
        opcua.url,
        output={"max": 40.0},
        input={"tag": "nsu=urn:plc;s=position"},
        enable={"tag": "nsu=urn:plc;s=enabled"},
        servers={"gone": A},
        set_points={"temperature": MODBUS["target"] | {"server": "gone"}},
    )
    done = cli("gateway", file, "--check", status=3)
    assert [row[-1] for row in rows(done.stdout)].count("not usable") == 4
    for place in ("outputs.temperature", "inputs.heater", "enable"):
        assert f"\n{place}: 'nsu=urn:plc;s=" in done.stdout
    assert f"cannot connect to {NOWHERE}" in done.stdout
    assert "4 of the 5 tags that auto mode needs cannot be used" in done.stderr


def test_check_lets_an_advisory_file_pass_that_may_not_write_yet(opcua):
    file = gateway_file(opcua.url, input={"tag": "nsu=urn:plc;s=position"}, mode="advisory")
    assert "not usable" in cli("gateway", file, "--check").stdout
