"""[model]: what is derived from it, and how fast and how safely a loop then settles."""

from itertools import product

import control
import numpy as np
import pytest

from flowjump.bridge.protocol.messages import encode
from flowjump.controller import Inertial
from flowjump.scenarios import Scenario, ScenarioError, run, solve
from support import (
    COLUMN_GAINS,
    PROFIT,
    bowl,
    cli,
    column,
    direct,
    lagged,
    lags,
    only,
    optimizers,
    unstated,
    wood_berry,
)

FAST = optimizers("hhb", "hhb-nes")


def settling_times(scenario, best):
    """The last time at which ‖u − u*‖ exceeds 1% of its first value, with u* given."""
    times = {}
    for name, arrays in run(scenario, transport="direct").trajectories.items():
        error = np.linalg.norm(arrays["u"] - best, axis=1)
        times[name] = arrays["t"][error > 0.01 * error[0]][-1]
    return times


@pytest.mark.parametrize("name", ["column", "column-profit"])
def test_the_built_in_columns_meet_their_expectations(name):
    printed = cli("run", name, "--transport", "direct", "--no-report").stdout
    assert printed.count(" met\n") >= 3
    assert "note:" not in printed


def test_with_an_exact_model_the_column_settles_at_its_own_speed():
    best = np.linalg.solve(COLUMN_GAINS, [1, 0])
    times = settling_times(column(optimizers=FAST | optimizers("gradient-flow")), best)
    assert max(times["hhb"], times["hhb-nes"]) <= 100
    assert 5 * min(times["hhb"], times["hhb-nes"]) <= times["gradient-flow"]


@pytest.mark.parametrize("corner", list(product((0.8, 1.2), (0.7, 1.3), (0.7, 1.3))))
def test_the_column_settles_at_every_corner(corner):
    scenario = column(plant=wood_berry(*corner), optimizers=FAST, duration=600.0)
    best = np.linalg.solve(corner[0] * COLUMN_GAINS, [1, 0])
    assert max(settling_times(scenario, best).values()) <= 250


def drawn(seed):
    """A scenario in random units, its optimum, the units of u, and its plant's settling time."""
    rng, n = np.random.default_rng(seed), 1 + seed % 4
    while np.linalg.cond(gains := rng.standard_normal((n, n)) + np.eye(n)) > 10:
        pass
    rings = rng.random() < 0.4
    times = rng.uniform(1.5, 5, (n, n)) if rings else rng.uniform(4, 25, (n, n))
    damping = rings * rng.uniform(0.06, 0.3, (n, n))
    delays = (not rings or rng.random() < 0.3) * rng.uniform(0, 12, (n, n))
    # Wrong alike, by input, or by entry; at a corner of the uncertainty, or within it.
    shape = [(1, 1), (1, n), (n, n)][seed % 3]
    wrong = rng.choice([-1, 1], (3, *shape)) if seed % 8 < 4 else rng.uniform(-1, 1, (3, *shape))
    gain, time, delay = 1 + wrong * np.reshape([0.2, 0.3, 0.3], (3, 1, 1))
    (u, y), second, best = (
        10 ** rng.uniform(-3, 3, (2, n)),
        10 ** rng.uniform(-2, 3),
        rng.normal(size=n),
    )
    own = np.max(delay * delays + np.log(100) * time * times / np.where(damping, damping, 1))
    units = y[:, None] / u
    scenario = Scenario(
        duration=second * round(12 * own),
        period=second,
        model=lags(gains * units, times * second, delays * second, damping),
        plant=lags(gain * gains * units, time * times * second, delay * delays * second, damping),
        objective={"type": "quadratic", "Q": y**-2, "y_ref": y * (gain * gains @ best)},
        optimizers=FAST | optimizers("hand-2"),
    )
    return scenario, best, u, own * second


def in_settling_times(seed):
    scenario, best, units, own = drawn(seed)
    for arrays in run(scenario, transport="direct").trajectories.values():
        error = np.linalg.norm(arrays["u"] / units - best, axis=1)
        yield (
            arrays["t"][error > 0.01 * error[0]][-1] / own
            if error[-1] < 0.01 * error[0]
            else np.inf
        )


def test_random_plants_with_wrong_models_settle_about_as_fast_as_themselves():
    ratios = np.array([list(in_settling_times(seed)) for seed in range(24)])
    assert np.isfinite(ratios).all()
    assert np.quantile(ratios, 0.9) <= 3


@pytest.mark.soak
@pytest.mark.timeout(3600)
def test_random_models_settle_as_the_manual_says():
    ratios = np.array([list(in_settling_times(seed)) for seed in range(300)])
    assert np.isfinite(ratios).all()
    quantiles = np.quantile(ratios, [0.5, 0.9, 0.99, 1], axis=0).T
    rows = [
        "| `{}` | {:.1f} | {:.1f} | {:.1f} | {:.1f} | 0 |".format(name, *figures)
        for name, figures in zip([*FAST, "hand-2"], quantiles, strict=True)
    ]
    assert unstated("model", *rows) == []


@pytest.mark.parametrize("keys", [{}, PROFIT])
@pytest.mark.parametrize("predict", [True, False])
def test_nothing_is_derived_from_the_true_plant(keys, predict):
    model = wood_berry() | {"predict": predict}
    alone, beside = (
        column(model=model, plant=plant, **keys) for plant in (None, wood_berry(7, 3, 9))
    )
    assert encode(alone.settings()) == encode(beside.settings())


def test_a_design_for_a_much_weaker_plant_blows_up():
    keys = {"plant": {"type": "static", "H": 10.0}}
    assert direct(bowl([1.0], **keys))[0]["status"] == "completed"
    weak = {"type": "static", "H": 1.0, "predict": False}
    assert direct(bowl([1.0], model=weak, **keys))[0]["status"] == "diverged"


def test_without_its_predictor_the_plants_own_model_changes_nothing():
    plain = direct(lagged())[1]["u"]
    for keys in (
        {"model": {"type": "plant", "predict": False}},
        {"model": {"type": "plant"}, "parameters": {"predict": False}},
    ):
        assert np.array_equal(direct(lagged(**keys))[1]["u"], plain)
        assert only(solve(lagged(duration=5.0, **keys)))[0]["status"] == "completed"


def ringing(time=1.0, **keys):
    return lags([[1.0]], [[3.0 * time]], 2.0, 0.06) | keys


def test_a_resonant_plant_needs_its_filter():
    keys = {"plant": ringing(1.3), "objective": {"type": "quadratic", "Q": 1.0, "y_ref": 1.0}}
    assert direct(column(model=ringing(), duration=2000.0, **keys))[0]["tail_error"] < 1e-4
    unfiltered = column(model=ringing(filter=0.0), duration=2000.0, **keys)
    assert "may be unstable" in unfiltered.warnings[0]
    assert direct(unfiltered)[0]["status"] == "diverged"


def test_more_uncertainty_takes_a_slower_filter():
    doubts = ({"gain": 0.0, "time": 0.0}, {"time": 0.1}, {}, {"gain": 0.6, "time": 0.5})
    objective = {"type": "quadratic", "Q": 1.0}
    filters = [
        column(model=ringing(uncertainty=each), objective=objective).settings().model.filter
        for each in doubts
    ]
    assert np.all(np.diff(filters) > 0)


def test_an_uncertainty_that_no_filter_covers_is_named():
    # With single gains off by 20%, the determinant of the column's gains can change its sign.
    assert np.linalg.det(COLUMN_GAINS) * np.linalg.det(COLUMN_GAINS * [[0.8, 1.2], [1.2, 0.8]]) < 0
    (warning,) = column(model=wood_berry() | {"uncertainty": {"gain": 0.2}}).warnings
    assert "opposite way" in warning
    assert column(model=wood_berry() | {"uncertainty": {"gain": 0.1}}).warnings == []


class Oven:
    inputs = 1

    def __init__(self):
        self.temperature, self.pipe = 20.0, [0.0] * 6

    def step(self, u, dt):
        self.pipe.append(u[0])
        self.temperature += (20 + 3 * self.pipe.pop(0) - self.temperature) * -np.expm1(-dt / 15)
        return [self.temperature]


@pytest.mark.parametrize(
    "keys",
    [
        {"plant": Oven, "model": {"type": "plant"}},
        {"plant": Oven, "model": control.tf(2.5, [20, 1])},
        {
            "plant": Oven,
            "model": {"type": "python", "source": control.tf(3, [20, 1]), "filter": 20.0},
        },
        {"model": lags([[3.0]], [[15.0]], 6.0) | {"offset": 20.0}},
    ],
)
def test_a_black_box_or_a_python_control_system_gives_a_model(keys):
    scenario = column(objective={"type": "quadratic", "Q": 1.0, "y_ref": 50.0}, **keys)
    assert settling_times(scenario, [10.0])["a"] < 2 * (6 + 15 * np.log(100))


@pytest.mark.parametrize("keys", [{}, PROFIT, {"plant": wood_berry(1.2)}])
def test_the_saved_scenario_has_the_filter_and_gives_the_same_bits(keys):
    result = run(column(duration=60.0, **keys), transport="direct")
    saved = result.save("out", report=False) / "scenario.toml"
    assert f"filter = {result.summary['model']['filter']}" in saved.read_text("utf-8")
    assert np.array_equal(direct(saved)[1]["u"], result.trajectories["a"]["u"])


def test_lag_gets_a_hint_once_it_costs_a_factor_of_five():
    def warnings(time, **keys):
        return bowl(
            [1.0], "gradient-flow", plant=lags([[1.0]], [[time]], 0.0), duration=50.0, **keys
        ).warnings

    # Gradient flow's gain is 1/(L·(2·lag + period)), and the period is 0.1.
    assert warnings(0.19) == warnings(9.0, model={"type": "plant"}) == []
    assert "5 times lower" in warnings(0.21)[0]
    assert "[model]" in warnings(0.21)[0]


def test_multipliers_that_leave_the_limits_broken_name_the_cure():
    keys = {"model": None, "plant": wood_berry(), "duration": 6000.0, **PROFIT}
    (warning,) = direct(column(**keys))[0]["warnings"]
    assert '"projection-qp", or add model' in warning
    cured = direct(column("projection-qp", **keys))[0]
    assert (cured["warnings"], cured["final_violation"] < 1e-6) == ([], True)


def test_what_a_model_cannot_cure_gets_a_warning():
    assert "damping vanishes" in direct(column("nesterov-ode", duration=5.0))[0]["warnings"][0]
    steep = column(
        model=lags([[2.0]], [[10.0]], 1.0), objective=lambda u, y: (y[0] - 3) ** 4 + (y[0] - 3) ** 2
    )
    assert "55 times less" in steep.warnings[0]


NONLINEAR = control.nlsys(lambda t, x, u, _: u - x**3 - x, None, states=2, inputs=2, outputs=2)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"gradient": {"type": "step-test"}, "duration": 1e4}, "gradient: an estimator waits"),
        (
            {"parameters": {"nodes": [{"inputs": ["u1"]}, {"inputs": ["u2"]}]}}
            | {"model": wood_berry() | {"learn": True}, **PROFIT},
            "a.nodes: each would probe",
        ),
        ({"parameters": {"penalty": 5.0}, **PROFIT}, "a.penalty: is for multipliers"),
        ({"parameters": {"predict": True}, "model": None}, r"a.predict: needs a \[model\]"),
        ({"plant": wood_berry(), "model": ringing()}, "model: has 1 inputs and 1 outputs, but"),
        ({"model": NONLINEAR}, "model: must be linear"),
        ({"model": NONLINEAR, "plant": wood_berry()}, "model: must be linear"),
        ({"model": wood_berry(time=-1.0)}, "model: the plant is unstable"),
        ({"model": {"type": "plant", "filtre": 1.0}}, "model: unknown key 'filtre'; did you mean"),
        ({"model": {"type": "grid"}}, "model.type: unknown type"),
        ({"model": {"type": "plant", "filter": -1.0}}, "model.filter: must be a number >= 0"),
        ({"model": {"type": "plant", "uncertainty": {"gain": 20}}}, "model.uncertainty.gain: must"),
        ({"model": "plant"}, "model: must be a table"),
    ],
)
def test_a_model_that_cannot_work_is_refused_with_the_reason(keys, message):
    with pytest.raises(ScenarioError, match=message):
        column(**keys)


def test_solve_refuses_a_predictor():
    with pytest.raises(ScenarioError, match="predict = false"):
        solve(lagged(model={"type": "plant"}))


def test_a_users_parameter_called_predict_stays_a_parameter():
    class Mine(Inertial):
        predict: float

        def coefficients(self, z, m):
            return self.predict, 1.0

    assert bowl([1.0], Mine, {"predict": 2.0}).settings().parameters == {"predict": 2.0}


def test_a_remark_on_the_model_names_it():
    s = control.tf("s")
    open_loop = (1 + 0.5 / s) * 2 / (s + 1) ** 2
    objective = {"type": "quadratic", "Q": 1.0}
    scenario = column(model=open_loop / (1 + open_loop), plant=ringing(), objective=objective)
    assert scenario.warnings[0].startswith("model: ")


def test_an_ill_conditioned_plant_gets_no_filter_that_is_slower_than_itself():
    """The gains of a high-purity column, as a fit gives them. Its condition number is 156."""
    gains = np.array([[-90.33, 88.9], [107.4, -108.5]])
    model = lags(gains, np.full((2, 2), 17.0), 0.0) | {"uncertainty": {"gain": 0.69, "time": 0.62}}
    keys = {"objective": {"type": "quadratic", "r": [0.0, 1.0]}, "duration": 2000.0}
    keys["limits"] = {"u_min": -0.4, "u_max": 0.1, "y_max": 0.1}
    assert column(model=model, **keys).settings().model.filter < 17 * np.log(100)
    for factor in (0.4, 1.6):
        plant = lags(gains * [factor, 1.0], np.full((2, 2), 17.0 * factor), 0.0)
        summary = direct(column(model=model, plant=plant, **keys))[0]
        assert summary["u_final"] == pytest.approx(summary["optimum"], abs=2e-3)


class FlowHeater:
    """Its gain, its lag and its dead time all go as one over the flow."""

    inputs, outputs, loads = ["power"], ["outlet"], ["flow"]

    def __init__(self):
        self.pipe = [35.0] * 40

    def steady_state(self, u, load):
        return [10 + 4 * u[0] / load[0]]

    def sensitivity(self, u, load):
        return [[4 / load[0]]]

    def step(self, u, dt, load):
        gap = self.steady_state(u, load)[0] - self.pipe[0]
        self.pipe = [self.pipe[0] - gap * np.expm1(-dt * load[0] / 80), *self.pipe[:-1]]
        return [self.pipe[round(32 / load[0] / dt)]]


@pytest.mark.parametrize("flow", [4.0, 3.0, 2.0])
def test_the_filter_allows_for_a_gain_that_changes_with_the_load(flow):
    load = {"times": [0.0, 600.0], "values": [8.0, flow]}
    scenario = column(
        duration=2000.0,
        u0=[50.0],
        plant={"type": "python", "source": FlowHeater, "load": load},
        model={"type": "plant"},
        limits={"u_min": 0.0, "u_max": 100.0},
        objective={"type": "quadratic", "Q": 1.0, "y_ref": 45.0},
    )
    assert direct(scenario)[1]["y"][-300:] == pytest.approx(45, abs=0.1)
