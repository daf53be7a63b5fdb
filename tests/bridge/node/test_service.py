"""`flowjump serve`, as real processes on loopback."""

import json
import re
import signal
import socket
import stat
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import msgspec
import numpy as np
import psutil
import pytest
import zmq
from prometheus_client.parser import text_string_to_metric_families

from flowjump.bridge import Client, PeerError, RefusedError
from flowjump.bridge.client.connection import Dealer
from flowjump.bridge.node.service.serving import Options
from flowjump.bridge.protocol.messages import (
    MAX_MESSAGE_BYTES,
    Close,
    Closed,
    Command,
    Measure,
    Open,
    Opened,
)
from flowjump.bridge.web import http_address
from flowjump.controller.objectives import Quadratic
from flowjump.controller.settings import Settings
from flowjump.scenarios import Scenario, run
from scrape import page
from simulated_time import SimulatedTime
from support import (
    OPTIMUM,
    ROOT,
    SMALL,
    Y_REF,
    H,
    cli,
    cli_json,
    lagged,
    serving,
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
    flags = ("--key", keys / "node.key_secret", "--allow", keys / "allowed", "--max-loops", 10)
    with serving(*flags) as node:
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
    plain = Options("tcp://127.0.0.1:5555", None, None, [], False, None, 1, 1.0)
    for changes, words in (
        ({"bind": "tcp://*:5555"}, "needs CURVE keys"),
        ({"key": keys / "node.key_secret"}, "go together"),
        ({"key": keys / "node.key", "allow": [keys]}, "only a public key"),
    ):
        with pytest.raises(ValueError, match=words):
            plain._replace(**changes).access()
    with pytest.raises(ValueError, match="needs --insecure"):
        http_address("--metrics", "[::]:9100", insecure=False)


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


def has_ipv6():
    with suppress(OSError), socket.create_server(("::1", 0), family=socket.AF_INET6):
        return True
    return False


def events_until_stopped(node):
    node.send_signal(signal.SIGTERM)
    return [json.loads(line) for line in node.communicate(timeout=30)[1].splitlines()]


@pytest.mark.usefixtures("no_repeats")
def test_metrics_health_logs_and_a_clean_stop():
    host = "[::1]" if has_ipv6() else "127.0.0.1"
    with serving("--metrics", f"{host}:0") as node:
        hostile = 'a"} 1\nforged'
        with Client(node.endpoint, hostile, settings=BALL, timeout=5) as client:
            with pytest.raises(RefusedError, match="finite"):
                client.step(0.0, gradient=[np.nan])
            assert 'flowjump_errors_total{code="invalid"} 1.0' in page(node, "/metrics")[1]
        assert page(node, "/health") == (200, "ok")
        events = events_until_stopped(node)
    assert node.returncode == 0
    assert [event["event"] for event in events] == ["opened", "refused", "closed", "stopped"]
    assert events[0]["loop"] == hostile


@pytest.mark.usefixtures("no_repeats")
def test_an_idle_loop_expires():
    with (
        serving("--metrics", "127.0.0.1:0", "--idle", 0.5) as node,
        Client(node.endpoint, "a", settings=BALL),
    ):
        wait_for(lambda: "flowjump_loops 0.0" in page(node, "/metrics")[1])
        events = events_until_stopped(node)
    assert [event["event"] for event in events] == ["opened", "expired", "stopped"]


@pytest.mark.usefixtures("no_repeats")
def test_status_and_metrics_show_what_each_loop_does():
    hostile, one = 'a"} 1\nforged\x1b[2J', np.ones(2)
    settings = Settings(
        algorithm="gradient-flow", period=1.0, u0=0 * one, u_max=np.array([9, 2.0]), sensitivity=one
    )
    with serving("--metrics", "127.0.0.1:0") as node, closing(Dealer(node.endpoint)) as dealer:
        for name in (hostile, "by hand"):
            dealer.ask(Open(name, settings, Quadratic(Q=one, y_ref=np.array([3, 4.0]))), Opened)
        dealer.ask(Measure(hostile, 0, 0.0, outputs=0 * one), Command)
        dealer.ask(
            Measure("by hand", 0, 0.0, inputs=one, max_deviation=0 * one, mode="manual"), Command
        )
        text, table = page(node, "/metrics")[1], cli("status", "--connect", node.endpoint).stdout
        (connection,) = (c for c in psutil.Process(node.pid).net_connections() if c.raddr)
        ports = rf":{connection.laddr.port:04X} \w+:{connection.raddr.port:04X}"
        # Timer 2 is the keep-alive, which ends the connection of a client that has lost power.
        wait_for(lambda: re.search(rf"{ports} 01 \S+ 02:", Path("/proc/net/tcp").read_text()))
    shown = {
        (sample.name.removeprefix("flowjump_loop_"), *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }
    assert (shown["command", "0", hostile, ""], shown["command", "1", hostile, ""]) == (3, 2)
    assert shown["cost", hostile, ""] == (3**2 + 4**2) / 2
    assert [key for key in shown if key[0] == "active_limit"] == [
        ("active_limit", "u_max[1]", hostile, "")
    ]
    assert (shown["mode", "by hand", "manual", ""], shown["mode", "by hand", "auto", ""]) == (1, 0)
    assert "\x1b" not in table
    assert re.search(r"auto +\[3, 2\] +12.5 +u_max\[1\]\nby hand .* manual +\[1, 1\] ", table)


def test_one_key_cannot_take_every_loop(secure, keys):
    def opened(name):
        with closing(Dealer(secure.endpoint, **credentials(keys, name))) as dealer:
            with pytest.raises(RefusedError) as refused:
                for i in range(11):
                    dealer.ask(Open(str(i), lagged_settings), Opened)
                    stack.callback(close, name, str(i))
            return i, refused.value.code

    def close(name, loop):
        with closing(Dealer(secure.endpoint, **credentials(keys, name))) as dealer:
            dealer.ask(Close(loop), Closed)

    lagged_settings = lagged().settings()
    with ExitStack() as stack:
        assert (opened("alice"), opened("bob")) == ((9, "full"), (1, "full"))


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
        loop = Client(node.endpoint, "rig", settings=BALL | {"rate": [4.0]}, safe=safe, timeout=5)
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


def plant_of(node, speed):
    """The command for 50 periods of 0.1 s."""
    Path("s.toml").write_text(SMALL)
    return "plant", "s.toml", "--connect", node.endpoint, "--speed", speed, "--no-report"


def test_a_plant_whose_node_is_gone_for_good_says_so():
    def kill(clock, client):
        if len(clock.asked) == 10:
            node.kill()
            node.wait()
            client._timeout = 0.02

    with serving() as node:
        assert "silent at the end" in SimulatedTime(kill).run(*plant_of(node, 2), status=3).stderr


def test_a_plant_keeps_to_the_clock():
    clock = SimulatedTime()
    with serving() as node:
        paced = json.loads(clock.run(*plant_of(node, 2), "--json").stdout)["runs"]["a"]
    assert clock.asked == pytest.approx(0.05 * np.arange(50))
    assert paced["final_error"] < 0.05
    assert paced["missed_deadlines"] == paced["unanswered"] == 0


def test_a_late_plant_catches_up_and_does_not_drift():
    def delay(clock, _):
        if len(clock.asked) == 10:
            clock.now += 0.12

    clock = SimulatedTime(delay)
    with serving() as node:
        late = json.loads(clock.run(*plant_of(node, 2), "--json").stdout)["runs"]["a"]
    # The step at 0.45 ends at 0.57, when the next period is over and the one after has begun.
    assert clock.asked == pytest.approx([*0.05 * np.arange(10), 0.57, *0.05 * np.arange(12, 50)])
    assert late["missed_deadlines"] == 2


def test_a_plant_that_is_too_fast_for_the_wall_clock_misses_every_deadline():
    with serving() as node:
        hurried = cli_json(*plant_of(node, 1e7), cold=True)["runs"]["a"]
    assert hurried["missed_deadlines"] == hurried["steps"] == 50
