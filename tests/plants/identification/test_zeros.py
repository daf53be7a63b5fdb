"""Plants with zeros, and the figures that are given of the printed table."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

from fit_support import fitted, in_turn, logged, loop_time, said, simulated, single

RNG = np.random.default_rng


def steps(hold):
    return [((k + 1) * hold, 0, size) for k, size in enumerate([5, -5, -5, 5, 5, -5])]


def binary(rows, hold, seed=0):
    levels = np.append(0.0, RNG(seed).choice([-5.0, 5.0], rows // hold))
    return [((k + 1) * hold, 0, size) for k, size in enumerate(np.diff(levels)) if size]


@pytest.mark.parametrize(
    ("lead", "denominator", "moves", "rows"),
    [
        pytest.param(260, [2000, 210, 1], steps(120), 840, id="overshoot"),
        pytest.param(-20, [300, 40, 1], steps(200), 1400, id="inverse response"),
        pytest.param(-100, [600, 70, 1], binary(900, 15), 900, id="strong inverse response"),
        pytest.param(10, [30, 1], steps(100), 700, id="feedthrough"),
        pytest.param(-30, [30, 1], steps(100), 700, id="all-pass"),
    ],
)
def test_a_zero_is_found_and_its_loop_settles(lead, denominator, moves, rows):
    truth = single(2.0, denominator, lead=lead)
    found = fitted(logged(truth, np.arange(rows * 1.0), moves, noise=0.2))
    assert found.gain.item() == pytest.approx(2, rel=0.03)
    assert found.summary["couplings"][0][0]["zeros"] == [pytest.approx(lead, rel=0.1)]
    assert found.model["uncertainty"]["gain"] <= 0.1 and found.notes == []
    assert loop_time(truth, found.model, np.zeros(1), np.ones(1)) < 5


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("share", "noise"), [(0.5, 0.2), (0.25, 0.6)])
def test_the_uncertainty_covers_a_tail_that_outlasts_the_steps(share, noise, seed):
    truth = single(2.0, [4000, 410, 1], lead=400 - 390 * share)
    found = fitted(logged(truth, np.arange(700.0), steps(100), noise, seed))
    assert abs(2 / found.gain.item() - 1) <= found.model["uncertainty"]["gain"]


@pytest.mark.parametrize("seed", range(3))
def test_a_gain_that_differs_up_and_down_is_no_zero(seed):
    log = logged(single(1.0, [10.0, 1.0]), np.arange(500.0), in_turn(1, 50))
    found = fitted(log.assign(y0=log.y0 - log.y0**2 / 10 + RNG(seed).normal(0, 0.02, 500)))
    assert found.model["num"] == [[[pytest.approx(1, rel=0.1)]]] and said(found, "nonlinear")


def test_two_resonances_are_found():
    u = RNG(0).standard_normal(800)
    system = [0.5, 0.3, 1.0], np.polymul([25, 1.5, 1], [2, 0.3, 1])
    y = signal.lsim(system, u - u[0], np.arange(800.0), interp=False)[1]
    log = pd.DataFrame({"time": range(800), "u": u, "y": y + 0.005 * RNG(1).standard_normal(800)})
    assert fitted(log).model["den"][0][0] == pytest.approx(system[1], rel=0.05)


@pytest.mark.parametrize(
    "spoil",
    [
        pytest.param(lambda log: log.y0.shift(-1).ffill(), id="a row early"),
        pytest.param(lambda log: log.y0.shift(-3).ffill(), id="three rows early"),
        pytest.param(lambda log: log.y0 + log.time / 100, id="drifting"),
        pytest.param(lambda log: log.y0 + np.abs(log.y0) / 3, id="nonlinear"),
        pytest.param(lambda log: log.y0 * 1e-3 + 1e5, id="far from zero"),
    ],
)
def test_the_error_and_the_plot_are_those_of_the_printed_table(spoil):
    log = logged(single(2.0, [3.0, 1.0]), np.arange(500.0), binary(500, 10), noise=0.1)
    log = log.assign(y0=spoil(log))
    found = fitted(log)
    table, plotted = simulated(found.model, log)[:, 0], found.trajectories["fit"]["fitted"][:, 0]
    assert plotted[60:] == pytest.approx(table[60:], abs=0.01 * log.y0.std())
    assert found.rms.item() == pytest.approx(np.sqrt(np.mean((log.y0 - table) ** 2)), rel=0.03)


def test_the_held_out_fit_sees_a_plant_that_changes_late():
    log = logged(single(2.0, [8.0, 1.0]), np.arange(600.0), binary(600, 20))
    noise = 0.5 * RNG(0).standard_normal(600)
    steady = log.y0 + noise
    assert fitted(log.assign(y0=steady)).held_out == pytest.approx(100 - 50 / steady.std(), abs=1)
    changed = log.y0 * np.where(log.time > 410, 1.5, 1) + noise
    error = np.sqrt(np.mean((changed - log.y0)[410:] ** 2))
    expected = 100 * (1 - error / changed.std())
    assert fitted(log.assign(y0=changed)).held_out == pytest.approx(expected, abs=2)


def test_the_next_test_is_a_better_one():
    truth = single(2.0, [40.0, 1.0], 6.0)
    poor = fitted(logged(truth, np.arange(260.0), in_turn(1, 70), noise=0.4))
    (advice,) = poor.summary["next_test"]
    # Ten times the noise, and the dead time with four time constants.
    assert advice == {"step": pytest.approx(2, rel=0.3), "hold": pytest.approx(166, rel=0.3)}
    moves = in_turn(1, advice["hold"], advice["step"] * np.array([1, -2, 1]))
    better = fitted(logged(truth, np.arange(3.5 * advice["hold"]), moves, noise=0.4))
    assert better.model["uncertainty"]["gain"] < 0.7 * poor.model["uncertainty"]["gain"]
    assert "in the next test" in str(poor) and not said(better, "not moved")
