"""What must hold for every algorithm in the catalogue."""

import numpy as np
import pytest

from flowjump.controller import ALGORITHMS, Measurement, Problem
from flowjump.scenarios import Scenario, solve
from support import NOISE, OPTIMUM, H, bowl, direct, lagged, only

CONTINUOUS = [name for name, kind in ALGORITHMS.items() if kind.continuous]
every_algorithm = pytest.mark.parametrize("name", ALGORITHMS)


@every_algorithm
@pytest.mark.parametrize(("mu", "lipschitz"), [(1, 1), (1e-4, 1e-2), (3e3, 5e6)])
def test_derived_parameters_meet_the_theorems_conditions(name, mu, lipschitz):
    problem = Problem(mu=mu, lipschitz=lipschitz, lag=2.0, period=0.5, horizon=1e3)
    algorithm = ALGORITHMS[name].design(problem)
    assert [c.inequality for c in algorithm.conditions(problem) if not c.holds] == []
    assert 0 < algorithm.safe_gain(problem) < np.inf


@every_algorithm
def test_converges_untuned_behind_a_lossy_link(name):
    link = {"delay": 0.1, "jitter": 0.05, "loss": 0.1}
    summary, _ = direct(lagged(name, duration=400.0, network=link, disturbances=NOISE))
    # Nesterov's ODE converges only polynomially.
    assert np.linalg.norm(summary["u_final"] - OPTIMUM) < (0.1 if name == "nesterov-ode" else 0.02)


@every_algorithm
def test_no_command_breaks_a_limit(name):
    limits = {"u_min": [-0.2, -0.4], "u_max": [0.5, 3.0], "rate": [0.05, 0.2]}
    shoves = [{"on": "gradient", "type": "square", "bound": 30.0, "period": 17.0}]
    _, arrays = direct(lagged(name, limits=limits, disturbances=shoves, network={"loss": 0.3}))
    u = arrays["u"]
    assert np.all((u >= limits["u_min"]) & (u <= limits["u_max"]))
    fastest = np.abs(np.diff(u, axis=0)).max(axis=0) / 0.1
    assert fastest == pytest.approx(limits["rate"], rel=1e-12)


@every_algorithm
def test_meets_an_output_limit(name):
    # min u₁² + u₂² with (Hu)₁ ≥ 1 lies along the first row of H.
    scenario = Scenario(
        duration=1500,
        period=1,
        plant={"type": "static", "H": H},
        objective={"type": "quadratic", "R": 2.0},
        limits={"y_min": [1.0, -np.inf]},
        optimizers={"a": {"algorithm": name}},
    )
    summary, _ = direct(scenario)
    assert summary["u_final"] == pytest.approx(H[0] / (H[0] @ H[0]), abs=5e-3)


@every_algorithm
def test_rests_at_the_optimum(name):
    summary, arrays = direct(bowl([1.0, 5.0], name, u0=[0.0, 0.0]))
    assert summary["status"] == "completed"
    assert not arrays["u"].any()


@every_algorithm
def test_leaves_its_arguments_unchanged(name):
    algorithm = ALGORITHMS[name].design(Problem(mu=1, lipschitz=4))
    gradient = np.array([1.0, -2.0])
    m = Measurement(gradient, lambda v: np.vecdot(v, v)[..., None])
    z = algorithm.start(np.ones(2), m)._replace(v=np.array([0.5, 0.1]))
    for array in (*z, gradient):
        array.flags.writeable = False
    algorithm.guard(z, m)
    assert algorithm.advance(algorithm.jump(z, m), m, 0.1).x.shape == algorithm.probe(z).shape


@pytest.mark.parametrize("name", CONTINUOUS)
def test_samples_approach_the_continuous_solution(name):
    parameters = bowl([1.0, 3.0], name).settings().parameters | {"gain": 1.0}
    exact = only(solve(bowl([1.0, 3.0], name, parameters, duration=4.0)))[1]["u"]
    errors = []
    for every in (4, 200):
        _, arrays = direct(bowl([1.0, 3.0], name, parameters, duration=4.0, period=0.1 / every))
        errors.append(np.abs(arrays["u"][::every] - exact).max())
    assert errors[1] < errors[0] / 10
    assert errors[1] < 5e-3
