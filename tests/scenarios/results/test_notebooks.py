"""What a result offers to a notebook."""

import sys
import tomllib
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

from flowjump.scenarios import Result, ScenarioError, run, tune
from support import ROOT, bowl, lagged

FORMATS = ROOT / "tests/product/formats"
HOSTILE = "_<b>$\\frac{$ `x`"


@pytest.fixture(scope="module")
def result():
    plant = {"type": "static", "H": [1.0, 2.0], "inputs": ["flow [l/s]", "cost"]}
    scenario = lagged(
        plant=plant | {"outputs": ["flow", HOSTILE]},
        optimizers={"a": {"algorithm": "hhb"}, HOSTILE: {"algorithm": "gradient-flow"}},
    )
    return run(scenario, transport="direct")


@pytest.fixture(autouse=True)
def no_open_figures():
    yield
    pyplot.close("all")


def test_a_result_shows_its_verdicts_as_text_and_brings_no_style(result):
    assert repr(result) == f"<Result of run 'scenario': a settled, {HOSTILE} settled>"
    fragment = result._repr_html_()
    assert "<td>_&lt;b&gt;$\\frac{$ `x`</td><td>settled</td>" in fragment
    assert [tag for tag in ("<style", "<body", "<b>") if tag in fragment] == []


def test_a_trajectory_has_its_variables_names(result):
    frame, arrays = result.to_pandas("a"), result.trajectories["a"]
    assert np.array_equal(frame.index, arrays["t"])
    assert np.array_equal(frame[["input flow", "input cost"]], arrays["u"])
    assert np.array_equal(frame[["output flow", HOSTILE]], arrays["y"])
    assert np.array_equal(frame["cost"], arrays["cost"])
    assert frame.attrs["units"]["input flow"] == "l/s"


def test_to_pandas_says_what_it_lacks(result, monkeypatch):
    with pytest.raises(ScenarioError, match="name one of the optimizers: a, "):
        result.to_pandas()
    with pytest.raises(ScenarioError, match="optimizer 'c'"):
        result.to_pandas("c")
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ScenarioError, match=r"^to_pandas needs pandas: pip install pandas$"):
        result.to_pandas("a")


def test_plot_draws_the_trajectories_and_is_closed_for_a_notebook(result, monkeypatch):
    monkeypatch.setattr(matplotlib, "get_backend", lambda: "inline")
    figure = result.plot()
    assert pyplot.get_fignums() == []
    (flow,) = (axes for axes in figure.axes if axes.get_ylabel() == "flow [l/s]")
    (line,) = (line for line in flow.lines if line.get_label() == "a")
    assert np.array_equal(line.get_ydata(), result.trajectories["a"]["u"][:, 0])
    assert HOSTILE in [text.get_text() for text in figure.legends[0].get_texts()]
    assert figure.legends[0].get_window_extent().width > 0


@pytest.mark.parametrize(("kind", "column"), [("stress", "worst"), ("sweep", "tail_error")])
def test_stored_campaigns_work_too(kind, column):
    stored = Result.load(FORMATS / f"{kind}-1")
    assert "hand-2" in repr(stored)
    assert "hand-2" in stored._repr_html_()
    np.testing.assert_equal(
        stored.to_pandas()[column].values, stored.trajectories["hand-2"][column]
    )
    assert stored.plot().number in pyplot.get_fignums()


def test_tune_gives_a_result():
    found = tune(bowl([1.0, 4.0], "gradient-flow", expect={"a": {"steps": {"min": 1}}}))
    advice = found.summary["runs"]["a"]
    assert advice["limit"] == pytest.approx(2 / (0.1 * 4), rel=1e-3)
    assert tomllib.loads(str(found))["optimizers"]["a"] == pytest.approx(advice["recommended"])
    assert found.summary["expectations"] == []
    assert "largest stable" in found._repr_html_()
    with pytest.raises(ScenarioError, match="no trajectories"):
        found.to_pandas("a")
    assert str(Result.load(found.save("out"))) == str(found)
    assert Path("out/report.html").read_text("utf-8").count("<img") == 1
