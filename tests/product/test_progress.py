"""A long set-up says what it is doing, on standard error alone. A quick one says nothing."""

import json
import os
import pty
import select
from pathlib import Path

import pytest

from flowjump.plants.progress import watched
from flowjump.scenarios import Scenario
from support import cli, read_line, started, wait_for

# It loads until the test has heard of that.
PLANT = """
import time
from pathlib import Path

while not Path("heard").exists():
    time.sleep(0.05)

class Lag:
    inputs, y = 1, 0.0

    def step(self, u, dt):
        self.y += (u[0] - self.y) / 2
        return [self.y]
"""
SCENARIO = """
format = 1
duration = 20.0
period = 1.0
plant = { type = "python", source = "plant.py:Lag" }
objective = { type = "quadratic", Q = 1.0, y_ref = 1.0 }
optimizers.mine.algorithm = "hhb"
"""


@pytest.fixture(autouse=True)
def _slow_plant():
    Path("plant.py").write_text(PLANT)
    Path("slow.toml").write_text(SCENARIO)


def first_line(process):
    assert select.select([process.stderr], [], [], 60)[0], "it said nothing"
    return read_line(process.stderr)


def test_a_plant_that_is_stuck_in_one_call_is_reported_in_a_pipe():
    with started("run", "slow.toml", "--json", "--no-report") as process:
        assert first_line(process).startswith("loading the plant: still at work after")
        Path("heard").touch()
        assert "mine" in json.loads(process.communicate(timeout=60)[0])["runs"]


def test_a_terminal_gets_a_bar():
    screen, terminal = pty.openpty()
    seen = bytearray()

    def drawn():
        if select.select([screen], [], [], 0)[0]:
            seen.extend(os.read(screen, 4096))
        return b"loading the plant" in seen

    with started("tune", "slow.toml", stderr=terminal, env=os.environ | {"TERM": "xterm"}):
        wait_for(drawn)
    os.close(screen)
    os.close(terminal)
    assert b"still at work" not in seen


def test_a_nodes_log_stays_json():
    with started("serve", "slow.toml", "--bind", "tcp://127.0.0.1:*") as process:
        line = json.loads(first_line(process))
    assert line["event"] == "setting up"
    assert line["progress"].startswith("loading the plant")


def test_a_quick_set_up_says_nothing():
    Path("heard").touch()
    assert cli("run", "slow.toml", "--no-report", "--transport", "direct").stderr == ""


def test_each_stage_is_named_and_the_last_one_ends():
    Path("heard").touch()
    names = []
    with watched(lambda name, done, total: names.append(name)):
        Scenario.load("slow.toml")
    assert {"loading the plant", "step-testing the plant", "deriving the loop mine"} <= set(names)
    assert names[-1] == ""
