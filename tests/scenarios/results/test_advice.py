"""Advice about gains, models and limits, followed to the letter: it is accepted, and it helps."""

from contextlib import suppress

import numpy as np
import pytest

from economic_plants import HILL_MODEL, hill
from flowjump.scenarios import ScenarioError, solve
from flowjump.scenarios.results import cures
from following import alternatives, followed
from support import PROFIT, H, bowl, column, direct, lagged, lags, loop_of, only, seeds, wood_berry

PLAIN = HILL_MODEL | {"learn": False}
OWN_H = {"gradient": {"type": "fixed", "H": 2.4}}
NODES = [{"inputs": ["u1"]}, {"inputs": ["u2"]}]


def table(**keys):
    return {"optimizers": {"a": {"algorithm": "hhb", **keys}}}


def assert_each_cure_settles(scenario, *words, **known):
    summary = direct(scenario)[0]
    assert summary["verdict"] != "settled"
    assert "valley" not in summary["advice"]
    assert [each for each in words if each not in summary["advice"]] == []
    for cure in alternatives(summary["advice"]):
        assert direct(followed(scenario, cure, **known))[0]["verdict"] == "settled", cure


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


def test_a_wrong_gain_beside_a_price_is_cured_by_learning():
    """It rests at 2/2.2, and the optimum is 2.4/2.44."""
    model, plant = (lags([[gain]], [[5.0]], 1.0) for gain in (1.0, 1.2))
    goal = {"type": "quadratic", "Q": 1.0, "R": 1.0, "y_ref": 2.0}
    scenario = column(duration=200.0, model=model, plant=plant, objective=goal)
    assert_each_cure_settles(scenario, "learn = true", bounds=(-2.0, 2.0))


def test_wrong_gains_on_nodes_are_cured_by_the_true_ones_or_on_one_node():
    model, plant = (lags(gain * H, np.full((2, 2), 2.0), 0.0) for gain in (0.8, 1.0))
    goal = {"type": "quadratic", "Q": 1.0, "R": 1.0, "y_ref": [2.0, 1.0]}
    own = {"nodes": NODES, "resets": "coordinated"}
    scenario = column(parameters=own, duration=200.0, model=model, plant=plant, objective=goal)
    words = "as H in [gradient]", "without nodes or resets"
    assert_each_cure_settles(scenario, *words, bounds=(-2.0, 2.0), gains=H)


def test_slow_multipliers_on_nodes_are_cured_by_projection_or_a_model():
    keys = {"limits": {"y_max": [0.5, np.inf]}, "network": {"loss": 0.1}, "period": 0.5}
    scenario = lagged("hhb", {"nodes": NODES, "dual_step": 1e-5}, duration=150.0, **keys)
    assert_each_cure_settles(scenario, "projection-qp", "add model")


def test_a_model_for_too_many_inputs_comes_with_its_filter():
    scenario = bowl(np.ones(201), network={"delay": 0.2})
    cured = followed(scenario, cures.predicting(loop_of(scenario)))
    assert direct(cured)[0]["verdict"] == "settled"


def test_solve_says_when_its_advice_needs_samples():
    advice = only(solve(lagged("gradient-flow", duration=3.0)))[0]["advice"]
    assert "add model" in advice
    assert advice.endswith("Then use `flowjump run`, since `solve` takes no samples.")


def any_scenario(rng):
    """Two optimizers, with keys that are drawn until they fit together."""

    def some(*tables):
        return {k: v for each in tables if rng.random() < 0.35 for k, v in each.items()}

    def optimizer():
        return {"algorithm": rng.choice(["hhb", "nesterov-ode", "projection-qp"]).item()} | some(
            *({"nodes": NODES}, {"nodes": NODES, "resets": "coordinated"}, {"predict": False}),
            *({"penalty": 2.0}, {"gain": 0.1}, {"precondition": bool(rng.integers(2))}),
        )

    while True:
        model = {"type": "plant"} | some({"learn": True}, {"overdrive": True}, {"coast": 1.0})
        keys = some(
            *({"model": model}, {"model": model}),
            *({"gradient": {"type": "fixed", "H": 2 * H}}, {"gradient": {"type": "step-test"}}),
        )
        limits = some({"u_min": -2.0, "u_max": 2.0}, {"y_max": 0.5}, {"y_min": -0.3})
        with suppress(ScenarioError):
            return lagged(optimizers={"a": optimizer(), "b": optimizer()}, limits=limits, **keys)


@pytest.mark.parametrize("seed", seeds(12, 300))
def test_every_cure_is_accepted_by_the_whole_scenario(seed):
    scenario = any_scenario(np.random.default_rng(seed))
    loop = loop_of(scenario)
    offered = [cures.calmer] * (not loop.derivation.explores)
    offered += [cures.true_gains] * (not loop.traits.learns)
    offered += [cures.predicting] * loop.could_predict + [cures.projecting] * loop.traits.dualises
    for cure in (each for words in offered for each in alternatives(words(loop))):
        cured = loop_of(followed(scenario, cure, (-2.0, 2.0), H)).traits
        assert cured.predicts or "add model" not in cure
        assert cured.learns or "learn = true" not in cure
