"""The figures of docs/fit.md, on random plants and logs."""

from functools import cache

import numpy as np
import pytest

from fit_support import TROUBLES, drawn, fitted, loop_time, misses
from support import unstated

pytestmark = [pytest.mark.soak, pytest.mark.timeout(3600)]

SEEDS = range(2002, 2212)
ROWS = {
    "white": "white noise",
    "coloured": "coloured noise",
    "drift": "a steady drift",
    "wander": "a random walk of 30% of a step's effect",
    "quantised": "a quantised sensor",
    "unsettled": "a plant not at rest",
    "gaps": "a gap, and lost readings",
}


@cache
def fit_of(seed):
    return fitted(drawn(seed)[1])


def holds_the_truth(seed):
    truth, _, *units = drawn(seed)
    return max(misses(truth, fit_of(seed).model, *units)) <= 1


def settling(seed):
    truth, log, u_units, y_units = drawn(seed)
    u0 = log.iloc[0, 1 : 1 + len(u_units)].to_numpy()
    return loop_time(truth, fit_of(seed).model, u0, y_units)


def gains_held(seed):
    """For each gain, whether its ± holds the truth. One that is unknown has no ±."""
    found = fit_of(seed)
    errors = [[each["gain_error"] for each in row] for row in found.summary["couplings"]]
    return np.ravel(np.abs(found.gain - drawn(seed)[0].gains) <= np.array(errors, float))


@pytest.mark.parametrize("trouble", TROUBLES)
def test_each_kind_of_log_has_its_row_in_the_manual(trouble):
    kind = [seed for seed in SEEDS if TROUBLES[seed % len(TROUBLES)] == trouble]
    held, times = sum(map(holds_the_truth, kind)), [*map(settling, kind)]
    gain = np.median([fit_of(seed).model["uncertainty"]["gain"] for seed in kind])
    row = f"| {ROWS[trouble]} | {held} | {gain:.2f} | {np.median(times):.1f} | {max(times):.1f} |"
    assert unstated("fit", row) == []


def test_the_intervals_hold_the_truth_as_often_as_the_manual_says():
    whole, single = [*map(holds_the_truth, SEEDS)], np.concatenate([*map(gains_held, SEEDS)])
    shares = f"That is {np.mean(whole):.0%} in all", f"in {single.mean():.0%} of {single.size}."
    assert unstated("fit", *shares) == []
