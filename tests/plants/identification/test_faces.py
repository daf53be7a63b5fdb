"""The command, and what `fit` takes and gives in Python."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

from fit_support import in_turn, logged, single
from flowjump.scenarios import Fit, Scenario, ScenarioError, fit
from support import ROOT, cli, cli_json

OVEN = ROOT / "examples/tutorial/oven_log.csv"
COLUMNS = ["--inputs", "front_heater,back_heater [%]", "--outputs", "front, back"]


@pytest.fixture
def log():
    return logged(single(2.0, [8.0, 1.0], 2.0), np.arange(120.0), in_turn(1, 35), noise=0.02)


def test_the_command_finds_the_example_oven_and_prints_nothing_but_toml():
    model = tomllib.loads(cli("fit", OVEN, *COLUMNS, "--out", "out").stdout)["model"]
    # The figures of examples/gateway/plc.py.
    assert np.squeeze(model["num"]) == pytest.approx(np.array([[2.2, 0.5], [0.7, 1.8]]), rel=0.02)
    assert np.array(model["den"])[..., 0] == pytest.approx(np.full((2, 2), 5), rel=0.1)
    assert model["offset"] == pytest.approx([20, 20], abs=0.5)
    assert model["outputs"] == ["front [°C]", "back [°C]"]
    assert tomllib.loads(Path("out/model.toml").read_text("utf-8"))["model"] == model
    assert Fit.load("out").model == model
    assert Path("out/report.html").read_text("utf-8").count("<img") == 6


def test_the_json(log):
    log.to_csv("log.csv", index=False)
    found = cli_json("fit", "log.csv", "--inputs", "u0", "--outputs", "y0")
    assert found["gain"] == [[pytest.approx(2, rel=0.01)]] and found["notes"] == []
    assert found["rms"] == [pytest.approx(0.02, rel=0.2)] and found["format"] == 1
    objective = {"type": "quadratic", "Q": 1, "y_ref": 1}
    keys = {"objective": objective, "optimizers": {"a": {"algorithm": "hhb"}}}
    assert Scenario(duration=100, period=1, model=found["model"], **keys).warnings == []


@pytest.mark.parametrize(
    "timed",
    [
        lambda log: log.set_index("time"),
        lambda log: log.iloc[::-1],
        lambda log: log.assign(time=pd.to_timedelta(log.time, "s")),
        lambda log: log[["u0", "y0"]].set_index(pd.to_timedelta(log.time.to_numpy(), "s")),
        lambda log: log[["u0", "y0"]].set_index(
            pd.date_range("2026-03-29 01:59", periods=len(log), freq="s", tz="Europe/Berlin")
        ),
    ],
)
def test_a_frame_may_keep_its_time_anywhere(log, timed):
    assert fit(timed(log), "u0", "y0").model["den"] == [[[pytest.approx(8, rel=0.03), 1]]]


def test_names_stay_text(log):
    name = '<b>"a\\b" $x^$'
    found = fit(log.rename(columns={"y0": name}), ["u0"], [name])
    assert tomllib.loads(str(found))["model"] == found.model
    assert found.model["outputs"] == [name] and name in repr(found)
    assert "<b>" not in found._repr_html_() and "[model]" in found._repr_html_()
    figure = found.plot()
    assert figure.axes[0].lines[0].get_ydata() == pytest.approx(log.y0)
    pyplot.close(figure)


@pytest.mark.parametrize(
    ("change", "outputs", "words"),
    [
        (lambda log: log, [], "outputs: name at least one"),
        (lambda log: log, ["y1"], "y1"),
        (lambda log: log, ["u0"], "twice"),
        (lambda log: log.assign(u0=3.0), ["y0"], "no input changes"),
        (lambda log: log.assign(y0=np.nan), ["y0"], "y0"),
        (lambda log: log[::12], ["y0"], "y0 has 10 readings"),
        (lambda log: log.to_numpy(), ["y0"], "a path or a DataFrame"),
        (lambda log: "missing.csv", ["y0"], "no file missing.csv"),
    ],
)
def test_bad_input_is_named(log, change, outputs, words):
    with pytest.raises(ScenarioError, match=words):
        fit(change(log), ["u0"], outputs)
