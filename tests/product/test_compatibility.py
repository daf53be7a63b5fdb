"""What was stored with a release still opens. The samples in formats/ are never regenerated."""

import json
import os
import shutil
import subprocess
import sys
import tarfile
from contextlib import ExitStack, closing
from pathlib import Path

import msgspec
import numpy as np
import pytest

from flowjump.bridge import Client
from flowjump.bridge.client.connection import Dealer
from flowjump.bridge.node.storage.store import Archive
from flowjump.bridge.protocol.messages import decode_reply, decode_request
from flowjump.scenarios import Result, run
from gateway_support import Plc, gateway_file, running
from scrape import state, variables
from support import ROOT, cli, cli_json, serving, wait_for

FORMATS = Path(__file__).with_name("formats")


def test_scenario_format_1():
    stored = Result.load(FORMATS / "run-1").summary["runs"]
    for name, again in (
        run(FORMATS / "run-1/scenario.toml", transport="direct").summary["runs"].items()
    ):
        assert again["u_final"] == pytest.approx(stored[name]["u_final"], rel=1e-6)
        assert again["jumps"] == stored[name]["jumps"]


@pytest.mark.parametrize("kind", ["run", "stress", "sweep"])
def test_result_format_1(kind):
    shutil.copytree(FORMATS / f"{kind}-1", "out")
    assert "hand-2" in cli("report", "out").stdout
    assert Path("out/report.html").read_text("utf-8").count("<img") >= 3


def test_a_fit_in_result_format_1():
    shutil.copytree(FORMATS / "fit-1", "out")
    assert cli("report", "out").stdout.startswith(Path("out/model.toml").read_text("utf-8"))
    # The one output, its error, and the two inputs.
    assert Path("out/report.html").read_text("utf-8").count("<img") == 4


def test_state_format_1():
    shutil.copytree(FORMATS / "state-1", "state")
    archive = Archive(Path("state"))
    (loop,) = archive.loops()
    progress, journal = archive.progress(loop), archive.journal(loop)
    archive.close()
    assert progress.steps == len(journal) == 30
    with (
        serving("--state", "state") as node,
        Client(
            node.endpoint,
            "rig",
            settings=loop.opening.settings,
            objective=loop.opening.objective,
            timeout=5,
        ) as client,
    ):
        assert np.array_equal(client.command, progress.memory.command)
        client.step(3.0, outputs=[0.5, 0.0])
        assert cli_json("status", "--connect", node.endpoint)["loops"][0]["steps"] == 31


@pytest.mark.parametrize(("sample", "loops"), [("state-1-mid-cycle", 5), ("state-1-governed", 2)])
def test_layers_resume_in_mid_run(sample, loops):
    """next.msgpack holds the next measurements, with no restart, and that release's replies.

    The first sample has estimators and multipliers, and the second predictors and governors.
    """
    shutil.copytree(FORMATS / sample, "state")
    exchanges = msgspec.msgpack.decode(Path("state/next.msgpack").read_bytes())
    assert len(exchanges) == loops * 25
    # A new node for each few steps, so that what this release stores is read back too.
    for first in range(0, len(exchanges), 35):
        with serving("--state", "state") as node, closing(Dealer(node.endpoint)) as dealer:
            for request, reply in exchanges[first : first + 35]:
                expected = decode_reply(reply)
                got = dealer.ask(decode_request(request), type(expected))
                assert got.u == pytest.approx(expected.u, rel=1e-9, abs=1e-12)


RELEASED_CLIENT = """
import sys
from flowjump.bridge import Client, RefusedError, client

assert "released" in client.__file__
settings = {"algorithm": "gradient-flow", "period": 0.5, "u0": [0.0], "sensitivity": [1.0]}
with Client(sys.argv[1], "rig", settings=settings, objective={"Q": [1.0]}, timeout=5) as loop:
    loop.retarget(y_ref=[4.0])
    for t, y, y_ref in ((0, float("nan"), None), (0, 0, None), (0.5, 2, [1, 2]), (0.5, 2, None)):
        loop.retarget(y_ref=y_ref)
        try:
            print(loop.step(t, outputs=[y])[0])
        except RefusedError as error:
            print(error.code)
with Client(sys.argv[2], "rig", timeout=5) as loop:
    print(loop.step(0.0, outputs=[6.0, 6.0])[0] > 3.0, loop.step(30.0, gradient=[-1, -1])[0] > 3.0)
"""


def unpack(commit):
    archive = ["git", "-C", ROOT, "archive", "-o", Path("old.tar").resolve(), commit]
    if not shutil.which("git") or subprocess.run(archive, capture_output=True).returncode:
        pytest.skip("this copy has no git history")
    with tarfile.open("old.tar") as files:
        files.extractall("released/flowjump", filter="data")


@pytest.mark.parametrize("commit", ["a376081", "40c2040"])
def test_a_releases_own_client(commit):
    unpack(commit)
    with serving() as node, serving("quadruple-tank") as with_model:
        printed = subprocess.check_output(
            [sys.executable, "-c", RELEASED_CLIENT, node.endpoint, with_model.endpoint],
            env=os.environ | {"PYTHONPATH": "released"},
            text=True,
        )
    assert printed.split() == ["invalid", "2.0", "invalid", "3.0", "True", "True"]


@pytest.mark.parametrize("commit", ["a376081", "40c2040"])
def test_a_stuck_valve_on_a_releases_own_node(commit, monkeypatch):
    """Such a node refuses every field that it does not know."""
    unpack(commit)
    monkeypatch.setenv("PYTHONPATH", "released")
    settings = {"algorithm": "gradient-flow", "period": 1.0, "u0": [60.0], "rate": [10.0]}
    settings |= {"u_min": [0.0], "u_max": [100.0]}
    command = [sys.executable, "-m", "flowjump.cli", "serve", "--bind", "tcp://127.0.0.1:*"]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as node:
        try:
            endpoint = json.loads(node.stderr.readline())["endpoint"]
            with Client(endpoint, "rig", settings=settings, timeout=30) as loop:
                commands = [loop.step(t, gradient=[-9.0], inputs=[60.0])[0] for t in range(30)]
                assert loop._session._revision < 2
        finally:
            node.kill()
    assert (max(commands) <= 70, loop.answered, loop.status) == (True, True, {0: "stuck"})


def test_a_gateways_page_on_a_releases_own_node():
    """Such a node knows neither `label` nor `explain`."""
    unpack("40c2040")
    command = [sys.executable, "-m", "flowjump.cli", "serve", "--bind", "tcp://127.0.0.1:*"]
    released = os.environ | {"PYTHONPATH": "released"}
    with ExitStack() as stack:
        node = stack.enter_context(subprocess.Popen(command, stderr=subprocess.PIPE, env=released))
        stack.callback(node.kill)
        endpoint = json.loads(node.stderr.readline())["endpoint"]
        file = gateway_file(stack.enter_context(closing(Plc("modbus"))).url, {"period": 0.5})
        gateway = stack.enter_context(running(file, "--connect", endpoint, "--page", ":0"))
        gateway.until("auto")
        url = next(line["page"] for line in gateway.log if "page" in line)
        wait_for(lambda: "earlier release" in state(url)["screen"]["loop"]["unexplained"])
        assert variables(state(url)["screen"]["loop"])["temperature"]["values"] > 0
        assert "gradient-flow" in cli("status", "--connect", endpoint).stdout
