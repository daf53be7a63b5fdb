"""The parts of `learn`, against closed forms and SciPy."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime, minimize

from flowjump.controller.learning.basis import quadratic_basis
from flowjump.controller.learning.filter_bank import FilterBank, Observation, Posterior
from flowjump.controller.qp import Kinks, Polytope, Program


@pytest.mark.parametrize(("inputs", "terms"), [(1, 3), (3, 10), (10, 66), (11, 23)])
def test_the_basis_has_its_slopes_and_can_be_shifted(inputs, terms):
    basis, rng = quadratic_basis(inputs), np.random.default_rng(inputs)
    z, centre = rng.normal(size=(2, inputs))
    coefficients = rng.normal(size=terms)
    assert basis.slopes(z) == pytest.approx(approx_fprime(z, basis.at), abs=1e-6)
    shifted = basis.about(centre) @ coefficients
    assert shifted @ basis.at(z) == pytest.approx(coefficients @ basis.at(z - centre))


@pytest.mark.parametrize("lag", [3.5, 10.0, 25.0])
def test_the_bank_finds_a_slope_and_a_curvature_before_the_plant_ever_rests(lag):
    """The plant rests at z − 2z². The model says z, with a lag of 10 samples."""
    bank, rng = FilterBank.of(np.ones((1, 1)), 10.0), np.random.default_rng(0)
    posterior, y, modelled = Posterior(*map(np.zeros, Posterior.shapes(1, 1))), 0.0, 0.0
    zero, one = np.zeros(1), np.ones(1)
    for z in [zero, *np.repeat(rng.uniform(-0.3, 0.3, (40, 1)), 15, axis=0)]:
        y += (z - 2 * z**2 - y) * -np.expm1(-1 / lag)
        modelled += (z - modelled) * -np.expm1(-1 / 10)
        residual = y - modelled + 1e-3 * rng.normal()
        seen = Observation(z, one, residual, modelled - z, zero, zero, False, one)
        posterior, _ = bank.updated(posterior, seen)
    _, slope, curvature = posterior.weights[0] @ posterior.mean[0, :, :3]
    assert (slope, curvature) == pytest.approx((0, -2), abs=0.03)


@pytest.mark.parametrize("seed", range(20))
def test_a_program_with_kinks_agrees_with_slsqp_once_it_is_repeated(seed):
    rng = np.random.default_rng(seed)
    root, rows, linear = rng.normal(size=(3, 3)), rng.normal(size=(2, 3)), rng.normal(size=3)
    hessian, excess, prices = root @ root.T + np.eye(3), rng.normal(0, 0.3, 2), rng.uniform(0, 3, 2)
    x, one = np.zeros(3), np.ones(3)
    for _ in range(12):
        moves = Polytope(-one - x, one - x, rows, np.full(2, -np.inf), 0.4 - rows @ x)
        kinks = Kinks(rows, excess + rows @ x, prices, np.eye(2))
        x = x + Program(hessian, linear + hessian @ x, moves, kinks).minimum().x
    found = minimize(
        lambda v: v[:3] @ hessian @ v[:3] / 2 + linear @ v[:3] + prices @ v[3:],
        np.zeros(5),
        method="SLSQP",
        bounds=[(-1, 1)] * 3 + [(0, None)] * 2,
        constraints={
            "type": "ineq",
            "fun": lambda v: np.append(v[3:] - excess - rows @ v[:3], 0.4 - rows @ v[:3]),
        },
        options={"ftol": 1e-14},
    )
    assert x == pytest.approx(found.x[:3], abs=1e-5)
