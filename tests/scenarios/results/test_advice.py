"""Advice about gains, models and limits, followed to the letter: it is accepted, and it helps."""

import re
import tomllib

import pytest

from economic_plants import HILL_MODEL, hill
from flowjump.scenarios.scenario import plan_of
from support import PROFIT, H, column, direct, lagged, lags, wood_berry

PLAIN = HILL_MODEL | {"learn": False}
OWN_H = {"gradient": {"type": "fixed", "H": 2.4}}


def table(**keys):
    return {"optimizers": {"a": {"algorithm": "hhb", **keys}}}


def followed(scenario, cure):
    """The scenario with what one of the advice's alternatives says."""
    changes = {}
    if added := re.search(r"add (model = \{.*?\})", cure):
        changes |= tomllib.loads(added[1])
    for pattern, change in (
        (r"set learn = true", lambda _: {"model.learn": True}),
        (r"bounds on all inputs", lambda _: {"limits.u_min": 0.0, "limits.u_max": 100.0}),
        (r'use algorithm = "(.*?)"', lambda found: {"optimizers.a.algorithm": found[1]}),
        (r"use (hand-2)", lambda found: {"optimizers.a.algorithm": found[1]}),
        (r'\[gradient\] type = "(.*?)"', lambda found: {"gradient.type": found[1]}),
        (r"allow it (\S+) s", lambda found: {"duration": float(found[1])}),
        (r"leave out predict = false", lambda _: {"optimizers.a.predict": None}),
    ):
        changes |= change(found) if (found := re.search(pattern, cure)) else {}
    gone = re.search(r"without (.*?)\.?$", cure)
    for name in gone[1].split(" or ") if gone else ():
        changes["gradient" if name == "[gradient]" else f"optimizers.a.{name.split()[0]}"] = None
    assert changes, cure
    own = dict(plan_of(scenario).keys["optimizers"]["a"])
    for path in [path for path in changes if path.startswith("optimizers.a.")]:
        own[path.rpartition(".")[2]] = changes.pop(path)
    changes["optimizers.a"] = {key: value for key, value in own.items() if value is not None}
    return scenario.replace(changes)


def assert_each_cure_settles(scenario, *words):
    summary = direct(scenario)[0]
    assert summary["verdict"] != "settled"
    assert "valley" not in summary["advice"]
    assert [each for each in words if each not in summary["advice"]] == []
    for cure in summary["advice"].rpartition(": ")[2].split(", or "):
        assert direct(followed(scenario, cure))[0]["verdict"] == "settled", cure


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"model": PLAIN}, "set learn = true"),
        ({"model": PLAIN} | OWN_H, "without [gradient]"),
        ({"model": PLAIN} | table(gain=0.05, damping=0.3), "without damping or gain"),
        ({"model": PLAIN} | table(precondition=False), "without precondition"),
        ({"model": PLAIN} | table(predict=False), "without predict = false"),
        ({"model": None} | OWN_H, "learn = true }, without [gradient]"),
        ({"model": None, "gradient": {"type": "step-test"}}, "learn = true }"),
    ],
)
def test_wrong_gains_are_cured_by_learning(keys, words):
    assert_each_cure_settles(hill(**keys), words)


def test_learning_needs_bounds():
    price = {"type": "quadratic", "q": -1.0, "R": 0.03}
    assert_each_cure_settles(hill(model=PLAIN, objective=price, limits={}), "with bounds")


def test_without_bounds_or_a_model_an_estimator_gets_the_time_that_it_needs():
    wrong = {"type": "fixed", "H": H * [[1.5, 0.2], [1.0, 0.6]]}
    assert_each_cure_settles(lagged(duration=150.0, period=0.25, gradient=wrong), "least-squares")


@pytest.mark.parametrize("own", [{}, {"penalty": 2.0}, {"penalty": 2.0, "dual_step": 1e-3}])
def test_slow_multipliers_are_cured_by_projection_or_a_model(own):
    scenario = column(parameters=own, model=None, plant=wood_berry(), duration=3000.0, **PROFIT)
    assert_each_cure_settles(scenario, "projection-qp", "add model", *own)


def test_a_model_that_is_not_run_is_to_be_run():
    scenario = column(parameters={"predict": False}, duration=3000.0, **PROFIT)
    assert_each_cure_settles(scenario, "leave out predict = false")


def test_vanishing_damping_is_cured_by_resets_whatever_its_parameters():
    keys = {"plant": wood_berry(1.2, 0.7, 1.3), "limits": {"u_min": -1, "u_max": 1}}
    scenario = column("nesterov-ode", {"c": 0.25}, duration=3000.0, **keys)
    assert_each_cure_settles(scenario, "hand-2", "without c")


def ringing(**keys):
    """A set-point just under a limit, on a plant that overshoots by half."""
    goal = {"type": "quadratic", "Q": 1.0, "y_ref": 1.0}
    plant = lags([[1.0]], [[5.0]], 0.0, 0.2)
    return column(**{"plant": plant, "objective": goal, "limits": {"y_max": 1.0}} | keys)


def test_an_overshoot_that_the_model_misses_is_cured_by_a_rate_limit():
    scenario = ringing(model=lags([[1.0]], [[5.0]], 0.0) | {"filter": 100.0}, duration=1000.0)
    summary = direct(scenario)[0]
    assert (summary["verdict"], summary["advice"] in summary["warnings"]) == ("overshot", True)
    assert "lower limits.rate" in summary["advice"]
    assert direct(scenario.replace({"limits.rate": 0.01}))[0]["verdict"] == "settled"


def test_a_limit_that_a_load_breaks_is_to_be_tightened():
    load = {"times": [0.0, 200.0], "values": [0.0, 0.6]}
    scenario = ringing(plant=lags([[1.0]], [[2.0]], 5.0) | {"load": load}, model={"type": "plant"})
    summary = direct(scenario)[0]
    assert summary["verdict"] == "overshot"
    assert "a load moved it" in summary["advice"]
    tighter = scenario.replace({"limits.y_max": 1.0 - summary["worst_violation"]})
    assert direct(tighter)[1]["y"].max() == pytest.approx(1.0, abs=0.01)


def test_a_learner_that_is_lost_in_noise_needs_better_sensors():
    def under(sigma, seed):
        noise = [{"on": "output", "type": "gaussian", "sigma": sigma, "bound": 4 * sigma}]
        return direct(hill(disturbances=noise, seed=seed))[0]

    lost = [summary for seed in range(8) if (summary := under(300.0, seed))["loss"] > 0.05]
    assert len(lost) >= 3
    assert all("more precisely" in summary["advice"] for summary in lost)
    assert [under(1.0, seed)["verdict"] for seed in range(3)] == ["settled"] * 3
