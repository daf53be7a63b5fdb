"""A loop under [supervision], against `Client` on real sockets, and against closed forms."""

from types import SimpleNamespace

import numpy as np
import pytest

from flowjump.bridge import Client
from flowjump.bridge.client.connection import Dealer
from flowjump.bridge.node.requests import Node
from flowjump.bridge.protocol.messages import LateError, PeerError
from flowjump.bridge.transports import Direct, in_a_thread
from flowjump.plants.progress import silent
from flowjump.scenarios import Scenario, ScenarioError, realtime, run
from flowjump.scenarios.simulation import wall_clock
from flowjump.scenarios.simulation.supervised import supervise
from support import NOISE, direct, lagged, loop_of, only, optimizers, wood_berry

COST = {"Q": [1.0, 1.0], "R": [0.25, 0.25], "y_ref": [4.0, 2.0]}
PLANTS = {
    "static": {"plant": {"type": "static", "H": [[2.0, 0.5], [0.0, 1.0]]}},
    "lagged": {"plant": {"type": "state-space", "A": [-0.5, -0.25], "B": [[1.0, 0.25], [0, 0.25]]}},
    "predicted": {"model": wood_berry(gain=0.125)},
}
STUCK = {"type": "stuck", "entries": ["u1"], "start": 3.0, "end": 60.0}
DROPOUT = {"type": "dropout", "entries": ["y2"], "start": 70.0, "end": 85.0}
FROZEN = {"type": "frozen", "entries": ["y1"], "start": 5.0, "end": 30.0}
SPLIT = [{"inputs": ["u1"]}, {"inputs": ["u2"]}]


def pair(plant="static", algorithm="gradient-flow", **keys):
    defaults = {
        "duration": 120.0,
        "period": 1.0,
        "objective": {"type": "quadratic", **COST},
        "limits": {"u_min": -4.0, "u_max": 4.0, "rate": 0.125},
        "optimizers": {"a": {"algorithm": algorithm}},
        "supervision": {"read_back": True, "safe": [-1.0, 0.5], "grace": 2},
    }
    return Scenario(**defaults | PLANTS[plant] | keys)


def valve(**keys):
    """On y = u, it starts at its optimum of 50, and may move by 5 a sample."""
    defaults = {
        "duration": 100.0,
        "period": 1.0,
        "u0": [50.0],
        "objective": {"type": "quadratic", "Q": 1.0, "y_ref": 50.0},
        "limits": {"u_min": 0.0, "u_max": 100.0, "rate": 5.0},
        "optimizers": {"a": {"algorithm": "gradient-flow", "gain": 0.5}},
        "supervision": {"safe": 10.0},
    }
    return Scenario(**defaults | keys)


@pytest.fixture
def endpoint():
    with in_a_thread(Node(), "tcp://127.0.0.1:*") as bound:
        yield bound


def by_hand(scenario, endpoint, faults, policy, each_period=lambda client, t: None):
    """The commands and modes of a user's own program, with the faults played here."""

    def during(kind, names, t):
        own = [f for f in faults if f["type"] == kind and f["start"] <= t < f["end"]]
        return np.array([any(name in f["entries"] for f in own) for name in names])

    task, settings = loop_of(scenario).task, scenario.settings()
    position, load, reading = settings.u0, task.load.at(0.0), np.zeros(2)
    x, commands, modes = task.plant.start(position, load), [position], []
    options = {"safe": policy.get("safe"), "grace": policy.get("grace"), "raising": False}
    with Client(endpoint, "a", settings=settings, objective=COST, timeout=60, **options) as client:
        for t in range(120):
            y = task.plant.output(x, position, load)
            reading = np.where(during("frozen", ["y1", "y2"], t), reading, y)
            each_period(client, t)
            command = client.step(
                t,
                outputs=np.where(during("dropout", ["y1", "y2"], t), np.nan, reading),
                inputs=position if policy.get("read_back") else None,
            )
            position = np.where(during("stuck", ["u1", "u2"], t), position, command)
            x = task.plant.step(x, position, load, 1.0)
            commands.append(command)
            modes.append(client.mode)
    return np.array(commands), np.array(modes)


@pytest.mark.parametrize("read_back", [True, False])
@pytest.mark.parametrize(
    ("plant", "algorithm", "faults", "transport"),
    [
        ("static", "gradient-flow", [STUCK], "tcp"),
        ("static", "hhb", [STUCK, DROPOUT], "direct"),
        ("static", "nesterov", [FROZEN, DROPOUT], "inproc"),
        ("lagged", "hand-2", [STUCK, FROZEN], "ipc"),
        ("lagged", "hhb", [STUCK, DROPOUT | {"start": 40.0}], "direct"),
        ("predicted", "hhb", [STUCK, DROPOUT], "inproc"),
        ("predicted", "gradient-flow", [], "direct"),
    ],
)
def test_a_run_gives_the_very_commands_of_a_client(
    endpoint, plant, algorithm, faults, transport, read_back
):
    policy = {"read_back": read_back, "safe": [-1.0, 0.5], "grace": 2}
    scenario = pair(plant, algorithm, faults=faults, supervision=policy)
    commands, modes = by_hand(scenario, endpoint, faults, policy)
    _, arrays = only(run(scenario, transport=transport))
    np.testing.assert_array_equal(arrays["command"], commands)
    np.testing.assert_array_equal(arrays["at_fault"][:-1], modes == "fault")
    assert np.ptp(commands, axis=0).min() > 0


def test_an_outage_gives_the_commands_of_a_client_whose_replies_are_late(endpoint, monkeypatch):
    def late(*_):
        raise LateError("late")

    def cut_off(client, t):
        monkeypatch.undo()
        if 20 <= t < 40:
            monkeypatch.setattr(Dealer, "_exchange", late)

    policy = {"read_back": True, "safe": [-1.0, 0.5]}
    network = {"delay": 0.1, "jitter": 0.1, "duplicate": 0.5, "outages": [[20.0, 40.0]]}
    scenario = pair("lagged", "hhb", faults=[STUCK], supervision=policy, network=network)
    commands, _ = by_hand(scenario, endpoint, [STUCK], policy, cut_off)
    np.testing.assert_array_equal(direct(scenario)[1]["command"], commands)


def test_bounds_that_change_reach_the_supervisor_as_they_do_a_client(endpoint):
    def limit(client, t):
        # A command keeps the bounds of the whole period for which it is held.
        client.limit(u_max=[0.5, 0.5] if 49 <= t < 80 else [4.0, 4.0])

    u_max = {"times": [0.0, 50.0, 80.0], "values": [4.0, 0.5, 4.0]}
    scenario = pair(limits={"u_max": u_max, "rate": 0.125}, faults=[DROPOUT], supervision={})
    commands, _ = by_hand(scenario, endpoint, [DROPOUT], {}, limit)
    np.testing.assert_array_equal(direct(scenario)[1]["command"], commands)
    assert commands[50:81].max() == 0.5


@pytest.mark.parametrize(("grace", "held"), [(0, 0), (None, 3), (7, 7)])
@pytest.mark.parametrize(
    "trouble",
    [
        {"faults": [{"type": "dropout", "start": 20.0, "end": 50.0}]},
        {"network": {"outages": [[20.0, 50.0]]}},
    ],
)
def test_after_the_grace_it_ramps_to_safe_at_the_rate_limit_and_comes_back(trouble, grace, held):
    summary, arrays = direct(valve(supervision={"safe": 10.0, "grace": grace}, **trouble))
    t, u = arrays["t"], arrays["command"][:, 0]
    assert u[:51] == pytest.approx(np.clip(50 - 5 * (t[:51] - 20 - held), 10, 50))
    assert np.abs(np.diff(u)).max() == pytest.approx(5)
    assert [(e["time"], e["mode"]) for e in summary["events"]] == [(20, "fault"), (50, "auto")]
    assert (summary["fault_time"], summary["verdict"]) == (30, "settled")


def test_without_safe_the_command_is_held():
    _, arrays = direct(valve(u0=[0.0], supervision={}, network={"outages": [[4.0, 50.0]]}))
    assert arrays["u"][4:51, 0] == pytest.approx(20)


@pytest.mark.parametrize(
    "keys",
    [
        {"optimizers": optimizers("gradient-flow", "hhb", "hand-2", "polyak")},
        {"limits": {"y_max": 0.8, "u_min": -2.0, "u_max": 2.0}, "disturbances": NOISE},
        {"gradient": {"type": "extremum-seeking", "dither": 0.05, "wait": 0.5, "average": 0.3}},
        {"gradient": {"type": "least-squares", "dither": 0.05, "wait": 0.5, "average": 0.3}},
        {"disturbances": [{"on": "state", "type": "uniform", "bound": 1e-3}]},
        {"optimizers": {"a": {"algorithm": "hhb", "nodes": SPLIT, "resets": "coordinated"}}},
    ],
)
def test_a_healthy_loop_runs_as_it_does_without_a_supervisor(keys):
    plain = run(lagged(**keys), transport="direct")
    watched = run(lagged(supervision={"read_back": True, "safe": 0}, **keys), transport="direct")
    for name, summary in watched.summary["runs"].items():
        assert (summary["events"], summary["fault_time"]) == ([], 0)
        assert summary["jump_times"] == plain.summary["runs"][name]["jump_times"]
        assert watched.trajectories[name]["u"] == pytest.approx(plain.trajectories[name]["u"])
        assert not {"events", "fault_time"} & plain.summary["runs"][name].keys()


def test_a_cost_of_the_users_own_is_never_given_a_bad_reading():
    def cost(u, y):
        assert np.isfinite(y).all()
        return (y[0] - 50.0) ** 2

    summary, _ = direct(valve(objective=cost, faults=[{"type": "dropout", "end": 9.0}]))
    assert (summary["status"], summary["fault_time"]) == ("completed", 9)


def test_a_reply_counts_up_to_half_a_period_and_acts_in_that_period():
    prompt, slow = (direct(valve(u0=[0.0], network={"delay": delay})) for delay in (0.0, 0.25))
    assert slow[0]["events"] == []
    np.testing.assert_array_equal(slow[1]["u"], prompt[1]["u"])


@pytest.mark.parametrize(
    ("network", "share"),
    # Two uniform delays of up to half a period exceed half a period half of the time.
    [({"jitter": 0.5}, 0.5), ({"jitter": 2.0}, 1 - 1 / 32), ({"loss": 0.2}, 1 - 0.8**2)],
)
def test_the_share_of_late_replies_follows_from_the_link(network, share):
    summary, _ = direct(valve(duration=4000.0, network=network))
    sigma = np.sqrt(share * (1 - share) / 4000)
    assert summary["fault_time"] / 4000 == pytest.approx(share, abs=4 * sigma)
    assert {event["cause"] is None for event in summary["events"]} == {True, False}


def test_a_request_whose_reply_is_lost_still_reaches_the_node():
    node = Node()
    loop = loop_of(valve(duration=2000.0, network={"loss": 0.3}))
    steps = []
    supervise(loop, [Direct(node)], lambda _: steps.extend(node.loops.values()))
    assert steps[-1].progress.steps / steps[-1].progress.seq == pytest.approx(0.7, abs=0.04)
    assert node.loops == {}


def test_a_link_on_which_every_reply_is_late_is_refused():
    with pytest.raises(ScenarioError, match=r"^network.delay: .* 0.6 s.* period at least 1.2 s"):
        run(valve(network={"delay": 0.3}))
    nodes = [SPLIT[0], SPLIT[1] | {"network": {"delay": 2.0}}]
    with pytest.raises(ScenarioError, match=r"^optimizers.a.nodes\[1\].network.delay: "):
        run(pair(optimizers={"a": {"algorithm": "hhb", "nodes": nodes}}))


def test_a_seed_gives_the_same_bits_on_every_transport():
    network = {"delay": 0.05, "jitter": 0.3, "loss": 0.1, "duplicate": 0.3}
    scenario = pair("lagged", "hhb", faults=[STUCK, DROPOUT], network=network, disturbances=NOISE)
    summary, arrays = direct(scenario)
    for transport in ("inproc", "ipc", "tcp"):
        again, own = only(run(scenario, transport=transport))
        assert again == summary
        assert all(own[key].tobytes() == arrays[key].tobytes() for key in arrays)
    assert direct(scenario.replace({"seed": 1}))[0]["events"] != summary["events"]


def test_each_node_has_a_supervisor_of_its_own():
    nodes = [SPLIT[1] | {"network": {"outages": [[40.0, 500.0]]}}, SPLIT[0]]
    summary, arrays = direct(pair(optimizers={"a": {"algorithm": "hhb", "nodes": nodes}}))
    # With u2 at its safe 0.5, u1 minimises ½(2·u1 + 0.25 − 4)² + u1²/8.
    assert arrays["u"][-1] == pytest.approx([7.5 / 4.25, 0.5], abs=1e-6)
    ((time, _, cause),) = (event.values() for event in summary["events"])
    assert (time, cause[:8]) == (40, "node 1: ")


def test_a_cause_names_the_plants_input_and_not_the_nodes_first():
    table = {"a": {"algorithm": "hhb", "nodes": SPLIT}}
    summary, _ = direct(pair(optimizers=table, faults=[STUCK | {"entries": ["u2"]}]))
    cause = summary["events"][0]["cause"]
    assert cause.startswith("node 2: ")
    assert ("u2" in cause, "u1" in cause, "inputs[" in cause) == (True, False, False)


@pytest.mark.parametrize(("answers", "steps"), [(0, 0), (11, 10)])
def test_a_real_node_that_dies_is_a_failure_and_no_simulated_fault(answers, steps):
    class Dying(Direct):
        left = answers

        def _exchange(self, data, deadline):
            self.left -= 1
            if self.left < 0:
                raise PeerError("it is gone")
            return super()._exchange(data, deadline)

    record = supervise(loop_of(valve()), [Dying(Node())], lambda _: None)
    assert (record.ending, record.summary["steps"]) == ("failed", steps)
    assert record.summary["status"].startswith("node failed: ")
    assert record.summary["status"].endswith("it is gone")


@pytest.mark.parametrize("read_back", [True, False])
def test_the_wall_clock_gives_the_same_commands(endpoint, monkeypatch, read_back):
    # The clock stands still, and the timeout is long, so no deadline can be missed.
    monkeypatch.setattr(wall_clock, "time", SimpleNamespace(monotonic=float, sleep=float))
    monkeypatch.setattr(realtime, "Client", lambda *a, **k: Client(*a, **k | {"timeout": 60}))
    scenario = pair(
        faults=[STUCK, DROPOUT | {"end": 500.0}],
        supervision={"read_back": read_back, "safe": [-1.0, 0.5], "grace": 5},
    )
    unset = dict.fromkeys(("key", "server_key", "optimizer", "name"))
    played = only(realtime.run_plant(scenario, endpoint, speed=1.0, progress=silent, **unset))
    summary, arrays = direct(scenario)
    np.testing.assert_array_equal(played[1]["command"], arrays["command"])
    assert played[0]["events"] == summary["events"]
    assert [played[0][key] for key in ("status", "verdict", "unanswered")] == [
        "completed",
        "fault",
        0,
    ]
