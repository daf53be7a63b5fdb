"""The inequalities that certify a rate ρ for Le and Teel's iterations.

Each says that V = a·(f(x) − f*) + (x − x*, v)ᵀP(x − x*, v) shrinks by ρ² a step, in one mode.
Vectors are written by their coordinates in a basis, and the cost is scaled to L = 1.
"""

from itertools import permutations
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .lmi import LYAPUNOV, Inequality, product


class Iteration(NamedTuple):
    """`beta_low` is None for an iteration that never resets."""

    mu: float
    step: float
    beta: float
    beta_low: float | None
    looks_ahead: bool


def printed(method: Iteration, rho: float) -> list[Inequality]:
    """LMI (25), with erratum 9's reading. It takes one gradient for the test and for the step."""
    x, v, g = np.eye(3)
    mu, inequalities = method.mu, []
    modes = [(method.beta, -1.0)] + [(method.beta_low or 0.0, 1.0)] * (method.beta_low is not None)
    for beta, uphill in modes:
        probe = x + beta * v * method.looks_ahead
        move = beta * v - method.step * g
        descent = product(x + move - probe, (x + move - probe) / 2 + g)
        from_x = descent + product(probe - x, g - mu / 2 * (probe - x))
        from_optimum = descent + product(probe, g - mu / 2 * probe)
        terms = _decrease((x, v), (x + move, move), rho)
        terms["a"] = rho**2 * from_x + (1 - rho**2) * from_optimum
        terms[f"sector {uphill}"] = product(g - mu * probe, probe - g)
        if method.beta_low is not None:
            terms[f"test {uphill}"] = uphill * product(g, v)
        inequalities.append(terms)
    return inequalities


def running_law(method: Iteration, rho: float) -> list[Inequality]:
    """The law of `HhbNes` and `HihbNes`: test the look-ahead gradient against the step taken."""
    x, v, *_, at_probe = np.eye(5)
    move = method.beta * v - method.step * at_probe
    kept = (method.beta_low or 0.0) / (method.beta or 1.0)
    probe, test = x + method.beta * v, product(at_probe, move)
    return [
        *_interpolated("downhill", method, rho, probe, (x + move, move), -test),
        *_interpolated("uphill", method, rho, probe, (x + move, kept * move), test),
    ]


def paper_law(method: Iteration, rho: float) -> list[Inequality]:
    """Law (15): test the gradient at x, and step on the one at the look-ahead point."""
    inequalities = []
    for name, beta, uphill in (
        ("downhill", method.beta, -1),
        ("uphill", method.beta_low or 0.0, 1),
    ):
        # With no momentum the two points are one, and so are their gradients.
        x, v, at_x, _, *ahead = np.eye(5 if beta else 4)
        move = beta * v - method.step * (ahead[0] if beta else at_x)
        probe = x + beta * v if beta else None
        inequalities += _interpolated(
            name, method, rho, probe, (x + move, move), uphill * product(at_x, v)
        )
    return inequalities


def _decrease(before: tuple[Array, Array], after: tuple[Array, Array], rho: float) -> Inequality:
    old, new = np.array(before), np.array(after)
    return {
        name: new.T @ part @ new - rho**2 * old.T @ part @ old for name, part in LYAPUNOV.items()
    }


def _interpolated(
    mode: str,
    method: Iteration,
    rho: float,
    probe: Array | None,
    after: tuple[Array, Array],
    test: Array,
) -> list[Inequality]:
    """One mode, with a separate gradient at each point (erratum 8).

    The points are tied together by the inequalities that hold between any two points of a smooth,
    strongly convex function. The basis is x, v, and the gradients at x, at x⁺ and at the probe.
    """
    x, v, *gradients = np.eye(len(test))
    places = [x, after[0]] + ([] if probe is None else [probe])
    # A point is its place, its gradient, and its cost as a unit vector among the costs.
    points = [
        *zip(places, gradients, np.eye(len(places)), strict=True),
        (0 * x, 0 * x, np.zeros(len(places))),
    ]
    # At μ = L the inequalities degenerate. A slightly wider class covers that one too.
    mu = min(method.mu, 1 - 1e-3)
    quadratic = _decrease((x, v), after, rho) | {f"{mode} test": test}
    linear = {"a": np.diag(points[1][2] - rho**2 * points[0][2])}
    for k, ((xi, gi, fi), (xj, gj, fj)) in enumerate(permutations(points, 2)):
        dx, dg = xi - xj, gi - gj
        curvature = product(dg, dg) + mu * product(dx, dx - 2 * dg)
        quadratic[f"{mode} {k}"] = -product(gj, dx) - curvature / (2 * (1 - mu))
        linear[f"{mode} {k}"] = np.diag(fi - fj)
    # Each f − f* is zero or more, so it is enough that its coefficient is negative.
    return [quadratic, linear]
