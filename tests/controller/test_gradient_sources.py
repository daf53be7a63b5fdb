import numpy as np
import pytest

from flowjump.scenarios import Scenario
from support import OPTIMUM, Y_REF, H, direct, lagged

WRONG = H * [[1.5, 0.2], [1.0, 0.6]]


def test_a_wrong_matrix_settles_where_its_own_gradient_vanishes():
    summary, _ = direct(lagged(duration=200.0, gradient={"type": "fixed", "H": WRONG}))
    rest = np.linalg.solve(WRONG.T @ H + 0.1 * np.eye(2), WRONG.T @ Y_REF)
    assert summary["u_final"] == pytest.approx(rest, abs=1e-4)
    assert np.linalg.norm(rest - OPTIMUM) > 0.05


@pytest.mark.parametrize("name", ["gradient-flow", "hand-2", "hhb-nes"])
@pytest.mark.parametrize(
    ("gradient", "duration"),
    [
        ({"type": "step-test"}, 200.0),
        ({"type": "least-squares", "H": WRONG}, 600.0),
        ({"type": "extremum-seeking"}, 900.0),
    ],
    ids=lambda value: value["type"] if isinstance(value, dict) else "",
)
def test_what_is_learnt_from_the_plant_leads_to_the_optimum(name, gradient, duration):
    scenario = lagged(
        name, duration=duration, period=0.25, gradient=gradient, network={"loss": 0.05}
    )
    _, arrays = direct(scenario)
    assert arrays["u"][-200:].mean(axis=0) == pytest.approx(OPTIMUM, abs=0.02)


def test_the_sensitivity_at_the_operating_point_matters_on_a_nonlinear_plant():
    tank = Scenario.load("quadruple-tank").replace(
        {
            "optimizers": {"a": {"algorithm": "hhb"}},
            "disturbances": [],
            "objective.R": 0.5,
            "plant.load": 0.0,
            "objective.y_ref": 12.0,
        }
    )
    assert direct(tank)[0]["final_error"] < 1e-5
    assert direct(tank.replace({"gradient": {"type": "fixed"}}))[0]["final_error"] > 0.02


def test_maximising_is_minimising_the_negative():
    profit = {"type": "quadratic", "Q": -1.0, "R": -0.1, "y_ref": Y_REF, "maximize": True}
    attack = [{"on": "gradient", "type": "anti-damping", "bound": 0.01}]
    high, low = (
        direct(lagged(objective=profit, disturbances=attack)),
        direct(lagged(disturbances=attack)),
    )
    assert np.array_equal(high[1]["u"], low[1]["u"])
    assert high[0]["cost_final"] == -low[0]["cost_final"]


@pytest.mark.parametrize("curvature", ["model", "bound", "secant"])
def test_each_source_of_curvature_converges(curvature):
    summary, _ = direct(lagged("structure-1", {"curvature": curvature}, duration=150.0))
    assert summary["u_final"] == pytest.approx(OPTIMUM, abs=1e-4)
