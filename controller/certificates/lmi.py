"""Linear matrix inequalities, solved by Clarabel and believed only by their eigenvalues."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import cvxpy
import numpy as np

from ..arrays import Array

Inequality = dict[str, Array]
"""Σ unknown · matrix ≺ 0, with one matrix for each unknown that takes part."""

LYAPUNOV = {"P11": np.diag([1.0, 0.0]), "P12": 1 - np.eye(2), "P22": np.diag([0.0, 1.0])}
"""P, as a sum over its entries. Every other unknown is a multiplier, and never negative."""


class FeasiblePoint(NamedTuple):
    """Values for the unknowns, and the largest eigenvalue that they leave in any inequality."""

    values: dict[str, float]
    eigenvalue: float


def product(a: Array, b: Array) -> Array:
    """The matrix of the quadratic form ⟨a·e, b·e⟩."""
    return (np.outer(a, b) + np.outer(b, a)) / 2


def solve(inequalities: list[Inequality]) -> FeasiblePoint | None:
    """A solution with P ≻ 0, or None if none was found that stands the check."""
    names = sorted({name for inequality in inequalities for name in inequality})
    inequalities = [*inequalities, {k: -part for k, part in LYAPUNOV.items() if k in names}]
    stacks = [
        np.array([each.get(name, 0 * next(iter(each.values()))) for name in names])
        for each in inequalities
    ]
    signed = np.array([name == "P12" for name in names])
    unknowns, slack = cvxpy.Variable(len(names)), cvxpy.Variable()
    # The inequalities are homogeneous, so the unknowns need a size.
    sized = np.array([name in ("P11", "P22", "a") for name in names], dtype=float)
    constraints = [unknowns[~signed] >= 0, sized @ unknowns == 1, slack >= -1]
    for stack in stacks:
        flat = stack.reshape(len(names), -1).T @ unknowns
        constraints.append(
            cvxpy.reshape(flat, stack.shape[1:], "C") << slack * np.eye(stack.shape[1])
        )
    try:
        with warnings.catch_warnings(action="ignore"):
            cvxpy.Problem(cvxpy.Minimize(slack), constraints).solve(solver="CLARABEL")
    except cvxpy.SolverError:
        return None
    if unknowns.value is None:
        return None
    return verified(
        names, np.where(signed, unknowns.value, np.maximum(unknowns.value, 0.0)), stacks
    )


def verified(names: list[str], values: Array, stacks: list[Array]) -> FeasiblePoint | None:
    """The witness, if each inequality holds by more than rounding could account for."""
    worst = -np.inf
    for stack in stacks:
        largest = np.linalg.eigvalsh(np.tensordot(values, stack, 1)).max()
        if not largest < -1e-14 * np.tensordot(np.abs(values), np.abs(stack), 1).max():
            return None
        worst = max(worst, float(largest))
    return FeasiblePoint(dict(zip(names, values.tolist(), strict=True)), worst)


def bisect(
    inequalities: Callable[[float], list[Inequality]], easy: float, hard: float, halvings: int
) -> tuple[float, FeasiblePoint] | None:
    """The rate nearest to `hard` that has a witness. None if not even `easy` has one."""
    best = None
    for _ in range(halvings):
        middle = (easy + hard) / 2
        if witness := solve(inequalities(middle)):
            easy, best = middle, (middle, witness)
        else:
            hard = middle
    return best
