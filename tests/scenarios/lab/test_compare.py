"""`compare` against closed forms, and its points pasted into the other commands."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq

from flowjump.scenarios import Result, Scenario, ScenarioError, compare, run, stress
from support import (
    NOISE,
    PROFIT,
    ROOT,
    SMALL,
    bowl,
    cli,
    cli_json,
    column,
    lagged,
    only,
    optimizers,
)

BOUND = 1e-3
ON_GRADIENT = [{"on": "gradient", "type": "uniform", "bound": BOUND}]


def critical_time(share):
    """In so many time constants, a critically damped ball comes within a share of its start."""
    return brentq(lambda t: (1 + t) * np.exp(-t) - share, 0, 50)


def compared(scenario, **options):
    return compare(scenario, workers=1, **options).summary


def pasted(scenario, result):
    """The scenario with the points of a saved result for its optimizers, and those points."""
    folder = result.save("saved", force=True, report=False)
    tables = tomllib.loads((folder / "points.toml").read_text("utf-8"))
    points = [point for each in result.summary["runs"].values() for point in each["points"]]
    labelled = dict(zip(tables["optimizers"], points, strict=True))
    return scenario.replace(tables), labelled


def test_gradient_flows_points_are_those_of_its_difference_equation():
    summary = compared(bowl([1.0], "gradient-flow", duration=30.0, disturbances=ON_GRADIENT))
    points = summary["runs"]["a"]["points"]
    assert points[0]["table"]["gain"] < points[-1]["table"]["gain"] / 16
    for point in points:
        step = 0.1 * point["table"]["gain"]
        pole = abs(1 - step)
        samples = np.count_nonzero(pole ** np.arange(300) > 0.01)
        assert point["settling_time"] == pytest.approx(0.1 * (samples - 1))
        assert point["worst_error"] == pytest.approx(BOUND * step / (1 - pole) + pole**270, 1e-3)
        # u⁺ = u − step·u₋d must decay to 1% before the last tenth of the run.
        for delay, passes in (point["delay_margin"], True), (point["delay_failed"], False):
            d, u = round(20 * delay), [1.0] * 400
            for _ in range(300):
                u.append(u[-1] - step * u[-1 - d] * (len(u) >= 400 + d))
            assert (np.abs(u[-31:]).max() <= 0.01) == passes
            assert not passes or step < 2 * np.cos(d * np.pi / (2 * d + 1))
    assert summary["verdict"].startswith("There is no rival to compare a with")


def test_a_heavy_ball_leads_by_the_root_of_the_condition_number():
    both = optimizers("gradient-flow", "heavy-ball")
    scenario = bowl([1.0, 100.0], optimizers=both, duration=60.0, disturbances=ON_GRADIENT)
    summary, share = compared(scenario), 0.01 * np.sqrt(2)
    for point in summary["runs"]["heavy-ball"]["points"]:
        expected = critical_time(share) / point["table"]["gain"]
        assert point["settling_time"] == pytest.approx(expected, rel=0.07)
    # The stiff mode limits gain·period to 2/L for the one, and to 2/√L for the other.
    lead = (-np.log(share) / (2 / 100)) / (critical_time(share) / (2 / 10))
    (stretch,) = summary["standings"]["worst_error"]["stretches"]
    assert stretch["fastest"] == ["heavy-ball"]
    assert stretch["leads"][0]["most"] == pytest.approx(lead, rel=0.1)
    assert f"heavy-ball is {stretch['leads'][0]['most']:.2g} times as fast" in summary["verdict"]


@pytest.mark.parametrize("algorithm", ["gradient-flow", "heavy-ball", "hhb"])
def test_an_algorithm_ties_with_itself_whatever_its_own_gain(algorithm):
    table = only(run(bowl([1.0, 9.0], algorithm), transport="direct"))[0]["parameters"]
    tables = {
        name: table | {"algorithm": algorithm, "gain": factor * table["gain"]}
        for name, factor in (("timid", 0.137), ("unstable", 11.0))
    }
    summary = compared(bowl([1.0, 9.0], optimizers=tables, duration=30.0))
    (stretch,) = summary["standings"]["delay_margin"]["stretches"]
    assert stretch["leads"] == []
    assert " tie; the scenario has no disturbance" in summary["verdict"]


def test_the_manual_quotes_its_examples_sentence():
    page = (ROOT / "docs/compare.md").read_text("utf-8")
    Path("example.toml").write_text(re.findall(r"(?s)```toml\n(.*?)```", page)[0], "utf-8")
    assert compared("example.toml")["verdict"] == " ".join(re.findall(r"(?m)^> (.*)", page))


def test_units_do_not_matter():
    def figures(size, second):
        keys = {"u0": [size, size], "duration": 20 * second, "period": second / 8}
        points = compared(bowl([4 / size, 16 / size], "hand-2", **keys))["runs"]["a"]["points"]
        return np.array([[p["settling_time"], p["delay_margin"]] for p in points]) / second

    assert figures(1024.0, 4096.0) == pytest.approx(figures(1.0, 1.0))


NODES = [{"inputs": ["u1"]}, {"inputs": ["u2"], "network": {"loss": 0.1}}]
KINDS = {
    "scaled": lambda: bowl([1.0, 100.0], "hand-2", limits={"u_min": -1, "u_max": [19, 2]}),
    "multipliers": lambda: bowl([1.0, 2.0], "nesterov", limits={"y_min": [0.5, -9]}),
    "model and limits": lambda: column("heavy-ball", duration=300.0, period=4.0, **PROFIT),
    "nodes": lambda: lagged("hhb", {"nodes": NODES}, period=0.25),
    "nodes with a model": lambda: column("hhb", {"nodes": NODES}, period=4.0),
    "learning": lambda: bowl(
        [1.0],
        "gradient-flow",
        duration=6.0,
        plant={"type": "static", "H": 1.5},
        model={"type": "static", "H": 1.0, "learn": True},
        objective={"type": "quadratic", "Q": 1.0, "R": 1.0, "y_ref": 5.0},
        limits={"u_min": 0.0, "u_max": 4.0},
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_pasted_point_settles_as_it_did(kind):
    scenario = KINDS[kind]()
    result = compare(scenario, workers=1)
    again, points = pasted(scenario, result)
    assert len(points) > 2
    assert kind != "scaled" or all("scale" in point["table"] for point in points.values())
    for label, arrays in run(again, transport="direct").trajectories.items():
        unsettled = arrays["t"][arrays["error"] > result.summary["tolerance"]]
        assert unsettled[-1] == pytest.approx(points[label]["settling_time"])


def test_a_pasted_point_is_as_robust_under_stress_as_it_was():
    scenario = lagged("heavy-ball", period=0.25, disturbances=NOISE)
    again, points = pasted(scenario, compare(scenario, workers=1))
    tables = {label: points[label]["table"] for label in (min(points), max(points))}
    again = again.replace({"optimizers": tables})
    ran, stressed = run(again, transport="direct").summary, stress(again, workers=1).summary
    for label, found in stressed["runs"].items():
        point = points[label]
        assert point["tail_error"] == ran["runs"][label]["tail_error"]
        assert point["settling_time"] == found["settling_time"]
        assert point["delay_margin"] == found["margins"]["delay"]["passed"]
        assert point["tail_error"] <= point["worst_error"] <= found["worst_error"]
        assert not point["searched"] or point["worst_error"] == pytest.approx(found["worst_error"])


def test_leads_count_from_the_last_step():
    def lead(u0, y_ref, duration):
        keys = {"objective": {"type": "quadratic", "Q": [1.0, 30.0], "y_ref": y_ref}, "u0": u0}
        both = optimizers("gradient-flow", "heavy-ball")
        summary = compared(bowl([1.0, 1.0], optimizers=both, duration=duration, **keys))
        return summary["standings"]["delay_margin"]["stretches"][-1]["leads"][0]["most"]

    late = lead([0, 0], {"times": [0, 30], "values": [[0, 0], [1, 1]]}, 60.0)
    assert late == pytest.approx(lead([0, 0], [1, 1], 30.0), rel=0.1)


def test_a_loop_that_starts_at_its_optimum_is_given_a_step():
    result = compare(bowl([1.0], "gradient-flow", u0=[0.0]), workers=1)
    held = Scenario.load(result.save("saved", report=False) / "held.toml")
    (own,) = (p for p in result.summary["runs"]["a"]["points"] if p["factor"] == 1)
    assert own["settling_time"] == only(run(held, transport="direct"))[0]["settling_time"]
    assert "held.toml" in str(result)


def test_a_loop_that_only_passes_the_optimum_has_no_points():
    # With this H it rests at 2/3, and on its way down from 3 it passes the optimum at 1.
    scenario = bowl(
        [1.0],
        "gradient-flow",
        u0=[3.0],
        objective={"type": "quadratic", "Q": 1.0, "R": 1.0, "y_ref": 2.0},
        gradient={"type": "fixed", "H": 0.5},
    )
    found = compared(scenario, tolerance=0.15)["runs"]["a"]
    assert any(time for _, time in found["settling_times"]) and found["points"] == []
    assert "but not from every start" in found["warnings"][-1]


def test_a_delay_margin_beyond_the_search_is_not_stated_as_a_figure():
    first_order = {"type": "transfer-function", "num": [1.0], "den": [2.0, 1.0]}
    both = optimizers("gradient-flow", "hhb")
    summary = compared(bowl([1.0], optimizers=both, model=first_order, duration=40.0, period=0.5))
    assert "≥ 5 s), " in summary["verdict"]


def test_a_loop_that_never_settles_is_named_with_a_cure():
    slow = bowl([1.0, 1e4], "gradient-flow", duration=5.0)
    result = compare(slow, workers=1)
    assert result.summary["verdict"].startswith("No optimizer settled")
    assert "Try a longer duration" in str(result) and "Try a longer duration" in result.html()


@pytest.mark.parametrize("tolerance", [0.0, -1.0, np.nan, np.inf])
def test_a_bad_tolerance_is_refused(tolerance):
    with pytest.raises(ScenarioError, match="tolerance: must be a positive number"):
        compare(bowl([1.0]), tolerance=tolerance)


def test_the_command_saves_what_it_prints_and_ignores_expectations():
    rival = '[optimizers."<b>$"]\nalgorithm = "gradient-flow"\n[expect.a]\nsteps = { max = 1 }\n'
    Path("small.toml").write_text(SMALL + rival, "utf-8")
    summary = cli_json("compare", "small.toml", "--out", "out", "--workers", 2)
    result = Result.load("out")
    assert result.summary == summary == compared("small.toml")
    assert summary["verdict"] in cli("compare", "small.toml", "--workers", 1).stdout
    page = Path("out/report.html").read_text("utf-8")
    assert "<b>$" not in page and "&lt;b&gt;$-1" in page and "&lt;b&gt;$-1" in result._repr_html_()
    assert [axes.get_xlabel()[:6] for axes in result.plot().axes] == ["delay ", "factor"]
