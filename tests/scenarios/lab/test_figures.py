"""`exact` and the margins say only what is true."""

import numpy as np
import pytest
from msgspec import Struct

from flowjump.scenarios import stress
from flowjump.scenarios.lab.margins.line_search import GridRefinement, MonteCarloSearch, rounded
from support import bowl, column, direct, only, ugas

NOISE = [{"on": "gradient", "type": "uniform", "bound": 0.01}]


def flow(duration=30.0, gain=1.0, **keys):
    return bowl([1.0], "gradient-flow", {"gain": gain}, duration=duration, **keys)


def tracking(y_ref):
    return {"objective": {"type": "quadratic", "Q": 1.0, "y_ref": y_ref}}


@pytest.mark.parametrize(
    ("keys", "own_error"),
    [
        (tracking({"times": [0, 30], "values": [0, 3], "interpolation": "linear"}), 0.1),
        (tracking({"times": [0, 28], "values": [0, 2]}), 2.0),
        ({"limits": {"u_min": -1, "u_max": 1}}, 0.0),
    ],
    ids=["ramp", "late step", "limit long forgotten"],
)
def test_exact_adds_the_undisturbed_error(keys, own_error):
    summary = only(stress(flow(disturbances=NOISE, **keys), workers=1))[0]
    assert summary["exact"] == {"value": pytest.approx(own_error + 0.01), "kind": "exact"}
    assert 1 - 1e-6 < summary["worst_error"] / summary["exact"]["value"] <= 1


def test_exact_holds_for_a_run_too_short_to_forget_its_start():
    summary = only(stress(flow(2.0, disturbances=NOISE), workers=1))[0]
    assert summary["exact"]["value"] == pytest.approx(0.9**18 + 0.01 * (1 - 0.9**18))
    assert summary["worst_error"] <= summary["exact"]["value"]


def test_exact_is_left_out_where_a_limit_comes_into_play():
    ramp = tracking({"times": [0, 30], "values": [0, 3], "interpolation": "linear"})
    scenario = flow(disturbances=NOISE, limits={"rate": 0.09}, **ramp)
    assert only(stress(scenario, workers=1))[0]["exact"] is None


def test_exact_counts_the_first_sample_that_a_predictor_believes():
    noise = [{"on": "output", "type": "uniform", "bound": 0.01}]
    pipe = {"type": "transfer-function", "num": 1, "den": [1], "delay": 2, "filter": 30.0}
    objective = {"type": "quadratic", "Q": 1.0}
    scenario = column(
        "gradient-flow", model=pipe, objective=objective, duration=20.0, disturbances=noise
    )
    summary = only(stress(scenario, workers=1))[0]
    assert 0.009 < summary["worst_error"] == pytest.approx(summary["exact"]["value"], rel=1e-6)


@pytest.mark.parametrize(
    "limits",
    [{"u_min": -1, "u_max": 1}, {"u_min": -1e-3, "u_max": 1}, {"rate": 1.0}, {"rate": 0.01}],
)
@pytest.mark.parametrize("y_ref", [0.0, 0.3])
def test_an_unstable_optimum_is_falsified_whatever_the_limits_make_of_it(limits, y_ref):
    assert ugas(flow(gain=30.0, duration=100.0, limits=limits, **tracking(y_ref))).witness


@pytest.mark.parametrize(
    "keys",
    [
        {"limits": {"rate": 1e-3}},
        {"gradient": {"type": "least-squares", "dither": 0.1}},
        {"plant": {"type": "state-space", "A": -3.0, "B": 3.0, "x0": 50.0}},
    ],
    ids=["slow rate", "dither", "plant's own start"],
)
def test_what_merely_stirs_a_stable_loop_falsifies_nothing(keys):
    assert ugas(flow(**keys)).witness is None


def searched(search, harm):
    while search.points:
        search.learn([(t.value, harm(t.loop)) for t in search.trials()], 1.0)
    return search


@pytest.mark.parametrize("band", [(27.5, 29.0), (11.0, 11.6), (44.0, 45.0)])
def test_a_comb_does_not_step_over_a_band(band):
    search = GridRefinement(lambda value: [value], np.geomspace(1, 1000, 20).tolist(), 20, grid=120)
    searched(search, lambda value: 2.0 * (band[0] < value < band[1] or value > 50))
    assert 0.96 * band[0] < search.passed <= band[0]


def test_the_gain_margin_stops_below_an_unstable_band_and_other_seeds_pass_at_the_loss_margin():
    plant = {"type": "state-space", "A": [-2.0, -2.0], "B": [[2.0, 0.8], [-0.6, 1.2]]}

    def scenario(parameters=None, **keys):
        keys |= tracking([0.2, -0.4]) | {"plant": plant, "duration": 200.0, "period": 0.2}
        return bowl([1.0, 1.0], "hhb-nes", parameters, **keys)

    result = stress(scenario(), workers=1)
    held, margins = (only(result)[0][key] for key in ("parameters", "margins"))

    def passes(parameters, **keys):
        return direct(scenario(parameters, **keys))[0]["tail_error"] <= result.summary["tolerance"]

    assert [passes(held | {"step": f * held["step"]}) for f in (29, 36)] == [False, True]
    assert 20 < margins["gain"]["passed"] < 28
    loss = margins["loss"]
    assert all(passes(held, network={"loss": loss["passed"]}, seed=900 + i) for i in range(8))
    assert (1 - loss["failure_rate"]) ** loss["seeds"] == pytest.approx(1 - loss["confidence"])
    assert "all of 300 seeds passed, so with 95% confidence fewer than 1%" in str(result)
    assert "bound on gradient [cost per unit of input]" in str(result)


def test_a_lottery_steps_down_until_every_seed_passes():
    class Run(Struct):
        value: float
        seed: int = 0

    search = MonteCarloSearch(
        lambda v: [Run(v)], rounded(np.arange(20) / 20, 0.05), 20, 0.05, seeds=50
    )
    searched(search, lambda run: 2.0 * (run.value > (0.62 if run.seed == 49 else 0.81)))
    assert (search.passed, search.failed) == (0.6, 0.65)
