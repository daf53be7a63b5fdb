import tomllib

import control
import numpy as np
import pytest

from flowjump.plants.progress import silent
from flowjump.scenarios import Scenario, run
from flowjump.scenarios.lab.tuning.gain_tuning import tune
from flowjump.scenarios.scenario import plan_of
from support import H, bowl, cli, direct, lagged, optimizers


def limit(scenario):
    advice = tune(plan_of(scenario), silent)["runs"]["a"]
    assert advice["method"] == "exact"
    return advice["limit"]


def test_limits_with_a_closed_form():
    assert limit(bowl([1.0, 4.0], "gradient-flow")) == pytest.approx(2 / (0.1 * 4), rel=1e-3)
    # u⁺ = u − a·u₋₃ is stable up to a = 2·cos(3π/7).
    delayed = bowl([1.0], "gradient-flow", network={"delay": 0.15})
    assert limit(delayed) == pytest.approx(2 * np.cos(3 * np.pi / 7) / 0.1, rel=1e-3)
    assert limit(bowl([2.0], "polyak", {"beta": 0.5})) == pytest.approx(2 * 1.5 / 2, rel=1e-3)


def test_gradient_flows_limit_is_python_controls_gain_margin():
    plant = control.tf([2], [1, 0.6, 1])
    loop = 2 * control.c2d(plant, 0.1) * control.tf([0.1, 0], [1, -1], 0.1)
    margin = control.stability_margins(loop, method="frd")[0]
    assert limit(bowl([1.0], "gradient-flow", plant=plant)) == pytest.approx(margin, rel=2e-3)


@pytest.mark.parametrize(
    "name", ["gradient-flow", "heavy-ball", "hand-1", "hand-2", "nesterov-strong", "nesterov"]
)
def test_the_loop_converges_at_0_9_of_the_limit_and_diverges_at_1_1(name):
    scenario = lagged(name, network={"delay": 0.1}, duration=900.0)
    key, fixed = "step" if name == "nesterov" else "gain", scenario.settings().parameters
    edge = limit(scenario)

    def growth(share):
        summary, arrays = direct(
            scenario.replace({"optimizers.a": {"algorithm": name, **fixed, key: share * edge}})
        )
        return summary["tail_error"] / arrays["error"][0]

    assert growth(0.9) < 0.1
    assert growth(1.1) > 10


def test_the_advice_is_toml_that_converges():
    scenario = Scenario.load("starter").replace({"optimizers": optimizers("hhb")})
    saved = run(scenario, transport="direct").save("out", report=False)
    advised = scenario.replace(tomllib.loads(cli("tune", saved / "scenario.toml").stdout))
    assert direct(advised)[0]["tail_error"] < 0.2


def test_the_constants_are_the_costs_own():
    found = tune(plan_of(lagged("hhb", {"gain": 1e3, "damping": 0.5})), silent)
    assert [found["mu"], found["lipschitz"]] == pytest.approx(np.linalg.eigvalsh(H.T @ H) + 0.1)
    advice = found["runs"]["a"]
    assert advice["recommended"]["gain"] <= advice["limit"] / 2 < advice["current"]


@pytest.mark.parametrize(("values", "limits"), [([0, 1], {}), ([3, 0.5], {"u_min": 0, "u_max": 1})])
def test_a_loop_that_starts_at_its_optimum_or_on_a_bound_is_still_excited(values, limits):
    objective = {"type": "quadratic", "Q": 1, "y_ref": {"times": [0, 10], "values": values}}
    scenario = bowl([1.0], u0=[0.0], duration=40.0, objective=objective, limits=limits)
    advised = scenario.replace(
        {"optimizers.a": tune(plan_of(scenario), silent)["runs"]["a"]["recommended"]}
    )
    assert direct(advised)[0]["tail_error"] < 1e-6


def test_a_loop_that_no_gain_upsets_is_damped_about_critically():
    """u̇ = −gain·y with 10ẏ = u − y has a double pole at a gain of 1/40."""
    plant = {"type": "transfer-function", "num": 1, "den": [10, 1]}
    advice = tune(plan_of(bowl([1.0], "gradient-flow", plant=plant)), silent)["runs"]["a"]
    assert advice["recommended"]["gain"] == pytest.approx(1 / 40, rel=0.1)
