"""The tables of docs/momentum.md are what benchmarks/momentum.py finds."""

import re

import numpy as np
import pytest

from momentum import ROWS
from support import ROOT

PAGE = (ROOT / "docs/momentum.md").read_text("utf-8")
STATED = dict(re.findall(r"(?m)^\| ([^|]+) \|((?: [\d/– ]+ \|)+)$", PAGE))


def figures(text):
    return [np.inf if word == "–" else float(word) for word in re.findall(r"\d+|–", text)]


def test_the_page_has_the_scripts_rows():
    assert STATED.keys() == ROWS.keys()


def test_gradient_flows_times_are_near_their_closed_forms():
    """The slowest mode must shrink to 2%, while the stiffest limits the gain."""
    for condition in 30, 100:
        free, delayed = figures(STATED[f"L/μ = {condition}"])[:2]
        for time, limit in (free, 2.0), (delayed, 2 * np.cos(2 * np.pi / 5)):
            assert time == pytest.approx(np.log(50) * condition / limit, rel=0.25)


@pytest.mark.soak
@pytest.mark.parametrize("row", ROWS)
def test_a_row_is_as_stated(row):
    assert figures(" ".join(ROWS[row]())) == pytest.approx(figures(STATED[row]), rel=0.05)
