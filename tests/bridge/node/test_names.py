"""The names that a client gives its loop's variables."""

from pathlib import Path

import msgspec
import numpy as np
import pytest

from flowjump.bridge import Client, RefusedError
from flowjump.bridge.node.capacity import Capacity
from flowjump.bridge.protocol.messages import Label, LabelTaken, NamedSettings, Names
from flowjump.controller.settings import Settings
from scrape import page
from support import cli, cli_json, serving
from wire import Wire

PLAIN = Settings(algorithm="gradient-flow", period=1.0, u0=np.zeros(2), u_max=np.ones(2))
NAMES = Names(["heater", "fan"], [], units={"heater": "kW"})
NAMED = NamedSettings.of(PLAIN, NAMES)


def entry_of(wire):
    (entry,) = wire.node.loops.values()
    return entry


def test_status_shows_them_after_a_restart_and_the_metrics_keep_their_labels():
    with serving("--state", "state") as node:
        client = Client(node.endpoint, "rig", settings=NAMED, timeout=60)
        client.step(0.0, gradient=[-5.0, 0.5])
        client.leave()
    with serving("--state", "state", "--metrics", ":0") as node:
        table = cli("status", "--connect", node.endpoint).stdout
        assert "heater = 1, fan = -0.5" in table and "max of heater" in table
        (loop,) = cli_json("status", "--connect", node.endpoint)["loops"]
        assert (loop["active"], loop["names"]) == (["u_max[0]"], msgspec.to_builtins(NAMES))
        assert 'limit="u_max[0]"' in page(node, "/metrics")[1]


def test_the_report_of_an_incident_shows_them_after_the_loop_has_closed():
    marked = NamedSettings.of(PLAIN, Names(["heater", "<i>fan"], [], units={"heater": "kW"}))
    with serving("--state", "state") as node, Client(node.endpoint, "a", settings=marked) as client:
        client.step(0.0, gradient=[-5.0, 0.5])
    cli("replay", "state", "--report", "a.html")
    report = Path("a.html").read_text("utf-8")
    assert "heater [kW]" in report and "&lt;i&gt;fan" in report
    assert "u[0]" not in report and "<i>" not in report


def test_the_report_shows_those_of_a_pinned_scenario_that_the_client_never_saw():
    with (
        serving("quadruple-tank", "--state", "state") as node,
        Client(node.endpoint, "a", optimizer="hhb") as client,
    ):
        client.step(0.0, outputs=[12.0, 12.0])
    cli("replay", "state", "--report", "a.html")
    report = Path("a.html").read_text("utf-8")
    assert "[V]" in report and "u[0]" not in report and "y[0]" not in report


def test_a_node_that_has_lost_the_loop_is_told_them_again(monkeypatch):
    wire = Wire(monkeypatch)
    client = wire.client(settings=NAMED)
    wire.restart_node(with_state=False)
    client.step(0.0, gradient=[0.0, 0.0])
    assert entry_of(wire).names == NAMES


@pytest.mark.parametrize(
    ("names", "words"),
    [
        (Names(["a"], []), "has 2 inputs, not 1"),
        (Names(["a", "b"], [], ["c"]), "has 0 loads"),
        (Names(["a", "b" * 20_000], []), "at most 16384 bytes"),
    ],
)
def test_names_that_do_not_fit_are_refused_and_the_loop_runs_without(monkeypatch, names, words):
    wire = Wire(monkeypatch)
    client = wire.client(settings=NamedSettings.of(PLAIN, names))
    assert client.step(0.0, gradient=[1.0, 0.0]).tolist() == [-1.0, 0.0]
    with pytest.raises(RefusedError, match=words):
        wire.ask(Label("rig", names), LabelTaken)
    assert entry_of(wire).names is None


def test_names_count_against_the_memory_budget(monkeypatch):
    wire = Wire(monkeypatch, capacity=Capacity(memory=100_000))
    wire.client(settings=PLAIN)
    with pytest.raises(RefusedError, match="MiB of memory"):
        wire.ask(Label("rig", Names(["a", "b" * 10_000], [])), LabelTaken)


def test_a_measurement_beyond_the_loops_share_of_memory_is_not_kept(monkeypatch):
    wire = Wire(monkeypatch)
    client, kept = wire.client(settings=PLAIN), []
    for t, size in enumerate((2, 2000)):
        client.step(t, gradient=[0.0, 0.0], outputs=np.zeros(size))
        kept.append(entry_of(wire).last is not None)
    assert kept == [True, False]
