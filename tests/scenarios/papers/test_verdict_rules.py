"""A verdict of `reproduce` must be earned."""

import numpy as np
import pytest

from flowjump.scenarios.papers.findings import Findings
from flowjump.scenarios.papers.iterations import count


def verdict(kind, *arguments):
    found = Findings("a paper", {})
    getattr(found, kind)("a claim", *arguments)
    return found.summary()["claims"][0]["verdict"]


@pytest.mark.parametrize(
    ("ours", "theirs", "expected"),
    [
        ([10, 20], [14, 30], "agrees"),
        ([14, 20], [14, 21], "inconclusive: a tie"),
        ([10, 20], [14, 20], "inconclusive: 1 of 2"),
        ([20, 30], [14, 20], "differs"),
        ([np.inf], [np.inf], "differs"),
        ([np.nan], [14], "differs"),
    ],
)
def test_fewer_means_clearly_fewer_in_every_trial(ours, theirs, expected):
    assert verdict("fewer", np.array(ours), np.array(theirs)) == expected


def test_runs_can_refute_a_theorem_but_never_prove_it():
    assert verdict("theorem", "", "", [True] * 99) == "not falsified"
    assert verdict("theorem", "", "", [True] * 99 + [False], 4) == "differs: erratum 4"


@pytest.mark.parametrize("kind", ["claim", "theorem"])
def test_a_claim_that_was_never_tried_gets_no_verdict(kind):
    with pytest.raises(AssertionError, match="never tried"):
        verdict(kind, "", "", [])


def test_iterations_count_until_the_gap_stays_below_the_target():
    gaps = np.array([0.3, 0.3, 0.9]) ** np.arange(40)[:, None]
    gaps[5, 1:] = 0.0
    exact = np.log(1e-12) / np.log(0.3)
    assert count(gaps) == pytest.approx([exact, exact, np.inf])
