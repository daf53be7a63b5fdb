"""Wrong tags, passwords and certificates, and what only one protocol has."""

import re
import subprocess
from contextlib import closing
from pathlib import Path

import pytest
from paho.mqtt import publish, subscribe

from flowjump.bridge import PeerError
from gateway_support import PASSWORD, Broker, free_port, gateway_file, in_thread, run
from support import cli, tool, wait_for


@pytest.mark.parametrize(
    ("protocol", "keys", "message"),
    [
        (
            "modbus",
            {"output": {"tag": "holding:40"}},
            "outputs.temperature: 'holding:40' was refused with Modbus exception 2",
        ),
        ("modbus", {"heartbeat": {"tag": "holding:99"}}, "heartbeat: 'holding:99'"),
        (
            "modbus",
            {"input": {"scale": 3.0}},
            "could never move: one count is 3, but the rate limit allows 2.55",
        ),
        ("modbus", {"input": {"offset": 5000.0}}, "can hold no value within the limits [0, 100]"),
        (
            "opcua",
            {"output": {"tag": "ns=2;s=temp"}},
            "outputs.temperature: 'ns=2;s=temp' is not on the server",
        ),
        ("opcua", {"output": {"tag": "ns=9;s=temperature"}}, "is not on the server"),
        ("opcua", {"output": {"tag": "nsu=urn:no;s=temperature"}}, "has no namespace 'urn:no'"),
        ("opcua", {"output": {"tag": "i=85"}}, "is not a variable"),
        ("opcua", {"output": {"tag": "i=2255"}}, "does not hold a single number"),
        (
            "opcua",
            {"input": {"tag": "nsu=urn:plc;s=position"}},
            "inputs.heater: 'nsu=urn:plc;s=position' may not be written",
        ),
        ("opcua", {"input": {"type": "int16"}}, "has the type float32 on the server, not int16"),
    ],
)
def test_a_wrong_tag_is_named_before_anything_is_written(protocol, keys, message, request):
    plc = request.getfixturevalue(protocol)
    with pytest.raises(ValueError, match=f"^gateway.toml: .*{re.escape(message)}"):
        run(gateway_file(plc.url, **keys), 3)
    assert plc.writes() == []


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr("flowjump.bridge.gateway.fieldbus.mqtt.bus.TIMEOUT", 1.0)
    monkeypatch.setattr("flowjump.bridge.gateway.fieldbus.protocols._LEAST_AGE", 1.0)


def test_a_silent_topic_is_named_before_anything_is_written(mqtt, impatient):
    with pytest.raises(ValueError, match="'plc/state' has had no message with the key 'temp'"):
        run(gateway_file(mqtt.url, output={"key": "temp"}, heartbeat=mqtt.tags["beat"]), 3)
    assert mqtt.writes() == []


@pytest.mark.parametrize("scheme", ["modbus", "opc.tcp", "mqtt"])
def test_a_server_that_is_not_there(scheme):
    url = f"{scheme}://127.0.0.1:{free_port()}"
    with pytest.raises(PeerError, match=re.escape(url)):
        run(gateway_file(url), 1)


def test_opc_ua_is_stale_by_the_source_only_when_asked(opcua):
    opcua.set(age=3600)
    assert "is stale" in run(gateway_file(opcua.url, output={"max_age": 60.0}), 1)
    assert opcua.writes() == []
    assert run(gateway_file(opcua.url), 1) is None


def test_opc_ua_checks_the_password_and_the_servers_certificate(opcua, certificates, monkeypatch):
    own, key = certificates["gateway"]
    keys = {"username": "operator", "password_env": "PLC_PASSWORD"}
    keys |= {
        "certificate": own,
        "private_key": key,
        "server_certificate": certificates["server"][0],
    }
    monkeypatch.setenv("PLC_PASSWORD", f"not-{PASSWORD}")
    done = cli("gateway", gateway_file(opcua.url, **keys), status=3)
    assert "BadUserAccessDenied" in done.stderr and len(done.stderr.splitlines()) == 1
    assert PASSWORD not in done.stdout + done.stderr

    monkeypatch.setenv("PLC_PASSWORD", PASSWORD)
    stranger = {"server_certificate": certificates["stranger"][0]}
    with pytest.raises(PeerError, match="has another certificate than server_certificate"):
        run(gateway_file(opcua.url, **keys | stranger), 1)
    assert opcua.writes() == []
    assert run(gateway_file(opcua.url, **keys), 2) is None
    assert len(opcua.writes()) == 2


def test_mqtt_checks_the_password_the_certificate_and_the_right_to_write(certificates, capfd):
    (own, key), port = certificates["server"], free_port()
    subprocess.run(
        [tool("mosquitto_passwd"), "-c", "-b", "users", "operator", PASSWORD], check=True
    )
    Path("rights").write_text("user operator\ntopic readwrite u\ntopic read locked\n")
    lines = ["password_file users", "acl_file rights", f"certfile {own}", f"keyfile {key}"]
    lines += ["require_certificate true", f"cafile {certificates['gateway'][0]}"]
    keys = dict(zip(("certificate", "private_key"), certificates["gateway"], strict=True))
    keys |= {"username": "operator", "password_file": "password", "server_certificate": own}
    reads = {"y": {"tag": "u", "key": "y"}, "u": {"tag": "u", "key": "u"}}
    keys |= {"outputs": {"temperature": reads["y"]}}
    keys |= {"inputs": {"heater": {"tag": "locked", "read_back": reads["u"]}}}

    def file(host="127.0.0.1", **changes):
        return gateway_file(f"mqtts://{host}:{port}", **keys | changes)

    def report():
        tls = {"ca_certs": own, "certfile": keys["certificate"], "keyfile": keys["private_key"]}
        auth = {"username": "operator", "password": PASSWORD}
        publish.single(
            "u", '{"y": 50, "u": 20}', hostname="127.0.0.1", port=port, auth=auth, tls=tls
        )
        return any("Not authorized" in step.get("fault", "") for step in gateway.log)

    with closing(Broker(port, *lines)):
        Path("password").write_text("wrong\n")
        with pytest.raises(PeerError, match="refused the connection: Not authorized"):
            run(file(), 1)
        Path("password").write_text(f"{PASSWORD}\r\n", "utf-16")
        for wrong in (
            {"server_certificate": certificates["stranger"][0]},
            {"server_certificate": None},
            {"host": "localhost"},
        ):
            with pytest.raises(PeerError, match="its certificate is not trusted"):
                run(file(**wrong), 1)
        with in_thread(file()) as gateway:
            wait_for(report)
    assert PASSWORD not in Path("gateway.log").read_text() + capfd.readouterr().err


def test_retained_messages():
    """A retained output is no measurement. A retained command is the input, and is kept current."""
    broker = {"hostname": "127.0.0.1", "port": free_port()}
    tags = {"outputs": {"temperature": {"tag": "y", "max_age": 60.0}}}
    tags["inputs"] = {
        "heater": {"tag": "u", "key": ["zone", "heat"], "type": "int16", "scale": 0.5}
    }
    tags["heartbeat"] = {"tag": "u/beat"}
    file = gateway_file(f"mqtt://127.0.0.1:{broker['port']}", **tags)
    with closing(Broker(broker["port"])):
        publish.single("y", "-900", qos=1, retain=True, **broker)
        publish.single("u", '{"zone": {"heat": 40}}', qos=1, retain=True, **broker)
        with in_thread(file) as gateway:
            wait_for(lambda: publish.single("y", " 900.0\r\n", **broker) or len(gateway.log) > 4)
        steps = [step for step in gateway.log if step["event"] == "step"]
        assert {step["outputs"]["temperature"] for step in steps} == {900.0}
        assert steps[0]["commands"] == {"heater": 17.5}
        assert "heartbeat: 'u/beat' was not delivered: No matching subscribers" in steps[0]["fault"]
        counts = round(2 * steps[-1]["commands"]["heater"])
        assert subscribe.simple("u", **broker).payload == b'{"zone": {"heat": %d}}' % counts


def test_only_a_retained_output_steers_nothing(mqtt, impatient):
    publish.single("old", "50", 1, True, "127.0.0.1", int(mqtt.url.rsplit(":", 1)[1]))
    file = gateway_file(mqtt.url, outputs={"temperature": {"tag": "old"}})
    assert "has only a retained or earlier message" in run(file, 3)
    assert mqtt.writes() == []
