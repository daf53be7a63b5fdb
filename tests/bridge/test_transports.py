import json
import signal
from pathlib import Path

import numpy as np
import psutil
import pytest

from flowjump.scenarios import run
from support import BAD_LINK, NOISE, SMALL, cli, lagged, on_a_class, optimizers, started, wait_for

ENDLESS = SMALL.replace("duration = 5.0", "duration = 500000.0")
TWO_NODES = (
    on_a_class("Killing").replace("duration = 5.0", "duration = 150.0")
    + 'nodes = [{inputs = ["u1"]}, {inputs = ["u2"]}]\n'
)


def test_one_seed_gives_the_same_bits_on_every_transport():
    scenario = lagged(
        optimizers=optimizers("hand-2", "hhb-nes"), network=BAD_LINK, disturbances=NOISE, seed=3
    )
    reference, *others = (
        run(scenario, transport=each) for each in ("direct", "tcp", "ipc", "inproc")
    )
    for other in others:
        assert other.summary == reference.summary
        for name, arrays in reference.trajectories.items():
            assert all(
                other.trajectories[name][key].tobytes() == arrays[key].tobytes() for key in arrays
            )
    assert (
        run(scenario.replace({"seed": 4}), transport="direct").summary["runs"]
        != reference.summary["runs"]
    )


def busy_node(process):
    """The run's node process, once it has been answering for a while."""
    (node,) = wait_for(psutil.Process(process.pid).children)
    wait_for(lambda: any(c.status == "ESTABLISHED" for c in node.net_connections()))
    switches = node.num_ctx_switches().voluntary
    wait_for(lambda: node.num_ctx_switches().voluntary > switches + 200)
    return node


def saved_run():
    return json.loads(Path("out/summary.json").read_text())["runs"]["a"]


def gone(node):
    return not node.is_running() or node.status() == psutil.STATUS_ZOMBIE


@pytest.mark.parametrize(
    ("blow", "words"),
    [(signal.SIGKILL, "killed by signal 9"), (signal.SIGSTOP, "did not answer within 2 s")],
)
def test_a_dead_node_ends_the_run_with_the_results_so_far(blow, words):
    Path("s.toml").write_text(ENDLESS)
    with started("run", "s.toml", "--out", "out", "--deadline", 2, "--no-report") as process:
        node = busy_node(process)
        node.send_signal(blow)
        stderr = process.communicate(timeout=60)[1]
    assert (process.returncode, gone(node)) == (3, True)
    assert words in stderr
    assert np.load("out/trajectories/a.npz")["t"][-1] == pytest.approx(0.1 * saved_run()["steps"])
    assert saved_run()["steps"] > 10


@pytest.mark.parametrize("blow", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_no_child_outlives_its_run(blow):
    Path("s.toml").write_text(ENDLESS)
    with started("run", "s.toml", "--out", "out", "--no-report") as process:
        node = busy_node(process)
        process.send_signal(blow)
        assert "Traceback" not in process.communicate(timeout=60)[1]
    wait_for(lambda: gone(node), 10)
    if blow != signal.SIGKILL:
        assert (process.returncode, saved_run()["status"]) == (130, "interrupted")


# The plant picks the moment, since a test that watched the run might find it over.
KILLING = """
import psutil

class Killing:
    inputs, outputs, steps = 2, 2, 0

    def step(self, u, dt):
        self.steps += 1
        if self.steps == 1000:
            psutil.Process().children()[0].kill()
        return u
"""


def test_when_one_of_two_nodes_dies_its_input_holds_and_the_other_goes_on():
    Path("plant.py").write_text(KILLING)
    Path("s.toml").write_text(
        TWO_NODES + '[[disturbances]]\non = "gradient"\ntype = "uniform"\nbound = 0.1\n'
    )
    cli("run", "s.toml", "--out", "out", "--no-report", status=3, cold=True)
    assert saved_run()["steps"] == 1500
    assert saved_run()["status"].startswith("node 1 failed")
    held, moving = np.ptp(np.load("out/trajectories/a.npz")["u"][-100:], axis=0)
    assert held == 0 < moving


def test_nobody_at_the_endpoint(tmp_path):
    Path("s.toml").write_text(SMALL)
    stderr = cli(
        "run", "s.toml", "--connect", f"ipc://{tmp_path}/none", "--deadline", 0.5, status=3
    ).stderr
    assert "did not answer within 0.5 s" in stderr
    assert "An endpoint looks like" in cli("run", "s.toml", "--connect", "5555", status=2).stderr
