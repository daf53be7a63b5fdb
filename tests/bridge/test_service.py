"""`flowjump serve`, as real processes on loopback."""

import json
import signal
import socket
import stat
import urllib.request
from contextlib import closing
from pathlib import Path

import msgspec
import numpy as np
import pytest
import zmq

from flowjump.bridge import Client, PeerError, RefusedError
from flowjump.bridge.connection import Dealer
from flowjump.bridge.messages import MAX_MESSAGE_BYTES, Command, Measure, Report, Status
from flowjump.scenarios import Scenario, run
from support import (
    OPTIMUM,
    ROOT,
    SMALL,
    Y_REF,
    H,
    cli,
    cli_json,
    lagged,
    read_line,
    serving,
    started,
    wait_for,
)

BALL = {"algorithm": "heavy-ball", "parameters": {"damping": 0.0}, "period": 0.1, "u0": [0.0]}


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")
    cli("keygen", folder / "node", folder / "stranger")
    cli("keygen", folder / "alice", folder / "bob", "--public", folder / "allowed")
    return folder


@pytest.fixture(scope="module")
def secure(keys):
    with serving("--key", keys / "node.key_secret", "--allow", keys / "allowed") as node:
        yield node


def credentials(keys, name, server="node"):
    return {"key": keys / f"{name}.key_secret", "server_key": keys / f"{server}.key"}


def test_a_run_through_a_secure_node_equals_a_direct_one(secure, keys):
    remote = run(lagged(), connect=secure.endpoint, **credentials(keys, "alice"))
    assert remote.summary == run(lagged(), transport="direct").summary


def test_each_wrong_key_is_told_apart(secure, keys):
    with pytest.raises(PeerError, match="not on its allow-list"):
        Client(secure.endpoint, "x", settings=BALL, **credentials(keys, "stranger"))
    with pytest.raises(PeerError, match="server key is wrong"):
        Client(secure.endpoint, "x", settings=BALL, **credentials(keys, "alice", server="bob"))
    with pytest.raises(PeerError, match="needs a key"):
        Client(secure.endpoint, "x", settings=BALL)


def test_another_keys_loop_id_gets_nothing(secure, keys):
    with Client(
        secure.endpoint, "mine", settings=BALL, timeout=5, **credentials(keys, "alice")
    ) as alice:
        alice.step(0.0, gradient=[1.0])
        bob = Dealer(secure.endpoint, **credentials(keys, "bob"))
        with pytest.raises(RefusedError, match="no loop 'mine'"):
            bob.ask(Measure("mine", 0, 0.0, np.ones(1)), Command)
        bob.close()
        flags = ("status", "--connect", secure.endpoint, "--server-key", keys / "node.key", "--key")
        assert cli_json(*flags, keys / "bob.key_secret")["loops"] == []
        assert "heavy-ball" in cli(*flags, keys / "alice.key_secret").stdout


def test_keys_are_private_and_never_replaced(keys):
    before = (keys / "node.key_secret").read_bytes()
    assert stat.S_IMODE((keys / "node.key_secret").stat().st_mode) == 0o600
    assert "never replaced" in cli("keygen", keys / "node", status=2).stderr
    cli("keygen", keys / "node", "--keep")
    assert (keys / "node.key_secret").read_bytes() == before


def test_an_open_address_needs_keys_and_a_list(keys):
    # Each of these is refused before any socket is made.
    assert "needs CURVE keys" in cli("serve", "--bind", "tcp://0.0.0.0:5555", status=2).stderr
    assert "needs CURVE keys" in cli("serve", "--bind", "tcp://*:5555", status=2).stderr
    assert "go together" in cli("serve", "--key", keys / "node.key_secret", status=2).stderr
    assert (
        "only a public key"
        in cli("serve", "--key", keys / "node.key", "--allow", keys, status=2).stderr
    )


def test_a_port_in_use_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        stderr = cli(
            "serve", "--bind", f"tcp://127.0.0.1:{taken.getsockname()[1]}", status=2
        ).stderr
    assert "Address already in use" in stderr


def test_an_ipc_path_is_taken_over_only_from_a_dead_node():
    with socket.socket(socket.AF_UNIX) as stale:
        stale.bind("node")
    with serving(bind="ipc://node") as node:
        stderr = cli("serve", "--bind", node.endpoint, status=2, timeout=20).stderr
        Client(node.endpoint, "a", settings=BALL).close()
    assert "Address already in use" in stderr


def test_metrics_health_logs_and_a_clean_stop():
    with serving("--metrics", "127.0.0.1:0", "--idle", 0.5) as node:

        def page(path):
            return (
                urllib.request.build_opener(urllib.request.ProxyHandler({}))
                .open(node.hello["metrics"] + path, timeout=10)
                .read()
                .decode()
            )

        hostile = 'a"} 1\nforged'
        with Client(node.endpoint, hostile, settings=BALL, timeout=5) as client:
            with pytest.raises(RefusedError, match="finite"):
                client.step(0.0, gradient=[np.nan])
            assert 'flowjump_errors_total{code="invalid"} 1.0' in page("/metrics")
            assert "forged" not in page("/metrics")
            wait_for(lambda: "flowjump_loops 0.0" in page("/metrics"))
        assert page("/health") == "ok"
        node.send_signal(signal.SIGTERM)
        events = [json.loads(line) for line in node.communicate(timeout=30)[1].splitlines()]
    assert node.returncode == 0
    assert [event["event"] for event in events] == ["opened", "refused", "expired", "stopped"]
    assert events[0]["loop"] == hostile


def test_garbage_on_the_socket_leaves_a_loop_running():
    with (
        serving() as node,
        Client(node.endpoint, "a", settings=BALL, timeout=5) as client,
        zmq.Context() as context,
        context.socket(zmq.DEALER) as raw,
    ):
        raw.linger, raw.rcvtimeo = 0, 20_000
        raw.connect(node.endpoint)
        for frames, code in (
            ([b"?"], "malformed"),
            ([b"a", b"b", b"c"], "malformed"),
            ([bytes(MAX_MESSAGE_BYTES + 1)], "oversized"),
        ):
            raw.send_multipart(frames)
            assert msgspec.msgpack.decode(raw.recv())["code"] == code
        assert client.step(0.0, gradient=[1.0]) == pytest.approx([-0.01])


def test_a_pinned_node_forms_the_gradient_and_follows_set_points():
    text = SMALL.replace("[[1.0, 0.5], [0.0, 2.0]]", str(H.tolist())).replace(
        "Q = 1.0", f"Q = 1.0\nR = 0.1\ny_ref = {Y_REF.tolist()}"
    )
    Path("s.toml").write_text(text)
    with serving("s.toml") as node, Client(node.endpoint, "rig", timeout=5) as loop:
        for step in range(300):
            if step == 150:
                assert loop.command == pytest.approx(OPTIMUM)
                loop.retarget(y_ref=2 * Y_REF)
            loop.step(step / 10, outputs=H @ loop.command)
        assert loop.command == pytest.approx(2 * OPTIMUM)
        assert "pinned" in run(lagged(), connect=node.endpoint).summary["runs"]["a"]["status"]


def test_only_an_algorithm_that_the_operator_loaded_can_be_named():
    scenario = Scenario.load(ROOT / "examples/own_algorithm.toml")
    with serving() as node:
        assert (
            "unknown algorithm"
            in run(scenario, connect=node.endpoint).summary["runs"]["mine"]["status"]
        )
    with serving("--algorithm", f"{ROOT}/examples/own_algorithm.py:PeriodicStop") as node:
        assert run(scenario, connect=node.endpoint).summary["runs"]["mine"]["status"] == "completed"


@pytest.mark.parametrize("safe", [None, [1.0]])
def test_a_silent_node_is_reported_and_rejoined_gently(safe, caplog):
    with serving() as node:
        loop = Client(node.endpoint, "rig", settings=BALL | {"rate": [4.0]}, safe=safe, timeout=2)
        commands = [loop.step(step / 10, gradient=[1.0])[0] for step in range(10)]
    loop._timeout = 0.02
    commands += [loop.step(step / 10, gradient=[1.0])[0] for step in range(10, 30)]
    assert "did not answer" in loop.fault
    assert "no new command" in caplog.text
    assert commands[-1] == (commands[9] if safe is None else 1.0)
    assert np.abs(np.diff(commands)).max() <= 0.4 + 1e-12
    with serving(bind=node.endpoint), loop:
        loop._timeout = 5
        assert loop.step(3.0, gradient=[1.0]) == pytest.approx([commands[-1] - 0.01])
        assert loop.fault is None


def test_a_plant_whose_node_is_gone_for_good_says_so():
    Path("s.toml").write_text(SMALL)
    with (
        serving() as node,
        started(
            "plant", "s.toml", "--connect", node.endpoint, "--speed", 2, "--no-report"
        ) as plant,
    ):
        assert "opened" in read_line(node.stderr)
        # That line comes before the reply. Only a step shows that the plant has had it.
        with closing(Dealer(node.endpoint)) as watcher:
            wait_for(lambda: watcher.ask(Status(), Report).loops[0].steps)
        node.kill()
        assert "silent at the end" in plant.communicate(timeout=60)[1]
    assert plant.returncode == 3


def test_a_plant_keeps_to_the_wall_clock():
    Path("s.toml").write_text(SMALL)
    with serving() as node:
        paced = cli_json("plant", "s.toml", "--connect", node.endpoint, "--speed", 2)["runs"]["a"]
        hurried = cli_json(
            "plant", "s.toml", "--connect", node.endpoint, "--speed", 1e7, "--no-report"
        )["runs"]["a"]
    assert paced["final_error"] < 0.05
    assert paced["missed_deadlines"] < hurried["missed_deadlines"] == hurried["steps"] == 50
