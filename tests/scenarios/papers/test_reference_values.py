"""The papers' examples, against values that were computed apart from this code."""

import numpy as np
import pytest

from flowjump.controller.hybrid import HybridArc, check
from flowjump.scenarios import Scenario, solve
from flowjump.scenarios.papers import kolarijani_2018, kolarijani_2020
from flowjump.scenarios.papers.solutions import solution
from flowjump.scenarios.simulation.continuous import solve_loop
from support import cli, cli_json, loop_of, only

RESETS = [
    0.182727,
    0.415573,
    0.614132,
    1.066125,
    1.458517,
    2.985179,
    3.205713,
    3.392829,
    4.894955,
    5.123744,
    5.307664,
    5.760341,
    7.407327,
    7.673946,
    7.833519,
    9.464509,
    9.732640,
    9.896767,
]


@pytest.mark.parametrize("scale", [1.0, 1e-12])
def test_no_reset_is_missed(scale):
    summary, _ = only(solve(Scenario.load("resets").replace({"u0": scale})))
    assert summary["jump_times"] == pytest.approx(RESETS, abs=1e-6)


def test_the_checker_sees_the_reset_that_a_step_can_hide():
    closed, arc = solve_loop(loop_of(Scenario.load("resets")), rtol=1e-8)
    assert check(closed.system, arc) == []
    ends = np.array([4.85, 4.95])
    blind = solve_loop(
        loop_of(
            Scenario.load("resets").replace(
                {
                    "optimizers.hhb.dwell": 100.0,
                    "optimizers.hhb.start": {"velocity": arc(4.85)[10:20], "clock": 1.0},
                    "u0": arc(4.85)[:10],
                }
            )
        )
    )[1]
    (fault,) = check(closed.system, HybridArc(ends, [8, 8], blind(ends - 4.85)))
    assert "misses a jump at t = 4.895" in fault


def test_the_uniting_example():
    runs = cli_json("solve", "uniting", "--no-report")["runs"]
    assert [each["settling_time"] for each in runs.values()] == pytest.approx(
        [8.780, 138.064, 13.429, 2.385], abs=1e-3
    )
    assert runs["uniting"]["jump_times"] == pytest.approx([2.399291], abs=1e-6)


@pytest.mark.parametrize(
    ("name", "jumps", "ratio"),
    [
        ("HD1", [1.928747, 4.228663, 7.388039, 13.007794], 4.0385e-3),
        ("HD2", [1.109720, 2.631797, 5.584258, 11.351415, 17.762558], 4.4210e-6),
    ],
)
def test_kolarijani_2018(name, jumps, ratio):
    found = solution([0.2, 0.4, 0.6, 0.8, 1.0], 1.0, 20.0, kolarijani_2018.TABLE_1[name])
    assert found.arc.jump_times == pytest.approx(jumps, abs=1e-6)
    assert found.cost[-1] / found.cost[0] == pytest.approx(ratio, rel=2e-5)


@pytest.mark.parametrize(
    ("name", "count", "jumps"),
    [
        ("Struct I", 17, [0.007667, 0.015841, 0.024629]),
        ("Struct II", 4, [0.134998, 0.327990, 0.684001, 2.158072]),
    ],
)
def test_kolarijani_2020(name, count, jumps):
    times = solution(
        np.linspace(3.6878, 136.9832, 5), 1.0, 3.0, kolarijani_2020.SECTION_5[name]
    ).arc.jump_times
    assert len(times) == count
    assert times[: len(jumps)] == pytest.approx(jumps, abs=1e-6)


def test_a_plant_lag_alone_upsets_nesterovs_ode():
    plant = {"type": "transfer-function", "num": 1.0, "den": [0.1, 1.0]}
    runs = solve(
        Scenario.load("adversary").replace({"plant": plant, "disturbances": [], "duration": 600.0})
    ).summary["runs"]
    growing = solve(
        Scenario.load("adversary").replace({"plant": plant, "disturbances": [], "duration": 200.0})
    ).summary["runs"]
    assert runs["nesterov"]["tail_error"] > 10 * growing["nesterov"]["tail_error"]
    assert max(runs["hand-1"]["tail_error"], runs["hand-2"]["tail_error"]) < 1e-9


def test_the_network_scenario_passes():
    assert "NOT MET" not in cli("run", "network", "--transport", "direct", "--no-report").stdout
