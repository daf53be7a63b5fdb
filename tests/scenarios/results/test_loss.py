"""A run in its user's terms: its loss, its outputs' settling, and the limits that it broke."""

import numpy as np
import pytest

from economic import CASES
from economic_plants import HILL_MODEL, hill
from flowjump.scenarios import Scenario, run, sweep
from support import bowl, direct, lags, wood_berry


@pytest.mark.parametrize("sign", [1, -1])
def test_the_loss_is_the_share_of_the_gain_that_is_left(sign):
    """Each step takes 1% off the error, and the cost is its square."""
    objective = {"type": "quadratic", "Q": sign, "maximize": sign < 0}
    scenario = bowl([1.0], "gradient-flow", {"gain": 0.1}, objective=objective)
    assert direct(scenario)[0]["loss"] == pytest.approx(np.mean(0.99 ** (2 * np.arange(90, 101))))


def test_a_loop_that_ends_worse_than_it_began_loses_more_than_all():
    """The yield is 64 at the start, 100 at the summit and 0 on the bound."""
    assert direct(hill(model=HILL_MODEL | {"learn": False}))[0]["loss"] == pytest.approx(100 / 36)


def test_with_nothing_to_gain_there_is_no_loss_to_give():
    summary = direct(bowl([1.0], u0=[0.0]))[0]
    assert (summary["loss"], summary["verdict"]) == (None, "settled")


@pytest.mark.parametrize("units", [(1.0, 1.0), (1e-6, 1e6)])
def test_the_outputs_settle_after_the_inputs_by_the_plants_own_time(units):
    gains = np.diag(units)
    scenario = Scenario(
        duration=300.0,
        period=1.0,
        model=lags(gains, np.full((2, 2), 20.0), 0.0),
        objective={"type": "quadratic", "Q": np.power(units, -2.0), "y_ref": units},
        optimizers={"a": {"algorithm": "projection-qp"}},
    )
    summary = direct(scenario)[0]
    assert summary["settling_time"] <= 1
    assert summary["output_settling_time"] == pytest.approx(20 * np.log(100), abs=1.5)


def test_the_table_leads_with_the_users_terms():
    text = str(run(bowl([1.0], limits={"y_max": 2.0}), transport="direct"))
    places = [text.index(each) for each in ("loss", "outputs settled", "worst violation", "error")]
    assert places == sorted(places)


def test_a_sweep_judges_a_learner_by_what_it_can_achieve():
    result = sweep(hill(), {"network.loss": [0.0, 0.2]}, workers=1)
    summary = result.summary["runs"]["a"]
    assert summary["within_tolerance"] == 2
    assert max(summary["loss"]) < 0.03
    assert "median loss" in str(result)


@pytest.mark.parametrize(("k", "shift"), [(1.0, 0.0), (1e-9, 0.0), (1.0, 1e6), (1e9, -1e12)])
def test_no_shift_or_tiny_unit_makes_a_short_run_look_settled(k, shift):
    def verdict(duration):
        scenario = Scenario(
            duration=duration,
            period=1.0,
            u0=[shift],
            plant={"type": "static", "H": [[1 / k]], "offset": [-shift / k]},
            objective={"type": "quadratic", "Q": 1.0, "y_ref": 1.0},
            optimizers={"a": {"algorithm": "gradient-flow", "gain": 0.01 * k * k}},
        )
        return direct(scenario)[0]["verdict"]

    assert [verdict(10.0), verdict(100.0), verdict(900.0)] == ["stuck", "converging", "settled"]


def test_a_reactor_that_ignites_on_the_way_says_so_and_learning_prevents_it():
    tank = CASES["exothermic tank"]
    limits = {"u_min": 280.0, "u_max": 310.0, "y_max": [np.inf, 333.0]}
    scenario = tank.scenario(tank.fitted(0), limits=limits, duration=3600.0)
    summary, arrays = direct(scenario)
    assert arrays["y"][:, 1].max() > 430
    assert summary["verdict"] != "settled"
    assert f"T passed its limit by {arrays['y'][:, 1].max() - 333:.3g} K" in summary["advice"]
    assert "set learn = true" in summary["advice"]
    summary, arrays = direct(scenario.replace({"model.learn": True}))
    assert (summary["verdict"], arrays["y"][:, 1].max() < 333.5) == ("settled", True)


def test_a_limit_that_is_broken_for_most_of_the_end_is_not_excused_by_a_dither():
    wells = CASES["gas lift"]
    scenario = wells.scenario(
        wells.fitted(0) | {"predict": False},
        duration=960_000.0,
        gradient={"type": "least-squares"},
        optimizers={"a": {"algorithm": "gradient-flow"}},
    )
    summary, arrays = direct(scenario)
    assert np.mean(arrays["y"][-800:, 5] > 200) > 0.5
    assert summary["verdict"] == "off-limits"


def test_an_output_that_starts_outside_has_passed_nothing():
    keys = {"model": wood_berry(), "limits": {"y_min": [0.9, -np.inf]}, "duration": 600.0}
    goal = {"type": "quadratic", "Q": 1.0, "y_ref": [1.0, 0.0]}
    summary = direct(bowl([1, 1], objective=goal, u0=[0.0, 0.0], period=1.0, **keys))[0]
    assert (summary["verdict"], summary["worst_violation"]) == ("settled", pytest.approx(0.9))
