import numpy as np
import pytest

from flowjump.scenarios import Scenario, solve
from support import Y_REF, H, bowl, direct, lagged, only


@pytest.mark.parametrize("name", ["heavy-ball", "hand-1", "nesterov"])
def test_time_on_a_bound_stores_no_momentum(name):
    objective = {"type": "quadratic", "Q": 1.0, "y_ref": {"times": [0, 30], "values": [50.0, 0.0]}}
    u = direct(bowl([1.0], name, objective=objective, limits={"u_max": 1.0}, duration=31.0))[1]["u"]
    assert set(u[:301, 0]) == {1.0}
    assert u[301] < 1.0


def test_a_rate_limit_stores_no_momentum():
    parameters = {"gain": 1.0, "damping": 2.0}
    u = direct(
        bowl([1.0], "heavy-ball", parameters, u0=[10.0], duration=80.0, limits={"rate": 0.2})
    )[1]["u"]
    # Critically damped, it crosses zero only if it arrives with more than its limited speed.
    assert u.min() > -1e-6
    assert abs(u[-1, 0]) < 1e-6


def test_equal_bounds_pin_an_input():
    summary, arrays = direct(
        lagged(duration=60.0, limits={"u_min": [0.25, -9], "u_max": [0.25, 9]})
    )
    column = H[:, 1]
    best = column @ (Y_REF - 0.25 * H[:, 0]) / (column @ column + 0.1)
    assert set(arrays["u"][:, 0]) == {0.25}
    assert summary["u_final"][1] == pytest.approx(best, abs=1e-5)
    assert summary["optimum"] == pytest.approx([0.25, best])


def test_a_bound_in_continuous_time_stops_the_ball_without_a_reset():
    parameters = {"gain": 1.0, "damping": 0.5}
    summary, arrays = only(
        solve(
            bowl([1.0, 1.0], "heavy-ball", parameters, limits={"u_min": [0.5, -9]}, duration=60.0)
        )
    )
    assert arrays["u"][:, 0].min() == 0.5
    assert summary["u_final"] == pytest.approx([0.5, 0.0], abs=1e-5)
    assert summary["jumps"] == 0


@pytest.mark.parametrize("name", ["hhb", "projection-qp"])
def test_infeasible_limits_are_reported_and_recovered_from(name):
    scenario = Scenario(
        duration=4000,
        period=1,
        plant={"type": "static", "load": {"times": [0, 2000], "values": [5.0, 1.5]}},
        objective={"type": "quadratic", "R": 1.0},
        limits={"u_min": -1.0, "u_max": 1.0, "y_max": 1.0},
        optimizers={"a": {"algorithm": name}},
    )
    summary, arrays = direct(scenario.replace({"duration": 1500}))
    assert (summary["feasible"], summary["optimum"]) == (False, None)
    assert summary["final_violation"] == pytest.approx(3.0)
    assert "cannot be met" in scenario.warnings[0]
    # Multipliers that had grown for 2,000 s would need many times as long to unwind.
    summary, arrays = direct(scenario)
    assert summary["feasible"]
    assert arrays["u"][2300:] == pytest.approx(-0.5, abs=1e-3)


@pytest.mark.parametrize("name", ["gradient-flow", "hand-2", "hhb", "projection-qp"])
def test_output_limits_on_a_plant_that_lags(name):
    summary, _ = direct(
        lagged(name, duration=900.0, limits={"y_max": [0.6, np.inf]}, network={"delay": 0.05})
    )
    assert summary["y_final"][0] == pytest.approx(0.6, abs=1e-3)
    assert summary["final_error"] < 5e-3
    assert summary["worst_violation"] >= summary["final_violation"]


def test_badly_scaled_inputs_are_scaled_from_their_limits():
    scenario = Scenario(
        duration=100,
        period=1,
        plant={"type": "static", "H": [1e-6, 1e3]},
        objective={"type": "quadratic", "Q": 1e9, "y_ref": [0.5, 0.25]},
        limits={"u_min": 0.0, "u_max": [1e6, 1e-3]},
        optimizers={"a": {"algorithm": "hhb"}},
    )
    summary, _ = direct(scenario)
    assert summary["u_final"] == pytest.approx([5e5, 2.5e-4], rel=1e-6)
    assert summary["optimum"] == pytest.approx([5e5, 2.5e-4], rel=1e-9)


def test_after_a_long_gap_it_resumes_from_rest():
    parameters = {"gain": 1.0, "damping": 0.0}
    u = direct(bowl([1.0], "heavy-ball", parameters, network={"outages": [[1.0, 4.0]]}))[1]["u"][
        :, 0
    ]
    assert set(u[10:41]) == {u[10]}
    assert u[41] - u[40] == pytest.approx(-(0.1**2) * u[40])
    assert abs(u[10] - u[9]) > 10 * abs(u[41] - u[40])
