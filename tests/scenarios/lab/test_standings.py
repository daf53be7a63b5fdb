"""The sentence of `compare`, on curves whose answer is known."""

from math import inf

import numpy as np
import pytest

from flowjump.scenarios.lab.comparison.standings import standings
from flowjump.scenarios.lab.comparison.trade_off import Criterion
from flowjump.scenarios.results.reports.comparison_verdict import verdict

PERIOD = 1e-6
FACTORS = 2 ** (np.arange(65) / 16)


def curve(time=1.0, error=1.0, delay=16.0, power=1.0, lucky=1.0):
    """Over gains from 1 to 16, the time and the delay margin fall as the worst error grows."""
    times = time / FACTORS**power
    times[32] *= lucky
    marked = FACTORS[::8].tolist()
    return {
        "settling_times": list(zip(FACTORS, times, strict=True)),
        "delay_margins": [(factor, delay / factor) for factor in marked],
        "points": [
            {"factor": f, "worst_error": error * f, "searched": True, "delay_failed": inf}
            for f in marked
        ],
    }


def sentence(**runs):
    keys = "worst_error", "delay_margin"
    return verdict(runs, {key: standings(runs, Criterion(key, PERIOD), 0.0) for key in keys})


BOTH = "At equal worst error (1 to 16) and at equal delay margin (1 to 16 s), "


@pytest.mark.parametrize(
    ("rival", "ending"),
    [
        (curve(time=3.0), "a is 3 times as fast as b."),
        (curve(time=0.5), "b is 2 times as fast as a."),
        (curve(time=1.05), "a and b tie."),
        (curve(lucky=0.2), "a and b tie."),
    ],
    ids=["slower", "faster", "close", "fast at one gain"],
)
def test_leads_and_ties(rival, ending):
    assert sentence(a=curve(), b=rival) == BOTH + ending


def test_a_lead_that_grows_is_given_as_a_range():
    runs = {"a": curve(), "b": curve(power=0.5)}
    (stretch,) = standings(runs, Criterion("worst_error", PERIOD), 0.0)["stretches"]
    assert stretch["leads"] == [{"over": "b", "least": 1.0, "most": pytest.approx(4, rel=0.05)}]


def test_a_bolder_tuning_of_the_same_curve_is_no_lead():
    text = sentence(a=curve(), b=curve(time=0.5, error=2.0, delay=8.0))
    assert "b is 1 to 2 times as fast as a" in text  # Only beyond the boldest gain of a.
    assert text.endswith("only a was found to keep the worst error below 2.")


def test_curves_that_cross_have_two_winners():
    text = sentence(a=curve(), b=curve(time=4.0, power=2.0))
    first, second = text.split("; ")[0].split(", but ")
    assert first.startswith("At equal worst error (1 to ") and "a is 1 to 4 times" in first
    assert " to 16), b is " in second


def test_measures_that_disagree():
    text = sentence(a=curve(), b=curve(error=0.25, delay=4.0))
    assert text.startswith("The two measures disagree: at equal worst error (1 to 16), b is 1 to 4")
    assert "at equal delay margin (0.25 to 4 s), a is 1 to 4 times as fast as b" in text


def test_curves_that_do_not_overlap():
    assert sentence(a=curve(), b=curve(time=0.5, error=100.0)).startswith(
        "The curves do not overlap in worst error, where a is the most robust, "
        "and at top speed b is 2 times as fast as a; "
    )


def test_an_optimizer_that_never_settled_is_named():
    none = {"settling_times": [(1.0, None)], "delay_margins": [], "points": []}
    assert sentence(a=curve(), b=curve(), c=none).endswith(
        "a and b tie; c settled reliably at no gain that was tried."
    )
