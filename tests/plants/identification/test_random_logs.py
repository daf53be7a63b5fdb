"""The figures of docs/fit.md, on random plants and logs."""

from functools import cache

import numpy as np
import pytest
from random_logs import TROUBLES, drawn, trouble_of

from fit_support import fitted, loop_time, misses, said
from support import last_digits_off, unstated

pytestmark = [pytest.mark.soak, pytest.mark.timeout(3600)]

SEEDS = range(2002, 2002 + 15 * len(TROUBLES))
ROWS = {
    "white": "white noise",
    "coloured": "coloured noise",
    "drift": "a steady drift",
    "wander": "a random walk of 30% of a step's effect",
    "quantised": "a quantised sensor",
    "unsettled": "a plant not at rest",
    "gaps": "a gap, and lost readings",
    "zeros": "zeros or feedthrough",
    "set-points": "feedback, and steps of the set-points",
    "codes": "runs of a code for a bad value",
    "shutdown": "a shutdown",
    "laboratory": "a laboratory's values, repeated",
    "corners": "only the corners of ramps",
}
# The notes that say why `uncertainty` may not hold.
WARNINGS = ("cannot give a model", "is poor", "does not settle", "not moved enough")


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


@pytest.mark.parametrize("trouble", ROWS)
def test_each_kind_of_log_has_its_row_in_the_manual(trouble):
    kind = [seed for seed in SEEDS if trouble_of(seed) == trouble]
    held, times = sum(map(holds_the_truth, kind)), [*map(settling, kind)]
    gain = np.median([fit_of(seed).model["uncertainty"]["gain"] for seed in kind])
    row = f"| {ROWS[trouble]} | {held} | {gain:.2f} | {np.median(times):.1f} | {max(times):.1f} |"
    assert last_digits_off("fit", row) <= 1


def test_routine_data_are_always_named():
    routine = [seed for seed in SEEDS if trouble_of(seed) == "routine"]
    assert [seed for seed in routine if not said(fit_of(seed), "cannot give a model")] == []


def test_the_intervals_hold_the_truth_as_often_as_the_manual_says():
    seeds = [seed for seed in SEEDS if trouble_of(seed) in ROWS]
    missed = [seed for seed in seeds if not holds_the_truth(seed)]
    silent = [seed for seed in missed if not any(said(fit_of(seed), each) for each in WARNINGS)]
    single = np.concatenate([*map(gains_held, seeds)])
    assert len(silent) <= 0.05 * len(seeds)
    figures = (
        f"That is {1 - len(missed) / len(seeds):.0%} in all",
        f"{len(silent)} of the {len(missed)} misses",
        f"in {single.mean():.0%} of {single.size}.",
    )
    assert unstated("fit", *figures) == []
