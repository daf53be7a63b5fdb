"""The gateway file's checks, its stored sample, and its page in the manual."""

import re
import shlex
import shutil
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

from flowjump.bridge.gateway import schema
from flowjump.bridge.gateway.fieldbus.raw_types import NUMBERS, Scaling, exact
from flowjump.scenarios import ScenarioError
from flowjump.scenarios.gateway import load_gateway
from gateway_support import PASSWORD, free_port, gateway_file, run, running
from support import ROOT, cli, read_line, tool, wait_for

MODBUS, OPCUA, MQTT = (f"{scheme}://127.0.0.1:1" for scheme in ("modbus", "opc.tcp", "mqtt"))
PAGE = "".join((ROOT / f"docs/{page}.md").read_text("utf-8") for page in ("gateway", "devices"))
TRY_IT, OPENSSL = re.findall(r"(?ms)^```shell\n(.*?)^```", PAGE)
TWO_INPUTS = {"u0": 0.0, "plant": {"type": "static", "H": [[2.0, 1.0]], "outputs": ["temperature"]}}
TWO_TAGS = {"u1": {"tag": "holding:10", "safe": 0.0}, "u2": {"tag": "holding:11"}}

WRONG = [
    (MODBUS, {"format": 2}, "format: this release reads format 1, not 2"),
    (MODBUS, {"mode": "Auto"}, "mode: unknown value 'Auto'; did you mean 'auto'?"),
    (MODBUS, {"scenario": "owen.toml"}, "scenario: there is no file"),
    (MODBUS, {"optimizer": "hhb"}, "optimizer: unknown optimizer 'hhb'"),
    (MODBUS, {"scenario": "starter"}, "outputs: unknown output 'temperature'; did you mean"),
    (MODBUS, {"inputs": {}}, "inputs.heater: is missing"),
    (MODBUS, {"inputs": {"heater": "holding:10"}}, "inputs.heater: must be a table"),
    (MODBUS, {"output": {"scale": 0}}, "outputs.temperature.scale: must not be zero"),
    (MODBUS, {"output": {"min": 2, "max": 1}}, "outputs.temperature.min: exceeds max"),
    (MODBUS, {"output": {"tag": "40001"}}, "'40001' must be holding:N or input:N"),
    (MODBUS, {"output": {"tag": "holding:65535", "type": "int32"}}, "beyond the last address"),
    (MODBUS, {"output": {"tag": "coil:1"}}, "is one bit"),
    (MODBUS, {"output": {"type": "int8"}}, "cannot have the type int8"),
    (MODBUS, {"output": {"key": "a"}}, "outputs.temperature.key: means nothing to modbus://"),
    (MODBUS, {"output": {"tag": "holding:9", "type": "float32"}}, "overlaps outputs.temperature"),
    (
        MODBUS,
        {"heartbeat": {"tag": "holding:10"}},
        "inputs.heater: 'holding:10' overlaps heartbeat",
    ),
    (MODBUS, {"input": {"tag": "input:10"}}, "'input:10' cannot be written"),
    (MODBUS, {"input": {"max": 50}}, "inputs.heater: unknown key 'max'"),
    (MODBUS, {"input": {"safe": -1}}, "inputs.heater.safe: lies outside the limits [0, 100]"),
    (MODBUS, {"oven": TWO_INPUTS, "inputs": TWO_TAGS}, "inputs.u2.safe: is missing"),
    (MODBUS, {"set_points": {"heater": {"tag": "holding:2"}}}, "a quadratic cost weighs"),
    (MODBUS, {"username": "me"}, "username: Modbus TCP has no passwords"),
    (OPCUA, {"output": {"tag": "Oven.Temperature"}}, "must be a node id"),
    (OPCUA, {"output": {"tag": "ns=2;i=-1"}}, "must be a node id"),
    (OPCUA, {"unit_id": 0}, "unit_id: means nothing to opc.tcp://"),
    (OPCUA, {"certificate": "oven.toml"}, "certificate and private_key go together"),
    (
        OPCUA,
        {"certificate": "oven.toml", "private_key": "oven.toml"},
        "server_certificate: is missing",
    ),
    (MQTT, {"output": {"tag": "plc/#"}}, "must be one topic"),
    (MQTT, {"heartbeat": {"tag": "plc/set/heater", "key": "beat"}}, "overlaps"),
    (MQTT, {"server_certificate": "oven.toml"}, "need an address that starts with mqtts://"),
    ("mqtts://127.0.0.1", {"server_certificate": "oven.toml"}, "is not a certificate"),
    ("http://127.0.0.1", {}, "server: must be modbus://HOST:PORT"),
    ("mqtt://127.0.0.1:99999", {}, "server: must be"),
    (f"mqtt://me:{PASSWORD}@127.0.0.1", {}, "server: must hold no user or password"),
    (f"opc.tcp://me:{PASSWORD}", {}, "server: must be"),
    (f"mqtt://127.0.0.1?password={PASSWORD}", {}, "server: must be"),
    (MQTT, {"password": PASSWORD}, "unknown key 'password'; did you mean 'password_env'?"),
    (MQTT, {"username": "me", "password_env": PASSWORD}, "password_env: the environment variable"),
    (MQTT, {"username": "me", "password_file": PASSWORD}, "password_file: there is no readable"),
    (MQTT, {"password_file": "oven.toml"}, "username: is missing"),
]


@pytest.mark.parametrize(("url", "keys", "message"), WRONG, ids=[case[2] for case in WRONG])
def test_a_mistake_is_named_and_no_password_is(url, keys, message):
    with pytest.raises(ScenarioError, match=f"^gateway.toml: .*{re.escape(message)}") as raised:
        load_gateway(gateway_file(url, **keys))
    assert PASSWORD not in str(raised.value)


def test_a_missing_extra_is_one_line(monkeypatch):
    for name in [name for name in sys.modules if ".fieldbus.modbus." in name]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "pymodbus.client", None)
    with pytest.raises(ScenarioError, match=r"^.*install flowjump's `gateway` extra.*$"):
        load_gateway(gateway_file(MODBUS))


@pytest.mark.parametrize("kind", ["int8", "uint8", "float32"])
def test_rounding_gives_the_nearest_raw_number_that_keeps_the_limits(kind):
    """Against a search through every candidate, with a negative scale too."""
    rng = np.random.default_rng(0)
    # Above 2²⁴ a float32 holds only the even numbers.
    raws = {"int8": range(-128, 128), "uint8": range(256), "float32": range(2**24, 2**24 + 400, 2)}[
        kind
    ]
    for _ in range(100):
        scale, offset = (
            Fraction(int(rng.choice([-7, 1, 3])), 10),
            Fraction(int(rng.integers(99)), 4),
        )
        beyond = 0 if kind == "float32" else 40
        ends = rng.integers(4 * (raws[0] - beyond), 4 * (raws[-1] + beyond), 2)
        ends = *ends, ends[1] - rng.choice([0, 1, 3, 200])
        wanted, *bounds = (
            Fraction(max(int(end), 4 * (raws[0] - beyond)), 4) * scale + offset for end in ends
        )
        low, high = sorted(bounds)
        errors = {
            raw: abs(value - wanted)
            for raw in raws
            if low <= (value := raw * scale + offset) <= high
        }
        found = Scaling(scale, offset).raw(wanted, low, high, NUMBERS[kind])
        assert errors[found] == min(errors.values()) if errors else found is None


def test_three_tenths_do_not_pass_a_limit_of_three_tenths():
    tenths = Scaling(exact(0.1), exact(0.0))
    assert tenths.raw(exact(1.0), exact(-np.inf), exact(0.3), NUMBERS["int16"]) == 3


def test_gateway_format_1(modbus):
    shutil.copytree(ROOT / "tests/product/formats/gateway-1", "sample")
    file = Path("sample/gateway.toml")
    file.write_bytes(file.read_bytes().replace(b"modbus://127.0.0.1:5020", modbus.url.encode()))
    assert run(file, 2) is None
    assert modbus.set()["writes"] == [["heater", 22.0], ["beat", 1], ["heater", 24.0], ["beat", 2]]


def test_the_pages_commands_bring_the_oven_to_its_targets():
    shutil.copytree(ROOT / "examples/gateway", "examples/gateway")
    port = free_port()
    for path in Path("examples/gateway").glob("*.*"):
        text = path.read_text("utf-8").replace(":4840", f":{port}")
        # The whole example, ten times as fast.
        for slow, fast in (
            ("5.0, 0.1", "0.5, 0.01"),
            ("period = 0.5", "period = 0.05"),
            ("[4.0,", "[0.4,"),
            ("rate = 5.0", "rate = 50.0"),
        ):
            text = text.replace(slow, fast)
        path.write_text(text, "utf-8")
    (python, script), check, (program, command, file) = map(shlex.split, TRY_IT.splitlines())
    assert (python, program, command) == ("python", "flowjump", "gateway")
    with subprocess.Popen([sys.executable, script], stdout=subprocess.PIPE) as oven:
        try:
            assert "listening" in read_line(oven.stdout)
            assert "Nothing was written" in cli(*check[1:]).stdout
            with running(file) as gateway:
                # The oven's gains and its room's 20 °C leave no other inputs for 180 and 160 °C.
                heat = pytest.approx({"front_heater": 60.39, "back_heater": 54.29}, abs=0.2)
                wait_for(lambda: gateway.until("auto")["commands"] == heat)
        finally:
            oven.kill()


def test_the_pages_files_load_and_name_every_key(monkeypatch):
    shutil.copy(ROOT / "examples/gateway/oven.toml", ".")
    monkeypatch.setenv("OVEN_PASSWORD", PASSWORD)
    files = re.findall(r"(?ms)^```toml gateway\n(.*?)^```", PAGE)
    assert len(files) >= 6
    for text in files:
        Path("gateway.toml").write_text(text, "utf-8")
        load_gateway(Path("gateway.toml"))
    tables = schema.GatewayFile, schema.InputSpec, schema.ValueSpec
    tables += schema.LimitTags, schema.StatusSpec, schema.ScheduleSpec
    keys = {key for table in tables for key in table.__struct_fields__}
    assert {key for key in keys if f"`{key}`" not in PAGE} == {"format"}


def test_the_pages_certificate_opens_an_encrypted_channel(opcua, certificates):
    program, *arguments = shlex.split(OPENSSL)
    subprocess.run([tool(program), *arguments], check=True, capture_output=True)
    keys = {"certificate": "gateway.pem", "private_key": "gateway-key.pem"}
    assert (
        run(gateway_file(opcua.url, server_certificate=certificates["server"][0], **keys), 1)
        is None
    )
