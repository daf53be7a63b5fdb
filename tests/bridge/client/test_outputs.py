"""A client's measured loads, missing outputs and overdrive, on plants that the test simulates."""

import numpy as np
import pandas as pd
import pytest
from msgspec.structs import replace

from flowjump.bridge import Client, RefusedError
from flowjump.bridge.protocol.messages import Command, Measure
from support import ROOM, cli_json, column, lags, room, serving
from wire import Wire

TARGET = {"objective": {"Q": [1.0], "y_ref": [21.0]}}
HOUSE = {
    "type": "transfer-function",
    "num": [[[0.3], [1.0], [2.0]]],
    "den": [3600.0, 1.0],
    "loads": ["outdoors", "sun"],
    "measured": ["outdoors", "sun"],
}


def house(**model):
    limits = {"u_min": 0.0, "u_max": 100.0}
    return room(algorithm="projection-qp", model=HOUSE | model, u0=[40.0], limits=limits).settings()


def test_loads_are_taken_by_name_and_a_lost_one_is_held(monkeypatch):
    loop = Wire(monkeypatch).client(settings=house(), **TARGET)

    def step(t, outdoors):
        loads = pd.Series({"sun": 0.0, "outdoors": outdoors})
        return loop.step(60 * t, outputs=[21.0], loads=loads)[0]

    assert [step(0, np.nan), step(1, 9.0), step(2, 6.0)] == pytest.approx([40, 40, 50])
    assert step(3, np.inf) == pytest.approx(50)
    assert (loop.status["outdoors"], loop.status["sun"], loop.fault) == ("bad", "good", None)
    assert step(4, 9.0) == pytest.approx(40)


@pytest.mark.parametrize(
    ("settings", "loads", "words"),
    [(house(), None, "is needed"), (house(), [1.0], "shape"), (room().settings(), [1.0], "needs")],
)
def test_loads_that_do_not_fit_the_model_are_refused(monkeypatch, settings, loads, words):
    loop = Wire(monkeypatch).client(settings=settings, **TARGET)
    with pytest.raises(RefusedError, match=words) as refused:
        loop.step(0.0, outputs=[21.0], loads=loads)
    assert refused.value.field == "loads"


def test_an_output_is_predicted_until_its_time_is_up(monkeypatch):
    wire = Wire(monkeypatch)
    loop = wire.client(
        settings=room(model=ROOM | {"coast": 180.0}).settings(), raising=False, **TARGET
    )
    seen = []
    for t, y in enumerate([np.nan, 17, np.nan, np.nan, np.nan, np.nan, 17]):
        loop.step(1.8e9 + 60 * t, outputs=[y])
        seen.append((loop.status["y1"], loop.mode))
    good, bad = ("good", "auto"), ("bad", "fault")
    assert seen == [bad, good, *[("predicted", "auto")] * 3, bad, good]
    with pytest.raises(RefusedError, match="must be 0, or 1"):
        wire.ask(Measure("rig", 99, 2e9, outputs=np.ones(1), missing=np.full(1, 0.5)), Command)


def test_a_node_that_has_lost_its_state_does_not_coast_from_nothing(monkeypatch):
    wire = Wire(monkeypatch)
    loop = wire.client(settings=room(model=ROOM | {"coast": np.inf}).settings(), **TARGET)
    loop.step(0.0, outputs=[17.0])
    wire.restart_node(with_state=False)
    with pytest.raises(RefusedError, match="no reading yet"):
        loop.step(60.0, outputs=[np.nan])
    assert loop.step(120.0, outputs=[17.0]) > 3


GAINS = np.array([[1.0, 0.3], [0.4, 1.0]])


def recovery(wire, delay, between, **model):
    """The seconds that a temperature takes to get over an upset. A laboratory has the purity."""
    model |= lags(GAINS, np.full((2, 2), 200.0), [[0, 0], [delay, delay]])
    goal = {"Q": [1.0, 1.0], "y_ref": [2.0, 3.0]}
    keys = {"duration": 4e4, "period": 10.0, "limits": {"u_min": -20.0, "u_max": 20.0}}
    settings = column(model=model, objective={"type": "quadratic", **goal}, **keys).settings()
    y, u, log, reported, pending = np.zeros(2), np.zeros(2), [], 0.0, 0.0
    with wire.client(settings=settings, objective=goal) as loop:
        for t in range(0, 40000, 10):
            if due := t % 1200 == 0:
                reported, pending = pending, y[1]
            purity = y[1] if not delay else reported if due or between == "held" else np.nan
            u = loop.step(t, outputs=[y[0], purity], inputs=u)
            log.append(y := y + (GAINS @ u - [t >= 25000, 0] - y) * -np.expm1(-0.05))
    assert np.array(log[2000:2500] + log[-200:]) == pytest.approx(
        np.tile([2, 3], (700, 1)), abs=0.02
    )
    return 10 * np.flatnonzero(np.abs(np.array(log)[2500:, 0] - 2) > 0.05).max()


@pytest.mark.parametrize("overdrive", [False, True])
@pytest.mark.parametrize(("delay", "between"), [(1200.0, "missing"), (1800.0, "held")])
def test_a_laboratory_value_does_not_slow_the_fast_output(monkeypatch, delay, between, overdrive):
    wire = Wire(monkeypatch)
    ideal = recovery(wire, 0.0, None, overdrive=overdrive)
    assert recovery(wire, delay, between, coast=[0.0, 1500.0], overdrive=overdrive) <= 1.5 * ideal


def test_the_other_input_is_overdriven_while_one_is_in_manual(monkeypatch):
    model = lags([[1.0, 1.0]], [[60.0, 60.0]], 0.0) | {"overdrive": True}
    goal, limits = {"Q": [1.0], "y_ref": [1.0]}, {"u_min": -5.0, "u_max": 5.0}
    settings = column(
        model=model, objective={"type": "quadratic", **goal}, limits=limits
    ).settings()
    loop, y, u, log = (
        Wire(monkeypatch).client(settings=settings, objective=goal),
        0.0,
        [0.0, 0.0],
        [],
    )
    for t in range(400):
        by_hand = -1.0 * (t >= 200)
        u = loop.step(t, outputs=[y], inputs=[u[0], by_hand], manual=[False, True])
        assert u[1] == by_hand
        log.append(y := y + (u[0] - 1.0 * (t >= 199) - y) * -np.expm1(-1 / 60))
    assert np.array(log[40:195] + log[240:]) == pytest.approx(1, abs=0.01)


def test_all_of_it_survives_a_kill_bit_for_bit():
    keys = {"settings": house(overdrive=True, coast=600.0), "timeout": 5, **TARGET}

    def steps(loop, times):
        readings = {
            t: {"outputs": [np.nan if t % 7 > 3 else 20.5], "loads": [9 - t / 9, 0]} for t in times
        }
        return [loop.step(60 * t, **own)[0] for t, own in readings.items()]

    with serving() as node, Client(node.endpoint, "rig", **keys) as loop:
        unbroken = steps(loop, range(30))
    commands, loop, endpoint = [], None, "tcp://127.0.0.1:*"
    for times in (range(5), range(5, 30)):
        with serving("--state", "state", bind=endpoint) as node:
            loop, endpoint = loop or Client(node.endpoint, "rig", **keys), node.endpoint
            commands += steps(loop, times)
    loop.leave()
    assert commands == unbroken
    assert [each["identical"] for each in cli_json("replay", "state")["loops"]] == [True]


def test_rate_down_holds_on_the_way_to_safe_and_can_be_changed(monkeypatch):
    wire = Wire(monkeypatch)
    settings = {"algorithm": "gradient-flow", "period": 1.0, "u0": [50.0], "rate": [1.0]}
    loop = wire.client(settings=settings | {"rate_down": [10.0]}, safe=[0.0])
    assert [loop.step(0, gradient=[-99.0]), loop.step(1, gradient=[99.0])] == [51, 41]
    loop.limit(rate_down=[4.0])
    assert loop.step(2, gradient=[99.0]) == 37
    wire.trouble = "gone"
    assert [loop.step(t, gradient=[0.0]) for t in (3, 4)] == [33, 29]


def test_a_noisy_output_on_its_limit_is_always_shown_there(monkeypatch):
    meter = {"type": "transfer-function", "num": [1.0], "den": [3.0, 1.0]}
    keys = {"objective": {"type": "quadratic", "r": -1.0}, "limits": {"u_max": 30.0, "y_max": 25.0}}
    wire, rng, y, shown = Wire(monkeypatch), np.random.default_rng(0), 0.0, []
    loop = wire.client(settings=column(model=meter, **keys).settings(), objective={"r": [-1.0]})
    for t in range(400):
        if t == 250:
            loop.limit(u_max=[20.0])
        y += (loop.step(t, outputs=[y + 0.1 * rng.normal()])[0] - y) * -np.expm1(-1 / 3)
        shown.append("y_max[0]" in wire.state().active)
    assert all(shown[100:250])
    assert not any(shown[270:])


def test_broken_settings_are_refused_with_their_field(monkeypatch):
    good, wire = house(overdrive=True, coast=1.0), Wire(monkeypatch)
    model, bad = good.model, -np.ones(1)
    for field, changes in {
        "model.governor": {"governor": None},
        "model.overdrive.weights": {"overdrive": replace(model.overdrive, weights=bad)},
        "model.overdrive.lags": {"overdrive": replace(model.overdrive, lags=0 * bad)},
        "model.coast.seconds": {"coast": replace(model.coast, seconds=bad)},
        "model.coast.shares": {"coast": replace(model.coast, shares=np.ones(2))},
        "model.loads.response.gain": {"loads": replace(model.loads, direct=np.ones((1, 3)))},
    }.items():
        with pytest.raises(RefusedError) as refused:
            wire.client(settings=replace(good, model=replace(model, **changes)))
        assert (refused.value.code, refused.value.field) == ("invalid", field)
