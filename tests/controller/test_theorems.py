"""Seeded property tests: each theorem's bound on random problems."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from flowjump.controller import ALGORITHMS, Problem
from flowjump.controller.algorithms.gradient_flow import GradientFlow
from flowjump.scenarios import Scenario, solve
from flowjump.scenarios.simulation.continuous import solve_loop
from support import bowl, direct, lagged, loop_of, only

WITH_RATES = [
    "gradient-flow",
    "nesterov-ode",
    "adaptive-averaging",
    "hand-1",
    "hand-2",
    "structure-1",
    "structure-2",
    "nesterov-strong",
    "uniting",
]
seeds = pytest.mark.parametrize("seed", range(3))


def random_problem(seed, name, **keys):
    rng = np.random.default_rng(seed)
    size = rng.integers(1, 5)
    basis = np.linalg.qr(rng.standard_normal((size, size)))[0]
    Q = basis * 10 ** rng.uniform(-0.5, 1, size) @ basis.T
    defaults = {
        "duration": 12.0,
        "period": 0.02,
        "u0": 10 * rng.standard_normal(size),
        "objective": {"type": "quadratic", "Q": Q, "y_ref": rng.standard_normal(size)},
        "optimizers": {"a": {"algorithm": name}},
    }
    derived = Scenario(**defaults | keys)
    if "euler" in name:
        return derived
    return derived.replace(
        {"optimizers.a": {"algorithm": name, "gain": 1.0, **derived.settings().parameters}}
    )


@seeds
@pytest.mark.parametrize("name", WITH_RATES)
def test_rate_bounds_hold_on_random_quadratics(name, seed):
    summary, _ = only(solve(random_problem(seed, name)))
    assert summary["guarantee"]["covered"]
    assert summary["guarantee"]["held"]


@seeds
@pytest.mark.parametrize("name", ["structure-1-euler", "structure-2-euler"])
def test_the_euler_bound_holds_at_every_step(name, seed):
    assert direct(random_problem(seed, name))[0]["guarantee"]["held"]


@pytest.mark.parametrize(
    "name", ["nesterov-ode", "adaptive-averaging", "hand-1", "hand-2", "nesterov-strong"]
)
def test_rate_bounds_hold_on_logistic_regression(name):
    rng = np.random.default_rng(1)
    objective = {
        "type": "logistic",
        "A": rng.standard_normal((12, 2)),
        "b": rng.choice([-1, 1], 12),
        "regularization": 0.5,
    }
    lipschitz = np.linalg.norm(objective["A"], 2) ** 2 / 4 + 0.5
    given = {
        "nesterov-strong": {"mu": 0.5, "lipschitz": lipschitz},
        "hand-2": {"c": 0.25, "t_min": 1.0, "t_max": 5.0},
        "adaptive-averaging": {},
    }
    parameters = {"gain": 1.0} | given.get(name, {"c": 0.25})
    assert only(solve(bowl([0, 0], name, parameters, objective=objective, u0=[4.0, -3.0])))[0][
        "guarantee"
    ]["held"]


@pytest.mark.parametrize("name", ["structure-1", "structure-2"])
def test_the_structures_keep_their_rate_on_a_cost_that_is_not_convex(name):
    algorithm = ALGORITHMS[name].design(Problem(mu=1 / 32, lipschitz=8.0, concavity=4.0))
    parameters = {key: getattr(algorithm, key) for key in algorithm.__struct_fields__} | {
        "gain": 1.0
    }
    scenario = bowl(
        [0, 0], name, parameters, objective={"type": "polyak-lojasiewicz"}, u0=[4.0, -2.5]
    )
    assert only(solve(scenario))[0]["guarantee"]["held"]


@seeds
@pytest.mark.parametrize("name", [*WITH_RATES[:-1], "heavy-ball", "hhb", "hihb"])
def test_lyapunov_functions_never_grow(name, seed):
    loop = loop_of(random_problem(seed, name))
    closed, arc = solve_loop(loop)
    z = closed.algorithm_state(arc.x)
    gap = loop.task.at(0.0).objective.cost(z.x, z.x)[:, None]
    values = loop.algorithm.lyapunov(loop.problem, z, gap, loop.optimum.first.u)[:, 0]
    assert np.diff(values).max() <= 1e-9 * values[0]
    assert values[-1] < values[0] / 2


@seeds
@pytest.mark.parametrize(
    ("name", "choices"), [("structure-1", (1.1, 2, 10)), ("structure-2", (0.05, 0.2, 0.5))]
)
def test_flows_last_at_least_the_dwell_time(name, choices, seed):
    loop = loop_of(random_problem(seed + 3, name, duration=6.0))
    flows = solve_loop(loop)[1].flow_lengths[:-1]
    bound = max(loop.algorithm.dwell_time(loop.problem, r) for r in choices)
    assert 0 < bound <= flows.min(initial=np.inf)


def test_a_broken_bound_is_reported():
    class Sluggish(GradientFlow, frozen=True):
        def flow(self, z, m):
            return super().flow(z, m._replace(gradient=m.gradient / 2))

    result = solve(bowl([1.0], Sluggish, {"gain": 1.0}))
    assert only(result)[0]["guarantee"]["held"] is False
    assert "exceeds the bound" in str(result)


def test_no_theorem_is_claimed_where_none_applies():
    guarantee = only(solve(lagged("hand-2", limits={"u_max": 3.0})))[0]["guarantee"]
    assert guarantee == {"covered": False, "reason": "it has plant dynamics, limits"}
    assert "sampling" in direct(bowl([1.0], "hand-2"))[0]["guarantee"]["reason"]


def test_parameters_outside_a_theorem_run_with_a_warning():
    summary, _ = direct(bowl([0.25], "hand-2", {"c": 0.25, "t_min": 1.0, "t_max": 4.0}))
    assert summary["status"] == "completed"
    assert "t_max² − t_min² > 1/(μ·c)" in summary["warnings"][0]


@pytest.mark.parametrize("start", [1.0, 20.0, 50.0, 100.0, 1e4])
def test_derived_uniting_settles_alike_from_any_start(start):
    summary, _ = only(solve(bowl([2.0], "uniting", {"gain": 1.0}, u0=[start], duration=30.0)))
    assert summary["jumps"] == 1
    assert summary["settling_time"] < 8.78  # Nesterov's dynamics alone


def test_hihb_slides_on_its_switching_surface_without_hanging():
    # ⟨g, v⟩ and its derivative are zero here, and a damping of 1.3 would keep them so.
    velocity = np.array([4.0, -1.0]) * np.sqrt(17 / 20)
    parameters = {
        "gain": 1.0,
        "damping_low": 0.01,
        "damping_high": 40.0,
        "start": {"velocity": velocity},
    }
    closed, arc = solve_loop(loop_of(bowl([1.0, 4.0], "hihb", parameters, duration=3.0)), 1e-7)
    z = closed.algorithm_state(arc(np.linspace(0, 0.3, 100)))
    assert arc.stop == "time"
    assert np.abs(np.vecdot(z.x * [1.0, 4.0], z.v)).max() < 1e-3
    assert np.linalg.norm(z.x[-1] - z.x[0]) > 0.5


# With one input the gradient passes through zero at full speed, and the weight switches there.
@pytest.mark.parametrize("curvatures", [[1.0], [1.0, 6.0]])
def test_adaptive_averaging_follows_its_equations_and_loses_energy(curvatures):
    def flow(t, state):
        X, Z = state.reshape(2, -1)
        a = 3 / t + (curvatures * X @ (Z - X) < 0) / t**2
        return np.concatenate([a * (Z - X), -t / 3 * X * curvatures])

    t = np.linspace(0.5, 5.5, 51)
    exact = solve_ivp(
        flow, t[[0, -1]], np.ones(2 * len(curvatures)), t_eval=t, rtol=1e-9, atol=1e-9
    )
    X, Z = np.split(exact.y.T, 2, axis=1)
    energy = (t / 3) ** 2 * (X**2 @ curvatures) / 2 + np.vecdot(Z, Z) / 2
    assert np.all(np.diff(energy) < 0)

    loop = loop_of(bowl(curvatures, "adaptive-averaging", {"gain": 1.0, "t0": 0.5}, duration=5.0))
    closed, arc = solve_loop(loop)
    z = closed.algorithm_state(arc(t - 0.5))
    assert z.x == pytest.approx(X, abs=1e-5)
    gap = (z.x**2 @ curvatures)[:, None] / 2
    assert loop.algorithm.lyapunov(loop.problem, z, gap, 0.0)[:, 0] == pytest.approx(
        energy, rel=1e-4
    )


def test_derived_adaptive_averaging_does_the_same_for_any_size_of_cost():
    small, large = (direct(bowl([k, 7 * k], "adaptive-averaging"))[1]["u"] for k in (1e-6, 1e6))
    assert small == pytest.approx(large, abs=1e-9)
