"""What historians and upsets do to a log, and what only looks like that."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

from fit_support import fitted, said
from flowjump.scenarios import ScenarioError

T = np.arange(1400.0)
STEPS = np.repeat([50.0, 55, 50, 45, 50, 55, 50], 200)
CORNERS = [0, 100, 200, 400, 500, 700, 800, 1000, 1100, 1399]
RAMPS = np.interp(T, CORNERS, [50, 50, 55, 55, 45, 45, 55, 55, 50, 50])
NOISE = 0.2 * np.random.default_rng(0).standard_normal(len(T))


def answer(u, rest=50.0, linear=False):
    """Of 2·exp(−5s)/(30s + 1)."""
    late = np.append(np.zeros(5), u[:-5] - rest)
    return 100 + signal.lsim(([2], [30, 1]), late, T, interp=linear)[1] + NOISE


def table(u, y):
    return pd.DataFrame({"time": T, "u": u, "y": y})


def during(start, end):
    return (start <= T) & (end > T)


def is_the_plant(found, delay=1.0):
    assert found.model["num"] == [[[pytest.approx(2, rel=0.02)]]]
    assert found.model["den"] == [[[pytest.approx(30, rel=0.05), 1]]]
    assert found.model["delay"] == [[pytest.approx(5, abs=delay)]]
    assert found.model["uncertainty"]["gain"] <= 0.1 and found.rms.item() < 0.25


@pytest.mark.parametrize("code", [-9999, 0, 32767, 1e30])
@pytest.mark.parametrize("rows", [during(500, 501), during(500, 540), T % 97 == 50])
@pytest.mark.parametrize("column", "uy")
def test_a_code_for_a_bad_value_is_left_out(code, rows, column):
    log = table(STEPS, answer(STEPS))
    log.loc[rows, column] = code
    is_the_plant(found := fitted(log))
    assert said(found, "left out") and found.model["tested"] == {"min": [45], "max": [55]}


@pytest.mark.parametrize("falls_to", [-200, 400])
def test_a_shutdown_is_left_out(falls_to):
    off = during(620, 900)
    found = fitted(table(np.where(off, 0, STEPS), answer(np.where(off, falls_to, STEPS))))
    is_the_plant(found)
    assert said(found, "shutdown") and found.model["tested"] == {"min": [45], "max": [55]}


@pytest.mark.parametrize("flicker", [0, 0.02])
def test_a_large_step_that_the_plant_follows_stays(flicker):
    u = np.where(during(620, 900), 0, STEPS)
    is_the_plant(found := fitted(table(u + flicker * NOISE[::-1], answer(u))))
    assert found.notes == [] and found.model["tested"]["min"] == [pytest.approx(0, abs=0.1)]


def test_an_upset_within_the_range_can_be_skipped():
    log = table(STEPS, answer(STEPS + 4 * during(450, 560)))
    assert said(fitted(log), "--skip")
    is_the_plant(fitted(log, skip=[(450, 570)]))


def test_a_step_in_a_skipped_stretch_still_counts():
    log = table(np.where(T % 200 == 0, STEPS, np.nan), answer(STEPS))
    is_the_plant(fitted(log, skip=[(380, 420)]))


@pytest.mark.parametrize(
    "sampled", [T[::20], np.cumsum(np.random.default_rng(1).integers(8, 30, 70))]
)
def test_a_laboratorys_value_counts_once(sampled):
    sparse = table(STEPS, np.where(np.isin(T, sampled), answer(STEPS), np.nan))
    is_the_plant(found := fitted(sparse.ffill()), delay=2)
    assert said(found, "laboratory")


def test_a_coarse_sensor_keeps_its_rows():
    found = fitted(table(STEPS, (answer(STEPS) - NOISE).round()))
    assert not said(found, "laboratory") and found.gain.item() == pytest.approx(2, rel=0.02)


@pytest.mark.parametrize("told", [(), ["u"]])
def test_the_corners_of_ramps_are_joined(told):
    log = table(np.where(np.isin(T, CORNERS), RAMPS, np.nan), answer(RAMPS, linear=True))
    is_the_plant(found := fitted(log, interpolated=told))
    assert said(found, "straight lines") != bool(told)


def test_steps_that_are_logged_only_when_they_happen_stay_steps():
    is_the_plant(found := fitted(table(np.where(T % 200 == 0, STEPS, np.nan), answer(STEPS))))
    assert found.notes == []


def test_steps_that_a_historian_has_made_ramps_are_named():
    is_the_plant(found := fitted(table(np.interp(T, T[::60], STEPS[::60]), answer(STEPS))))
    assert said(found, "stored every 60 s") and found.model["uncertainty"]["time"] > 0.3


def test_true_ramps_stay_ramps():
    is_the_plant(found := fitted(table(RAMPS, answer(RAMPS))))
    assert found.notes == []


def test_a_step_just_before_the_log_must_be_stated():
    u = np.full(len(T), 55.0)
    with pytest.raises(ScenarioError, match="--before"):
        fitted(table(u, answer(u)))
    found = fitted(table(u, answer(u))[:300], before=50)
    assert found.gain.item() == pytest.approx(2, rel=0.02)
    assert found.model["den"] == [[[pytest.approx(30, rel=0.05), 1]]]
    assert found.model["delay"] == [[pytest.approx(5, abs=0.7)]]
