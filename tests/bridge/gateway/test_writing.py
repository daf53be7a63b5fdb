"""What is written, and when nothing is. Modbus stands for all three, since it is the quickest."""

import signal
import struct
import subprocess
import time
from contextlib import closing

import pytest

from flowjump.bridge import Client
from flowjump.bridge.gateway.joining import Remote
from flowjump.scenarios import Scenario
from gateway_support import OVEN, assert_within_limits, gateway_file, in_thread, run
from support import cli, cli_json, serving, started, wait_for

TWO_INPUTS = {
    "u0": [0.0, 0.0],
    "plant": OVEN["plant"] | {"H": [[2.0, 0.0]], "inputs": ["heater", "fan"]},
    "objective": OVEN["objective"] | {"R": [0.0, 1.0], "u_ref": [0.0, 40.0]},
}


def limits(**changes):
    return {"limits": OVEN["limits"] | changes}


def test_by_default_it_only_advises(modbus):
    file = gateway_file(modbus.url, mode=None, heartbeat=modbus.tags["beat"], input={"safe": 0.0})
    with in_thread(file) as gateway:
        assert 20.0 < gateway.until("advisory", periods=3)["commands"]["heater"] <= 22.56
        modbus.set(bad=True)
        gateway.until("fault", periods=6)
    assert modbus.writes() == []


def test_rounding_passes_neither_the_rate_nor_a_bound(modbus):
    oven = limits(u_max=31.27) | {"u0": [0.0], "objective": OVEN["objective"] | {"y_ref": [500.0]}}
    assert run(gateway_file(modbus.url, oven), 6) is None
    assert modbus.writes() == [22.5, 25.0, 27.5, 30.0, 31.2]


def test_the_optimizer_does_not_run_ahead_of_a_register_that_ramps_by_whole_counts(modbus):
    # It may move by 1.9 counts a period, and so by one.
    oven = limits(rate=3.8) | {"objective": {"type": "quadratic", "R": 4.0, "u_ref": [21.5]}}
    run(gateway_file(modbus.url, oven), 25)
    assert modbus.writes()[:3] == [20.1, 20.2, 20.3]
    assert max(modbus.writes()) <= 21.6


def test_a_coarse_register_is_no_stuck_actuator(modbus):
    # One count is 10, so the plant stays 4 below the bound on which the optimizer rests.
    oven = limits(rate=200.0, u_max=54.0) | {"u0": [0.0]}
    oven["objective"] = {"type": "quadratic", "R": 5.0, "u_ref": [90.0]}
    modbus.set(heater=0.4)
    assert run(gateway_file(modbus.url, oven, input={"scale": 10.0}), 20) is None
    assert max(modbus.writes()) == 0.5


def test_a_register_is_never_wrapped_and_the_optimizer_does_not_wind_up(modbus):
    modbus.set(heater=3276.0, target=3000.0)
    oven = {"limits": {}, "objective": {"type": "quadratic", "R": 1.0}}
    set_points = {"heater": modbus.tags["target"] | {"offset": 1000.0}}
    with in_thread(gateway_file(modbus.url, oven, set_points=set_points)) as gateway:
        gateway.until("auto", periods=12)
        assert set(modbus.writes()) == {3276.7}
        modbus.set(target=2000.0)
        wait_for(lambda: modbus["heater"] < 3276.7)
    steps = [step for step in gateway.log if step.get("set_points") == {"heater": 3000.0}]
    assert next(s["commands"]["heater"] for s in steps if "commands" in s) < 3276.7
    assert [step["event"] for step in gateway.log].count("register full") == 1


def test_it_does_not_jump_to_a_bound_from_far_outside(modbus):
    modbus.set(heater=120.0)
    assert "inputs.heater: 'holding:10' is at 120" in run(gateway_file(modbus.url), 4)
    assert modbus.writes() == []


def test_a_lasting_fault_leads_to_safe_even_from_the_start_and_stops_the_heartbeat(modbus):
    modbus.set(bad=True)
    file = gateway_file(modbus.url, input={"safe": 10.0}, heartbeat=modbus.tags["beat"], grace=1)
    assert "outputs.temperature" in run(file, 8)
    assert modbus.writes() == [17.5, 15.0, 12.5, 10.0]


def test_an_actuator_that_does_not_follow_is_named(modbus):
    modbus.set(jammed=True)
    file = gateway_file(modbus.url, input={"read_back": modbus.tags["position"]})
    with in_thread(file) as gateway:
        gateway.until("fault", "inputs.heater stays at 20")
    assert_within_limits(20.0, modbus.writes())


@pytest.mark.parametrize("protocol", ["modbus", "opcua"])
def test_a_partial_write_is_a_fault_and_causes_no_jump(protocol, request):
    plc = request.getfixturevalue(protocol)
    inputs = {name: plc.tags[name] for name in ("heater", "fan")}
    with in_thread(
        gateway_file(plc.url, TWO_INPUTS, inputs=inputs, heartbeat=plc.tags["beat"])
    ) as gateway:
        gateway.until("auto")
        plc.set(locked=True)
        gateway.until("fault", "inputs.fan", periods=2)
        beats = plc.writes("beat")
        gateway.until("fault", "inputs.fan", periods=6)
        assert plc.writes("beat") == beats
        plc.set(locked=False)
        gateway.until("auto", periods=3)
    assert_within_limits(0.0, plc.writes("fan"))
    assert_within_limits(20.0, plc.writes("heater"))


def test_a_bad_set_point_is_ignored_and_an_unclear_switch_stops_the_writing(modbus):
    target = modbus.tags["target"] | {"min": 50.0, "max": 200.0}
    modbus.set(target=0.0)
    file = gateway_file(
        modbus.url, set_points={"temperature": target}, enable=modbus.tags["enable"]
    )
    with in_thread(file) as gateway:
        gateway.until("fault", "set_points.temperature: 'holding:2' is 0, outside", periods=2)
        assert modbus.writes() == []
        modbus.set(target=100.0)
        gateway.until("auto")
        modbus.set(target=1000.0)
        assert gateway.until("auto", periods=3)["set_points"] == {"temperature": 100.0}
        modbus.set(enable=2)
        gateway.until("fault", "neither 0 nor 1")
        before = modbus.writes()
        gateway.until("fault", "neither 0 nor 1", periods=3)
        assert modbus.writes() == before
    assert [step["event"] for step in gateway.log].count("set-point ignored") == 1


def test_coils_serve_as_switch_and_heartbeat(modbus):
    file = gateway_file(modbus.url, enable={"tag": "discrete:3"}, heartbeat={"tag": "coil:0"})
    run(file, 3)
    assert modbus.writes("coil") == [True, False, True]
    assert len(modbus.writes("heater")) == 3


@pytest.mark.parametrize(
    ("kind", "order", "words", "value"),
    [
        ("int16", None, [0xFFF6], -10),
        ("uint16", None, [0xFFF6], 65526),
        ("int32", None, [0xFFFE, 0x0001], -131071),
        ("uint32", "little", [0x0002, 0x8000], 0x80000002),
        ("float32", "big", [0x42F6, 0xE000], 123.4375),
        ("float32", "little", [0xE000, 0x42F6], 123.4375),
        (
            "float64",
            None,
            struct.unpack(">4H", bytes.fromhex("400921FB54442D18")),
            3.141592653589793,
        ),
    ],
)
def test_types_and_word_orders(modbus, kind, order, words, value):
    """With its bounds closed about the value that is there, it can only write the same words."""
    modbus.set(raw={str(20 + i): word for i, word in enumerate(words)})
    oven = {"u0": [value], "limits": {"u_min": value, "u_max": value, "rate": 1000.0}}
    heater = {"tag": "holding:20", "type": kind, "unit_id": 7} | (
        {"word_order": order} if order else {}
    )
    assert run(gateway_file(modbus.url, oven, inputs={"heater": heater}), 1) is None
    assert modbus.set()["writes"] == [[20, list(words)]]


@pytest.mark.parametrize(
    ("output", "fault"),
    [
        ({"tag": "input:20"}, "is -10 as int16, and 65526 as uint16: give its type"),
        ({"tag": "input:20", "type": "float32"}, "holds nan"),
        (
            {"tag": "input:20", "type": "int16", "scale": 2, "offset": 5, "min": 0},
            "is -15, outside",
        ),
    ],
)
def test_what_is_no_measurement(modbus, output, fault):
    modbus.set(raw={"20": 0xFFF6})
    file = gateway_file(modbus.url, outputs={"temperature": output | {"unit_id": 7}})
    assert fault in run(file, 2)
    assert modbus.writes() == []


def test_a_cost_in_python_runs_on_the_gateway(modbus, tmp_path):
    (tmp_path / "cost.py").write_text("def cost(u, y):\n    return (y[0] - 70) ** 2 / 2\n")
    oven = {"objective": {"type": "python", "source": "cost.py:cost"}}
    with in_thread(gateway_file(modbus.url, oven)):
        wait_for(lambda: [round(u) for u in modbus.writes()[-3:]] == [30] * 3)


def test_on_a_pinned_node_with_a_rival_and_after_the_node_dies(modbus):
    file = gateway_file(modbus.url, input={"safe": 10.0}, heartbeat=modbus.tags["beat"])
    with (
        serving("oven.toml") as node,
        in_thread(file, Remote(node.endpoint, None, None)) as gateway,
    ):
        wait_for(lambda: abs(modbus["heater"] - 50) < 0.3)
        (loop,) = cli_json("status", "--connect", node.endpoint)["loops"]
        assert loop["loop"] == f"gateway@{modbus.url.split('//')[1]}"
        with Client(node.endpoint, loop["loop"], replace=True, timeout=30, raising=False) as rival:

            def locked_out():
                rival.step(time.time(), gradient=[0.0])
                steps = gateway.log[-4:]
                return all("another client" in step.get("fault", "") for step in steps) and steps

            assert not any("commands" in step for step in wait_for(locked_out))
        gateway.until("auto", periods=2)
        node.kill()
        wait_for(lambda: modbus["heater"] == 10.0)
    assert_within_limits(20.0, modbus.writes("heater"))


def test_it_takes_over_a_dead_gateways_loop_but_not_a_live_ones(modbus):
    gateway_file(modbus.url)
    name = f"gateway@{modbus.url.split('//')[1]}"
    settings = Scenario.load("oven.toml").replace({"limits.u_max": 95.0}).settings()
    with serving() as node, closing(Client(node.endpoint, name, settings=settings)):
        remote = Remote(node.endpoint, None, None)
        # Ten periods of silence are a long time for this one.
        with pytest.raises(RuntimeError, match="another gateway runs the loop"):
            run(gateway_file(modbus.url, {"period": 100.0, "duration": 1000.0}), 1, remote)
        assert modbus.writes() == []
        wait_for(lambda: cli_json("status", "--connect", node.endpoint)["loops"][0]["idle"] > 0.5)
        with in_thread(gateway_file(modbus.url), remote) as gateway:
            gateway.until("auto")


def test_a_log_that_nobody_reads_does_not_stop_the_loop(modbus):
    name = "a sensor with a long name " * 400
    oven = {"plant": OVEN["plant"] | {"outputs": [name]}}
    file = gateway_file(modbus.url, oven, outputs={name: modbus.tags["temperature"]})
    with started("gateway", file, stderr=subprocess.PIPE) as process:
        wait_for(lambda: len(modbus.writes()) > 12)
        process.send_signal(signal.SIGTERM)
        assert process.wait(60) == 0


def test_a_fault_at_the_end_shows_in_the_exit_status(modbus):
    modbus.set(bad=True)
    lines = cli("gateway", gateway_file(modbus.url), "--steps", 2, status=3).stderr.splitlines()
    assert sum('"event": "step"' in line for line in lines) == 2
    assert lines[-1].startswith("error: the loop was at fault in its last period: outputs.temp")
