"""Each trouble of an ordinary day on a plant, alone. The plant is a battery behind a meter."""

from collections import deque
from contextlib import suppress
from functools import cache

import numpy as np
import pytest

from flowjump.bridge import RefusedError
from flowjump.bridge.node.hosted_loop import GradientModel
from flowjump.bridge.node.requests import Pinned
from flowjump.scenarios import Scenario
from wire import Wire

COST = {"Q": [1.0], "y_ref": [0.0]}
BATTERY = {"type": "transfer-function", "num": [-1], "den": [3, 1]}


@cache
def designed(gradient=None, model=False, **limits):
    return Scenario(
        duration=600,
        period=1,
        u0=[300.0],
        objective={"type": "quadratic", "Q": 1, "y_ref": -500},
        optimizers={"o": {"algorithm": "hhb"}},
        limits={"u_min": 0, "u_max": 2000, "rate": 20} | limits,
        **{"model" if model else "plant": BATTERY},
        **({"gradient": {"type": gradient}} if gradient else {}),
    ).settings()


class Battery:
    """The meter shows the demand less the battery's power, and is to be held at zero."""

    def __init__(self, client):
        self.client, self.t, self.demand = client, 0.0, 500.0
        self.applied = self.power = 300.0
        self.commands, self.faults = [], []

    def run(self, periods, actuator=lambda command: command, read=lambda u: [u], **given):
        for _ in range(periods):
            self.t += 1
            measured = {"outputs": [self.demand - self.power], "inputs": read(self.applied)}
            with suppress(RefusedError):
                self.client.step(**{"t": self.t} | measured | given)
            self.commands.append(self.client.command[0])
            self.faults.append(self.client.fault)
            self.applied = actuator(self.client.command[0])
            self.power -= np.expm1(-1 / 3) * (self.applied - self.power)
        return self.applied

    def by_hand(self, value, periods, **given):
        self.applied = value
        self.run(periods, lambda _: value, **given)


@pytest.fixture
def wire(monkeypatch):
    return Wire(monkeypatch)


@pytest.fixture
def battery(wire):
    def build(settings=None, settle=100, **options):
        built = Battery(wire.client(settings=settings or designed(), objective=COST, **options))
        built.run(settle)
        return built

    return build


@pytest.mark.parametrize("model", [False, True])
def test_manual_tracks_and_hands_back_without_a_bump(battery, wire, model):
    rig = battery(designed(model=model))
    rig.by_hand(200.0, 100, manual=True)
    assert set(rig.commands[-100:]) == {200.0}
    assert (rig.client.fault, rig.client.mode, wire.state().mode) == (None, "manual", "manual")
    assert 200 < rig.run(1) <= 220.001
    assert rig.run(100) == pytest.approx(500, abs=0.1)
    assert max(rig.commands[-100:]) < 550


def test_the_other_inputs_make_up_for_one_in_manual(wire):
    settings = {"algorithm": "gradient-flow", "period": 1.0, "gain": 0.3, "u0": [0.0, 0.0]}
    client, u = wire.client(settings=settings), np.array([3.0, 0.0])
    for t in range(100):
        # Of ½(u₀ + u₁ − 10)² + ½u₁², which for u₀ = 3 is least at u₁ = 3.5.
        gradient = (u.sum() - 10) + np.array([0, u[1]])
        u = client.step(t, gradient=gradient, inputs=u, manual=[True, False])
    assert u == pytest.approx([3.0, 3.5])


@pytest.mark.parametrize(
    ("given", "field"), [({"manual": True}, "inputs"), ({"manual": [1, 0, 1]}, "manual")]
)
def test_manual_needs_the_inputs_and_a_mask_that_fits(battery, given, field):
    with pytest.raises(RefusedError) as refused:
        battery(settle=0).client.step(0.0, outputs=[1.0], **given)
    assert refused.value.field == field


def test_a_dead_sensor_in_manual_is_shown_but_moves_nothing(battery):
    rig = battery(safe=[0])
    for t in range(101, 120):
        assert rig.client.step(t, outputs=[np.nan], inputs=[200.0], manual=True) == [200.0]
    assert rig.client.fault.startswith("outputs")


def test_an_input_that_does_not_follow_is_named_and_tracked(battery):
    rig = battery()
    rig.by_hand(200.0, 100)
    assert [bool(fault) for fault in rig.faults[100:]] == [False] * 9 + [True] * 91
    assert rig.client.fault.startswith("inputs[0] stays at 200")
    assert rig.run(1) == pytest.approx(220)
    assert rig.run(100) == pytest.approx(500, abs=0.1)
    assert rig.client.fault is None


def test_a_plant_that_was_moved_between_calls_gets_no_bump(battery):
    rig = battery()
    rig.t, rig.applied, rig.power = rig.t + 8, 200.0, 200.0
    assert rig.run(1) == pytest.approx(220)


def imperfect(lag=0.0, late=0, noise=0.0, bias=0.0, step=1e-9):
    random, queue, place = np.random.default_rng(0), deque([300.0] * late), [300.0]

    def actuator(command):
        queue.append(command)
        place[0] += (queue.popleft() - place[0]) / (1 + lag)
        return place[0]

    def read(u):
        return [step * round((u + bias + noise * random.normal()) / step)]

    return actuator, read


IMPERFECTIONS = [
    {"lag": 12},
    {"late": 4},
    {"noise": 20},
    {"bias": 30},
    {"step": 10},
    {"lag": 5, "late": 2, "noise": 10},
]


@pytest.mark.parametrize("flaws", IMPERFECTIONS, ids=str)
def test_an_imperfect_actuator_is_no_fault_until_it_sticks(battery, flaws):
    rig, (actuator, read) = battery(settle=0), imperfect(**flaws)
    rig.demand = 1200.0
    assert rig.run(400, actuator, read) == pytest.approx(1200, abs=20)
    assert not any(rig.faults)
    rig.demand = 500.0
    rig.by_hand(rig.applied, 50, read=read)
    assert "inputs[0]" in rig.client.fault
    assert rig.run(400, actuator, read) == pytest.approx(500, abs=20)
    assert rig.client.fault is None


def test_a_dead_sensor_raises_holds_and_then_goes_safe(battery, wire):
    rig = battery(safe=[0])
    with pytest.raises(RefusedError, match="outputs"):
        rig.client.step(100.5, outputs=[np.nan])
    rig.run(40, outputs=[np.nan])
    assert rig.commands[100:104] == pytest.approx([500, 500, 480, 460], abs=0.1)
    assert (rig.applied, wire.state().mode) == (0, "fault")
    assert rig.run(1) <= 20.001
    assert rig.client.fault is None


def test_a_refusal_need_not_raise(battery):
    client = battery(raising=False).client
    assert client.step(101, outputs=[np.inf]) == pytest.approx([500], abs=0.1)
    assert (client.mode, client.answered) == ("fault", False)


@pytest.mark.parametrize(
    ("trouble", "options", "held"),
    [("reply lost", {}, 3), ("gone", {}, 0), ("gone", {"grace": 5}, 5)],
)
def test_the_grace_before_safe(battery, wire, trouble, options, held):
    rig = battery(safe=[0], **options)
    wire.trouble = trouble
    rig.run(8)
    assert rig.commands[100:].count(rig.commands[99]) == held
    assert all(rig.faults[100:])


@pytest.mark.parametrize("shift", [-3600, 1e6])
@pytest.mark.parametrize("lasting", [False, True])
def test_a_step_of_the_clock_is_a_start_from_rest(battery, shift, lasting):
    rig = battery(safe=[0])
    rig.t += shift
    rig.run(1)
    rig.t -= 0 if lasting else shift
    rig.demand = 100.0
    assert rig.run(100) == pytest.approx(100, abs=0.1)
    assert not any(rig.faults)
    assert np.abs(np.diff(rig.commands)).max() <= 20.001


@pytest.mark.parametrize("unit", [1000, 1 / 60, 0])
def test_stamps_that_never_fit_the_period_are_a_fault(battery, unit):
    client = battery(settle=0).client
    for k in range(12):
        client.step(1.8e9 + unit * k, outputs=[1.0])
    assert "Give t in seconds" in client.fault


@pytest.mark.parametrize("when", [3, 25, 45, 53])
@pytest.mark.parametrize("trouble", ["pause", "silence", "moved", "manual"])
def test_a_disturbed_step_test_starts_again(battery, wire, trouble, when):
    settings = designed("step-test")
    assert settings.estimator.cycle > 53
    rig = battery(settings, settle=when, safe=[0])
    if trouble == "pause":
        rig.t += 12
    elif trouble == "silence":
        wire.trouble = "reply lost"
        rig.run(6)
        wire.trouble = None
    else:
        rig.by_hand(1500.0, 3, manual=trouble == "manual")
    assert rig.run(250) == pytest.approx(500, abs=0.1)


def test_a_step_test_waits_for_inputs_that_move(battery):
    rig = battery(designed("step-test"), settle=0)
    rig.by_hand(300.0, 120)
    assert "inputs[0]" in rig.client.fault
    assert rig.run(250) == pytest.approx(500, abs=0.1)


def test_extremum_seeking_takes_no_new_set_point_for_a_slope(battery):
    settings = designed("extremum-seeking")
    rig = battery(settings, settle=settings.estimator.cycle // 2)
    # The optimum is still above 300 W, but the cost falls while the dither is below.
    rig.client.retarget(y_ref=[100.0])
    rig.run(3 * settings.estimator.cycle)
    assert min(rig.commands) >= 300 - 1.01 * settings.estimator.dither[0]


@pytest.mark.parametrize("ending", ["exception", "crash"])
def test_the_next_client_resumes_and_learns_what_is_in_force(battery, wire, ending):
    rig = battery()
    rig.client.retarget(y_ref=[-100.0])
    rig.client.limit(u_max=[1000.0])
    rig.run(100)
    if ending == "exception":
        with pytest.raises(KeyError), rig.client:
            raise KeyError
    rig.client = wire.client(settings=designed(), objective=COST)
    assert rig.client.adjustments == {"y_ref": [-100.0], "u_max": [1000.0]}
    assert rig.run(1, inputs=None) == pytest.approx(600, abs=0.1)
    wire.restart_node(with_state=False)
    assert rig.run(50, inputs=None) == pytest.approx(600, abs=0.1)


def test_limits_and_prices_change_on_a_running_loop(battery, wire):
    rig = battery()
    rig.client.limit(u_max=[490.0], rate=[5.0])
    assert rig.run(30) == 490
    assert wire.state().active == ["u_max[0]"]
    # ½(500 − u)² + 150u is least at 350.
    rig.client.retarget(r=[150.0])
    assert rig.run(150) == pytest.approx(350, abs=0.1)
    assert np.abs(np.diff(rig.commands[101:])).max() == pytest.approx(5)


def test_limits_stay_inside_those_that_are_pinned(monkeypatch):
    wire = Wire(monkeypatch, pinned={"o": Pinned(designed(u_max=400), GradientModel())})
    client = wire.client()
    client.limit(u_max=[450.0])
    with pytest.raises(RefusedError, match="within the pinned"):
        client.step(0, gradient=[-1e4])
    assert max(client.step(t, gradient=[-1e4])[0] for t in range(1, 20)) == 400


def test_a_lost_reply_does_not_hide_newly_pinned_limits(monkeypatch):
    wire = Wire(monkeypatch, pinned={"o": Pinned(designed(u_min=250), GradientModel())})
    client = wire.client()
    client.step(0, gradient=[1e4])
    wire.restart_node(with_state=True, pinned={"o": Pinned(designed(u_max=320), GradientModel())})
    # The node opens the loop, as it does for a client whose `opened` is then lost.
    wire.client()
    assert [client.step(t, gradient=[1e4])[0] for t in range(1, 30)][-1] == 0


def test_the_owner_replaces_a_loop_without_a_bump(battery, wire):
    rig, lower = battery(), {"settings": designed(u_max=600), "objective": COST}
    with pytest.raises(RefusedError, match="replace"):
        wire.client(**lower)
    old, rig.client = rig.client, wire.client(**lower, replace=True)
    assert rig.run(1, inputs=None) == pytest.approx(500, abs=0.1)
    with pytest.raises(RefusedError, match="other settings"):
        old.step(101, outputs=[0.0])
    old.close()
    rig.demand = 900.0
    assert rig.run(50) == 600
    assert not any(rig.faults)


def test_a_second_client_does_not_lock_out_the_running_one(battery, wire):
    rig = battery()
    second = Battery(wire.client(settings=designed(), objective=COST))
    second.t, second.demand = 1e6, 2000.0
    for _ in range(30):
        second.run(2)
        rig.run(1)
    assert not any(rig.faults)
    assert rig.commands[100:] == pytest.approx([500] * 30, abs=0.1)
    assert "another client" in second.client.fault
    # Once the first has stopped, the loop is free.
    second.run(10)
    assert second.client.fault is None


@pytest.mark.parametrize(("model", "advice"), [(False, (300, 320.001)), (True, (499.9, 500.1))])
def test_advice_does_not_wind_up(battery, model, advice):
    rig = battery(designed(model=model), settle=0, advisory=True)
    rig.by_hand(300.0, 200)
    assert advice[0] < rig.commands[-1] < advice[1]
    assert (rig.client.fault, rig.client.mode) == (None, "advisory")
