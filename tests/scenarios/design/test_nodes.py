"""Several nodes with a model, or with limits that they share."""

import numpy as np
import pytest
from msgspec.structs import replace

from flowjump.controller.optimizer import Optimizer
from flowjump.controller.sample import Sample
from flowjump.scenarios import Scenario
from flowjump.scenarios.design.nodes import share
from support import PROFIT, Y_REF, H, column, direct, lagged, lags, loop_of, unstated, wood_berry

SWAPPED = {"nodes": [{"inputs": ["u2"]}, {"inputs": ["u1"]}]}
STEP = {"times": [0.0, 20.0], "values": [0.0, 0.5]}
LOADED = lags([[2.0, 0.5, 1.0], [0.3, 1.0, -1.0]], np.full((2, 3), 5.0), 1.0) | {"loads": ["feed"]}


def chain(*groups):
    """Six zones in a row, behind a slow and lossy link."""
    A = -1.5 * np.eye(6) + 0.5 * (np.eye(6, k=1) + np.eye(6, k=-1))
    nodes = {"nodes": [{"inputs": [f"u{i}" for i in group]} for group in groups]} if groups else {}
    return Scenario(
        duration=60.0,
        period=1.0,
        plant={"type": "state-space", "A": A, "B": 1.0},
        model={"type": "plant"},
        network={"delay": 0.5, "loss": 0.1},
        objective={"type": "quadratic", "Q": 1.0, "R": 0.1, "y_ref": [1.0, 2, 3, 3, 2, 1]},
        optimizers={"a": {"algorithm": "hhb", **nodes}},
    )


def test_six_nodes_with_a_model_take_at_most_twice_as_long_as_one():
    one, two, six = (
        direct(chain(*groups))[0]["settling_time"] for groups in ([], ["135", "246"], "123456")
    )
    assert max(two, six) <= 2 * one
    rows = f"| one | {one:g} s |", f"| two | {two:g} s |", f"| six | {six:g} s |"
    assert unstated("model", *rows) == []


@pytest.mark.parametrize(
    "keys",
    [
        {"plant": wood_berry(1.2, 0.7, 1.3), **PROFIT},
        {"model": wood_berry() | {"overdrive": True}, "supervision": {}, **PROFIT},
        {"limits": {"rate": [0.01, 0.002], "u_max": STEP | {"values": [1.0, 0.1]}}},
        {"model": LOADED | {"measured": ["feed"]}, "plant": LOADED | {"load": STEP}},
        {"model": None, "plant": wood_berry(), "algorithm": "projection-qp", **PROFIT},
    ],
    ids=["governor", "overdrive", "input limits", "measured load", "projection"],
)
def test_on_ideal_links_a_team_does_what_one_node_does(keys):
    one, two = (direct(column(parameters=own, duration=50.0, **keys))[1] for own in ({}, SWAPPED))
    assert np.ptp(one["u"], axis=0).min() > 0
    assert two["u"] == pytest.approx(one["u"], abs=1e-12)


def test_a_team_follows_the_gains_of_a_nonlinear_plant():
    tank = Scenario.load("quadruple-tank").replace(
        {"duration": 600.0, "limits.y_max": 7.0, "network": {}}
    )
    nodes = [{"inputs": [name]} for name in loop_of(tank).entry_names("command")]
    one, two = (
        direct(tank.replace({"optimizers": {"a": {"algorithm": "hhb", **own}}}))[1]["u"]
        for own in ({}, {"nodes": nodes})
    )
    assert two == pytest.approx(one, abs=1e-9)


@pytest.mark.parametrize("network", [{"delay": 0.2}, {"outages": [[5.0, 8.0]]}])
def test_without_loss_shared_multipliers_are_those_of_one_node(network):
    keys = {"limits": {"y_max": [0.02, np.inf]}, "network": network, "duration": 15.0}
    one, two = (direct(lagged("hand-2", own, **keys))[1] for own in ({}, SWAPPED))
    assert one["y"][:50, 0].max() > 0.02
    assert two["u"] == pytest.approx(one["u"], abs=1e-12)


def test_the_others_make_up_for_a_lost_node_until_it_is_back():
    nodes = [{"inputs": ["u1"]}, {"inputs": ["u2"], "network": {"outages": [[0.0, 40.0]]}}]
    keys = {"model": {"type": "plant"}, "limits": {"y_max": [0.5, np.inf]}, "period": 0.5}
    summary, arrays = direct(lagged("hhb", {"nodes": nodes}, duration=80.0, **keys))
    assert arrays["u"][79] == pytest.approx([0.5 / H[0, 0], 0.0], abs=1e-6)
    assert arrays["y"][:, 0].max() < 1.01 * 0.5
    # Stationarity, with a multiplier on y1 = 0.5.
    kkt = np.block([[H.T @ H + 0.1 * np.eye(2), H[:1].T], [H[:1], 0.0]])
    best = np.linalg.solve(kkt, [*H.T @ Y_REF, 0.5])[:2]
    assert (summary["verdict"], summary["u_final"]) == ("settled", pytest.approx(best, abs=1e-6))


def first_node():
    return share(column(parameters=SWAPPED, **PROFIT).settings(), np.array([0]))


@pytest.mark.parametrize(
    ("changes", "field"),
    [
        ({"own": []}, "team.place.own"),
        ({"own": [2]}, "team.place.own"),
        ({"own": [0, 1]}, "u0"),
        ({"u_min": np.zeros(3)}, "team.place.u_min"),
        ({"u0": np.array([0.0, np.nan])}, "u0"),
    ],
)
def test_a_wrong_place_is_refused_with_its_field(changes, field):
    settings = first_node()
    team = replace(settings.team, place=replace(settings.team.place, **changes))
    with pytest.raises(ValueError, match=f"^{field}: "):
        Optimizer.checked(replace(settings, team=team))


@pytest.mark.parametrize(
    "relayed",
    [None, [0, np.nan, 0, 0, 0, 0, 0, 0], [0, 0, 0, 0, 0, 1, 0, -1], [0, 0, 0, 0, 0, 1, 0, np.nan]],
    ids=["none", "lost input", "crossed bounds", "beyond its own bound"],
)
def test_what_is_relayed_wrongly_is_refused(relayed):
    optimizer, loads = Optimizer.checked(first_node()), relayed and np.array(relayed, dtype=float)
    with pytest.raises(ValueError, match=r"^loads: "):
        optimizer.step(optimizer.start(), Sample(1.0, np.ones(1), outputs=np.ones(2), loads=loads))
