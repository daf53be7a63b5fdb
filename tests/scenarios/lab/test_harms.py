"""The worst violation and the worst loss, against closed forms and attacks found elsewhere."""

import numpy as np
import pytest

from flowjump.scenarios import Result, Scenario, stress
from support import PROFIT, bowl, column, direct, only, wood_berry

# By a plain evolutionary search over the load's sign at each sample.
FOR_ERROR = "++--++++---++++--++++---++++---+++---++++---+++---++++---++++---++++--++++++++-+"
FOR_VIOLATION = "-+++----+++---+++---+++---+++---++++----++----+++---+++----+++----+++--+++------"


def replays(result):
    """Whether each harm's file gives its very figure."""
    summary, folder = only(result)[0], result.save("out", report=False)
    pairs = [("worst_scenario", "worst_error", "tail_error")]
    pairs += [("worst_violation_scenario", "worst_violation", "worst_violation")]
    pairs += [("worst_loss_scenario", "worst_loss", "loss")]
    return all(
        direct(folder / summary[file])[0][own] == summary[key]
        for file, key, own in pairs
        if file in summary
    )


def ringing(signs=None):
    """A governed loop that rests on its limit, with a model that is known to be exact."""
    load = {"type": "uniform"}
    if signs:
        load = {"type": "pulses", "width": 1.0, "levels": [[float(f"{s}1")] for s in signs]}
    return Scenario(
        duration=80,
        period=1,
        plant={"type": "transfer-function", "num": [1.0], "den": [1, 0.5, 1], "delay": 1},
        model={"type": "plant", "filter": 4.179, "uncertainty": {"gain": 0, "time": 0}},
        objective={"type": "quadratic", "r": -1},
        limits={"u_min": 0, "u_max": 2, "y_max": 1},
        optimizers={"a": {"algorithm": "hhb"}},
        disturbances=[{"on": "plant", "bound": 0.02, **load}],
    )


def test_it_does_as_well_as_a_long_evolutionary_search():
    result = stress(ringing(), workers=1)
    summary = only(result)[0]
    assert summary["worst_error"] >= 0.999 * direct(ringing(FOR_ERROR))[0]["tail_error"] > 0.028
    beaten = direct(ringing(FOR_VIOLATION))[0]["worst_violation"]
    assert summary["worst_violation"] >= 0.999 * beaten > 0.07
    assert replays(result)


def test_inputs_that_err_apart_break_the_columns_limits():
    scenario = column("projection-qp", duration=130.0, **PROFIT)
    result = stress(scenario, workers=2)
    summary = only(result)[0]
    apart = wood_berry(*np.array([[1.2, 0.8], [0.7, 1.3], [0.7, 1.3]]))
    broken = direct(scenario.replace({"plant": apart}))[0]["worst_violation"]
    assert summary["worst_violation"] >= broken - 1e-9 > 0.56
    assert "gain × [1.2, 0.8]" in summary["worst_violation_attack"]
    assert summary["worst_violation_attack"] in str(result)
    assert summary["worst_error"] == direct(scenario)[0]["tail_error"]
    assert replays(result)


def test_the_worst_loss_of_a_bias_has_a_closed_form():
    """A gradient error b holds ½·2·u² at u = b/2, of a possible gain of 1."""
    bias = [{"on": "gradient", "type": "uniform", "bound": 0.1}]
    expect = {"a": {"worst_loss": {"max": 0.002}, "loss": {"max": -1.0}}}
    scenario = bowl([2.0], "gradient-flow", duration=30.0, disturbances=bias, expect=expect)
    result = stress(scenario, workers=1)
    summary = only(result)[0]
    assert summary["worst_loss"] == pytest.approx(0.05**2)
    assert summary["worst_violation"] == 0
    assert [(row["metric"], row["met"]) for row in result.summary["expectations"]] == [
        ("worst_loss", False)
    ]
    assert "0.25%" in str(Result.load(result.save("saved")))


def test_the_worst_loss_of_a_wrong_gain_has_a_closed_form():
    """With the gain k and the model's 1, ½(y − 2)² + ½u² rests at 2/(1 + k), not 2k/(1 + k²)."""
    scenario = Scenario(
        duration=120,
        period=1,
        model={"type": "transfer-function", "num": [1], "den": [3, 1], "delay": 1},
        objective={"type": "quadratic", "Q": 1, "R": 1, "y_ref": 2},
        optimizers={"a": {"algorithm": "hhb"}},
    )
    result, k = stress(scenario, workers=1), 0.8
    best = 2 * k / (1 + k * k)
    assert only(result)[0]["worst_loss"] == pytest.approx((2 / (1 + k) / best - 1) ** 2, rel=1e-4)
    assert replays(result)


def test_a_plant_within_the_uncertainty_that_diverges_is_said_to():
    model = {"type": "transfer-function", "num": [1], "den": [1, 0.1, 1], "delay": 6, "filter": 0}
    scenario = bowl([1.0], "projection-qp", model=model, duration=150.0, period=1.0)
    result = stress(scenario, workers=1)
    summary = only(result)[0]
    assert (summary["diverged"], summary["worst_loss"]) == (False, None)
    assert any("within the model's `uncertainty` it diverges" in w for w in summary["warnings"])
    replay = result.save("out", report=False) / summary["worst_loss_scenario"]
    assert direct(replay)[0]["status"] == "diverged"
