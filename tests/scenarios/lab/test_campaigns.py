import csv
import json
import signal
import subprocess
import sys
import tracemalloc
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import psutil
import pytest

from flowjump.bridge import PeerError
from flowjump.controller import Algorithm, Rates
from flowjump.scenarios import ScenarioError, sweep
from flowjump.scenarios.lab.runner import campaign
from flowjump.scenarios.lab.sweep import Range, parse_values
from support import (
    BAD_LINK,
    NOISE,
    SMALL,
    bowl,
    cli_json,
    direct,
    lagged,
    on_a_class,
    started,
    wait_for,
)

GRID = {"optimizers.a.damping": "0.5:4:4:log", "network.loss": [0.0, 0.3]}


def table(result):
    return result._files["runs.csv"]


def swept(**options):
    return sweep(lagged(disturbances=NOISE, network=BAD_LINK), GRID, seeds=3, **options)


def test_each_row_is_the_run_that_it_names():
    rows = list(csv.DictReader(table(swept(workers=1)).decode().splitlines()))
    assert len(rows) == 4 * 2 * 3
    changes = {"optimizers.a.damping": 2.0, "network.loss": 0.3, "seed": 1}
    (row,) = (
        row for row in rows if all(float(row[key]) == value for key, value in changes.items())
    )
    assert (
        float(row["tail_error"])
        == direct(lagged(disturbances=NOISE, network=BAD_LINK).replace(changes))[0]["tail_error"]
    )


def test_results_do_not_depend_on_batch_size_or_worker_count(monkeypatch):
    reference = table(swept(workers=1))
    for size, workers in ((1, 1), (5, 2)):
        monkeypatch.setattr(campaign, "MAX_BATCH", size)
        assert table(swept(workers=workers)) == reference


def test_the_stability_map_follows_the_closed_form():
    # The plant's own key changes too, so each point is a process of its own.
    result = sweep(
        bowl([1.0], "gradient-flow", duration=200.0),
        {"optimizers.a.gain": "1:30", "plant": [{"type": "static", "H": h} for h in (1.0, 1.2)]},
        samples=15,
        workers=1,
    )
    for point, error in zip(
        result.summary["points"], result.trajectories["a"]["tail_error"], strict=True
    ):
        assert (error < 0.01) == (0.1 * point["optimizers.a.gain"] * point["plant"]["H"] ** 2 < 2)
    assert 0 < result.summary["runs"]["a"]["diverged"] < 30
    assert "Stability map" in result.html()


def test_values_on_the_command_line():
    assert parse_values("k", "1,2.5") == [1, 2.5]
    assert parse_values("k", "hhb, hand-2") == ["hhb", "hand-2"]
    assert parse_values("k", "[1, 2], [3, 4]") == [[1, 2], [3, 4]]
    assert parse_values("k", "0:0.3:4") == [0, 0.1, 0.2, 0.3]
    assert parse_values("k", "1e-3:1:log") == Range(1e-3, 1, True)
    for text in ("", "2:1", "0:1:log", "1:2:0", "1,,2"):
        with pytest.raises(ScenarioError, match="k: cannot read"):
            parse_values("k", text)


def test_a_bad_sweep_is_refused_before_it_runs():
    with pytest.raises(ScenarioError, match="did you mean 'delay'"):
        sweep(lagged(), {"network.dealy": [1]})
    with pytest.raises(ScenarioError, match="200,000 runs"):
        sweep(lagged(), {"network.delay": "0:1:1000"}, seeds=1000)


def test_memory_does_not_grow_with_the_steps():
    def peak(duration):
        scenario = lagged(disturbances=NOISE, duration=duration)
        tracemalloc.start()
        sweep(scenario, {}, seeds=100, workers=1)
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    assert peak(1100.0) < 1.2 * peak(110.0)


# The campaign cannot end before it is interrupted, however late that is.
STALLING = """
import time
from pathlib import Path

class Stalling:
    inputs = outputs = 2

    def step(self, u, dt):
        while Path("stall").exists() and len(list(Path(".out.checkpoints").glob("[!.]*"))) >= 3:
            time.sleep(0.02)
        return u
"""


def test_an_interrupted_campaign_resumes_and_leaves_no_worker():
    Path("plant.py").write_text(STALLING)
    Path("s.toml").write_text(on_a_class("Stalling"))
    Path("stall").touch()
    command = ("sweep", "s.toml", "--vary", "objective.Q=1:2:24", "--out", "out", "--workers", 2)
    checkpoints = Path(".out.checkpoints")
    with started(*command) as process:
        wait_for(lambda: len(list(checkpoints.glob("[!.]*"))) >= 3)
        workers = psutil.Process(process.pid).children()
        process.send_signal(signal.SIGINT)
        assert "resumes" in process.communicate(timeout=60)[1]
    assert process.returncode == 130
    wait_for(
        lambda: not any(w.is_running() and w.status() != psutil.STATUS_ZOMBIE for w in workers), 10
    )

    Path("stall").unlink()
    kept = {path: path.stat().st_mtime_ns for path in checkpoints.iterdir()}
    resumed = sweep("s.toml", {"objective.Q": "1:2:24"}, workers=1, checkpoints=checkpoints)
    assert {path: path.stat().st_mtime_ns for path in kept} == kept
    assert len(kept) < len(list(checkpoints.iterdir())) == 24
    assert cli_json(*command)["runs"] == resumed.summary["runs"]
    assert not checkpoints.exists()


def test_checkpoints_of_another_scenario_are_not_used():
    errors = [
        sweep(
            bowl([q], "gradient-flow", {"gain": 1.0}), {}, workers=1, checkpoints=Path("kept")
        ).trajectories["a"]["tail_error"]
        for q in (1.0, 2.0)
    ]
    assert np.concatenate(errors) == pytest.approx([0.9**90, 0.8**90])


def test_a_dask_cluster_that_loses_a_worker(monkeypatch):
    monkeypatch.setattr(campaign, "MAX_BATCH", 1)
    common = [
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        "cluster.json",
    ]
    with ExitStack() as stack:

        def launch(role, *options):
            command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *common, *options]
            process = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
            stack.callback(process.kill)
            return process

        launch("scheduler", "--port", "0")
        workers = [launch("worker", "--no-nanny", "--nthreads", "1") for _ in range(2)]
        address = json.loads(
            wait_for(lambda: Path("cluster.json").exists() and Path("cluster.json").read_text())
        )["address"]

        from distributed import Client

        with Client(address) as client:
            client.wait_for_workers(2, timeout=60)

        def progress(task, done, total):
            if done == 6:
                workers[0].kill()

        result = swept(scheduler=address, progress=progress)
        assert workers[0].wait(60) == -9
    assert table(result) == table(swept(workers=1))
    monkeypatch.setattr("flowjump.scenarios.lab.runner.workers._CONNECT_SECONDS", 1)
    with pytest.raises(PeerError, match="no Dask scheduler answers"):
        swept(scheduler=address)


def test_checkpoints_from_before_an_imported_file_changed_are_not_used():
    Path("cost.py").write_text("from weight import W\ndef cost(u, y): return W * u @ u")
    Path("s.toml").write_text(
        SMALL.replace('"quadratic"\nQ = 1.0', '"python"\nsource = "cost.py:cost"')
    )
    for weight in (1, 2):
        Path("weight.py").write_text(f"W = {weight}")
        sweep("s.toml", {}, workers=1, checkpoints=Path("kept"))
    assert len(list(Path("kept").iterdir())) == 2


def test_a_mistyped_optimizer_is_refused():
    with pytest.raises(ScenarioError, match="unknown optimizer 'b'"):
        sweep(bowl([1.0]), {"optimizers.b.algorithm": "hhb,hand-2"}, workers=1)


class Normalised(Algorithm, frozen=True):
    def flow(self, z, m):
        return Rates(-m.gradient / (1 + np.linalg.norm(m.gradient)), 0 * z.v)


def test_an_algorithm_that_mixes_the_runs_of_a_batch_runs_them_singly():
    scenario = bowl([1.0, 2.0], Normalised, {"gain": 1.0})
    alone = direct(scenario)[0]
    swept = sweep(scenario, {}, seeds=3, workers=1).trajectories["a"]["tail_error"]
    assert swept.tolist() == [alone["tail_error"]] * 3
    assert "mixes the runs" in alone["warnings"][0]


def test_a_guard_without_its_last_axis_is_refused():
    class Flat(Normalised, frozen=True):
        def guard(self, z, m):
            return np.sum(z.v * m.gradient, axis=-1)

    with pytest.raises(ScenarioError, match="keepdims"):
        bowl([1.0, 2.0], Flat)
