"""From an algorithm and its parameters to the best rate that can be certified."""

from functools import partial
from math import inf, sqrt
from typing import Literal

from msgspec import Struct

from ..algorithms import ALGORITHMS
from ..algorithms.nesterov import Nesterov
from ..algorithms.polyak import Momentum, Resetting, Switching
from ..names import unknown
from . import continuous, discrete, lmi

Form = Literal["sound", "paper-law", "printed"]

_HALVINGS = 18
_FASTEST = 100.0


class Certificate(Struct, frozen=True):
    """What was certified, for every μ-strongly convex cost with an L-Lipschitz gradient.

    Attributes:
        rho: f − f* falls at least as fast as ρ²ᵏ. None if no ρ < 1 was certified.
        statement: the result in words.
        alpha: the rate in LMI (9), for `hhb`.
        P: the Lyapunov function is a·(f − f*)/L + (x − x*, v)ᵀP(x − x*, v).
        a: see P.
        eigenvalue: the largest in any of the inequalities, which is negative.
    """

    rho: float | None
    statement: str
    alpha: float | None = None
    P: list[list[float]] | None = None
    a: float | None = None
    eigenvalue: float | None = None


def certify(
    algorithm: str,
    mu: float,
    lipschitz: float,
    *,
    step: float | None = None,
    beta: float | None = None,
    beta_low: float | None = None,
    damping: float | None = None,
    form: Form = "sound",
) -> Certificate:
    """The best rate that bisection finds. Raises ValueError for bad input.

    Args:
        algorithm: one of Le and Teel's iterations, or "hhb".
        mu: the cost's least curvature.
        lipschitz: its greatest curvature.
        step: the iteration's step.
        beta: its momentum.
        beta_low: its momentum uphill, for the HiHB iterations; by default the paper's 1 − √step.
        damping: for "hhb".
        form: for the Nesterov variants with resets: "sound" certifies the law that flowjump runs,
            "paper-law" the paper's law (15), and "printed" solves LMI (25), which proves neither.
    """
    kinds = {name: kind for name, kind in ALGORITHMS.items() if issubclass(kind, Momentum)}
    if not 0 < mu <= lipschitz < inf:
        raise ValueError("mu and lipschitz: must be finite, with 0 < mu ≤ lipschitz")
    if algorithm == "hhb":
        if damping is None or not 0 < damping < inf or (step, beta, beta_low) != (None,) * 3:
            raise ValueError(
                "hhb flows in continuous time: it takes a positive damping, and no step or beta"
            )
        return _continuous(mu, lipschitz, damping)
    if algorithm not in kinds:
        raise ValueError(unknown("certifiable algorithm", algorithm, [*kinds, "hhb"]))
    kind = kinds[algorithm]
    if step is None or beta is None or damping is not None:
        raise ValueError(f"{algorithm} takes a step and a beta, and no damping")
    if beta_low is None and issubclass(kind, Switching):
        beta_low = min(beta, max(0.0, 1 - sqrt(abs(step))))
    kind.from_parameters(
        {"step": step, "beta": beta} | ({} if beta_low is None else {"beta_low": beta_low})
    )
    resets = issubclass(kind, Resetting)
    method = discrete.Iteration(
        mu / lipschitz,
        step * lipschitz,
        beta,
        (beta_low or 0.0) if resets else None,
        issubclass(kind, Nesterov),
    )
    return _discrete(method, form, "" if beta_low is None else f", with beta_low = {beta_low:.6g}")


def _discrete(method: discrete.Iteration, form: Form, remark: str) -> Certificate:
    forms = {
        "sound": (discrete.running_law, "the sound LMI for the law that flowjump runs"),
        "paper-law": (
            discrete.paper_law,
            "the sound LMI for law (15), which needs two gradients a step",
        ),
        "printed": (
            discrete.printed,
            "LMI (25) as printed, which is no proof for this algorithm (erratum 8)",
        ),
    }
    if form not in forms:
        raise ValueError(unknown("form", form, forms))
    inequalities, source = forms[form]
    if not (method.looks_ahead and method.beta_low is not None):
        inequalities, source = discrete.printed, "LMI (25)"
    # No iteration converges with such a step, and the solver need not meet such numbers.
    found = (
        lmi.bisect(partial(inequalities, method), 1.0, 0.0, _HALVINGS) if method.step < 4 else None
    )
    if found is None:
        return Certificate(
            None,
            f"No rate below 1 follows from {source}{remark}. That alone does not show divergence.",
        )
    rho, (values, eigenvalue) = found
    return Certificate(
        rho,
        f"ρ = {rho:.6f}, by {source}{remark}: f − f* falls at least as fast as ρ²ᵏ. "
        f"The largest eigenvalue of the inequalities is {eigenvalue:.2g}.",
        P=[[values["P11"], values["P12"]], [values["P12"], values["P22"]]],
        a=values["a"],
        eigenvalue=eigenvalue,
    )


def _continuous(mu: float, lipschitz: float, damping: float) -> Certificate:
    inequalities = partial(continuous.flow_inequality, mu, lipschitz, damping)
    if found := lmi.bisect(inequalities, 0.0, _FASTEST, 27):
        return Certificate(
            None, f"α = {found[0]:.6g}, by LMI (9).", found[0], eigenvalue=found[1].eigenvalue
        )
    return Certificate(
        None,
        f"LMI (9) is infeasible for every α from 1e-6 to 100: {continuous.WHY_INFEASIBLE}. That "
        "does not show divergence. Its iteration, hhb-pol, may have a certificate.",
    )
