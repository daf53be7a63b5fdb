"""`learn`: the plant's own optimum from a wrong model, scored from the true outputs by SciPy."""

from functools import cache

import numpy as np
import pytest
from scipy.optimize import fsolve

from economic import CASES, Case
from economic_plants import HILL_MODEL, EconomicPlant, Hill, commander, hill
from flowjump.controller import ALGORITHMS
from flowjump.plants.nonlinear.ode import OdePlant
from flowjump.plants.plant import Variable
from flowjump.scenarios import ScenarioError, run, solve
from support import (
    COLUMN_GAINS,
    PROFIT,
    column,
    direct,
    lags,
    last_digits_off,
    seeds,
    wood_berry,
)

BOUNDS = {"u_min": -1.0, "u_max": 1.0}


@cache
def walked(name, seed):
    case = CASES[name]
    return case.steered(case.fitted(seed) | {"learn": True}, seed=seed)


@pytest.mark.parametrize("seed", seeds(1, 5))
@pytest.mark.parametrize("name", CASES)
def test_from_a_step_test_to_the_plants_optimum(name, seed):
    score = walked(name, seed)
    assert score.loss <= 0.03
    assert score.worst <= 0.15
    assert score.lasting <= 0.01


@pytest.mark.soak
@pytest.mark.timeout(1800)
@pytest.mark.parametrize("name", CASES)
def test_learning_on_the_four_plants_is_as_the_manual_says(name):
    time, loss, _, worst, lasting = np.transpose([walked(name, seed) for seed in range(5)])
    assert np.median(time) <= 6
    row = f"| {name} | {loss.max():.1%} | {np.median(time):.1f} | {worst.max():.3f} |"
    assert last_digits_off("learning", f"{row} {lasting.max():.3f} |") <= 3


def on_a_random_plant(seed, load=None):
    """The loss in the last quarter, and the worst violation. A load comes after the usual run."""
    plant = EconomicPlant(seed)
    samples = 20 * plant.settling
    loads = [0.0] * samples + [load] * samples * (load is not None)
    losses, violations, *_ = plant.steered(commander(plant.scenario().settings()), loads)
    return losses[-samples // 4 :].mean(), violations.max()


@pytest.mark.parametrize("load", [None, 0.2])
def test_learning_on_a_few_random_plants(load):
    losses, violations = np.transpose([on_a_random_plant(seed, load) for seed in range(0, 18, 2)])
    assert losses.max() < 0.05
    assert violations.max() < 0.15


@pytest.mark.soak
@pytest.mark.timeout(3600)
@pytest.mark.parametrize(("label", "count", "load"), [("none", 300, None), ("a step", 150, 0.2)])
def test_learning_on_random_plants_is_as_the_manual_says(label, count, load):
    drawn = [on_a_random_plant(seed, load) for seed in range(5000, 5000 + count)]
    losses, violations = np.transpose(drawn)
    assert losses.max() < 1
    assert np.mean(losses < 0.05) >= 0.9
    tail = " | ".join(f"{loss:.1%}" for loss in np.quantile(losses, [0.5, 0.9, 0.99, 1]))
    row = f"| {label} | {count} | {tail} | {violations.max():.3f} |"
    assert last_digits_off("learning", row) <= 3


class VanDeVusse(OdePlant):
    """A → B → C and 2A → D. B first answers the wrong way, and ever more slowly at a low feed."""

    max_step = 2.0
    inputs, outputs = (Variable("feed", "1/h", 170, 10, 200),), (Variable("B", "mol/l"),)

    def derivative(self, x, u, load):
        a, b = x
        return np.array([u[0] * (10 - a) - 50 * a - 10 * a * a, 50 * a - (100 + u[0]) * b]) / 3600

    def output(self, x, u, load):
        return x[1:]

    def equilibrium(self, u, load):
        return fsolve(self.derivative, [5, 1], (u, load))


@pytest.mark.parametrize("seed", range(3))
def test_a_loop_that_has_outrun_its_plant_goes_back_and_slows_down(seed):
    """At the lowest feed it would lose 4.5 times what there is to gain."""
    goal = {"type": "quadratic", "q": [-1.0]}
    case = Case(VanDeVusse, [170], 2, 90, steps=[15], hold=50, noise=[0.003], objective=goal)
    assert case.steered(case.fitted(seed) | {"learn": True}, seed=seed).loss < 0.05


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_every_algorithm_finds_the_summit(algorithm):
    summary, arrays = direct(hill(algorithm))
    assert arrays["y"][-100:].mean() > 100 - 0.03 * 36
    assert summary["verdict"] == "settled"


def test_probing_fades():
    assert np.ptp(direct(hill())[1]["u"][-200:]) < 0.5


@pytest.mark.parametrize("when", [60.0, 400.0])
@pytest.mark.parametrize("fouling", [-40.0, 40.0])
def test_it_finds_an_optimum_that_a_load_has_moved(when, fouling):
    load = {"times": [0.0, when], "values": [0.0, fouling]}
    plant = {"type": "python", "source": Hill, "load": load}
    u = direct(hill(plant=plant, duration=900.0))[1]["u"]
    assert u[-100:].mean() == pytest.approx(50 - fouling / 2, abs=3)


def test_a_cost_that_is_a_formula_of_inputs_and_outputs():
    """The slope of y·(1 − u/200) vanishes at 100 − 100/√3."""
    u = direct(hill(objective=lambda u, y: -y[0] * (1 - u[0] / 200)))[1]["u"]
    assert u[-100:].mean() == pytest.approx(100 - 100 / np.sqrt(3), abs=2)


def test_a_start_at_the_optimum_with_wrong_gains_comes_back():
    class Resting(Hill):
        def __init__(self):
            self.y = 100.0

    u = direct(hill(plant=Resting, u0=[50.0]))[1]["u"]
    assert u[-100:].mean() == pytest.approx(50, abs=3)


@pytest.mark.parametrize(("k", "shift", "second"), [(1e-6, 0.0, 1e3), (1e5, 3e8, 1e-3)])
def test_units_do_not_matter(k, shift, second):
    class Scaled(Hill):
        def steady_state(self, u, load):
            return [super().steady_state((u - shift) / k, load)[0] / k]

        def step(self, u, dt, load):
            rest = self.steady_state(u, load)[0] * k
            self.y += (rest - self.y) * -np.expm1(-dt / second / 5)
            return [self.y / k]

    gain = 2.4 / k**2
    model = {"type": "transfer-function", "num": [gain], "den": [5 * second, 1], "learn": True}
    scaled = hill(
        duration=60 * second,
        period=second,
        u0=[shift + 20 * k],
        plant=Scaled,
        model=model | {"offset": 16 / k - gain * shift},
        limits={"u_min": shift, "u_max": shift + 100 * k},
    )
    plain = direct(hill(duration=60.0))[1]["u"]
    assert (direct(scaled)[1]["u"] - shift) / k == pytest.approx(plain, abs=0.05)


@pytest.mark.parametrize("corner", [(1, 1, 1), (1.1, 1.1, 1.1), (0.9, 0.9, 1.1)])
def test_set_points_lose_no_speed_and_the_inputs_come_to_rest(corner):
    best, times = np.linalg.solve(corner[0] * COLUMN_GAINS, [1, 0]), []
    for learn in (False, True):
        model = wood_berry() | {"learn": learn}
        arrays = direct(column(model=model, plant=wood_berry(*corner), limits=BOUNDS))[1]
        times.append(arrays["t"][np.linalg.norm(arrays["y"] - [1, 0], axis=1) > 0.01][-1])
    assert times[1] <= 1.05 * times[0]
    assert np.abs(arrays["u"][-100:] - best).max() < 1e-3 * np.abs(best).max()


def test_at_a_vertex_it_is_still():
    plant, keys = lags([[2.0, 1.0]], [[5.0, 8.0]], 0.0), {"limits": BOUNDS}
    price = {"type": "quadratic", "q": 1.0}
    u = direct(column(model=plant | {"learn": True}, objective=price, **keys))[1]["u"]
    assert u[-200:] == pytest.approx(-1, abs=1e-6)


def test_it_keeps_linear_limits_as_the_plain_loop_does():
    plain, learning = (
        direct(column(model=wood_berry() | {"learn": learn}, duration=2000.0, **PROFIT))[0]
        for learn in (False, True)
    )
    assert (learning["verdict"], learning["loss"] < 0.03) == ("settled", True)
    assert learning["worst_violation"] <= plain["worst_violation"] + 0.01


@pytest.mark.parametrize(
    "keys",
    [
        {"network": {"delay": 1.0, "jitter": 1.0, "loss": 0.2, "outages": [[15.0, 40.0]]}},
        {"limits": {"u_min": 0.0, "u_max": 100.0, "rate": 0.5}},
        {"model": {"type": "plant", "learn": True}},
        {
            "supervision": {"read_back": True},
            "faults": [{"type": "dropout", "start": 9, "end": 50}],
        },
        {"supervision": {"read_back": True}, "faults": [{"type": "stuck", "start": 9, "end": 90}]},
    ],
)
def test_it_gets_there_whatever_comes_between(keys):
    assert direct(hill(duration=800.0, **keys))[1]["y"][-100:].mean() > 100 - 0.03 * 36


def test_a_pinned_input_is_left_alone():
    limits = {"u_min": [-1.0, 0.02], "u_max": [1.0, 0.02]}
    keys = {"model": wood_berry() | {"learn": True}, "limits": limits, "u0": [0.0, 0.02]}
    summary, arrays = direct(column(plant=wood_berry(1.2), duration=2000.0, **keys))
    assert np.all(arrays["u"][:, 1] == 0.02)
    assert summary["loss"] < 0.03


def test_the_saved_scenario_gives_the_same_bits():
    result = run("gas-lift", transport="direct")
    saved = run(result.save("out", report=False) / "scenario.toml", transport="inproc")
    for name, arrays in result.trajectories.items():
        assert np.array_equal(saved.trajectories[name]["u"], arrays["u"])
    assert [each["met"] for each in result.summary["expectations"]] == [True, True]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"limits": {"u_min": 0.0}}, "model.learn: .* feed both limits.u_min and limits.u_max"),
        ({"model": HILL_MODEL | {"predict": False}}, "model.learn: needs the predictor"),
        ({"gradient": {"type": "fixed", "H": 1.0}}, "gradient.H: `learn` starts from the model"),
        ({"gradient": {"type": "least-squares"}}, "gradient: an estimator waits"),
        ({"optimizers": {"a": {"algorithm": "hhb", "precondition": False}}}, "a.precondition: "),
        ({"model": HILL_MODEL | {"tested": {"min": 3, "max": 2}}}, "model.tested.min: exceeds"),
        ({"model": HILL_MODEL | {"tested": {"min": [1, 2], "max": 3}}}, "model.tested.min: "),
    ],
)
def test_learning_that_cannot_work_is_refused_with_the_reason(keys, message):
    with pytest.raises(ScenarioError, match=message):
        hill(**keys)


def test_solve_refuses_it():
    with pytest.raises(ScenarioError, match="predict"):
        solve(hill(plant=None))


def test_an_optimum_far_outside_the_test_warns_only_if_it_depends_on_the_gains():
    def warnings(**keys):
        return hill(plant=None, model=HILL_MODEL | {"learn": False}, **keys).warnings

    (warning,) = warnings()
    assert "100, far outside the 18 to 22" in warning
    assert "learn = true" in warning
    assert hill(plant=None).warnings == []
    assert warnings(objective={"type": "quadratic", "Q": 1.0, "y_ref": 200.0}) == []
    assert warnings(limits={"u_min": 0.0, "u_max": 23.0}) == []
