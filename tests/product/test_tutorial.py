"""The tutorial's own commands lead from its log to a loop that runs the oven at least cost."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path
from urllib.request import urlopen

import numpy as np
import pytest
from scipy.optimize import linprog

from flowjump.scenarios import Result
from gateway_support import free_port, running
from support import FLOWJUMP, ROOT, read_line, unstated, wait_for

PAGE = (ROOT / "docs/tutorial.md").read_text("utf-8")
# Of examples/gateway/plc.py, from which the log was simulated.
GAINS, ROOM, TARGETS = np.array([[2.2, 0.5], [0.7, 1.8]]), 20.0, np.array([180.0, 160.0])
BEST = np.linalg.solve(GAINS, TARGETS - ROOM)
PRICES = np.array([0.02, 0.12])
CHEAPEST = linprog(PRICES, np.vstack([GAINS, -GAINS]), [200 - ROOM, 200 - ROOM, *(ROOM - TARGETS)])


def shell(commands):
    path = f"{Path(FLOWJUMP).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["sh", "-ec", commands], env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


def last_step(gateway):
    steps = [line for line in map(json.loads, gateway.stderr.splitlines()) if "outputs" in line]
    return {key: list(steps[-1][key].values()) for key in ("outputs", "inputs", "commands")}


def test_the_page_shows_its_files_as_they_are():
    shown = dict(re.findall(r"(?ms)^```toml (\S+)\n(.*?)^```", PAGE))
    assert shown.keys() == {"oven.toml", "economy.toml", "gateway.toml"}
    for name, text in shown.items():
        assert text.strip() == (ROOT / "examples/tutorial" / name).read_text("utf-8").strip()


def check_the_economic_goal(summary):
    run, (front, back) = summary["runs"]["oven"], summary["shadow_prices"]
    assert run["verdict"] == "settled"
    assert run["u_final"] == pytest.approx(CHEAPEST.x, abs=0.5)
    # The fitted gains are off by up to 0.6%.
    duals = -CHEAPEST.ineqlin.marginals
    assert [front["price"], 0, 0, back["price"]] == pytest.approx(duals, rel=0.01)
    assert not unstated(
        "tutorial",
        f"€{CHEAPEST.fun:.2f} an hour, against €{PRICES @ BEST:.2f}",
        f"of {run['worst_violation']:.0f} °C",
        f"| front ≤ 200 °C | {front['price']:.3g} per °C |",
        f"| back ≥ 160 °C | {back['price']:.3g} per °C |",
    )


def check_the_page(command):
    port = free_port()
    program, *arguments = command.replace(":8080", f":{port}").split()

    def prices():
        with urlopen(f"http://127.0.0.1:{port}/state") as reply:
            loop = json.load(reply)["screen"].get("loop") or {}
        return [each["price"] for each in loop.get("holding") or []]

    assert program == "flowjump"
    with running(*arguments[1:]) as gateway:
        gateway.until("auto")
        wait_for(lambda: prices() == pytest.approx(-CHEAPEST.ineqlin.marginals[[0, 3]], rel=0.01))


def test_the_way_from_the_log_to_the_oven(monkeypatch):
    Path("examples").symlink_to(ROOT / "examples")
    steps = re.findall(r"(?ms)^```shell\n(.*?)^```", PAGE)
    prepare, fit, run, stress, economise, oven, advise, steer, show = steps
    shell(prepare)
    monkeypatch.chdir("my-oven")
    port = f":{free_port()}"
    for path in map(Path, ("plc.py", "gateway.toml")):
        path.write_text(path.read_text("utf-8").replace(":4840", port), "utf-8")

    shell(fit + run + stress)
    simulated, stressed = (
        Result.load(name).summary["runs"]["oven"] for name in ("simulated", "stressed")
    )
    assert simulated["verdict"] == "settled"
    assert simulated["u_final"] == pytest.approx(BEST, abs=0.5)
    # A constant error of 0.5 °C along the oven's weakest direction does this much already.
    assert 0.95 * 0.5 / np.linalg.svd(GAINS)[1][-1] < stressed["worst_error"] < 0.45
    assert stressed["uniform"]

    assert "far outside" in shell(economise).stdout
    check_the_economic_goal(Result.load("cheapest").summary)

    assert oven.split() == ["python", "plc.py"]
    with subprocess.Popen([sys.executable, "plc.py"], stdout=subprocess.PIPE) as plc:
        try:
            assert "listening" in read_line(plc.stdout)
            advised, steered = last_step(shell(advise)), last_step(shell(steer))
            check_the_page(show)
        finally:
            plc.kill()
    assert advised["inputs"] == [30, 30]
    assert advised["commands"] == pytest.approx([69, 56], abs=1)
    assert steered["inputs"] == pytest.approx(CHEAPEST.x, abs=1)
    assert steered["outputs"] == pytest.approx([200, 160], abs=1)
