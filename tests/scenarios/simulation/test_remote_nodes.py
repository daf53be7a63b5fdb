"""Several nodes as services: reached, pinned, killed and rejoined."""

import re
import signal
import threading
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import tomli_w

from flowjump.bridge import Client, PeerError, RefusedError
from flowjump.bridge.client.connection import Dealer
from flowjump.bridge.node.requests import Node
from flowjump.bridge.protocol.security import generate, read_pair
from flowjump.bridge.transports import in_a_thread
from flowjump.plants.progress import silent
from flowjump.scenarios import Scenario, ScenarioError, realtime, run
from flowjump.scenarios.pinning import pinned_optimizers
from flowjump.scenarios.simulation import remote_node, wall_clock
from flowjump.scenarios.simulation.recording.outage_log import OutageLog
from flowjump.scenarios.spec.validation import plain
from support import BAD_LINK, NOISE, cli, cli_json, direct, lags, only, serving

H = np.array([[1.0, 0.3, 0.0], [0.2, 2.0, 0.1], [0.0, 0.4, 3.0]])
Y_REF = np.array([1.0, -0.5, 2.0])
OPTIMUM = np.linalg.solve(H, Y_REF)
NOWHERE = {"endpoint": "ipc://nowhere"}


def keys_of(first=(), second=(), resets="coordinated", gain=1.0, **keys):
    """Node 1 has u3 and u1, in that order, and node 2 has u2."""
    nodes = [{"inputs": ["u3", "u1"], **dict(first)}, {"inputs": ["u2"], **dict(second)}]
    table = {"algorithm": "hhb", "resets": resets, "nodes": nodes}
    return {
        "duration": 20.0,
        "period": 0.1,
        "u0": [3.0, 3.0, 3.0],
        "plant": {"type": "static", "H": H.tolist()},
        "objective": {"type": "quadratic", "Q": 1.0, "y_ref": Y_REF.tolist()},
        "optimizers": {"a": table | ({"gain": gain} if gain else {})},
        **keys,
    }


def shared(*nodes, **keys):
    return Scenario(**keys_of(*nodes, **keys))


def written(*nodes, path="s.toml", **keys):
    Path(path).write_text(tomli_w.dumps(plain(keys_of(*nodes, **keys))))
    return path


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


def two_threads(stack, pinned_to=None):
    pinned = pinned_to and pinned_optimizers(pinned_to, {})
    return [stack.enter_context(in_a_thread(Node(pinned=pinned), f"ipc://{i}")) for i in "12"]


class Clock:
    """`plant`, on a clock that waits for every node but those that are `down`.

    Attributes:
        waits: for each step of each endpoint, the seconds that the plant would have given it.
    """

    def __init__(self, monkeypatch, actions=None):
        self.now, self.down, self.waits, self._actions = 0.0, set(), {}, actions or {}
        clock = self

        class Patient(Client):
            def __init__(self, endpoint, *arguments, **options):
                super().__init__(endpoint, *arguments, **options)
                self.endpoint, self.usual = endpoint, options["timeout"]

            def step(self, t, timeout, **measured):
                clock.waits.setdefault(self.endpoint, []).append(timeout or self.usual)
                return super().step(
                    t, timeout=0.005 if self.endpoint in clock.down else 60, **measured
                )

        monkeypatch.setattr(wall_clock, "time", self)
        monkeypatch.setattr(realtime, "Client", Patient)

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds
        self._actions.pop(round(10 * self.now), lambda: None)()

    def play(self, scenario, connect=None):
        unset = dict.fromkeys(("key", "server_key", "optimizer", "name"))
        return realtime.run_plant(scenario, connect, speed=1.0, progress=silent, **unset)


class Service:
    """A node's process, which comes back at the same endpoint."""

    def __init__(self, stack, *arguments):
        self._stack, self._arguments, self.endpoint = stack, arguments, "tcp://127.0.0.1:*"
        self.start()

    def start(self):
        self.process = self._stack.enter_context(serving(*self._arguments, bind=self.endpoint))
        self.endpoint = self.process.endpoint

    def kill(self):
        self.process.kill()
        self.process.wait()


MOVING = {"u_max": {"times": [0.0, 5.0, 9.0], "values": [[3, 3, 3], [0.5, 4, 5], [6, 3, 0.1]]}}
# The model's lags are a fifth too short, and the limit on y1 binds.
TEAM = {
    "plant": lags(H, np.full((3, 3), 0.5), np.full((3, 3), 0.1)),
    "model": lags(H, np.full((3, 3), 0.4), np.full((3, 3), 0.1)),
    "limits": {"y_max": [0.5, 9.0, 9.0]},
    "u0": [-1.0, 1.0, 1.0],
    "gain": None,
}
TEAM_OPTIMUM = np.linalg.solve(H, np.minimum(Y_REF, TEAM["limits"]["y_max"]))
CASES = {
    "coordinated": {},
    "local": {"resets": "local", "disturbances": NOISE},
    "moving bounds": {"limits": MOVING, "supervision": {}},
    "shared multipliers": {"limits": {"y_max": [0.5, 9.0, 9.0], "rate": 2.0}, "resets": "local"},
    "supervised": {"supervision": {"read_back": True}, "faults": [{"type": "stuck", "end": 3.0}]},
    "model": TEAM | {"faults": [{"type": "dropout", "start": 1.0, "end": 3.0}]},
    "supervised model": TEAM | {"limits": TEAM["limits"] | MOVING, "supervision": {}},
}
LOSSY = {"bad link": {"network": BAD_LINK}, "model on a bad link": TEAM | {"network": BAD_LINK}}


@pytest.mark.parametrize("case", CASES | LOSSY)
def test_a_run_on_pinned_nodes_has_the_bits_of_a_local_one(stack, case):
    keys = {"duration": 10.0} | (CASES | LOSSY)[case]
    first, second = two_threads(stack, shared(**keys))
    summary, arrays = only(run(shared({"endpoint": first}, {"endpoint": second}, **keys)))
    assert summary["status"] == "completed"
    assert arrays["u"].tobytes() == direct(shared(**keys))[1]["u"].tobytes()


@pytest.mark.parametrize("case", CASES)
def test_a_plant_on_pinned_nodes_gets_the_commands_of_a_run(stack, monkeypatch, case):
    scenario = shared(duration=10.0, **CASES[case])
    summary, arrays = only(Clock(monkeypatch).play(scenario, two_threads(stack, scenario)))
    expected = direct(scenario)
    assert (summary["status"], summary["unanswered"]) == ("completed", 0)
    assert arrays["u"] == pytest.approx(expected[1]["u"], abs=1e-9)
    assert arrays["jump_times"][:5].tolist() == expected[1]["jump_times"][:5].tolist()


def test_the_files_endpoints_and_the_arguments_that_replace_them(stack):
    nodes = [Node(), Node()]
    one, two = (stack.enter_context(in_a_thread(n, f"ipc://{id(n)}")) for n in nodes)

    def inputs_on_each(scenario, **options):
        def look(*_):
            seen[:] = [[len(e.opening.settings.u0) for e in n.loops.values()] for n in nodes]

        seen = []
        assert only(run(scenario, progress=look, **options))[0]["status"] == "completed"
        return seen

    both = shared({"endpoint": one}, {"endpoint": two})
    assert inputs_on_each(both) == [[2], [1]]
    assert inputs_on_each(both, connect=[two, one]) == [[1], [2]]
    assert inputs_on_each(both, connect=two) == [[], [2, 1]]
    assert inputs_on_each(shared({}, {"endpoint": two})) == [[], [1]]
    for transport in "direct", "inproc":
        assert inputs_on_each(both, transport=transport) == [[], []]


def test_a_client_takes_one_share_of_a_pinned_optimizer_and_keeps_to_its_limits(stack):
    endpoint, _ = two_threads(stack, shared(limits=MOVING))
    with Client(endpoint, "rig", optimizer="a/1", timeout=60) as client:
        client.limit(u_max=[5.0, 6.0])
        client.step(0.0, gradient=[1.0, 1.0])
        assert list(client.status) == ["u3", "u1"]
        client.limit(u_max=[6.0, 5.0])
        with pytest.raises(RefusedError, match="within the pinned"):
            client.step(0.1, gradient=[1.0, 1.0])
    status = only(run(shared(u0=[3.0, 3.0, 2.0], limits=MOVING), connect=endpoint))[0]["status"]
    assert status.startswith("node 1 failed: the operator has pinned 'a/1'")


def test_keys_are_found_beside_the_file_and_never_reach_a_result(stack):
    for name in "plant", "one", "two":
        generate(Path("site/keys", name))
    tables = [
        {"key": "keys/plant.key_secret", "server_key": f"keys/{name}.key"}
        for name in ("one", "two")
    ]
    written(*tables, path="site/s.toml")
    for table in tables:
        own = f"site/{table['server_key']}_secret"
        node = Service(stack, "site/s.toml", "--key", own, "--allow", "site/keys/plant.key")
        table["endpoint"] = node.endpoint
    cli("run", written(*tables, path="site/s.toml"), "--out", "out")
    secret = read_pair("site/keys/plant.key_secret").secret
    saved = [path for path in Path("out").rglob("*") if path.is_file()]
    assert [path for path in saved if secret in path.read_bytes() or "key" in path.name] == []

    swapped = ["site/keys/two.key", "site/keys/one.key"]
    status = only(run("site/s.toml", server_key=swapped))[0]["status"]
    assert re.match("node 1 failed: the handshake with .* the server key is wrong", status)
    stack.close()
    replayed = only(run("out/scenario.toml"))[1]["u"]
    assert replayed.tobytes() == np.load("out/trajectories/a.npz")["u"].tobytes()


def restarting(node, at):
    def progress(_, step, __):
        if step == at:
            node.kill()
            node.start()

    return progress


@pytest.mark.parametrize(
    "keys", [TEAM, CASES["shared multipliers"]], ids=["model", "shared multipliers"]
)
def test_a_run_waits_for_a_killed_node_which_goes_on_from_its_state_bit_for_bit(stack, keys):
    keys = keys | {"network": {"duplicate": 0.5, "loss": 0.1}}
    node = Service(stack, written(**keys), "--state", "state")
    scenario = shared({}, {"endpoint": node.endpoint}, **keys)
    summary, arrays = only(run(scenario, progress=restarting(node, at=0), deadline=60))
    assert arrays["u"].tobytes() == direct(scenario)[1]["u"].tobytes()
    assert summary["status"] == "completed"
    assert f"node 2 at {node.endpoint} was restarted during the run" in summary["warnings"]
    assert [each["identical"] for each in cli_json("replay", "state")["loops"]] == [True]


def test_a_node_without_its_state_starts_from_rest_where_the_plant_is(stack):
    keys = {"resets": "local", "network": {"duplicate": 1.0}}
    node = Service(stack)
    scenario = shared({}, {"endpoint": node.endpoint}, **keys)
    summary, arrays = only(run(scenario, progress=restarting(node, at=64), deadline=60))
    assert summary["status"] == "completed"
    assert summary["u_final"] == pytest.approx(OPTIMUM, abs=1e-4)
    assert np.abs(np.diff(arrays["u"][64:], axis=0)).max() < 0.01 * (3.0 - OPTIMUM[1])
    assert "started again from rest at t = 6.4 s" in " ".join(summary["warnings"])


def best_with_u2_at(u2):
    """Of the team's task. With u1 and u3 free, y1 rests on its limit and u3 does the rest."""
    u = np.array([0.5 - 0.3 * u2, u2, 0.0])
    u[2] = H[:, 2] @ (Y_REF - H @ u) / (H[:, 2] @ H[:, 2])
    return u


@pytest.mark.parametrize("keys", [{}, {"supervision": {}}], ids=["plain", "supervised"])
def test_a_run_goes_on_past_the_deadline_and_takes_the_node_back(stack, monkeypatch, keys):
    monkeypatch.setattr(remote_node, "_RETRY", np.inf)
    keys = TEAM | keys | {"duration": 30.0}
    node = Service(stack, written(**keys))

    def progress(_, step, __):
        if step == 0:
            node.kill()
        if step == 128:
            node.start()
            monkeypatch.setattr(remote_node, "time", SimpleNamespace(monotonic=lambda: np.inf))

    scenario = shared({}, {"endpoint": node.endpoint}, **keys)
    summary, arrays = only(run(scenario, progress=progress, deadline=2))
    (outage,), u = summary["nodes"][0]["outages"], arrays["u"]
    assert (summary["status"], outage["start"]) == ("completed", 0.1)
    assert outage["end"] >= 12.9
    assert u[128] == pytest.approx(best_with_u2_at(u[1, 1]), abs=1e-3)
    assert summary["u_final"] == pytest.approx(TEAM_OPTIMUM, abs=1e-3)
    assert f"node 2 at {node.endpoint} was lost at t = 0.1 s" in " ".join(summary["warnings"])


def test_dead_endpoints_end_a_run_at_its_start_and_each_is_named(monkeypatch, caplog):
    keys = keys_of({"endpoint": "ipc://gone"}, NOWHERE)
    keys["optimizers"]["b"] = keys["optimizers"]["a"]
    summary, _ = only(run(Scenario(**keys), deadline=0.2))
    message = (
        "node 1 failed: the node at ipc://gone did not answer within 0.2 s; "
        "node 2 failed: the node at ipc://nowhere did not answer within 0.2 s"
    )
    assert (summary["steps"], summary["status"]) == (0, message)
    monkeypatch.setattr(realtime, "DEADLINE", 2.0)
    with pytest.raises(PeerError, match=r"node 1 failed: .* 2 s; node 2 failed: .* within 1 s"):
        Clock(monkeypatch).play(Scenario(**keys))
    assert caplog.messages == ["waiting up to 2 s for node 1 at ipc://gone"]


def test_a_node_that_is_pinned_to_another_file_ends_a_run_at_its_start(stack, monkeypatch):
    other = pinned_optimizers(shared(**TEAM | {"limits": {"y_max": [0.6, 9.0, 9.0]}}), {})
    first, _ = two_threads(stack, shared(**TEAM))
    endpoints = [first, stack.enter_context(in_a_thread(Node(pinned=other), "ipc://other"))]
    message = "node 2 failed: the operator has pinned 'a/2', and these settings differ"
    summary, _ = only(run(shared(**TEAM), connect=endpoints))
    assert (summary["steps"], summary["status"][: len(message)]) == (0, message)
    with pytest.raises(PeerError, match=message):
        Clock(monkeypatch).play(shared(**TEAM), endpoints)


def with_an_outage(stack, monkeypatch, trouble, **keys):
    """Node 2 is away from 0.2 s to 15 s. Returns the result, and how it names that node."""
    keys = {"duration": 35.0, **keys}
    first, _ = two_threads(stack)
    node = Service(stack, written(**keys), *["--state", "state"] * trouble.endswith("state"))

    def lose():
        node.process.send_signal(signal.SIGSTOP) if trouble == "stopped" else node.kill()
        clock.down.add(node.endpoint)

    def regain():
        node.process.send_signal(signal.SIGCONT) if trouble == "stopped" else node.start()
        clock.down.clear()

    clock = Clock(monkeypatch, {2: lose, 150: regain})
    scenario = shared({"endpoint": first}, {"endpoint": node.endpoint}, **keys)
    return clock.play(scenario), f"node 2 at {node.endpoint}"


@pytest.mark.parametrize("trouble", ["killed with state", "stopped"])
def test_a_plant_holds_a_lost_nodes_input_and_takes_it_back_gently(
    stack, monkeypatch, caplog, trouble
):
    result, name = with_an_outage(stack, monkeypatch, trouble)
    summary, arrays = only(result)
    u = arrays["u"]
    assert np.ptp(u[2:151, 1]) == 0
    # Meanwhile the others find the best that they can do.
    best = np.linalg.lstsq(H[:, [0, 2]], Y_REF - H[:, 1] * u[2, 1])[0]
    assert u[150, [0, 2]] == pytest.approx(best, abs=1e-3)
    # From rest, a heavy ball's first move is h² times the gradient.
    assert u[151, 1] - u[150, 1] == pytest.approx(-0.01 * H[:, 1] @ (H @ u[150] - Y_REF), rel=0.2)
    assert summary["status"] == "completed"
    assert summary["u_final"] == pytest.approx(OPTIMUM, abs=1e-3)

    steady, lost = summary["nodes"]
    assert (steady["inputs"], steady["unanswered"], steady["outages"]) == (["u3", "u1"], 0, [])
    assert [(each["start"], each["end"]) for each in lost["outages"]] == [(0.2, 15.0)]
    assert (steady["restarted"], lost["restarted"]) == (False, trouble != "stopped")
    assert f"{name} was lost at t = 0.2 s and came back at 15 s" in " ".join(str(result).split())
    assert f"{name} has been lost since t = 0.2 s" in caplog.text
    assert f"{name} is back at t = 15 s" in caplog.text


def test_a_plants_team_keeps_its_shared_limit_without_a_node_and_with_it_again(stack, monkeypatch):
    summary, arrays = only(with_an_outage(stack, monkeypatch, "killed", **TEAM)[0])
    assert arrays["u"][150] == pytest.approx(best_with_u2_at(arrays["u"][2, 1]), abs=1e-3)
    assert summary["status"] == "completed"
    assert summary["u_final"] == pytest.approx(TEAM_OPTIMUM, abs=1e-3)
    assert arrays["y"][150:, 0].max() < 0.5 + 1e-3


def test_a_node_that_stays_away_goes_safe_alone_and_fails_the_run(stack, monkeypatch):
    first, _ = two_threads(stack)
    second = stack.enter_context(ExitStack())
    endpoint = second.enter_context(in_a_thread(Node(), "ipc://mortal"))
    clock = Clock(monkeypatch, {100: lambda: (second.close(), clock.down.add(endpoint))})
    scenario = shared(supervision={"safe": [7.0, 1.0, 9.0], "grace": 2}, limits={"rate": 1.0})
    summary, arrays = only(clock.play(scenario, [first, endpoint]))
    assert summary["status"].startswith("node 2 failed: it was silent at the end")
    assert summary["events"][0]["cause"].startswith("node 2: ")
    assert np.diff(arrays["u"][100:106, 1]) == pytest.approx([0, 0, 0.1, 0.1, 0.1])
    best = np.linalg.lstsq(H[:, [0, 2]], Y_REF - H[:, 1])[0]
    assert summary["u_final"] == pytest.approx([best[0], 1.0, best[1]], abs=0.01)
    assert summary["nodes"][1]["outages"][0]["end"] is None


def test_a_node_that_comes_back_with_the_wrong_file_stops_no_other(stack, monkeypatch):
    first, _ = two_threads(stack)
    second = stack.enter_context(ExitStack())

    def serve(scenario):
        second.close()
        second.enter_context(in_a_thread(Node(pinned=pinned_optimizers(scenario, {})), "ipc://n"))

    serve(shared())
    clock = Clock(monkeypatch, {5: lambda: serve(shared(u0=1.0)), 30: lambda: serve(shared())})
    summary, _ = only(clock.play(shared(), [first, "ipc://n"]))
    (outage,) = summary["nodes"][1]["outages"]
    assert (summary["status"], outage["end"]) == ("completed", 3.0)
    assert "settings differ" in outage["cause"]


def test_the_nodes_are_asked_at_once_and_a_silent_one_only_in_the_time_to_spare(stack, monkeypatch):
    first, second = two_threads(stack)
    meeting, exchange = threading.Barrier(2, timeout=60), Dealer._exchange

    def together(self, data, deadline):
        if b"measure" in data and clock.now == 0:
            meeting.wait()
        if b"measure" in data and self._address.endpoint in clock.down:
            raise PeerError("it is gone")
        return exchange(self, data, deadline)

    def late():
        clock.now += 0.05

    monkeypatch.setattr(Dealer, "_exchange", together)
    clock = Clock(monkeypatch, {1: lambda: clock.down.add(second), 2: late})
    clock.play(shared(duration=0.4), [first, second])
    assert clock.waits[first] == pytest.approx([0.08] * 4)
    assert clock.waits[second] == pytest.approx([0.08, 0.08, 0.03, 0.08])


def test_late_replies_are_no_outage_and_many_outages_make_one_sentence():
    log = OutageLog("node 1", brief=3)
    for t, answer in enumerate("+---+" + "----+" * 4 + "----"):
        log.answered(t) if answer == "+" else log.missed(t, "why")
    assert [each["start"] for each in log.summary()["outages"]] == [5, 10, 15, 20, 25]
    assert log.warning() == (
        "node 1 was lost 5 times, most lately at t = 15 s and came back at 19 s, and again at "
        "t = 20 s and came back at 24 s, and again at t = 25 s and did not come back"
    )


def test_commands_that_need_no_network_need_no_node_and_no_key():
    away = NOWHERE | {"key": "none.key_secret", "server_key": "none.key"}
    path = written(away, away, resets="local", duration=10.0)
    runs = cli_json("tune", path)["runs"]
    assert runs["a"]["recommended"]["nodes"][0]["endpoint"] == NOWHERE["endpoint"]
    cli("sweep", path, "--seeds", 2, "--workers", 1)
    cli("run", path, "--transport", "direct", "--no-report")


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ({"endpoint": "127.0.0.1:5555"}, {}, "nodes[1]: the endpoint '127.0.0.1:5555' must look"),
        ({"endpoint": "tcp://127.0.0.1"}, {}, "must look like tcp://127.0.0.1:5555"),
        ({"endpoint": "tcp://*:5555"}, {}, "must look like"),
        ({"endpoint": "tcp://127.0.0.1:70000"}, {}, "must look like"),
        ({"endpoint": 5555}, {}, "nodes[1].endpoint: must be text"),
        ({"key": "x" * 40}, {}, "nodes[1]: `key` must name a .key_secret file, as"),
        ({"server_key": "k.key_secret"}, {}, "nodes[1]: `server_key` must name a .key file"),
        (NOWHERE | {"key": "k.key_secret"}, {}, "nodes[1].server_key: is missing"),
        (NOWHERE | {"server_key": "k.key"}, {}, "nodes[1].key: is missing"),
        (NOWHERE | {"server_key": "none.key"}, {}, "nodes[1].server_key: there is no key file"),
        ({}, {"connect": ["ipc://a", "5555"]}, "node 2: cannot connect to '5555'"),
        ({}, {"connect": ["ipc://a"] * 2}, "connect: nodes 1 and 2 are both at ipc://a"),
        (NOWHERE, {"key": "no.key_secret", "server_key": "k.key"}, "node 2: there is no key file"),
        (NOWHERE, {"key": "k.key_secret"}, "CURVE needs both"),
        ({}, {"key": "k.key_secret"}, "keys are only for a node that you connect to"),
        (
            {},
            {"connect": ["ipc://a"] * 3},
            "connect: is given 3 times. Give it once for all 2 nodes",
        ),
    ],
)
def test_bad_input_is_named(table, options, message):
    generate(Path("k"))
    with pytest.raises(ScenarioError, match=re.escape(message)):
        run(shared({}, table), **options)


def test_two_nodes_at_one_endpoint_are_refused():
    twins = shared({"endpoint": "tcp://127.0.0.1:1"}, {"endpoint": "tcp://localhost:1"})
    with pytest.raises(ScenarioError, match=re.escape("nodes[1].endpoint: nodes 1 and 2 are both")):
        run(twins)


def test_a_plant_needs_an_endpoint_for_every_node():
    stderr = cli("plant", written(NOWHERE), status=2).stderr
    assert "optimizers.a.nodes[1].endpoint: is missing" in stderr
