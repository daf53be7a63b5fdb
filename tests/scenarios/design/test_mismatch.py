"""A [mismatch] table, against the same plants written out in full."""

import numpy as np
import pandas as pd
import pytest

from flowjump.scenarios import ScenarioError, run, solve, sweep
from support import NOISE, PROFIT, A, B, bowl, column, direct, lagged, wood_berry

GAIN, TIME, DELAY = np.array([[1.2, 0.8], [0.7, 1.3], [1.25, 0.5]])
TABLE = {"gain": GAIN, "time_constants": TIME, "dead_times": DELAY}


def same_run(one, other):
    (summary, arrays), (expected, truth) = direct(one), direct(other)
    assert arrays["y"] == pytest.approx(truth["y"], abs=1e-9)
    for key in ("optimum", "loss", "tail_error"):
        assert summary[key] == pytest.approx(expected[key], abs=1e-8)
    assert summary["verdict"] == expected["verdict"]


@pytest.mark.parametrize("keys", [{"disturbances": NOISE}, PROFIT], ids=["set-point", "profit"])
def test_each_input_gets_its_own_factors(keys):
    same_run(column(mismatch=TABLE, **keys), column(plant=wood_berry(GAIN, TIME, DELAY), **keys))


def test_a_load_at_the_input_passes_through_the_changed_model():
    load = {"load": {"times": [0, 100], "values": [0.0, [0.3, -0.1]]}}
    changed = column(plant=wood_berry(1.1, 2.0) | load, mismatch=TABLE)
    same_run(changed, column(plant=wood_berry(GAIN, TIME, DELAY) | load))


def test_any_other_load_acts_as_it_did():
    load = {"load": {"times": [0, 10], "values": [0.1, [0.3, -0.1]]}}
    model = {"type": "state-space", "A": A, "B": B, "E": 1.0} | load
    changed = lagged(model=model, plant=model, mismatch={"gain": GAIN})
    same_run(changed, lagged(model=model, plant=model | {"B": B * GAIN}))


def test_states_that_inputs_share_are_retimed_for_each_apart():
    twice = {"A": np.kron(np.diag(1 / TIME), A), "C": np.tile(np.eye(2), 2)}
    columns = [np.outer(B[:, i] * GAIN[i] / TIME[i], np.eye(2)[i]) for i in range(2)]
    model = {"type": "state-space", "A": A, "B": B}
    plant = {"type": "state-space", "B": np.vstack(columns), **twice}
    same_run(lagged(model=model, mismatch=TABLE), lagged(model=model, plant=plant))


def test_a_nonlinear_plant_stays_nonlinear():
    """With its inputs' moves scaled, the same set-points need those moves scaled back."""
    tank = bowl(
        [1.0, 1.0],
        duration=9000.0,
        period=30.0,
        u0=3.0,
        plant={"type": "quadruple-tank"},
        model={"type": "plant"},
        objective={"type": "quadratic", "Q": 1.0, "y_ref": [11.0, 11.5]},
        limits={"u_min": 1.5, "u_max": 4.5},
    )
    (best, arrays), found = direct(tank), direct(tank.replace({"mismatch": TABLE}))[0]
    moves = (best["optimum"] - arrays["u"][0]) / GAIN
    assert found["verdict"] == "settled"
    assert found["u_final"] == pytest.approx(arrays["u"][0] + moves, abs=1e-3)


def test_it_is_saved_swept_and_matched_by_name():
    gain = pd.Series({"u2": 0.8, "u1": 1.2})
    summary = direct(scenario := column(mismatch={"gain": gain}, **PROFIT))[0]
    saved = run(scenario, transport="direct").save("out", report=False) / "scenario.toml"
    assert direct(saved)[0] == summary
    assert summary["optimum"] == pytest.approx(
        np.array(direct(column(**PROFIT))[0]["optimum"]) / GAIN
    )
    swept = sweep(column(), {"mismatch.gain": [0.8, 1.2, 30.0]}, workers=1).summary["runs"]["a"]
    assert (swept["within_tolerance"], swept["unstable"]) == (2, 1)


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        (lambda: lagged(mismatch={"gain": 1.2}), r"mismatch: needs a \[model\]"),
        (lambda: column(mismatch={"gain": [1, 1, 1]}), "mismatch.gain: needs 2 entries"),
        (lambda: column(mismatch={"dead_times": -1}), "mismatch.dead_times: is a factor"),
        (lambda: column(mismatch={"gain": np.nan}), "mismatch.gain"),
        (
            lambda: solve(lagged(model={"type": "plant", "predict": False}, mismatch=TABLE)),
            "use `flowjump run`",
        ),
    ],
)
def test_a_bad_table_is_named(scenario, message):
    with pytest.raises(ScenarioError, match=message):
        scenario()
