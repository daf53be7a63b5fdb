"""What the plots show, read from their axes and their pixels."""

import re

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.colors import to_rgb

from flowjump.controller import ALGORITHMS
from flowjump.scenarios import Result, run, sweep
from flowjump.scenarios.results.reports.blocks import Figures, Paragraph
from flowjump.scenarios.results.reports.figures import Plot, drawing_on, keys
from flowjump.scenarios.results.reports.html import document
from flowjump.scenarios.results.reports.sheet import sheet
from support import ROOT, bowl, optimizers


@pytest.fixture(autouse=True)
def no_open_figures():
    yield
    pyplot.close("all")


def drawn(axes, label):
    return [line for line in axes.lines if line.get_label().startswith(label)]


def test_every_algorithm_has_a_colour_of_its_own():
    assert len({key.colour for key in keys(ALGORITHMS).values()}) == len(ALGORITHMS)


def test_a_ranking_keeps_the_scenarios_colours():
    stored = Result.load(ROOT / "tests/product/formats/stress-1")
    (own,), (arrays,) = stored.summary["runs"].values(), stored.trajectories.values()
    runs = {"worse": own | {"worst_error": 9.0}, "better": own | {"worst_error": 1.0}}
    figure = Result(stored.summary | {"runs": runs}, dict.fromkeys(runs, arrays), {}).plot()
    ranking, _, envelopes, *_ = figure.axes
    dots = {line.get_xdata()[0]: line.get_color() for line in drawn(ranking, "UGAS")}
    for name, key in keys(runs).items():
        assert dots[runs[name]["worst_error"]] == key.colour
        assert drawn(envelopes, name)[0].get_color() == key.colour


def test_each_of_several_equal_curves_shows():
    legend = keys("abcde")

    def blocks():
        plot = Plot("x", "y")
        for key in legend.values():
            plot.line([0, 1], [0, 1], key)
        return [Figures([plot.figure("")])]

    canvas = sheet(blocks).canvas
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[..., :3] / 255
    for key in legend.values():
        assert (abs(pixels - to_rgb(key.colour)).max(axis=-1) < 0.02).sum() > 30


@pytest.mark.parametrize(("low", "high"), [(2.2, 4.5), (1, 1 + 1e-7), (3, 3), (11, 95), (3e-9, 7)])
def test_a_logarithmic_axis_has_ticks_however_short(low, high):
    with drawing_on(pyplot.figure()):
        plot = Plot("x", "y", log=True)
        plot.line([0, 1], [low, high], keys("a")["a"])
        plot.figure("")
    bottom, top = plot.axes.get_ylim()
    labels = plot.axes.get_yticklabels()
    assert len({t.get_text() for t in labels if bottom <= t.get_position()[1] <= top}) >= 2


def test_backticks_mark_code_except_in_a_users_text():
    page = document("", [Paragraph("try `a <b>`"), Paragraph("my `name`")], ["`name`"])
    assert re.findall("<p>(.*)</p>", page) == ["try <code>a &lt;b&gt;</code>", "my `name`"]


def test_a_limit_that_changes_is_drawn_as_it_does():
    limits = {"u_max": {"times": [0, 1, 2], "values": [2, 1.5, np.inf]}}
    figure = run(bowl([1.0], duration=3.0, limits=limits), transport="direct").plot()
    ((limit,),) = filter(None, (drawn(axes, "limit") for axes in figure.axes))
    assert limit.get_ydata()[[5, 15, 25]] == pytest.approx([2, 1.5, np.nan], nan_ok=True)


NOISY = {"disturbances": [{"on": "output", "type": "uniform", "bound": 0.3}]}
STEP = {"type": "quadratic", "Q": 1.0, "y_ref": {"times": [0, 9.5], "values": [0, 0.5]}}
FAINT = [{"on": "output", "type": "uniform", "bound": 1e-4}]


@pytest.mark.parametrize(
    ("changes", "fates"),
    [
        ({}, "slow slow within slow unstable unstable"),
        ({"limits": {"u_min": -1.5, "u_max": 1.5}}, "slow slow within slow unstable unstable"),
        (NOISY, "slow slow offset slow unstable unstable"),
        ({"objective": STEP, "disturbances": FAINT}, "slow slow slow slow unstable unstable"),
    ],
)
def test_a_sweep_tells_slow_from_unstable(changes, fates):
    """u⁺ = (1 − 0.1·gain)·u is stable for gains below 20."""
    gains = [1e-4, 0.1, 5, 19.9, 20.05, 30]
    result = sweep(bowl([1.0], "gradient-flow", **changes), {"optimizers.a.gain": gains}, workers=1)
    assert result.to_pandas()["fate"].tolist() == fates.split()
    assert result.summary["runs"]["a"]["unstable"] == 2


def test_the_map_leaves_out_what_a_key_does_not_affect():
    scenario = bowl([1.0], optimizers=optimizers("gradient-flow", "hhb"), **NOISY)
    vary = {"optimizers.gradient-flow.gain": [0.1, 30], "description": ["x", "y"]}
    *_, only_map = sweep(scenario, vary, workers=1).plot().axes
    assert only_map.get_xlabel() == "optimizers.gradient-flow.gain"
    assert [label.get_text() for label in only_map.get_yticklabels()] == ["gradient-flow"]
    assert list(drawn(only_map, "slow")[0].get_xdata()) == [0.1]
    assert list(drawn(only_map, "unstable")[0].get_xdata()) == [30]


def test_a_short_sweeps_error_is_one_unbroken_curve():
    result = sweep(bowl([1.0], duration=2.0), {"network.delay": [0.0, 0.1]}, workers=1)
    (median,) = drawn(result.plot().axes[0], "a")
    assert len(median.get_ydata()) >= 20
    assert np.isfinite(median.get_ydata()).all()


def test_a_report_says_what_each_node_commands_and_over_what_link():
    nodes = [{"inputs": ["u2"]}, {"inputs": ["u1"], "network": {"loss": 0.25}}]
    page = run(bowl([1.0, 2.0], "hhb", {"nodes": nodes}, duration=1.0), transport="direct").html()
    cells = " | ".join(re.findall(r"<td[^>]*>([^<]*)</td>", page))
    assert "a | 1 | u2 | – | a | 2 | u1 | {loss = 0.25}" in cells


def test_a_logarithmic_axis_does_not_magnify_rounding():
    plot = Plot("r", "overshoot", log=True)
    plot.line(np.arange(3.0), 1.2 + np.array([0, 4e-16, -2e-16]), keys(["a"])["a"])
    plot.figure("")
    assert plot.axes.get_ylim() == pytest.approx((0.12, 12))
