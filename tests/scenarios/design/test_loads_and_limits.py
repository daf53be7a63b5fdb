"""Measured loads, outputs that coast, priorities and `rate_down`, in simulation."""

import numpy as np
import pytest

from flowjump.plants.quadruple_tank import QuadrupleTank
from flowjump.scenarios import Scenario, ScenarioError, run, sweep
from support import ROOM, direct, lags, room

FRONT = {"times": [0.0, 7200.0], "values": [9.0, -1.0]}
HEATED = {"type": "transfer-function", "num": [[[0.3], [1.0]]], "den": [3600.0, 1.0]}
FORMS = {
    "transfer function": HEATED,
    "dead times": HEATED | {"delay": [[120.0, 300.0]]},
    "state space": {"type": "state-space", "A": -1 / 3600, "B": 0.3 / 3600, "E": 1 / 3600},
}


def house(form=HEATED, measured=("outdoors",), **keys):
    """It rests at 21 °C until a cold front comes."""
    own = form | {"loads": ["outdoors [°C]"]}
    defaults = {
        "duration": 43200.0,
        "u0": [40.0],
        "plant": own | {"load": FRONT},
        "model": own | {"measured": list(measured)},
        "limits": {"u_min": 0.0, "u_max": 100.0},
    }
    return room(algorithm="projection-qp", **defaults | keys)


@pytest.mark.parametrize("form", FORMS)
def test_a_measured_load_is_answered_before_the_output_shows_it(form):
    told, untold = (direct(house(FORMS[form], names)) for names in (["outdoors"], []))
    assert told[0]["u_final"] == pytest.approx([22 / 0.3])
    # The command comes three minutes early in one form.
    assert np.abs(told[1]["y"] - 21).max() < (0.5 if form == "dead times" else 1e-9)
    assert np.abs(untold[1]["y"] - 21).max() > 2


def test_a_load_that_shows_at_once_leaves_no_trace():
    static = {"type": "static", "H": [[0.3, 1.0]]}
    error = direct(house(static))[1]["y"][:, 0] - 21
    assert np.flatnonzero(np.abs(error) > 1e-9).tolist() == [120]


def test_with_overdrive_it_makes_up_for_a_load_that_is_quicker_than_the_input():
    form = HEATED | {"den": [[[3600.0, 1.0], [1800.0, 1.0]]]}
    model = form | {"loads": ["outdoors"], "measured": ["outdoors"]}
    limits = {"u_min": 0.0, "u_max": 200.0}
    plain, overdriven = (
        np.abs(
            direct(house(form, model=model | {"overdrive": on}, limits=limits))[1]["y"] - 21
        ).max()
        for on in (False, True)
    )
    assert plain == pytest.approx(2.5, abs=0.01)
    assert overdriven < 0.1


def test_loads_are_matched_by_name_and_only_those_are_read():
    def with_loads(names, gains):
        return HEATED | {"num": [[[0.3], *([gain] for gain in gains)]], "loads": names}

    load = {"times": [0.0, 7200.0], "values": [[0.0, 9.0], [0.0, -1.0]]}
    plant = with_loads(["sun", "outdoors"], [5.0, 1.0]) | {"load": load}
    model = with_loads(["outdoors", "wind"], [1.0, 7.0]) | {"measured": ["outdoors"]}
    assert np.abs(direct(house(plant=plant, model=model))[1]["y"] - 21).max() < 1e-9


@pytest.mark.parametrize("more", [{}, {"overdrive": True}, {"learn": True}])
def test_a_nonlinear_plants_own_loads_can_be_measured(more):
    def worst(**model):
        scenario = Scenario(
            duration=4000.0,
            period=10.0,
            plant={"type": "quadruple-tank", "load": {"times": [0, 2000], "values": [0.0, -1.0]}},
            model={"type": "plant", **model},
            objective={"type": "quadratic", "Q": 1.0, "y_ref": [6.2, 6.35]},
            limits={"u_min": 1.5, "u_max": 4.5},
            optimizers={"a": {"algorithm": "hhb"}},
        )
        summary, arrays = direct(scenario)
        assert summary["verdict"] == "settled"
        return np.abs(arrays["y"][200:] - [6.2, 6.35]).sum()

    assert worst(measured=[v.name for v in QuadrupleTank.loads], **more) < 0.7 * worst(**more)


def test_a_measured_load_gives_the_same_bits_in_a_batch_and_from_the_saved_scenario():
    scenario = house(network={"loss": 0.3}, duration=9000.0)
    result = run(scenario, transport="inproc")
    again = direct(result.save("out", report=False) / "scenario.toml")[0]
    batch = sweep(scenario, {"network.loss": [0.3]}, seeds=2, workers=1).trajectories["a"]
    assert (
        again["tail_error"] == result.summary["runs"]["a"]["tail_error"] == batch["tail_error"][0]
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"measured": ["outdors"]}, "model.measured: unknown load 'outdors'; did you mean"),
        ({"measured": ["outdoors"] * 2}, "model.measured: names 'outdoors' twice"),
        ({"plant": ROOM}, "model.measured: the plant has .*'outdoors'"),
        ({"form": ROOM}, "plant.loads: .* leaves no input"),
        ({"form": {"type": "state-space", "A": -1.0, "B": 1.0}}, "plant.loads: .* E, which is"),
        ({"model": ROOM | {"coast": -1.0}}, "model.coast: must be zero or more"),
        ({"model": ROOM | {"coast": [1.0, 2.0]}}, "model.coast: needs 1 entries"),
        ({"limits": {"rate_down": -1.0}}, "limits.rate_down: must be zero or more"),
        ({"limits": {"priority": 1.0}}, "limits.priority: ranks the outputs' limits"),
    ],
)
def test_what_cannot_work_is_refused_by_its_place(keys, message):
    with pytest.raises(ScenarioError, match=message):
        house(**keys)


def rooms(coast, objective=None, **keys):
    """Three separate rooms. The third's sensor dies at 3,000 s, and at 6,000 s it turns cold."""
    plant = lags(0.3 * np.eye(3), np.full((3, 3), 1800.0), 0.0) | {"offset": 9.0}
    defaults = {
        "duration": 30000.0,
        "u0": [40.0] * 3,
        "plant": plant | {"load": {"times": [0.0, 6000.0], "values": [0.0, -20.0]}},
        "model": plant | {"coast": coast} | keys.pop("more", {}),
        "limits": {"u_min": 0.0, "u_max": 100.0},
        "faults": [{"type": "dropout", "entries": ["y3"], "start": 3000.0}],
    }
    return room(**defaults | keys | ({"objective": objective} if objective else {}))


@pytest.mark.parametrize("supervision", [None, {"safe": 0.0}])
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"more": {"overdrive": True}},
        {"more": {"learn": True}},
        {"objective": lambda u, y: np.sum(np.cosh((y - 21) / 5))},
    ],
)
def test_one_dead_sensor_stops_no_other_room(keys, supervision):
    summary = direct(rooms(np.inf, supervision=supervision, **dict(keys)))[0]
    assert summary["u_final"] == pytest.approx([60, 60, 40], abs=0.2)
    assert not summary.get("fault_time")


def test_after_its_time_a_missing_output_is_a_fault_as_ever():
    summary, arrays = direct(rooms([0.0, 0.0, 1200.0], supervision={"safe": 0.0}))
    assert (summary["events"][0]["time"], summary["verdict"]) == (4200.0, "fault")
    assert arrays["u"][-1] == pytest.approx(0)
    assert direct(rooms(1200.0))[0]["u_final"] == pytest.approx([40] * 3)


def test_coasting_gives_the_same_bits_in_a_batch():
    scenario = rooms(4500.0, network={"loss": 0.2}, duration=9000.0)
    batch = sweep(scenario, {"network.loss": [0.2]}, seeds=2, workers=1).trajectories["a"]
    assert batch["tail_error"][0] == direct(scenario)[0]["tail_error"]


def boiler(priority, unit=1.0, algorithm="hhb", more=None, **keys):
    """The room needs u ≥ 60, the pressure u ≤ 40, and the flue u ≤ 30."""
    plant = lags([[0.2], [0.05 * unit], [2.0]], np.full((3, 1), 30.0), 0.0)
    plant |= {"offset": [10.0, unit, 100.0], "outputs": ["room", "pressure", "flue"]}
    limits = {"y_min": [22.0, -np.inf, -np.inf], "y_max": [np.inf, 3 * unit, 160.0]}
    defaults = {
        "duration": 900.0,
        "period": 1.0,
        "u0": [20.0],
        "model": plant | (more or {}),
        "objective": {"type": "quadratic", "R": 1e-3},
        "limits": limits | {"u_min": 0.0, "u_max": 100.0, "priority": priority},
        "optimizers": {"a": {"algorithm": algorithm}},
    }
    return Scenario(**defaults | keys)


@pytest.mark.parametrize("unit", [1e-3, 1e5])
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"more": {"overdrive": True}},
        {"more": {"learn": True}},
        {"more": {"predict": False}, "algorithm": "projection-qp", "duration": 3000.0},
    ],
)
@pytest.mark.parametrize(
    ("priority", "best"), [([2, 3, 1], 40.0), ([3, 2, 1], 60.0), ([1, 2, 3], 30.0), ([1, 1, 0], 50)]
)
def test_limits_are_met_in_the_order_of_their_priority(priority, best, keys, unit):
    summary = direct(boiler(priority, unit, **keys))[0]
    # A learner stays one deviation of its prediction inside a limit.
    assert summary["u_final"] == pytest.approx([best], abs=0.3 if "learn" in str(keys) else 1e-3)


def test_the_advice_names_the_limits_that_conflict_and_following_it_helps():
    limits = {"y_min": [22.0, -np.inf, -np.inf], "y_max": [np.inf, 3.0, np.inf]}
    even = boiler(None, limits=limits)
    advice = direct(even)[0]["advice"]
    assert "the lower limit of room and the upper limit of pressure together" in advice
    assert "limits.priority" in advice
    summary, arrays = direct(even.replace({"limits.priority": [1, 2, 0]}))
    assert "the lower limit of room gave way" in summary["advice"]
    assert arrays["y"][:, 1].max() < 3.011
    assert direct(even.replace({"limits.y_min": [17.0, 0.0, 0.0]}))[0]["verdict"] == "settled"


def test_multipliers_cannot_rank():
    with pytest.raises(ScenarioError, match=r"limits\.priority: multipliers cannot"):
        boiler([1, 2, 3], more={"predict": False})


@pytest.mark.parametrize("more", [{}, {"supervision": {"read_back": True}}, {"model": None}])
def test_a_charger_ramps_up_gently_and_drops_at_once(more):
    meter = {"type": "transfer-function", "num": [1.0], "den": [3.0, 1.0], "offset": 5.0}
    scenario = Scenario(
        **{"model": meter} | more,
        duration=600.0,
        period=1.0,
        u0=[6.0],
        plant=meter | {"load": {"times": [0.0, 300.0], "values": [0.0, 12.0]}},
        objective={"type": "quadratic", "r": -1.0},
        limits={"u_min": 6.0, "u_max": 16.0, "y_max": 25.0, "rate": 0.1, "rate_down": 5.0},
        optimizers={"a": {"algorithm": "projection-qp" if "model" in more else "hhb"}},
    )
    arrays = direct(scenario)[1]
    moves = np.diff(arrays["u"][:, 0])
    assert (moves.max(), arrays["u"][-1, 0]) == pytest.approx((0.1, 8.0))
    assert -5 <= moves.min() < -0.5
    assert np.sum(arrays["y"] > 25.5) < 25
