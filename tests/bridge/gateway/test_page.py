"""The page of `gateway`, as HTTP."""

import socket

import pytest

from gateway_support import OVEN, gateway_file, running
from scrape import state, variables
from support import cli, serving, wait_for

# ½(2u + 10 − 110)² has the slope −40 at this bound.
BOUNDED = {"limits": OVEN["limits"] | {"u_max": 40.0}, "u0": [20.0]}


def url_of(gateway):
    return wait_for(lambda: next((line["page"] for line in gateway.log if "page" in line), None))


def shown(url, condition):
    def found():
        loop = state(url)["screen"].get("loop")
        return loop and condition(loop) and loop

    return wait_for(found)


def at_the_bound(loop):
    prices = [each["price"] for each in loop["holding"] or []]
    return loop["headline"]["mode"] == "auto" and prices == pytest.approx([40.0], rel=0.02)


def test_it_shows_each_variable_and_what_the_bound_costs(modbus):
    with running(gateway_file(modbus.url, BOUNDED), "--page", ":0") as gateway:
        found = variables(shown(url_of(gateway), at_the_bound))
    heater, temperature = found["heater"], found["temperature"]
    assert (heater["unit"], heater["statuses"], heater["low"], heater["high"]) == (
        "%",
        "high",
        0,
        40,
    )
    assert (temperature["values"], temperature["set_points"]) == (pytest.approx(90, abs=0.5), 110)
    assert found["cost"]["values"] == pytest.approx(200, rel=0.05)


def test_in_advisory_mode_it_has_the_advice_and_the_input(modbus):
    with running(gateway_file(modbus.url, mode="advisory"), "--page", ":0") as gateway:
        loop = shown(url_of(gateway), lambda loop: loop["headline"]["mode"] == "advisory")
    heater = variables(loop)["heater"]
    assert loop["advisory"] and heater["commands"] > heater["values"] == 20.0


def test_on_a_remote_node_and_after_that_is_gone(modbus):
    # So long a period that a busy node still answers in time.
    file = gateway_file(modbus.url, BOUNDED | {"period": 0.5}, input={"safe": 10.0})
    with serving() as node, running(file, "--connect", node.endpoint, "--page", ":0") as gateway:
        shown(url := url_of(gateway), at_the_bound)
        assert "heater = " in cli("status", "--connect", node.endpoint).stdout
        node.kill()
        loop = shown(
            url, lambda loop: loop["holding"] is None and variables(loop)["heater"]["values"] == 10
        )
        assert "did not answer" in loop["headline"]["fault"]
        assert variables(loop)["temperature"]["values"] > 0
        assert any("did not answer" in event["text"] for event in state(url)["screen"]["events"])


def test_a_busy_port_is_named_before_anything_is_written(modbus):
    file = gateway_file(modbus.url, heartbeat=modbus.tags["beat"])
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        refusal = cli("gateway", file, "--page", address, status=2).stderr
    assert f"cannot serve the page at {address}" in refusal
    assert modbus.writes() == []
