"""What an operator has set outlasts a new design, and a fault shows wherever the mode does."""

import subprocess

import pytest

from flowjump.bridge import Client, RefusedError
from scrape import page
from support import cli, cli_json, serving
from wire import Wire

FLOW = {"algorithm": "gradient-flow", "period": 1.0, "u0": [0.0], "sensitivity": [1.0]}
COST = {"Q": [1.0], "y_ref": [20.0]}


def adjusted(monkeypatch):
    wire = Wire(monkeypatch)
    client = wire.client(settings=FLOW | {"u_max": [30.0]}, objective=COST)
    client.step(0.0, outputs=[0.0])
    client.limit(u_max=[13.0])
    client.retarget(y_ref=[15.0])
    client.leave()
    return wire


@pytest.mark.parametrize(
    ("settings", "cost", "kept", "dropped"),
    [
        ({"gain": 0.5}, {}, {"u_max": 13, "y_ref": 15}, None),
        ({"u_max": [50.0]}, {}, {"u_max": 13, "y_ref": 15}, None),
        ({"u_max": [10.0]}, {}, {"u_max": 10, "y_ref": 15}, "u_max = [13.]"),
        ({}, {"y_ref": [5.0]}, {"u_max": 13, "y_ref": 5}, "y_ref = [15.]"),
        ({"u_min": [14.0], "u0": [14.0]}, {}, {"y_ref": 15}, "u_max = [13.]"),
    ],
)
def test_a_new_design_keeps_what_fits_and_names_the_rest(
    monkeypatch, caplog, settings, cost, kept, dropped
):
    wire = adjusted(monkeypatch)
    client = wire.client(settings=FLOW | {"u_max": [30.0]} | settings, objective=COST | cost)
    assert {name: value.item() for name, value in client.adjustments.items()} == kept
    assert caplog.messages == [f"loop 'rig': the new design has dropped {dropped}"] * bool(dropped)


def test_a_fault_and_its_cause_show_in_status_and_metrics_from_the_first_period():
    with (
        serving("--metrics", "127.0.0.1:0") as node,
        Client(node.endpoint, "rig", settings=FLOW, objective=COST, timeout=30) as client,
    ):
        (held,) = client.step(0.0, outputs=[0.0])
        with pytest.raises(RefusedError):
            client.step(1.0, outputs=[float("nan")])
        (loop,) = cli_json("status", "--connect", node.endpoint)["loops"]
        assert (loop["mode"], loop["fault"], loop["u"]) == ("fault", client.fault, [held])
        assert (
            f"rig is at fault: {client.fault}" in cli("status", "--connect", node.endpoint).stdout
        )
        assert f'flowjump_loop_fault{{cause="{client.fault}"' in page(node, "/metrics")[1]
        client.step(2.0, outputs=[held])
        assert "flowjump_loop_fault{" not in page(node, "/metrics")[1]


def test_a_log_that_nobody_reads_does_not_stop_a_node():
    with serving(stderr=subprocess.PIPE) as node:
        # Their lines fill a pipe twice over.
        for i in range(400):
            Client(node.endpoint, f"{i:0128}", settings=FLOW).close()
        with Client(node.endpoint, "rig", settings=FLOW, timeout=30) as client:
            assert client.step(0.0, gradient=[-1.0]) == [1.0]
