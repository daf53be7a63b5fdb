from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import minimize

from flowjump.controller.objectives import PolyakLojasiewicz, random_quadratic
from flowjump.scenarios import Scenario, ScenarioError
from support import direct

RNG = np.random.default_rng(0)
FEATURES, TARGETS = RNG.standard_normal((40, 3)), RNG.standard_normal(40)


def minimised(objective, **keys):
    return direct(
        Scenario(
            duration=600,
            period=1,
            objective=objective,
            optimizers={"a": {"algorithm": "hhb-nes"}},
            **keys,
        )
    )[0]


def write_data(last):
    np.savetxt(
        "data.csv", np.column_stack([last, FEATURES]), delimiter=",", header="b,x,y,z", comments=""
    )
    return {"data": "data.csv", "target": "b"}


def test_least_squares():
    solution, (residual,), *_ = np.linalg.lstsq(FEATURES, TARGETS)
    for data in ({"A": FEATURES, "b": TARGETS}, write_data(TARGETS)):
        summary = minimised({"type": "least-squares", **data})
        assert summary["u_final"] == pytest.approx(solution)
        assert summary["cost_final"] == pytest.approx(residual)


def test_logistic_regression():
    signs = np.sign(TARGETS)
    best = minimize(
        lambda w: np.log1p(np.exp(-signs * (FEATURES @ w))).sum() + 0.25 * w @ w,
        np.zeros(3),
        tol=1e-9,
    )
    summary = minimised({"type": "logistic", "regularization": 0.5, **write_data(TARGETS > 0)})
    assert summary["u_final"] == pytest.approx(best.x, abs=1e-5)
    assert summary["optimum"] == pytest.approx(best.x, abs=1e-5)
    assert summary["cost_final"] == pytest.approx(best.fun)


def test_row_numbers_are_no_feature_and_an_empty_target_is_refused():
    Path("data.csv").write_text(",x,b\n0,1,2\n1,2,4\n")
    assert minimised({"type": "least-squares", "data": "data.csv"})["u_final"] == pytest.approx([2])
    Path("data.csv").write_text("x,y,b\n0,1,\n1,2,\n")
    with pytest.raises(ScenarioError, match="the column 'b' has no values"):
        minimised({"type": "least-squares", "data": "data.csv"})


def test_separable_data_has_no_optimum():
    assert minimised({"type": "logistic", "A": [[1.0], [-2.0]], "b": [1, -1]})["optimum"] is None


def test_the_random_quadratic_has_its_condition_number():
    assert np.linalg.eigvalsh(random_quadratic(20, 1e3, 4).Q)[[0, -1]] == pytest.approx([1, 1e3])
    assert (
        minimised({"type": "random-quadratic", "size": 20, "condition": 50})["final_error"] < 1e-6
    )


def test_the_polyak_lojasiewicz_example_meets_its_constants():
    objective, y = PolyakLojasiewicz(), np.linspace(-20, 20, 40_000)[:, None]
    slope, (mu, lipschitz, concavity) = objective.partials(y, y)[1][:, 0], objective.curvature()
    assert np.all(slope**2 / 2 >= mu * objective.cost(y, y))
    curvature = np.gradient(slope, y[:, 0])
    assert (curvature.min(), curvature.max()) == pytest.approx((-concavity, lipschitz), abs=1e-3)


@pytest.mark.parametrize("keys", [{}, {"gradient": "cost.py:slopes"}])
def test_a_python_cost(keys):
    Path("cost.py").write_text(
        "import numpy as np\n"
        "def cost(u, y): return np.exp(y).sum() - 3 * u.sum()\n"
        "def slopes(u, y): return -3, np.exp(y)\n"
    )
    summary = minimised({"type": "python", "source": "cost.py:cost", **keys}, u0=[0.0, 2.0])
    assert summary["u_final"] == pytest.approx([np.log(3)] * 2, abs=1e-7)
    assert summary["optimum"] == pytest.approx([np.log(3)] * 2, abs=1e-7)


def test_a_flat_direction_leaves_the_optimum_unknown():
    summary = minimised(
        {"type": "quadratic", "Q": 1.0, "y_ref": 2.0}, plant={"type": "static", "H": [[1.0, 1.0]]}
    )
    assert summary["optimum"] is None
    assert summary["y_final"] == pytest.approx([2.0])


def test_a_linear_cost_ends_in_a_corner():
    summary = minimised(
        {"type": "quadratic", "r": [1.0, -2.0]}, limits={"u_min": -1.0, "u_max": 3.0}
    )
    assert summary["optimum"] == summary["u_final"] == [-1.0, 3.0]
