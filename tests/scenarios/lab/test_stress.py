from pathlib import Path

import numpy as np
import pytest

from flowjump.controller import ALGORITHMS, Inertial, State
from flowjump.scenarios import Scenario, ScenarioError, run, stress
from flowjump.scenarios.scenario import plan_of
from support import NOISE, ROOT, bowl, cli_json, direct, lagged, only, ugas


def stressed(scenario, **options):
    return only(stress(scenario, workers=1, **options))[0]


def errors_by_family(summary):
    return {attack["family"]: attack["error"] for attack in summary["attacks"]}


def test_a_lossy_link_limits_and_a_moving_set_point_together():
    y_ref = {"times": [0, 10], "values": [0.5, [1.0, -0.5]]}
    scenario = lagged(
        objective={"type": "quadratic", "Q": 1.0, "y_ref": y_ref},
        period=0.5,
        duration=80.0,
        limits={"u_min": -3.0, "u_max": 3.0, "rate": 1.0},
        network={"delay": 0.2, "loss": 0.02},
        disturbances=NOISE,
    )
    run(scenario, transport="direct").save("given", report=False)
    summary = cli_json("stress", "given/scenario.toml", "--workers", 1, "--out", "out")["runs"]["a"]
    assert summary["uniform"]
    assert summary["worst_error"] > direct(scenario)[0]["tail_error"]
    assert direct("out/worst-a.toml")[0]["tail_error"] == summary["worst_error"]


def test_margins_match_their_closed_forms():
    bias = [{"on": "gradient", "type": "bias", "bound": 0.01}]
    summary = stressed(
        bowl([2.0], "gradient-flow", {"gain": 1.0}, disturbances=bias, duration=200.0),
        tolerance=0.05,
    )
    assert summary["worst_error"] == pytest.approx(0.01 / 2)
    assert summary["exact"]["value"] == pytest.approx(0.01 / 2)
    assert summary["margin"] == pytest.approx(0.05 * 2, rel=0.02)
    margins = summary["margins"]
    assert margins["gain"]["passed"] == pytest.approx(2 / 0.2, rel=0.04)
    # u⁺ = u − 0.2·u₋d is stable while 0.2 < 2·sin(π/(4d + 2)), that is up to d = 7.
    assert (margins["delay"]["passed"], margins["delay"]["failed"]) == pytest.approx((0.35, 0.4))
    assert 0.95 < margins["sensitivity"]["passed"] < 1
    assert 0.5 < margins["loss"]["passed"] < 1


def test_several_channels_are_attacked_together_and_bounded_from_above():
    disturbances = [{"on": on, "type": "uniform", "bound": 0.01} for on in ("output", "command")]
    summary = stressed(lagged("hand-2", duration=150.0, period=0.25, disturbances=disturbances))
    assert summary["worst_attack"].startswith("combined")
    assert summary["exact"]["kind"] == "upper bound"
    assert 0.6 * summary["exact"]["value"] < summary["worst_error"] <= summary["exact"]["value"]


def test_all_six_perturbations_and_the_clock_are_attacked_and_replay():
    channels = ["state", "flow", "flow-set", "jump", "jump-result", "jump-set", "clock"]
    disturbances = [{"on": on, "type": "uniform", "bound": 0.01} for on in channels]
    result = stress(
        bowl([1.0], "hhb", {"gain": 1.0}, duration=20.0, disturbances=disturbances), workers=1
    )
    summary = only(result)[0]
    attacks = [attack["attack"] for attack in summary["attacks"]]
    assert all(
        f"{family} on {on}" in attacks
        for on in channels
        for family in ("search", "reset triggered")
    )
    assert summary["exact"] is None
    assert summary["worst_error"] > 2 * errors_by_family(summary)["as given"]
    result.save("out", report=False)
    assert only(run("out/worst-a.toml"))[0]["tail_error"] == summary["worst_error"]


def verdict(scenario):
    return ugas(scenario).summary


@pytest.mark.parametrize(
    "name", ["hand-1", "hand-2", "hhb", "hihb", "uniting", "gradient-restart", "hihb-nes"]
)
@pytest.mark.parametrize("duration", [5.0, 100.0])
def test_sound_algorithms_are_not_falsified(name, duration):
    assert verdict(lagged(name, duration=duration))["verdict"].startswith("not falsified")


@pytest.mark.parametrize(
    "scenario",
    [
        lambda: lagged("nesterov-ode", duration=100.0),
        lambda: bowl([1.0, 7.0], "nesterov-ode", duration=60.0),
    ],
)
def test_nesterovs_ode_is_falsified(scenario):
    assert verdict(scenario())["verdict"] == "falsified"


class Fading(Inertial, frozen=True):
    """A user's own algorithm, which is uniform only if some damping is left at the end."""

    floor: float

    def start(self, x, m):
        return State.at_rest(x, clock=1.0)

    def coefficients(self, z, m):
        return self.floor + 3 / z.clock, 1.0


@pytest.mark.parametrize(
    ("algorithm", "parameters", "falsified"),
    [
        (Fading, {"floor": 0.0}, True),
        (Fading, {"floor": 0.002}, False),
        ("heavy-ball", {"damping": 1e-5}, False),
        ("heavy-ball", {"damping": 1e4}, False),
        ("hand-2", {"c": 0.25, "t_min": 1.0, "t_max": 5000.0}, False),
        ("gradient-flow", {"gain": 21.0}, True),
    ],
)
def test_slow_convergence_is_not_mistaken_for_non_uniformity(algorithm, parameters, falsified):
    found = verdict(bowl([1.0], algorithm, {"gain": 1.0} | parameters, duration=100.0))
    assert (found["verdict"] == "falsified") == falsified


def first_order(gain):
    return {"type": "transfer-function", "num": [gain], "den": [5, 1], "delay": 1.0}


PRICED = {"type": "quadratic", "Q": 1, "R": 1, "y_ref": 2}
PROFIT = {"type": "quadratic", "R": 1, "q": -1}


@pytest.mark.parametrize(
    ("algorithm", "keys", "point"),
    [
        ("hhb", {"model": first_order(1.0)}, 2 / 2.2),
        ("hand-2", {"model": first_order(1.195)}, 2 * 1.195 / (1 + 1.2 * 1.195)),
        ("hhb", {"model": first_order(1.0), "duration": 30}, 2 / 2.2),
        ("gradient-flow", {"gradient": {"type": "fixed", "H": 2}, "objective": PROFIT}, 2.0),
        ("projection-qp", {"model": first_order(3.0), "limits": {"u_max": 1.1}}, 1.1),
        ("hhb", {"model": first_order(1.0), "objective": PRICED | {"R": 0}}, None),
        ("gradient-flow", {"optimizers": {"a": {"algorithm": "hhb", "gain": 1e-7}}}, None),
    ],
    ids=["model", "slightly", "short run", "own H", "on a bound", "set-point", "merely slow"],
)
def test_a_loop_that_rests_beside_its_optimum_is_falsified_and_says_where(algorithm, keys, point):
    usual = {"plant": first_order(1.2), "objective": PRICED, "duration": 200, "period": 1}
    found = ugas(bowl([1.0], algorithm, u0=0.0, **usual | keys))
    assert (found.summary["verdict"] == "falsified") == (point is not None)
    if point:
        assert found.summary["rests_at"] == pytest.approx([point])
        assert f"converges to [{point:.6g}]" in found.summary["reason"]


def test_a_plant_that_cannot_batch_runs_singly_on_workers():
    Path("lag.py").write_text(
        "class Lag:\n    inputs, y = 1, 0.0\n    def step(self, u, dt):\n"
        "        self.y += 0.5 * (u[0] - self.y)\n        return self.y\n"
    )
    plant, bias = (
        {"type": "python", "source": "lag.py:Lag"},
        [{"on": "output", "type": "bias", "bound": 1e-3}],
    )
    mine = {"algorithm": f"{ROOT}/examples/own_algorithm.py:PeriodicStop", "gain": 1.0}
    scenario = bowl([1.0], plant=plant, disturbances=bias, optimizers={"a": mine}, duration=12.0)
    summary = only(stress(scenario, workers=2))[0]
    assert summary["worst_error"] >= direct(scenario)[0]["tail_error"] > 5e-4
    assert summary["uniform"]


def test_a_class_that_no_worker_could_load_runs_in_this_process():
    class Local(Fading, frozen=True):
        pass

    scenario = bowl([1.0], Local, {"gain": 1.0, "floor": 1.0}, duration=20.0)
    assert only(stress(scenario))[0]["uniform"]
    with pytest.raises(ScenarioError, match="Local is in no file"):
        stress(scenario, workers=2)


def test_a_scenario_without_disturbances_still_gets_a_margin():
    summary = stressed(bowl([1.0], "gradient-flow"))
    assert summary["worst_attack"] == "no disturbance"
    assert summary["margin"] == pytest.approx(0.01, rel=0.02)


def test_the_ranking_holds_every_algorithm_and_singles_out_nesterovs_ode():
    ranking = Scenario.load("ranking")
    assert [loop.settings.algorithm for loop in plan_of(ranking).loops.values()] == list(ALGORITHMS)
    few = {name: {"algorithm": name} for name in ("nesterov-ode", "hhb")}
    runs = stress(ranking.replace({"optimizers": few, "duration": 16000.0}), workers=1).summary[
        "runs"
    ]
    assert [each["uniform"] for each in runs.values()] == [False, True]
    assert np.greater(runs["nesterov-ode"]["worst_error"], 5 * runs["hhb"]["worst_error"])


@pytest.mark.parametrize(
    ("algorithm", "parameters", "keys"),
    [
        ("gradient-flow", {"gain": 20.05}, {"duration": 60.0}),
        ("gradient-flow", {"gain": 1.0}, {"gradient": {"type": "fixed", "H": -0.05}}),
        ("gradient-flow", {"gain": 30.0}, {"limits": {"u_min": -2, "u_max": 2}}),
        ("nesterov-ode", {"gain": 1.0, "t0": 100.0}, {}),
    ],
    ids=["slowly unstable", "wrong sign", "held by its limits", "late from the start"],
)
def test_instability_that_hides_is_falsified(algorithm, parameters, keys):
    scenario = bowl([1.0], algorithm, parameters, **{"duration": 20.0} | keys)
    assert verdict(scenario)["verdict"] == "falsified"


def test_runs_that_fail_are_owned_up_to():
    def cost(u, y):
        assert abs(u[0]) < 5, "out of range"
        return u[0] ** 2

    reason = verdict(bowl([1.0], "gradient-flow", duration=3.0, objective=cost))["reason"]
    assert "more could not be simulated" in reason and "out of range" in reason


@pytest.mark.timeout(3600)
def test_a_learner_is_attacked_and_gets_margins_that_allow_for_its_probing():
    scenario = Scenario.load("reactor").replace(
        {"duration": 9000.0, "optimizers": {"learning": {"algorithm": "hhb"}}}
    )
    result = stress(scenario, workers=2)
    summary = result.summary["runs"]["learning"]
    assert result.summary["tolerance"] == pytest.approx(0.05**0.5 * np.hypot(0.713, 9.703), 0.01)
    assert summary["margins"]["gain"]["passed"] >= 1
    assert "model_margins" not in summary
    assert any("several times greater" in warning for warning in summary["warnings"])
    replayed = direct(result.save("out", report=False) / summary["worst_scenario"])[0]
    assert replayed["tail_error"] == summary["worst_error"]
