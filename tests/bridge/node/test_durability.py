import json
import resource
import sqlite3
import threading
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from flowjump.bridge import Client, RefusedError
from flowjump.bridge.client.connection import Dealer
from flowjump.bridge.node.requests import Node
from flowjump.bridge.node.storage import store
from flowjump.bridge.node.storage.replay import replay_all
from flowjump.bridge.protocol.messages import Command, Measure, Open, encode
from flowjump.controller import ALGORITHMS
from flowjump.scenarios import Scenario, run
from scrape import page
from support import NOISE, ROOT, SMALL, cli, cli_json, lagged, only, serving

SETTINGS = lagged().settings()


def test_twenty_kills_leave_the_trajectory_bit_identical(tmp_path):
    scenario = lagged(
        duration=140.0,
        disturbances=NOISE,
        limits={"y_max": 0.6},
        network={"jitter": 0.15, "loss": 0.1},
    )
    endpoint, rng, kills, results = f"ipc://{tmp_path}/node", np.random.default_rng(0), [], []
    due, done = threading.Semaphore(0), threading.Event()

    def progress(task, step, total):
        # The run cannot finish before its last kill, however fast this machine is.
        if 0 < step <= 20 * 64:
            while len(kills) < step // 64 - 1:
                time.sleep(0.01)
            due.release()

    def drive():
        results.append(run(scenario, connect=endpoint, deadline=60, progress=progress))
        done.set()

    driver = threading.Thread(target=drive, daemon=True)
    driver.start()
    for _ in range(20):
        with serving("--state", "state", bind=endpoint) as node:
            assert due.acquire(timeout=60)
            time.sleep(rng.uniform(0, 0.02))
        kills.append(node.returncode)
    with serving("--state", "state", bind=endpoint):
        assert done.wait(60)
    assert kills == [-9] * 20
    (summary, arrays), (expected, undisturbed) = (
        only(results[0]),
        only(run(scenario, transport="direct")),
    )
    assert summary == expected
    assert arrays["u"].tobytes() == undisturbed["u"].tobytes()
    (replayed,) = cli_json("replay", "state", "--csv", "journal.csv")["loops"]
    assert replayed["identical"]
    assert Path("journal.csv").read_text().count(",reset,") == replayed["steps"] > 1000


def filled(steps, folder="state"):
    node = Node()
    with closing(store.Store(Path(folder))) as kept:
        requests = [
            Open("a", SETTINGS),
            *(Measure("a", k, k / 10, np.sin([k, 2.0 * k])) for k in range(steps)),
        ]
        kept.commit([node.handle(encode(request)).change for request in requests])


def test_only_a_true_repeat_is_answered_after_a_restart():
    filled(1)
    with serving("--state", "state") as node, closing(Dealer(node.endpoint)) as dealer:
        assert dealer.ask(Measure("a", 0, 0.0, np.zeros(2)), Command).seq == 0
        with pytest.raises(RefusedError, match="another client"):
            dealer.ask(Measure("a", 0, 0.0, np.ones(2)), Command)


def test_a_replay_that_differs_says_where():
    filled(20)
    changed = ALGORITHMS | {
        "hhb": type("Other", (ALGORITHMS["hhb"],), {"coefficients": lambda *_: (0.0, 1.0)})
    }
    assert next(replay_all(Path("state"), None, changed)).first_mismatch == 1  # g₀ is zero.


def test_an_unknown_algorithm_leaves_the_other_loops_to_replay():
    source = f"{ROOT}/examples/own_algorithm.py:PeriodicStop"
    with serving("--state", "state", "--algorithm", source) as node:
        for name in ("PeriodicStop", "gradient-flow"):
            settings = {"algorithm": name, "period": 0.1, "u0": [0.0]}
            with Client(node.endpoint, name, settings=settings, timeout=5) as client:
                client.step(0.0, gradient=[1.0])
    done = cli("replay", "state", "--json", status=2)
    (replayed,) = json.loads(done.stdout)["loops"]
    assert (replayed["loop"], replayed["identical"]) == ("gradient-flow", True)
    assert "--algorithm FILE.py:PeriodicStop" in done.stderr


def test_a_second_node_on_the_same_folder_is_refused():
    with (
        serving("--state", "state") as node,
        Client(node.endpoint, "a", settings=SETTINGS, timeout=5) as client,
    ):
        stderr = cli("serve", "--bind", "tcp://127.0.0.1:*", "--state", "state", status=2).stderr
        client.step(0.0, gradient=[1, 1])
        assert client.fault is None
    assert "another node is using" in stderr


def test_a_file_is_no_state_folder():
    Path("state").touch()
    stderr = cli("serve", "--bind", "tcp://127.0.0.1:*", "--state", "state", status=2).stderr
    assert "state is not a folder" in stderr


def flip_a_stored_bit(path):
    with closing(sqlite3.connect(path)) as db, db:
        (blob,) = db.execute("SELECT progress FROM progress").fetchone()
        db.execute(
            "UPDATE progress SET progress = ?", [blob[:40] + bytes([blob[40] ^ 1]) + blob[41:]]
        )


def newer_format(path):
    with closing(sqlite3.connect(path)) as db:
        db.execute("PRAGMA user_version = 2")


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda path: path.write_bytes(b"no database" * 100), "corrupt"),
        (lambda path: path.write_bytes(path.read_bytes()[:9000]), "corrupt"),
        (flip_a_stored_bit, "fails its checksum"),
        (newer_format, "has format 2"),
    ],
)
def test_a_damaged_file_is_named_and_left_alone(damage, words):
    filled(200)
    damage(path := Path("state/state.sqlite"))
    before = path.read_bytes()
    assert words in cli("serve", "--bind", "tcp://127.0.0.1:*", "--state", "state", status=2).stderr
    assert path.read_bytes() == before


@pytest.mark.usefixtures("no_repeats")
def test_a_full_disk_refuses_steps_and_loses_none():
    with (
        serving("--state", "state", "--metrics", "127.0.0.1:0") as node,
        Client(node.endpoint, "a", settings=SETTINGS, timeout=5) as client,
    ):
        resource.prlimit(node.pid, resource.RLIMIT_FSIZE, (200_000, resource.RLIM_INFINITY))
        for step in range(200):
            held = client.command
            client.step(step / 10, gradient=[1, 1])
            if client.fault:
                break
        assert "cannot store" in client.fault
        assert np.array_equal(client.command, held)
        # Docker's health check is this command.
        report = cli_json("status", "--connect", node.endpoint, status=3)
        assert report["loops"][0]["steps"] == step
        assert page(node, "/health") == (503, report["trouble"])
        resource.prlimit(node.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        client.step(step / 10 + 0.1, gradient=[1, 1])
        assert client.fault is None
        assert page(node, "/health") == (200, "ok")
        node.terminate()
        events = [
            json.loads(line)["event"] for line in node.communicate(timeout=30)[1].splitlines()
        ]
    assert events == ["opened", "storage failed", "refused", "storage recovered", "stopped"]
    (replayed,) = cli_json("replay", "state")["loops"]
    assert (replayed["steps"], replayed["identical"]) == (step + 1, True)


def test_newly_pinned_limits_apply_to_a_stored_loop():
    Path("wide.toml").write_text(SMALL)
    Path("tight.toml").write_text(SMALL + "[limits]\nu_max = 1.0\n")
    with serving("wide.toml", "--state", "state") as node:
        client = Client(node.endpoint, "a", timeout=5)
        assert client.step(0.0, gradient=[-100, -100]).min() > 1
        wide = Scenario.load("wide.toml").settings()
        strict = Client(node.endpoint, "b", settings=wide, timeout=5)
    with serving("tight.toml", "--state", "state", bind=node.endpoint), client, strict:
        assert client.step(0.1, gradient=[-100, -100]).tolist() == [1.0, 1.0]
        with pytest.raises(RefusedError, match="without settings"):
            strict.step(0.1, gradient=[-100, -100])
