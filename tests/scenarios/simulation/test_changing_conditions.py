"""Prices and bounds that follow a schedule or a profile."""

from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import minimize

from flowjump.bridge import Client, RefusedError
from flowjump.scenarios import Result, Scenario, ScenarioError, run, solve
from flowjump.scenarios.results.scenario_file import as_toml
from flowjump.scenarios.scenario import plan_of
from flowjump.scenarios.simulation.batch import Watch, simulate
from simulated_time import SimulatedTime
from support import BAD_LINK, direct, lagged, loop_of, only, serving

INF = float("inf")


def steps(*values, every=20.0, **more):
    return {"times": [every * i for i in range(len(values))], "values": list(values), **more}


def pulled(algorithm="hhb", **keys):
    """½(y − 10)² on y = 2u, whose free optimum is u = 5."""
    defaults = {
        "duration": 60.0,
        "period": 0.1,
        "plant": {"type": "transfer-function", "num": [2.0], "den": [0.02, 1.0]},
        "objective": {"type": "quadratic", "Q": 1.0, "y_ref": 10.0},
        "optimizers": {"a": {"algorithm": algorithm}},
    }
    return Scenario(**defaults | keys)


def before_each_step(arrays, key="u"):
    return arrays[key][[195, 395, 595], 0]


@pytest.mark.parametrize("job", [lambda s: run(s, transport="direct"), solve], ids=["run", "solve"])
@pytest.mark.parametrize(("price", "best"), [("q", [5, 3, 6]), ("r", [5, 4, 5.5])])
def test_the_loop_follows_a_price(job, price, best):
    cost = {"type": "quadratic", "Q": 1.0, "y_ref": 10.0, price: steps(0.0, 4.0, -2.0)}
    summary, arrays = only(job(pulled("gradient-flow", objective=cost)))
    assert before_each_step(arrays, "optimum") == pytest.approx(best)
    assert before_each_step(arrays) == pytest.approx(best, abs=1e-3)
    assert summary["verdict"] == "settled"


@pytest.mark.parametrize("model", [None, {"type": "plant"}], ids=["no model", "model"])
@pytest.mark.parametrize(
    ("limits", "best"),
    [
        ({"u_max": steps(INF, 3.0, 4.0)}, [5, 3, 4]),
        ({"u_min": steps(0.0, 7.0, 0.0), "u_max": steps(0.0, 9.0, 9.0)}, [0, 7, 5]),
        ({"y_max": steps(INF, 6.0, INF)}, [5, 3, 5]),
        ({"y_min": steps(12.0, 0.0, 14.0), "u_max": steps(9.0, 1.0, 9.0)}, [6, 1, 7]),
    ],
    ids=["lifted", "pinned at first", "output", "both"],
)
def test_the_loop_follows_its_bounds(limits, best, model):
    summary, arrays = direct(pulled(limits=limits, **({"model": model} if model else {})))
    assert before_each_step(arrays, "optimum") == pytest.approx(best)
    assert before_each_step(arrays) == pytest.approx(best, abs=0.02)
    assert summary["verdict"] == "settled"
    assert summary.get("final_violation", 0.0) < 0.02


def test_no_command_breaks_a_profile_even_if_it_comes_late():
    Path("cap.csv").write_text("time [min],cap\n0,6\n0.5,1\n1,6\n")
    _, arrays = direct(pulled(limits={"u_max": {"file": "cap.csv"}}, network=BAD_LINK))
    cap = np.interp(arrays["t"], [0, 30, 60], [6, 1, 6])
    assert arrays["u_max"][:, 0] == pytest.approx(cap)
    # Each command is held from the sample before the one at which it is recorded.
    room = np.minimum(cap[1:], cap[:-1]) - arrays["u"][1:, 0]
    assert room.min() == pytest.approx(0, abs=1e-12)
    assert arrays["optimum"][:, 0] == pytest.approx(np.minimum(cap, 5))


def test_a_limit_that_tightens_beyond_reach_is_a_broken_limit():
    summary, _ = direct(pulled(limits={"u_min": 0.0, "y_max": steps(20.0, -1.0)}))
    assert (summary["verdict"], summary["feasible"]) == ("off-limits", False)
    assert summary["final_violation"] == pytest.approx(1.0, abs=1e-3)


def test_a_step_in_the_last_tenth_is_given_time_to_settle():
    summary, _ = direct(pulled(duration=200.0, limits={"u_max": steps(9.0, 2.0, every=185.0)}))
    assert summary["verdict"] == "settled"


def test_several_nodes_keep_their_share_of_the_bounds_alike_in_a_batch():
    nodes = {"nodes": [{"inputs": ["u1"]}, {"inputs": ["u2"]}]}
    limits = {
        "u_max": steps([INF, 1.0], [0.2, 1.0], every=10.0),
        "u_min": steps(-9.0, 0.1, every=15.0),
    }
    scenario = lagged("hand-2", nodes, limits=limits, network=BAD_LINK)
    summary, arrays = direct(scenario)
    assert summary["u_final"] == pytest.approx([0.2, 0.1])
    outcome, _ = simulate([loop_of(scenario)] * 2, Watch(tuple(range(301))))
    assert np.array_equal(outcome.commands, arrays["u"])


@pytest.mark.parametrize(("t", "best"), [(10.0, 5.0), (30.0, 3.0), (50.0, 1.0)])
def test_a_loop_that_is_frozen_in_time_can_be_written_and_run_again(t, best):
    limits = {"y_max": steps(INF, 6.0, INF), "u_max": steps(9.0, 9.0, 1.0)}
    plan = plan_of(pulled(u0=2.0, limits=limits))
    Path("still.toml").write_bytes(as_toml(plan, [plan.loop().frozen(t)], "Still."))
    assert direct("still.toml")[0]["u_final"] == pytest.approx([best], abs=0.01)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"limits": {"u_min": steps(0.0, 5.0), "u_max": 4.0}}, r"\[5, 4\] at t = 20 s"),
        (
            {
                "limits": {
                    "u_min": steps(0.0, 5.0, interpolation="linear"),
                    "u_max": steps(4.0, 9.0),
                }
            },
            "no value of",
        ),
        ({"limits": {"y_max": steps(INF, 4.0, interpolation="linear")}}, "cannot ramp"),
        ({"limits": {"u_max": steps(1.0, 9.0)}, "u0": 2.0}, "u0: .* outside"),
        ({"objective": {"type": "quadratic", "Q": 1.0, "r": steps(0.0, INF)}}, "finite"),
    ],
)
def test_what_cannot_be_meant_is_refused(keys, message):
    with pytest.raises(ScenarioError, match=message):
        pulled(**keys)


@pytest.mark.parametrize("algorithm", ["gradient-flow", "hhb", "hand-2"])
def test_the_solver_takes_an_input_along_with_a_bound_that_steps(algorithm):
    limits = {"u_min": steps(0.0, 0.0, 7.0), "u_max": steps(4.0, 2.0, 9.0)}
    summary, arrays = only(
        solve(pulled(algorithm, plant={"type": "static", "H": 2.0}, limits=limits))
    )
    assert summary["status"] == "completed"
    assert before_each_step(arrays) == pytest.approx([4, 2, 7])


def test_the_solver_lets_an_input_go_from_where_a_bound_has_put_it():
    """From u = 2 at t = 40, gradient flow is u = 5 − 3·exp(−4·gain·(t − 40))."""
    keys = {"plant": {"type": "static", "H": 2.0}, "limits": {"u_max": steps(9.0, 2.0, 9.0)}}
    optimizers = {"a": {"algorithm": "gradient-flow", "gain": 0.25}}
    _, arrays = only(solve(pulled(optimizers=optimizers, **keys)))
    assert arrays["u"][401:, 0] == pytest.approx(5 - 3 * np.exp(40 - arrays["t"][401:]))


def test_the_solver_follows_an_output_limit():
    _, arrays = only(solve(pulled(limits={"y_max": steps(INF, 6.0, INF)})))
    assert before_each_step(arrays) == pytest.approx([5, 3, 5], abs=0.02)


def test_the_solver_refuses_an_input_bound_that_ramps():
    with pytest.raises(ScenarioError, match=r"limits\.u_max: .*flowjump run"):
        solve(pulled(limits={"u_max": steps(1.0, 9.0, interpolation="linear")}))


def test_a_pinned_node_starts_from_the_first_bounds_and_allows_the_widest():
    limits = {"u_max": steps(2.0, 4.0, every=3.0)}
    run(pulled(limits=limits, duration=10.0), transport="direct").save("saved", report=False)
    with serving("saved/scenario.toml") as node:
        SimulatedTime().run(
            "plant",
            "saved/scenario.toml",
            "--connect",
            node.endpoint,
            "--out",
            "played",
            "--no-report",
        )
        assert Result.load("played").summary["runs"]["a"]["u_final"] == [4.0]
        with Client(node.endpoint, "rig", timeout=5) as loop:
            assert max(loop.step(k / 10, outputs=[0.0])[0] for k in range(50)) == 2
            loop.limit(u_max=[4.5])
            with pytest.raises(RefusedError, match="pinned"):
                loop.step(5.0, outputs=[0.0])


def test_the_tariff_is_followed_through_the_day():
    scenario = Scenario.load("tariff").replace({"optimizers": {"a": {"algorithm": "hhb"}}})
    summary, arrays = direct(scenario)
    assert summary["verdict"] == "settled"
    heat = np.array([0.75, 0.225])
    for hour, price, cap, least in ((5, 0.12, 25, 10), (12.5, 0.28, 8, 15), (19, 0.55, 25, 15)):
        best = minimize(
            lambda u, r: 0.1 * (heat @ u - 16) ** 2 + u**2 @ [0.002, 0.001] + u @ r,
            [5.0, 60.0],
            args=([price, 0.08],),
            bounds=[(0, cap), (0, 80)],
            constraints={"type": "ineq", "fun": lambda u, least=least: heat @ u - least},
            tol=1e-13,
        ).x
        assert arrays["u"][int(60 * hour)] == pytest.approx(best, abs=0.01)
