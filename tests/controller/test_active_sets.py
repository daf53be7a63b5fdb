"""Nearest points for a whole batch, against SciPy's solver and against each run alone."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, minimize

from flowjump.controller import qp
from flowjump.controller.qp import Polytope, nearest
from support import seeds

RUNS = 40


def drawn(seed):
    """Most runs lie close together. Some rows are zero or repeated, and some runs infeasible."""
    rng = np.random.default_rng(seed)
    n, count = rng.integers(1, 5), rng.integers(3, 12)
    spread = 10 ** rng.uniform(-4, 0, (RUNS, 1))
    rows = rng.standard_normal((count, n))
    rows[0], rows[1] = rows[0] * (seed % 3 > 0), rows[2] * 2
    if seed % 2:
        rows = rows * (1 + spread[..., None] * rng.standard_normal((RUNS, count, n)))
    high = rng.uniform(0.1, 1, count) + spread * rng.uniform(0, 1, (RUNS, count))
    low = np.where(rng.random(count) < 0.5, -np.inf, -high)
    high[:2], box = high[:2] - 50, np.ones((RUNS, n))
    low[:2] = -np.inf
    points = 2 * rng.standard_normal(n) + spread * rng.standard_normal((RUNS, n))
    return points, Polytope(-box, box, rows, low, high)


def alone(within, run):
    low, high, rows, row_low, row_high = within[:5]
    own = rows if rows.ndim == 2 else rows[run]
    return Polytope(low[run], high[run], own, row_low[run], row_high[run])


@pytest.mark.parametrize("seed", seeds(12, 300))
def test_a_batch_gets_each_runs_own_nearest_point(seed):
    points, within = drawn(seed)
    found = nearest(points, within)
    for run, point in enumerate(points):
        assert np.array_equal(found[run], nearest(point, alone(within, run)))
    for run in range(2, RUNS, 8):
        low, high, rows, row_low, row_high = alone(within, run)[:5]
        best = minimize(
            lambda x, point=points[run]: ((x - point) @ (x - point) / 2, x - point),
            0 * low,
            jac=True,
            bounds=Bounds(low, high),
            constraints=LinearConstraint(rows, row_low, row_high),
            method="SLSQP",
            options={"ftol": 1e-14},
        )
        assert found[run] == pytest.approx(best.x, abs=1e-6)


def test_runs_that_share_an_active_set_share_one_call_of_the_solver(monkeypatch):
    calls, solve = [], qp.daqp.solve
    monkeypatch.setattr(qp.daqp, "solve", lambda *a, **k: calls.append(1) or solve(*a, **k))
    points, far = np.linspace([2.0, 1.0], [1.0, 2.0], 500), np.full((500, 2), 9.0)
    one = np.ones((500, 1))
    found = nearest(points, Polytope(-far, far, np.ones((1, 2)), -one, one))
    assert found == pytest.approx(points - 1)
    assert len(calls) == 1
