"""What was stored with a release still opens. The samples in formats/ are never regenerated."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from flowjump.bridge import Client
from flowjump.bridge.store import Archive
from flowjump.scenarios import Result, run
from support import cli, cli_json, serving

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
