import csv
import json
import re
import shutil
from pathlib import Path

import control
import numpy as np
import pytest
from scipy.io import loadmat

from flowjump.controller import ALGORITHMS
from flowjump.scenarios import Result, Scenario, ScenarioError, run
from support import BAD_LINK, NOISE, SMALL, cli, cli_json, lagged, optimizers

CONTRACT = {
    "status",
    "steps",
    "jumps",
    "jump_times",
    "parameters",
    "u_final",
    "y_final",
    "cost_final",
    "optimum",
    "final_error",
    "tail_error",
    "settling_time",
}


@pytest.fixture
def small():
    Path("s.toml").write_text(SMALL)
    return "s.toml"


def test_the_folder_holds_what_json_printed(small):
    printed = cli_json("run", small, "--out", "out", "--seed", 9)
    assert printed == json.loads(Path("out/summary.json").read_text())
    assert (printed["format"], printed["seed"]) == (1, 9)
    assert set(printed["runs"]["a"]) >= CONTRACT
    assert set(printed["runs"]["a"]["parameters"]) == {"gain", "damping", "dwell"}
    assert np.load("out/trajectories/a.npz")["u"][-1].tolist() == printed["runs"]["a"]["u_final"]
    assert json.loads(Path("out/versions.json").read_text())["numpy"] == np.__version__
    page = Path("out/report.html").read_bytes()
    Path("out/report.html").unlink()
    cli("report", "out")
    assert Path("out/report.html").read_bytes() == page


def test_an_earlier_result_is_never_replaced_unasked(small):
    quick = ("run", small, "--transport", "direct", "--no-report")
    cli(*quick), cli(*quick, "--seed", 1)
    assert sorted(path.name for path in Path("results").iterdir()) == ["s", "s-2"]
    assert "--force would replace it" in cli(*quick, "--out", "results/s", status=2).stderr
    cli(*quick, "--out", "results/s", "--force", "--seed", 5)
    assert Result.load("results/s").summary["seed"] == 5
    assert "never replaced" in cli(*quick, "--out", "results", "--force", status=2).stderr
    assert "cannot write" in cli(*quick, "--out", "s.toml/x", status=2).stderr


def test_a_failed_save_leaves_the_earlier_result_whole(monkeypatch):
    result = run(lagged(), transport="direct")
    result.save("out", report=False)
    before = {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}

    def full_disk(*arguments, **options):
        raise OSError("No space left on device")

    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="No space"):
        result.save("out", force=True, report=False)
    assert {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()} == before


def test_an_unmet_expectation_exits_1(small):
    Path(small).write_text(SMALL + "[expect.a]\nsteps = {min = 50}\nfinal_error = {min = 1}")
    assert "not met: a.final_error\n" in cli("run", small, "--no-report", status=1).stderr


@pytest.mark.parametrize("gradient", [None, {"type": "step-test"}])
def test_the_resolved_scenario_runs_again_anywhere_with_the_same_bits(gradient):
    Path("data").mkdir()
    Path("data/ref.csv").write_text("t,y1,y2\n0,1,0\n30,0.5,1\n")
    scenario = lagged(
        plant=control.tf([[[1], [0.3]], [[0.1], [2]]], [[[0.3, 1]] * 2] * 2),
        objective={"type": "quadratic", "Q": 1.0, "y_ref": {"file": "data/ref.csv"}},
        limits={"u_min": [-1, -5], "u_max": [3, 5], "y_max": [0.9, np.inf]},
        optimizers=optimizers("hand-1", "uniting", "structure-2", "hihb-nes", "projection-qp"),
        network=BAD_LINK,
        disturbances=NOISE,
        gradient=gradient,
    )
    first = run(scenario.replace({"objective.y_ref.columns": ["y1", "y2"]}), transport="direct")
    first.save("out", report=False)
    shutil.rmtree("data")
    shutil.move("out", "moved")
    again = run("moved/scenario.toml", transport="direct").summary["runs"]
    # This file has the derived keys too, and advice names those that a predictor would refuse.
    refused = r", without [a-z_ ]+|, and predict = false for [\w -]+"
    assert re.sub(refused, "", repr(again)) == repr(first.summary["runs"])


def test_any_name_is_safe_as_a_file_and_in_a_spreadsheet():
    names = ["../../escape", "=cmd()", "A", "a", "\x1b[31m"]
    plant = {"type": "static", "H": [1.0, 1.0], "inputs": ["=HYPERLINK(1) [m]", "@x"]}
    result = run(
        lagged(plant=plant, optimizers={name: {"algorithm": "hhb"} for name in names}),
        transport="direct",
    )
    result.save("out", report=False)
    assert list(Result.load("out").trajectories) == names
    assert len({path.name.casefold() for path in Path("out/trajectories").iterdir()}) == 5
    assert "\x1b" not in str(result)
    cli("export", "out")
    heading, *rows = csv.reader(Path("out/trajectories/A.csv").read_text().splitlines())
    assert heading[:3] == ["time [s]", "'=HYPERLINK(1) [m]", "'@x"]
    assert np.array_equal(np.array(rows, dtype=float)[:, 1:3], result.trajectories["A"]["u"])
    assert "exists" in cli("export", "out", status=2).stderr
    cli("export", "out", "--to", "mat")
    assert np.array_equal(loadmat("out/trajectories/A.mat")["y"], result.trajectories["A"]["y"])


@pytest.mark.parametrize(
    "text",
    [
        "",
        "[]",
        '{"format": 2, "runs": {}}',
        '{"format": 1, "runs": {"a": {"trajectory": "/etc/passwd"}}}',
    ],
)
def test_a_broken_result_is_refused(text):
    Path("summary.json").write_text(text)
    with pytest.raises(ScenarioError, match="no readable flowjump result"):
        Result.load(".")


def test_new_writes_a_scenario_that_passes_and_never_overwrites():
    cli("new")
    assert (
        "NOT MET" not in cli("run", "scenario.toml", "--transport", "direct", "--no-report").stdout
    )
    assert "never replaced" in cli("new", status=2).stderr
    listed = cli_json("list")
    assert {"quadruple-tank", "adversary", "network"} < set(listed["scenarios"])
    assert all(listed["algorithms"].values())


def test_a_class_from_python_needs_a_node_in_this_process():
    class Mine(ALGORITHMS["hhb"], frozen=True):
        pass

    with pytest.raises(ScenarioError, match='transport="direct"'):
        run(lagged(Mine))
    scenario = Scenario(
        duration=5,
        period=0.1,
        u0=[1.0],
        objective=lambda u, y: (y[0] - 2) ** 2,
        optimizers={"a": {"algorithm": Mine}},
    )
    run(scenario, transport="inproc").save("out", report=False)
    assert Result.load("out").summary["runs"]["a"]["u_final"] == pytest.approx([2.0])
