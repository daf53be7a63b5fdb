"""Margins on the model, against a loop whose stability limit has a closed form."""

import numpy as np
import pytest
from scipy.signal import cont2discrete

from flowjump.scenarios import Scenario, run, stress, sweep
from flowjump.scenarios.results.reports.tuning_text import as_text
from support import NOISE, cli_json, column, direct, wood_berry

FILTER, DELAY = 10.0, 4


def pipe(**keys):
    """A pure dead time under a deadbeat algorithm."""
    defaults = {
        "duration": 3000.0,
        "period": 1.0,
        "model": {
            "type": "transfer-function",
            "num": 1,
            "den": [1],
            "delay": DELAY,
            "filter": FILTER,
        },
        "objective": {"type": "quadratic", "Q": 1.0, "y_ref": 1.0},
        "optimizers": {"a": {"algorithm": "projection-qp"}},
    }
    return Scenario(**defaults | keys)


def largest_stable_gain(filter_):
    """For a plant g times its model, z^(d+1) − k·z^d + (1 − k)(g − 1) = 0 with k = e^(−1/τ)."""
    kept, gains = np.exp(-1 / filter_), np.arange(1, 12, 0.005)
    radii = [
        abs(np.roots([1, -kept, *[0] * (DELAY - 1), (1 - kept) * (g - 1)])).max() for g in gains
    ]
    return gains[np.less(radii, 1)].max()


def test_the_gain_margin_is_the_characteristic_equations():
    (margins,) = stress(pipe(), workers=1).summary["runs"]["a"]["model_margins"]
    limit = largest_stable_gain(FILTER)
    assert 0.93 * limit < margins["gain"]["high"]["passed"] < limit
    assert margins["dead_time"]["low"] == {"passed": -DELAY, "failed": None}


def test_each_margin_of_each_input_holds_for_a_plant_written_out_in_full():
    result = stress(column(), workers=1)
    rows = result.summary["runs"]["a"]["model_margins"]
    assert [row["input"] for row in rows] == [None, "u1", "u2"]
    assert "factor on its gain" in str(result)
    best, checked = direct(column())[0]["optimum"], 0
    for row, chosen in zip(rows, ([1, 1], [1, 0], [0, 1]), strict=True):
        for quantity, end, verdict in np.ndindex(3, 2, 2):
            name = ("gain", "time_constants", "dead_time")[quantity]
            value = row[name][("low", "high")[end]][("passed", "failed")[verdict]]
            if value is None:
                continue
            factor = np.where(chosen, value, 1.0)
            plant = wood_berry(
                **{"gain": {"gain": factor}, "time_constants": {"time": factor}}.get(name, {})
            )
            if name == "dead_time":
                plant["delay"] = np.maximum(plant["delay"] + value * np.array(chosen), 0.0)
            plant["offset"] = [1.0, 0.0] - plant["num"][..., 0] @ best
            summary, checked = direct(column(plant=plant))[0], checked + 1
            assert (summary["tail_error"] > result.summary["tolerance"]) == verdict
    assert checked > 24


def test_the_exact_worst_case_counts_the_filter():
    """The command is the filtered error, which never exceeds the error's bound, and reaches it."""
    summary = stress(
        pipe(duration=400.0, disturbances=NOISE, optimizers={"a": {"algorithm": "gradient-flow"}}),
        workers=1,
    ).summary["runs"]["a"]
    assert summary["exact"] == {"value": pytest.approx(1e-3, rel=1e-5), "kind": "exact"}
    assert summary["worst_error"] == pytest.approx(1e-3, rel=1e-3)


def test_tune_shows_what_a_slower_filter_buys():
    saved = run(pipe(disturbances=NOISE), transport="direct").save("out", report=False)
    found = cli_json("tune", saved / "scenario.toml")
    choices = found["runs"]["a"]["filters"]
    assert [choice["filter"] for choice in choices] == [5, 10, 20, 40]
    assert np.all(np.diff([choice["tail_error"] for choice in choices]) < 0)
    assert np.all(np.diff([choice["settling_time"] for choice in choices]) > 0)
    for choice in choices[:3]:
        assert 0.9 < choice["gain"]["passed"] / largest_stable_gain(choice["filter"]) < 1
    assert "A slower filter" in as_text(found)


def test_a_sweep_can_vary_the_plant_under_a_fixed_design():
    limit = largest_stable_gain(FILTER)
    plant = {"type": "transfer-function", "num": 1.0, "den": [1], "delay": DELAY}
    swept = sweep(pipe(plant=plant), {"plant.num": [0.9 * limit, 1.1 * limit]}, workers=1)
    assert [swept.summary["runs"]["a"][key] for key in ("within_tolerance", "diverged")] == [1, 1]


def resonant(factor=1.0, more=0.0, damping=0.02, delay=14.0):
    den = [4 * factor**2, 4 * damping * factor, 1]
    return {"type": "transfer-function", "num": [1.0], "den": den, "delay": delay + more}


def spectral_radius(plant, model, filter_):
    """Of internal model control under a deadbeat algorithm, for whole samples of dead time."""
    (a, b), (c, d) = (
        (np.ravel(num), np.append(den, np.zeros(round(each["delay"]))))
        for each in (plant, model)
        for num, den, _ in [cont2discrete((each["num"], each["den"]), 1.0)]
    )
    kept, error = np.exp(-1 / filter_), np.polysub(np.polymul(a, d), np.polymul(c, b))
    closed = np.polyadd(np.polymul([1, -kept], np.polymul(b, d)), (1 - kept) * np.append(error, 0))
    return np.abs(np.roots(closed)).max()


@pytest.mark.parametrize(
    ("shape", "filter_"),
    [({}, 40.0), ({"damping": 0.01, "delay": 5.0}, 70.0), ({"damping": 0.05, "delay": 30.0}, 22.0)],
)
def test_no_band_of_unstable_plants_lies_inside_a_margin(shape, filter_):
    model = resonant(**shape)
    scenario = pipe(model=model | {"filter": filter_}, duration=1000.0)
    (found,) = stress(scenario, workers=1).summary["runs"]["a"]["model_margins"]
    low, high = (found["time_constants"][end]["passed"] for end in ("low", "high"))
    plants = [resonant(factor, **shape) for factor in np.geomspace(low, high, 200)]
    low, high = (found["dead_time"][end]["passed"] for end in ("low", "high"))
    plants += [resonant(1, more, **shape) for more in np.arange(np.ceil(low), high)]
    assert max(spectral_radius(plant, model, filter_) for plant in plants) < 1
    beyond = [resonant(factor, **shape) for factor in np.geomspace(0.8, 1.25, 50)]
    assert max(spectral_radius(plant, model, filter_) for plant in beyond) > 1


@pytest.mark.parametrize(
    "wrong",
    [
        {"plant": {"type": "transfer-function", "num": 1.2, "den": [1], "delay": DELAY}},
        {"gradient": {"type": "fixed", "H": 1.2}},
    ],
    ids=["the plant", "the H"],
)
def test_a_wrong_gain_that_moves_the_point_of_rest_leaves_the_margins_about_one(wrong):
    priced = {"type": "quadratic", "Q": 1.0, "R": 1.0, "y_ref": 2.0}
    summary = stress(pipe(objective=priced, duration=300.0, **wrong), workers=1).summary["runs"][
        "a"
    ]
    gain = summary["model_margins"][0]["gain"]
    assert gain["low"]["passed"] < 0.5 < 2 < gain["high"]["passed"]
    assert not summary["uniform"]
