"""Fits of plants whose truth is known."""

import tomllib

import numpy as np
import pytest
from random_logs import drawn
from scipy import signal

from fit_support import WOOD_BERRY, fitted, in_turn, logged, loop_time, misses, said, single
from support import cli, column, direct

TIMES = np.arange(400.0)
LAG, STEPS = single(2.0, [15.0, 1.0], 4.5), in_turn(1, 100)


def noise(size, seed=1):
    return size * np.random.default_rng(seed).standard_normal(len(TIMES))


def test_wood_and_berrys_column_is_found_and_its_loop_settles():
    truth = WOOD_BERRY._replace(offset=np.array([96.0, 0.5]) - WOOD_BERRY.gains @ [2.0, 1.7])
    log = logged(WOOD_BERRY, TIMES, in_turn(2, 60), noise=0.1) + np.array([0, 2.0, 1.7, 96.0, 0.5])
    found = fitted(log)
    assert found.gain == pytest.approx(truth.gains, rel=0.01)
    assert np.array(found.model["den"]) == pytest.approx(np.array(truth.denominators), rel=0.02)
    assert np.array(found.model["delay"]) == pytest.approx(truth.delays, abs=0.2)
    assert found.model["offset"] + found.gain @ [2.0, 1.7] == pytest.approx([96, 0.5], abs=0.03)
    assert found.rms == pytest.approx([0.1, 0.1], rel=0.1)
    assert found.notes == []
    assert loop_time(truth, found.model, np.array([2.0, 1.7]), np.ones(2)) < 1.5


@pytest.mark.parametrize(
    ("denominator", "delay"),
    [([15.0, 1.0], 0.0), ([90.0, 21.0, 1.0], 2.5), ([25.0, 1.0, 1.0], 3.0), ([2.0, 1.0], 40.3)],
)
def test_the_order_and_the_dead_time_are_found(denominator, delay):
    model = fitted(logged(single(-3.0, denominator, delay), TIMES, STEPS, noise=0.01)).model
    assert model["den"][0][0] == pytest.approx(denominator, rel=0.05)
    assert model["delay"][0][0] == pytest.approx(delay, abs=0.25)


def test_a_dead_time_may_take_most_of_the_log():
    found = fitted(logged(single(2.0, [10.0, 1.0], 250.0), TIMES, [(20, 0, 1)], noise=0.02))
    assert found.model["delay"] == [[pytest.approx(250, abs=0.5)]]


def test_units_do_not_matter():
    log = logged(LAG, TIMES, STEPS, noise=0.3)
    plain, odd = fitted(log), fitted(log * [3600, 1e-6, 1e5] + [0, 1e-3, 1e9])
    assert odd.gain == pytest.approx(1e11 * plain.gain, rel=1e-3)
    assert odd.model["den"][0][0][0] == pytest.approx(3600 * plain.model["den"][0][0][0], rel=1e-3)
    assert odd.model["uncertainty"] == plain.model["uncertainty"]


@pytest.mark.parametrize("start", [0, -2, -12])
def test_a_plant_need_not_be_at_rest_at_first(start):
    found = fitted(logged(LAG, TIMES, [(start, 0, 2), (200, 0, -1)], noise=0.02))
    assert found.gain.item() == pytest.approx(2, rel=0.01) and said(found, "not at rest")
    assert found.model["offset"] == [pytest.approx(0, abs=0.03)]


def test_a_step_may_hide_in_a_gap():
    log = logged(LAG, TIMES, STEPS, noise=0.02)
    found = fitted(log[(TIMES < 140) | (TIMES > 175)])
    assert found.model["den"] == [[[pytest.approx(15, rel=0.02), 1]]]
    assert found.rms.item() < 0.025 and said(found, "gap before 176 s")


def test_a_drift_and_a_spike_are_set_aside():
    log = logged(LAG, TIMES, STEPS, noise=0.02)
    log["y0"] += TIMES / 400
    log.loc[77, "y0"] = 500
    found = fitted(log)
    assert found.gain.item() == pytest.approx(2, rel=0.01)
    assert found.model["offset"] == [pytest.approx(1, abs=0.02)]
    assert said(found, "drifts by 1 ") and said(found, "500 at 77 s")


@pytest.mark.parametrize("seed", range(2))
def test_coloured_noise_earns_no_coupling(seed):
    log = logged(LAG, TIMES, STEPS)
    log["y0"] += signal.lfilter([1.0], [1.0, -0.95], noise(0.03, seed))
    log["u1"] = 1.0 * ((TIMES > 100) & (TIMES < 300))
    assert fitted(log).gain.tolist() == [[pytest.approx(2, rel=0.1), 0]]


def test_an_input_takes_no_credit_for_one_that_repeats_its_steps():
    truth = WOOD_BERRY._replace(gains=np.array([[0.0, 2.0]]), delays=np.zeros((1, 2)))
    moves = [(20, 0, 1), (110, 1, 1), (200, 0, -1), (290, 1, -1)]
    found = fitted(logged(truth, TIMES, moves, noise=0.05))
    assert found.gain.tolist() == [[0, pytest.approx(2, rel=0.02)]]


@pytest.mark.parametrize(
    ("moves", "words"),
    [
        ([], "u1 was not moved,"),
        ([(200, 1, 0.001)], "u1 was not moved enough"),
        ([(start, 1, 2 * size) for start, _, size in STEPS], "only together with u1"),
    ],
)
def test_a_poor_test_is_named(moves, words):
    found = fitted(logged(WOOD_BERRY, TIMES, STEPS + moves, noise=0.2).drop(columns="y1"))
    assert said(found, words)
    if "together" in words:
        assert found.model["uncertainty"] == {"gain": 0.9, "time": 0.9}
    else:
        assert found.gain.tolist() == [[pytest.approx(12.8, rel=0.01), 0]]


@pytest.mark.parametrize(
    ("output", "words"),
    [
        (lambda log: log.u0.cumsum() / 50, "it integrates"),
        (lambda log: np.exp(log.y0 / 3), "nonlinear"),
        (lambda log: log.y0.clip(-1, 1), "nonlinear"),
        (lambda log: log.y0 + (log.time > 200), "is poor"),
        (lambda log: 3 * log.u0, "faster than the log's step"),
        (lambda log: 2 * log.u0 - log.y0, "and then comes back"),
        (lambda log: 0 * log.u0, "no answer to any input"),
    ],
)
def test_what_is_unlike_a_lag_is_named(output, words):
    log = logged(LAG, TIMES, STEPS)
    found = fitted(log.assign(y0=output(log) + noise(0.02)))
    assert said(found, words)
    assert max(found.model["den"][0][0][-2:]) <= 350


def test_an_input_that_flickers_about_two_levels_shows_no_bend():
    log = logged(single(2.0, [4.0, 1.0]), TIMES, [(100, 0, 5), (120, 0, -5)], noise=0.05)
    assert fitted(log.assign(u0=log.u0 + noise(0.03))).notes == []


def test_a_long_log_with_few_steps_keeps_its_fast_lag():
    times = np.arange(12_000.0)
    found = fitted(logged(single(2.0, [6.0, 1.0], 3.3), times, in_turn(1, 3500), noise=0.02))
    assert found.model["den"] == [[[pytest.approx(6, rel=0.03), 1]]]
    assert found.model["delay"] == [[pytest.approx(3.3, abs=0.2)]]


def test_the_truth_lies_within_the_uncertainty_of_random_plants():
    small = [drawn(seed, most=1) for seed in range(9)]
    found = [misses(truth, fitted(log).model, *units) for truth, log, *units in small]
    assert np.count_nonzero(np.max(found, axis=1) > 1) <= 1


def test_a_fitted_load_is_measured_by_the_scenario_that_takes_the_table():
    t, y, rows = np.arange(400.0), 30.0, []
    for time, heater, outdoors in zip(
        t, 10 + 5 * (t // 50 % 2), 10 - 4 * (t // 70 % 2), strict=True
    ):
        rows.append((time, outdoors, heater, y))
        y += (2 * heater + outdoors - y) * -np.expm1(-1 / 8)
    np.savetxt("log.csv", rows, delimiter=",", header="t,outdoors [°C],heater,room", comments="")
    options = ("--inputs", "heater", "--outputs", "room", "--loads", "outdoors")
    model = tomllib.loads(cli("fit", "log.csv", *options).stdout)["model"]
    assert (model["inputs"], model["loads"]) == (["heater"], ["outdoors [°C]"])
    assert (model["measured"], model["tested"]) == (["outdoors"], {"min": [10], "max": [15]})
    assert np.ravel(model["num"]) == pytest.approx([2, 1], rel=1e-3)
    front = {"times": [0.0, 50.0], "values": [10.0, 0.0]}
    goal = {"type": "quadratic", "Q": 1.0, "y_ref": 30.0}
    scenario = column("projection-qp", model=model | {"load": front}, objective=goal, u0=[10.0])
    assert direct(scenario)[1]["y"] == pytest.approx(30, abs=0.05)
