"""Random loops on several nodes end at the least cost that SciPy finds, about as soon as one."""

from typing import NamedTuple

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, minimize

from flowjump.scenarios import Scenario, run
from support import direct, lags, seeds

ALGORITHMS = ["hhb", "hand-2", "hhb-nes", "gradient-flow", "hihb", "projection-qp"]


class Task(NamedTuple):
    """min ½‖H·u − y_ref‖² + ½·R·‖u‖², with |u| ≤ 2 and H·u ≤ y_max, which binds."""

    H: np.ndarray
    y_ref: np.ndarray
    R: float
    y_max: np.ndarray

    @classmethod
    def drawn(cls, rng, outputs, inputs, R):
        left, _, right = np.linalg.svd(rng.normal(size=(outputs, inputs)), full_matrices=False)
        H = left * rng.uniform(0.6, 2.0, len(right)) @ right
        y_ref = H @ rng.uniform(-1.5, 1.5, inputs)
        H, y_ref = H * np.sign(y_ref)[:, None], np.abs(y_ref)
        free = H @ cls(H, y_ref, R, np.full(outputs, np.inf)).best()
        y_max = np.full(outputs, np.inf)
        y_max[free.argmax()] = 0.6 * free.max()
        return cls(H, y_ref, R, y_max)

    def cost(self, u):
        return (np.sum((self.H @ u - self.y_ref) ** 2) + self.R * u @ u) / 2

    def best(self, held=None):
        """`held` has NaN for each input that is free."""
        held = np.full(self.H.shape[1], np.nan) if held is None else held
        limited = np.isfinite(self.y_max)
        found = minimize(
            self.cost,
            np.nan_to_num(held),
            method="SLSQP",
            bounds=Bounds(np.nan_to_num(held, nan=-2.0), np.nan_to_num(held, nan=2.0)),
            constraints=[LinearConstraint(self.H[limited], ub=self.y_max[limited])]
            if limited.any()
            else [],
            options={"ftol": 1e-13},
        )
        assert found.success
        return found.x

    def assert_solved(self, u, held=None, within=1e-4):
        best = self.best(held)
        assert np.max((self.H @ u - self.y_max) / np.abs(self.y_ref).max()) < within
        assert abs(self.cost(u) - self.cost(best)) < within * self.cost(0 * u)


def on_nodes(task, rng, algorithm, times, delays, dies_at=None, **keys):
    """In units that vary a millionfold. Returns the scenario, those units, and node 1's inputs."""
    inputs = task.H.shape[1]
    units = 10 ** rng.uniform(-3, 3, inputs)
    groups = np.array_split(rng.permutation(inputs), rng.integers(2, inputs + 1))
    nodes = [
        {
            "inputs": [f"u{i + 1}" for i in group],
            "network": {
                "delay": rng.choice([0.0, 0.5, 1.5]),
                "jitter": rng.choice([0.0, 0.7]),
                "loss": rng.choice([0.0, 0.1, 0.3]),
            },
        }
        for group in groups
    ]
    if dies_at is not None:
        nodes[0]["network"]["outages"] = [[dies_at, np.inf]]
    scenario = Scenario(
        period=1.0,
        seed=int(rng.integers(1000)),
        objective={"type": "quadratic", "Q": 1.0, "R": task.R / units**2, "y_ref": task.y_ref},
        limits={"u_min": -2 * units, "u_max": 2 * units, "y_max": task.y_max},
        optimizers={"a": {"algorithm": algorithm, "nodes": nodes}},
        plant=lags(task.H / units, times, delays),
        **{key: value(units) if callable(value) else value for key, value in keys.items()},
    )
    return scenario, units, groups[0]


def with_a_model(seed):
    """The model's lags and dead times are wrong by up to the default `uncertainty`.

    So are its gains, alike, unless the inputs have a price, since that would move the optimum.
    """
    rng = np.random.default_rng(seed)
    inputs = rng.integers(2, 7)
    outputs, R = rng.integers(1, inputs + 1), rng.choice([0.0, 0.1])
    task = Task.drawn(rng, outputs, inputs, R)
    times, delays = rng.uniform(2, 8, task.H.shape), rng.uniform(0, 3, task.H.shape)
    gain, slower = 1.0 if R else rng.uniform(0.8, 1.2), rng.uniform(0.7, 1.3, (2, inputs))

    def model(units):
        return lags(task.H / units / gain, times / slower[0], delays / slower[1])

    dies_at = rng.uniform(0, 10) if seed % 3 == 2 else None
    algorithm = rng.choice(ALGORITHMS).item()
    return (
        task,
        dies_at,
        *on_nodes(task, rng, algorithm, times, delays, dies_at, model=model, duration=400.0),
    )


def without_a_model(seed):
    rng = np.random.default_rng(seed)
    inputs = rng.integers(2, 5)
    task = Task.drawn(rng, inputs, inputs, 0.5)
    times, delays = rng.uniform(0.1, 1, task.H.shape), np.zeros(task.H.shape)
    dies_at = rng.uniform(0, 10) if seed % 3 == 2 else None
    algorithm = rng.choice(ALGORITHMS).item()
    return task, dies_at, *on_nodes(task, rng, algorithm, times, delays, dies_at, duration=4000.0)


def assert_least_cost(task, dies_at, scenario, units, first, within):
    summary, arrays = direct(scenario)
    u, held = arrays["u"][-1] / units, np.full(len(units), np.nan)
    if dies_at is not None:
        held[first] = arrays["u"][20, first] / units[first]
        assert np.array_equal(u[first], held[first])
        assert "node 1 has been cut off" in " ".join(summary["warnings"])
    task.assert_solved(u, held, within)


@pytest.mark.parametrize("seed", seeds(3, 120))
def test_random_nodes_with_a_model_end_at_the_least_cost(seed):
    assert_least_cost(*with_a_model(seed), within=1e-4)


@pytest.mark.parametrize("seed", seeds(1, 45))
def test_random_nodes_without_a_model_end_at_the_least_cost(seed):
    assert_least_cost(*without_a_model(seed), within=1e-3)


@pytest.mark.parametrize("seed", seeds(1, 60))
def test_random_nodes_with_a_model_take_at_most_twice_as_long_as_one(seed):
    rng = np.random.default_rng(seed)
    inputs, lag = rng.integers(2, 7), rng.choice([1.0, 4.0, 15.0])
    task = Task.drawn(rng, inputs, inputs, 0.1)
    times, delays = lag * rng.uniform([[[0.5]], [[0]]], [[[1.5]], [[0.5]]], (2, inputs, inputs))
    groups = np.array_split(rng.permutation(inputs), rng.integers(2, inputs + 1))
    one = {"algorithm": rng.choice(ALGORITHMS).item()}
    several = one | {"nodes": [{"inputs": [f"u{i + 1}" for i in group]} for group in groups]}
    scenario = Scenario(
        duration=250.0,
        period=1.0,
        seed=seed,
        plant=lags(task.H, times, delays),
        model=lags(task.H, 1.2 * times, 0.8 * delays),
        objective={"type": "quadratic", "Q": 1.0, "R": task.R, "y_ref": task.y_ref},
        limits={"u_min": -2.0, "u_max": 2.0} | ({"y_max": task.y_max} if seed % 2 else {}),
        network={"delay": rng.choice([0.0, 0.5, 1.5, 4.0]), "loss": rng.choice([0.1, 0.2, 0.3])},
        optimizers={"one": one, "several": several},
    )
    runs = run(scenario, transport="direct").summary["runs"]
    assert runs["several"]["settling_time"] <= 2 * runs["one"]["settling_time"]
