"""Flat directions and corners, which a preconditioned step takes as quickly as any other cost."""

import numpy as np
import pytest

from flowjump.scenarios import Scenario, ScenarioError, solve
from support import direct, lags

GAINS = np.array([[3.0, 1.0, 4.0], [4.0, 4.5, 5.0], [3.0, 3.0, 6.0]])
SETTLING = 5 + 20 * np.log(100)
IMPORT = {"output": "grid", "above": 0.0, "price": 0.22}


def blend(algorithm="hhb", units=(1.0, 1.0, 1.0), bound=1.0, parameters=None, **keys):
    """Two set-points, and a price on the third input, which a limit on the third output stops."""
    units = np.array(units)
    defaults = {
        "duration": 1000.0,
        "period": 1.0,
        "model": lags(GAINS / units, np.full((3, 3), 20.0), 5.0),
        "objective": {
            "type": "quadratic",
            "Q": [100.0, 100.0, 0.0],
            "y_ref": [0.2, 0.1, 0.0],
            "r": [0, 0, 1] / units,
        },
        "limits": {
            "u_min": -bound * units,
            "u_max": bound * units,
            "y_min": [-np.inf] * 2 + [-0.8],
        },
        "optimizers": {"a": {"algorithm": algorithm, **(parameters or {})}},
    }
    return Scenario(**defaults | keys)


def blends_optimum():
    """In the outputs the cost separates, and the price pushes the third one to its limit."""
    pull = np.linalg.inv(GAINS)[2]
    return np.linalg.solve(GAINS, [0.2 - pull[0] / 100, 0.1 - pull[1] / 100, -0.8])


@pytest.mark.parametrize("bound", [1.0, np.inf])
@pytest.mark.parametrize("units", [(1.0, 1.0, 1.0), (1e-4, 1.0, 1e3)])
@pytest.mark.parametrize("algorithm", ["hhb", "hand-2", "projection-qp"])
def test_a_flat_direction_settles_within_three_settling_times(algorithm, units, bound):
    arrays = direct(blend(algorithm, units, bound))[1]
    error = np.linalg.norm(arrays["u"] / units - blends_optimum(), axis=1)
    assert arrays["t"][error > 0.01 * error[0]][-1] <= 3 * SETTLING


def test_a_loop_that_creeps_along_it_is_told_what_helps():
    creeping = direct(blend("gradient-flow", parameters={"precondition": False}, duration=400.0))[0]
    assert creeping["verdict"] == "stuck"
    assert "precondition = true" in creeping["advice"]
    assert (
        direct(blend("gradient-flow", parameters={"precondition": True}))[0]["verdict"] == "settled"
    )


def test_inputs_of_very_different_sizes_make_no_flat_direction():
    units = np.array([1e-5, 1.0, 1e5])
    objective = {"type": "quadratic", "Q": 1.0, "y_ref": 1.0}
    for limits in ({}, {"u_min": -10 * units, "u_max": [1.0, 10.0, 1e6]}):
        assert blend(units=units, objective=objective, limits=limits).settings().metric is None


def surplus(tiers=(IMPORT,), algorithm="hhb", objective=None, **keys):
    """Buy at 0.30, sell at 0.08, and heat is worth 0.20. So use just the surplus of 1.7 kW."""
    plant = {"type": "transfer-function", "num": [1], "den": [5, 1], "offset": -1.7}
    prices = objective or {"type": "quadratic", "q": 0.08, "r": -0.2}
    defaults = {
        "duration": 300.0,
        "period": 1.0,
        "u0": [0.0],
        "plant": plant | {"outputs": ["grid"]},
        "model": {"type": "plant"},
        "objective": prices | {"tiers": list(tiers)},
        "limits": {"u_min": 0.0, "u_max": 3.0},
        "optimizers": {"a": {"algorithm": algorithm}},
    }
    return Scenario(**defaults | keys)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"u0": [3.0]},
        {"algorithm": "gradient-flow"},
        {"algorithm": "hand-2"},
        {"model": None, "duration": 3000.0},
        {"model": {"type": "plant", "learn": True}},
        {"model": lags([[1.2]], [[4.0]], 0.0)},
        {"network": {"delay": 1.0, "loss": 0.2}},
        {"supervision": {}},
        {
            "objective": {"type": "quadratic", "q": 0.3, "r": -0.2},
            "tiers": [{"output": "grid", "below": 0.0, "price": 0.22}],
        },
        {
            "objective": {"type": "quadratic", "q": -0.08, "r": 0.2, "maximize": True},
            "tiers": [IMPORT | {"price": -0.22}],
        },
        {"objective": {"type": "python", "source": lambda u, y: 0.08 * y[0] - 0.2 * u[0]}},
    ],
)
def test_a_tariff_ends_on_its_corner(keys):
    summary, arrays = direct(surplus(**keys))
    assert arrays["u"][-30:] == pytest.approx(1.7, abs=2e-3)
    assert summary["optimum"] == pytest.approx([1.7])
    assert abs(summary["cost_final"]) == pytest.approx(0.34, abs=1e-3)
    assert summary["verdict"] == "settled"


@pytest.mark.parametrize(
    ("tiers", "limits", "best"),
    [
        ([IMPORT | {"price": 0.1}], {}, 3.0),
        ([IMPORT | {"price": 0.1}, IMPORT | {"above": 0.5, "price": 0.1}], {}, 2.2),
        ([IMPORT | {"price": 0.1}], {"y_max": 1.0}, 2.7),
        ([IMPORT], {"y_min": 0.3}, 2.0),
    ],
)
def test_a_tier_is_passed_where_that_pays_or_a_limit_asks_for_it(tiers, limits, best):
    summary = direct(surplus(tiers, limits={"u_min": 0.0, "u_max": 3.0} | limits))[0]
    assert summary["u_final"] == pytest.approx([best], abs=1e-3)
    assert summary["verdict"] == "settled"


def test_a_function_with_a_corner_is_told_of_tiers():
    def bill(u, y):
        return 0.30 * max(y[0], 0) + 0.08 * min(y[0], 0) - 0.20 * u[0]

    scenario = surplus([], objective={"type": "python", "source": bill})
    assert "`tiers`" in scenario.warnings[0]
    assert "corner in grid" in direct(scenario)[0]["advice"]
    rounded = {"type": "python", "source": lambda u, y: np.hypot(y[0], 0.1)}
    assert not any("corner" in each for each in surplus([], objective=rounded).warnings)


@pytest.mark.parametrize(
    ("tier", "message"),
    [
        (IMPORT | {"output": "gird"}, r"tiers\[0\].output: .*did you mean 'grid'"),
        (IMPORT | {"below": 1.0}, r"tiers\[0\].above: give either"),
        ({"output": "grid", "price": 1.0}, r"tiers\[0\].above: give either"),
        (IMPORT | {"price": -1.0}, r"tiers\[0\].price: must be zero or more"),
        (IMPORT | {"price": np.inf}, r"tiers\[0\].price: "),
        (IMPORT | {"above": np.nan}, r"tiers\[0\].above: "),
        (IMPORT | {"above": np.inf}, r"tiers\[0\].above: "),
    ],
)
def test_a_bad_tier_is_refused_by_its_place(tier, message):
    with pytest.raises(ScenarioError, match=message):
        surplus([tier])


def test_solve_refuses_tiers():
    with pytest.raises(ScenarioError, match=r"objective\.tiers"):
        solve(surplus(model=None))
