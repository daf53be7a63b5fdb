"""Each verdict, and its advice: followed to the letter, it must lead to a loop that settles."""

import re

import numpy as np
import pytest

from flowjump.scenarios import Scenario, run, solve
from support import PROFIT, H, bowl, column, direct, lagged, lags, only, wood_berry

MODEL = {"model": {"type": "plant"}}


def judged(scenario, verdict, words=""):
    summary, _ = direct(scenario)
    assert summary["verdict"] == verdict
    assert words in (summary["advice"] or "")
    return summary["advice"]


def figure_in(advice, before):
    return float(re.search(re.escape(before) + r" ([\d.e+-]*\d)", advice)[1])


def noise(on, bound, kind="uniform"):
    return {"disturbances": [{"on": on, "type": kind, "bound": bound}]}


@pytest.mark.parametrize(
    "keys",
    [
        {},
        noise("output", 0.5),
        noise("gradient", 0.3, "gaussian"),
        noise("command", 0.3),
        noise("plant", 0.3),
        noise("state", 0.02),
        noise("output", 0.1, "sine"),
        noise("output", 0.05) | {"limits": {"y_max": 0.6}, "duration": 600.0},
        noise("output", 0.05) | {"limits": {"y_max": 0.6}, **MODEL},
        noise("output", 0.05) | {"objective": {"type": "quadratic", "Q": 1.0}},
        {"objective": {"type": "quadratic", "Q": 1.0}},
        {"objective": {"type": "quadratic", "Q": 1.0, "y_ref": H @ [1.0, 0.0]}},
        {"gradient": {"type": "least-squares", "dither": 0.1}, "duration": 600.0},
        noise("output", 0.01)
        | {
            "gradient": {"type": "extremum-seeking", "dither": 0.1},
            "duration": 2000.0,
            "period": 0.25,
        },
    ],
)
def test_noise_and_dither_are_allowed_for(keys):
    assert judged(lagged(**{"duration": 100.0} | keys), "settled") is None


def test_continuous_time_gets_a_verdict_too():
    assert [only(solve(lagged(duration=t)))[0]["verdict"] for t in (3.0, 60.0)] == [
        "converging",
        "settled",
    ]


@pytest.mark.parametrize("name", ["gradient-flow", "hhb"])
def test_a_run_that_is_too_short_says_how_long_it_needs(name):
    scenario = column(name, model=None, plant=wood_berry(), duration=3000.0)
    advice = judged(scenario, "converging", "add model")
    judged(scenario.replace({"duration": figure_in(advice, "about")}), "settled")
    judged(scenario.replace(MODEL), "settled")


def test_a_small_input_does_not_hide_behind_a_large_one():
    scenario = Scenario(
        duration=400,
        period=1,
        u0=[2e5, 0.02],
        plant={"type": "state-space", "A": [-0.1, -0.1], "B": [2e-6, 0.3], "inputs": ["p", "x"]},
        objective={"type": "quadratic", "Q": 1.0, "y_ref": [6.0, 0.27]},
        limits={"u_min": [1e5, 0.0], "u_max": [5e5, 0.1]},
        optimizers={"a": {"algorithm": "gradient-flow"}},
    )
    assert direct(scenario)[0]["settling_time"] < 100
    assert judged(scenario, "stuck", "add model").startswith("x barely moves")
    judged(scenario.replace(MODEL), "settled")


def test_a_ramp_is_trailed_until_a_model_is_added():
    y_ref = {"times": [0, 3000], "values": [0.0, 1.0], "interpolation": "linear"}
    scenario = column(
        model=None,
        plant=lags([[2.0]], [[60.0]], 5.0),
        duration=3000.0,
        objective={"type": "quadratic", "Q": 1.0, "y_ref": y_ref},
    )
    judged(scenario, "stuck", "trails its moving optimum")
    judged(scenario.replace(MODEL), "settled")


def test_a_wrong_matrix_is_cured_by_least_squares():
    wrong = {"type": "fixed", "H": H * [[1.5, 0.2], [1.0, 0.6]]}
    scenario = lagged(duration=600.0, period=0.25, gradient=wrong)
    judged(scenario, "stuck", '"least-squares"')
    judged(scenario.replace({"gradient.type": "least-squares"}), "settled")


def test_a_bias_is_no_noise():
    scenario = lagged(duration=100.0, **noise("output", 0.1, "bias"))
    judged(scenario, "stuck", "disturbances other than noise")
    judged(scenario.replace({"disturbances": []}), "settled")


def test_a_start_on_a_plateau_needs_another():
    scenario = bowl(
        [1.0],
        "gradient-flow",
        objective=lambda u, y: (np.tanh(u[0]) - 0.5) ** 2,
        u0=[4.0],
        limits={"u_min": -5, "u_max": 5},
    )
    judged(scenario, "stuck", "start u0 nearer")
    judged(scenario.replace({"u0": [1.0]}), "settled")


def test_too_low_a_gain_is_to_be_left_out():
    judged(lagged("gradient-flow", {"gain": 1e-4}), "stuck", "leave out any gain")
    judged(lagged("gradient-flow", **MODEL), "settled")


def test_a_start_on_a_summit_needs_another():
    scenario = bowl(
        [1.0],
        objective=lambda u, y: (u[0] ** 2 - 1) ** 2,
        u0=[0.0],
        limits={"u_min": -2, "u_max": 2},
    )
    judged(scenario, "stuck", "where it began: start u0 nearer")
    judged(scenario.replace({"u0": [0.5]}), "settled")


@pytest.mark.parametrize(
    ("limits", "verdict"), [({}, "diverged"), ({"u_min": -2, "u_max": 2}, "oscillating")]
)
@pytest.mark.parametrize(("name", "key"), [("heavy-ball", "gain"), ("polyak", "step")])
def test_too_high_a_gain_is_told_what_to_be(name, key, limits, verdict):
    derived = direct(lagged(name))[0]["parameters"]
    scenario = lagged(name, derived | {key: 400 * derived[key]}, duration=100.0, limits=limits)
    lower = figure_in(judged(scenario, verdict), f"lower its {key} to")
    judged(scenario.replace({f"optimizers.a.{key}": lower}), "settled")


def test_slow_growth_counts_as_divergence():
    # Each step multiplies the error by −1.05.
    scenario = bowl([1.0], "gradient-flow", {"gain": 20.5})
    assert direct(scenario)[0]["status"] == "completed"
    judged(scenario, "diverged")


def test_a_model_that_is_too_wrong_needs_a_slower_filter():
    scenario = column(
        plant=wood_berry(1.5, delay=6.0), duration=3000.0, limits={"u_min": -1, "u_max": 1}
    )
    slower = figure_in(judged(scenario, "oscillating"), "filter to")
    judged(scenario.replace({"model.filter": slower}), "settled")


def test_vanishing_damping_needs_resets():
    scenario = column(
        "nesterov-ode",
        plant=wood_berry(1.2, 0.7, 1.3),
        duration=3000.0,
        limits={"u_min": -1, "u_max": 1},
    )
    judged(scenario, "oscillating", "use hand-2")
    judged(scenario.replace({"optimizers.a.algorithm": "hand-2"}), "settled")


def test_limits_that_are_broken_at_the_end():
    scenario = column(model=None, plant=wood_berry(), duration=3000.0, **PROFIT)
    judged(scenario, "off-limits", '"projection-qp", or add model')
    judged(scenario.replace({"optimizers.a.algorithm": "projection-qp"}), "settled")
    judged(scenario.replace(MODEL), "settled")
    cramped = bowl([1.0], "projection-qp", limits={"u_max": 1.0, "y_min": 2.0})
    judged(cramped, "off-limits", "widen")
    judged(cramped.replace({"limits.u_max": 3.0}), "settled")


def test_without_one_optimum_only_the_loss_can_tell():
    valley = bowl([1.0], plant={"type": "static", "H": [[1.0, 1.0]]}, u0=[1.0, 2.0], duration=60.0)
    assert direct(valley)[0]["optimum"] is None
    judged(valley, "settled")
    judged(valley.replace({"duration": 0.1}), "unknown", "run for longer")
    slope = bowl([1.0], objective={"type": "quadratic", "r": 1.0})
    judged(slope, "unknown", "bound the inputs")
    judged(slope.replace({"limits": {"u_min": -1.0, "u_max": 1.0}}), "settled")


def test_the_verdict_heads_the_table_and_the_plot_shows_the_optimal_cost():
    y_ref = {"times": [0.0, 5.0], "values": [3.0, 6.0]}
    objective = {"type": "quadratic", "Q": 1.0, "y_ref": y_ref}
    result = run(bowl([1.0], objective=objective, limits={"y_max": 2.0}), transport="direct")
    assert str(result).split()[:3] == ["optimizer", "verdict", "status"]
    arrays = result.trajectories["a"]
    assert arrays["optimal_cost"] == pytest.approx(np.where(arrays["t_optimal"] < 5, 0.5, 8.0))
    assert "the best that is possible" in result.html()


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("bound", [np.inf, 1e9])
def test_no_unit_or_far_bound_makes_a_short_run_look_settled(unit, bound):
    keys = {"u0": [unit, unit], "limits": {"u_min": -bound * unit, "u_max": bound * unit}}
    judged(bowl([1.0, 100.0], "gradient-flow", **keys), "converging")
    judged(bowl([1.0, 100.0], "gradient-flow", duration=100.0, **keys), "settled")
