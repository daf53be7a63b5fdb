"""Labelled numbers mean what the same list does, in a CSV file and in pandas, under every key."""

import numpy as np
import pandas as pd
import pytest

from flowjump.scenarios import Scenario, run

INPUTS, OUTPUTS = ["reflux", "steam"], ["top", "bottom"]
BASE = {
    "duration": 12,
    "period": 0.5,
    "plant": {"type": "static", "H": [[1, 0.2], [0.1, 2]], "inputs": INPUTS, "outputs": OUTPUTS},
    "objective": {"type": "quadratic", "Q": 1, "R": 0.1, "y_ref": [1.0, 2.0]},
    "optimizers": {"a": {"algorithm": "hhb"}},
}
LAGS = {"type": "transfer-function", "num": [[[1], [0.2]], [[0.1], [2]]], "den": [1, 1]}
LAGS |= {"inputs": INPUTS, "outputs": OUTPUTS}


def fault(kind, key):
    return lambda value: {"faults": [{"type": kind, key: value}]}


def push(on, kind, key):
    return lambda value: {"disturbances": [{"on": on, "type": kind, "bound": 0.2, key: value}]}


def at(path):
    return lambda value: {path: value}


VECTORS = {
    "u0": (INPUTS, at("u0")),
    "u_max": (INPUTS, at("limits.u_max")),
    "rate": (INPUTS, at("limits.rate")),
    "y_max": (OUTPUTS, at("limits.y_max")),
    "y_ref": (OUTPUTS, at("objective.y_ref")),
    "r": (INPUTS, at("objective.r")),
    "offset": (OUTPUTS, at("plant.offset")),
    "scale": (INPUTS, at("optimizers.a.scale")),
    "velocity": (INPUTS, at("optimizers.a.start.velocity")),
    "width": (INPUTS, fault("dead-band", "width")),
    "resolution": (OUTPUTS, fault("quantised", "resolution")),
    "direction of a bias": (OUTPUTS, push("output", "bias", "direction")),
    "direction of a sine": (INPUTS, push("command", "sine", "direction")),
    "plane": (INPUTS, lambda value: push("output", "orbit", "plane")([value, [1.0, 0.0]])),
}
MATRICES = {
    "H": (OUTPUTS, INPUTS, at("plant.H")),
    "Q": (OUTPUTS, OUTPUTS, at("objective.Q")),
    "R": (INPUTS, INPUTS, at("objective.R")),
    "delay": (OUTPUTS, INPUTS, lambda value: {"plant": LAGS | {"delay": value}}),
    "A": (
        ["first", "second"],
        OUTPUTS,
        lambda value: {"objective": {"type": "least-squares", "A": value, "b": [1.0, 1.0]}},
    ),
}
SPELLINGS = ["{}", "{} [kg/s]", "Unit1.{}.SP"]


def commands(changes):
    return run(Scenario(**BASE).replace(changes), transport="direct").trajectories["a"]["u"]


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("key", VECTORS)
def test_vectors(key, spelling):
    names, changes = VECTORS[key]
    backwards = pd.Series([0.7, 0.2], [spelling.format(name) for name in names[::-1]])
    backwards.to_frame().T.to_csv("v.csv", index=False)
    expected = commands(changes([0.2, 0.7]))
    assert not np.array_equal(expected, commands(changes([0.7, 0.2])))
    assert np.array_equal(expected, commands(changes(backwards)))
    assert np.array_equal(expected, commands(changes("v.csv")))


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("key", MATRICES)
def test_matrices(key, spelling):
    rows, columns, changes = MATRICES[key]
    values = np.array([[1.0, 0.5], [0.5, 3.0]])
    frame = pd.DataFrame(values, rows, columns).iloc[::-1, ::-1]
    frame = frame.rename(index=spelling.format, columns=spelling.format)
    frame.to_csv("m.csv")
    expected = commands(changes(values))
    assert not np.allclose(expected, commands(changes(values[::-1, ::-1])))
    assert commands(changes(frame)) == pytest.approx(expected, abs=1e-12)
    assert commands(changes("m.csv")) == pytest.approx(expected, abs=1e-12)


def test_files_whose_headings_name_no_variable_agree_with_each_other():
    pd.DataFrame({"a": [-1], "b": [-2]}).to_csv("low.csv", index=False)
    pd.DataFrame({"b": [2], "a": [1]}).to_csv("high.csv", index=False)
    scenario = Scenario(**BASE, limits={"u_min": "low.csv", "u_max": "high.csv"})
    assert scenario.settings().u_max.tolist() == [1, 2]
    assert "in high.csv: reads 'a' as reflux, 'b' as steam" in scenario.warnings


def test_a_label_that_is_given_twice_is_read_in_order_with_a_warning():
    (warning,) = Scenario(**BASE, u0=pd.Series([1, 2], ["reflux", "reflux"])).warnings
    assert "'reflux' as steam" in warning
