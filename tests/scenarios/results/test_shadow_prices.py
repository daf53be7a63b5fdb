"""Shadow prices, against closed forms and the dual of SciPy's linear program."""

import numpy as np
import pytest
from scipy.optimize import linprog

from flowjump.scenarios import Result, run
from support import bowl


def result_of(objective, limits, **keys):
    keys |= {"objective": {"type": "quadratic", **objective}, "limits": limits}
    return run(bowl([1.0, 1.0], duration=0.5, **keys), transport="direct")


def prices(*arguments, **keys):
    found = result_of(*arguments, **keys).summary.get("shadow_prices", [])
    return {f"{each['name']} {each['side']}": each["price"] for each in found}


@pytest.mark.parametrize("unit", [1.0, 1e-5, 1e5])
@pytest.mark.parametrize("sign", [1, -1])
def test_they_are_the_dual_of_a_linear_program(sign, unit):
    H, r = np.array([[2.0, 0.5], [0.7, 1.8]]) * [[1.0], [unit]], np.array([0.2, 1.0])
    dual = linprog(r, -H, [-1.0, -6.0 * unit], bounds=(0, 5))
    found = prices(
        {"r": sign * r, "maximize": sign < 0},
        {"u_min": 0.0, "u_max": 5.0, "y_min": [1.0, 6.0 * unit]},
        plant={"type": "static", "H": H},
    )
    expected = {"u1 max": -dual.upper.marginals[0], "y2 min": -dual.ineqlin.marginals[1]}
    assert found == pytest.approx(expected)


def test_a_limit_that_changes_is_priced_as_it_ends():
    u_min = {"times": [0.0, 0.2], "values": [[0.5, -1.0], [0.8, -1.0]]}
    assert prices({"Q": 3.0}, {"u_min": u_min}) == pytest.approx({"u1 min": 3 * 0.8})


@pytest.mark.parametrize(("threshold", "price"), [(1.0, 2.0 - 1.5), (3.0, 2.0 - 1.0), (5.0, 2.0)])
def test_a_tier_counts_when_it_is_passed_and_at_its_corner(threshold, price):
    # u1 earns 2 and u2 earns 1, and their sum costs 1.5 above the threshold.
    tiers = [{"output": "y1", "above": threshold, "price": 1.5}]
    found = prices(
        {"r": [-2.0, -1.0], "tiers": tiers},
        {"u_min": 0.0, "u_max": 2.0},
        plant={"type": "static", "H": [[1.0, 1.0]]},
    )
    assert found["u1 max"] == pytest.approx(price)


@pytest.mark.parametrize("u_min", [-1.0, 0.0])
def test_limits_that_are_idle_have_none(u_min):
    assert prices({"Q": 1.0}, {"u_min": u_min}) == {}


def test_limits_that_repeat_each_other_share_one_price():
    found = prices({"Q": 1.0}, {"u_min": [0.5, -1.0], "y_min": [0.5, -1.0]})
    assert sum(found.values()) == pytest.approx(0.5)


def test_a_saved_results_report_gives_them_with_their_units():
    plant = {"type": "static", "H": 1.0, "inputs": ["flow [l/s]", "b"]}
    folder = result_of({"Q": 3.0}, {"u_min": [0.5, -1.0]}, plant=plant).save("out", report=False)
    assert "<td>flow ≥ 0.5 l/s</td><td>1.5 per l/s</td>" in Result.load(folder).html()
