"""Le and Teel (2021)."""

from functools import partial
from math import sqrt
from typing import Any

import numpy as np

from ...controller.arrays import Array, Mask
from ..spec.errors import ScenarioError, extra
from . import le_teel_examples
from .findings import TIE, Findings, span

_ERRATA = {
    8: "LMI (25) uses one gradient for both the switching test and the step. The Nesterov variants "
    "use two, and its Lyapunov function then fails to fall as promised. It is sound for the Polyak "
    "variants. flowjump certifies the others with a separate gradient at each point.",
    9: "Scanned copies garble two formulas. In (4b), κ is the high damping uphill and the low one "
    "downhill. In (24), M's last row is (½I, −½I, 0), and M₃ uses the mode's own Ĉ. Every rate "
    "above rests on that reading.",
}
_CONDITIONS = np.array([2.0, 10.0, 30.0, 100.0])
# Certified rates are a tie if their 1 − ρ are within this factor.
_SAME_RATE = 1.01


def reproduce() -> Findings:
    found = Findings("Le and Teel (2021): hybrid heavy-ball systems", _ERRATA)
    try:
        with extra("certify"):
            _figure_1(found)
            _polyak(found)
            _printed_lyapunov_function(found)
            _continuous_lmi(found)
    except ScenarioError as error:
        found.remarks.append(f"Figure 1 and the LMIs were left out, because {error}.")
    le_teel_examples.reproduce(found)
    return found


def tunings(lipschitz: float) -> dict[str, dict[str, Any]]:
    step, root = 1 / (2 * lipschitz), sqrt(lipschitz)
    return {
        "mistuned": {"step": step, "beta": 1 - 0.1 * sqrt(step)},
        "tuned": {"step": 1 / lipschitz, "beta": (root - 1) / (root + 1)},
    }


def _figure_1(found: Findings) -> None:
    rates = {tuning: _rates(tuning) for tuning in ("mistuned", "tuned")}
    for label, form in (("printed", "LMI (25)"), ("sound", "the sound LMI")):
        ours, theirs = (rates["mistuned"][f"{name}, {label}"] for name in ("HHB-Nes", "Nesterov"))
        lower, higher = _faster(ours, theirs), _faster(theirs, ours)
        found.claim(
            f"Figure 1, mistuned: HHB-Nes against Nesterov, {form}",
            "lower ρ at each L/μ",
            f"{ours[1]:.4f} against {theirs[1]:.4f} at {_CONDITIONS[1]:g}",
            lower.all(),
            tied=not (lower | higher | np.isnan(ours + theirs)).any(),
        )
        hybrid, plain = (
            _exponent(rates["tuned"][f"{name}, {label}"]) for name in ("HHB-Nes", "Nesterov")
        )
        found.claim(
            f"Figure 1, tuned: p in 1 − ρ ∝ (μ/L)ᵖ, {form}",
            "HHB-Nes's is larger",
            f"{hybrid:.2f} against {plain:.2f}",
            hybrid > TIE * plain,
        )
    for tuning, each in rates.items():
        hihb, *ends = (each[f"{name}, printed"] for name in ("HiHB-Nes", "HHB-Nes", "Nesterov"))
        between = _faster(np.min(ends, axis=0), hihb) & _faster(hihb, np.max(ends, axis=0))
        found.claim(
            f"Figure 1, {tuning}: HiHB-Nes, LMI (25)",
            "between those two",
            f"between {_where(between)}",
            between.all(),
        )
        found.table([f"ρ, {tuning}, at L/μ =", *(f"{L:g}" for L in _CONDITIONS)], each)
        found.figure(
            f"Figure 1: certified rates, {tuning}. Higher is faster.",
            "L/μ",
            "1 − ρ",
            {label: (_CONDITIONS, 1 - rho) for label, rho in each.items()},
        )
    found.remarks.append(
        f"Figure 1 is tried at L/μ = {', '.join(f'{L:g}' for L in _CONDITIONS)}. The sound LMI is "
        "also the sharper one, so Nesterov's method gets it too. Rates whose 1 − ρ are within "
        f"{_SAME_RATE - 1:.0%} are a tie. Tuned, HiHB's uphill momentum 1 − √h exceeds its "
        "downhill one, which (15) forbids. It is used as published."
    )


def _rates(tuning: str) -> dict[str, Array]:
    """Each method's ρ at each L/μ, and NaN where none is certified."""
    from ...controller.certificates import certify, discrete, lmi

    rows = []
    for L in _CONDITIONS.tolist():
        step, beta = tunings(L)[tuning].values()
        rate = partial(certify, mu=1.0, lipschitz=L, step=step, beta=beta)
        # `certify` would refuse an uphill momentum above beta.
        hihb = discrete.Iteration(1 / L, step * L, beta, 1 - sqrt(step), True)
        switched = lmi.bisect(partial(discrete.printed, hihb), 1.0, 0.0, 18)
        rows.append(
            {
                "Nesterov, printed": rate("nesterov").rho,
                "HHB-Nes, printed": rate("hhb-nes", form="printed").rho,
                "HiHB-Nes, printed": switched[0] if switched else None,
                # With one momentum for both modes, HiHB is Nesterov's method.
                "Nesterov, sound": rate("hihb-nes", beta_low=beta, form="paper-law").rho,
                "HHB-Nes, sound": rate("hhb-nes", form="paper-law").rho,
                "hhb-nes, sound": rate("hhb-nes").rho,
            }
        )
    return {label: np.array([row[label] for row in rows], dtype=float) for label in rows[0]}


def _faster(ours: Array, theirs: Array) -> Mask:
    return 1 - ours > _SAME_RATE * (1 - theirs)


def _where(holds: Mask, conditions: Array = _CONDITIONS) -> str:
    if holds.all() or not holds.any():
        return "at every L/μ" if holds.any() else "at no L/μ"
    return "only at " + ", ".join(f"{L:g}" for L in conditions[holds])


def _exponent(rho: Array) -> float:
    """The slope of 1 − ρ between the two largest L/μ, on logarithmic axes."""
    return float(np.log((1 - rho[-2]) / (1 - rho[-1])) / np.log(_CONDITIONS[-1] / _CONDITIONS[-2]))


def _polyak(found: Findings) -> None:
    """Section V-A, with the parameters that are best for Polyak's method on a quadratic."""
    from ...controller.certificates import certify, discrete, lmi

    def best(L: float) -> dict[str, Any]:
        return {"step": 4 / (sqrt(L) + 1) ** 2, "beta": ((sqrt(L) - 1) / (sqrt(L) + 1)) ** 2}

    def last_certified(beta_low: float | None) -> float:
        def inequalities(L: float) -> Any:
            step, beta = best(L).values()
            method = discrete.Iteration(1 / L, step * L, beta, beta_low, False)
            return discrete.printed(method, 1.0)

        last = lmi.bisect(inequalities, 1.0, 17.0, 14)
        return last[0] if last else np.nan

    conditions = np.array([2.0, 3.0, 4.0, 5.0])
    hybrid, plain = (
        np.array([certify(name, 1.0, L, **best(L)).rho for L in conditions.tolist()], dtype=float)
        for name in ("hhb-pol", "polyak")
    )
    same = np.isfinite(hybrid + plain) & ~_faster(plain, hybrid) & ~_faster(hybrid, plain)
    found.claim(
        f"Section V-A: ρ of HHB-Pol against Polyak, L/μ = {span(conditions, 'g')}",
        "the same",
        f"the same {_where(same, conditions)}",
        same.all(),
    )
    ours, theirs = last_certified(0.0), last_certified(None)
    found.claim(
        "Section V-A: their largest L/μ with a certificate",
        "the same",
        f"{ours:.2f} against {theirs:.2f}",
        theirs / _SAME_RATE <= ours <= theirs * _SAME_RATE,
    )
    found.table(
        ["ρ, tuned for Polyak, at L/μ =", *(f"{L:g}" for L in conditions)],
        {"Polyak": plain, "HHB-Pol": hybrid},
    )


def _printed_lyapunov_function(found: Findings) -> None:
    """One step of law (15) on ½λx², from every direction of (x, v)."""
    from ...controller.certificates import certify

    step, beta = tunings(10.0)["mistuned"].values()
    printed = certify("hhb-nes", 1.0, 10.0, step=step, beta=beta, form="printed")
    assert printed.rho and printed.a is not None
    curvature, angle = np.meshgrid(np.linspace(1, 10, 91), np.linspace(0, np.pi, 2000))
    x, v = np.cos(angle), np.sin(angle)
    momentum = np.where(curvature * x * v < 0, beta * v, 0.0)
    move = momentum - step * curvature * (x + momentum)

    def lyapunov(state: Array) -> Array:
        quadratic: Array = np.einsum("i...,ij,j...->...", state, np.array(printed.P), state)
        return np.asarray(quadratic + (printed.a or 0.0) * curvature * state[0] ** 2 / 20)

    ratio = (lyapunov(np.array([x + move, move])) / lyapunov(np.array([x, v]))).max()
    promise = printed.rho**2
    found.theorem(
        "Theorem IV.1 for HHB-Nes: the worst V⁺/V in one step",
        f"≤ ρ² = {promise:.4f}",
        f"{ratio:.4f}",
        ratio <= promise,
        8,
    )


def _continuous_lmi(found: Findings) -> None:
    """At the least rate that the paper tries. It does not state its damping."""
    from ...controller.certificates import continuous, lmi

    conditions, dampings = np.array([1.5, 3.0, 10.0, 30.0, 100.0]), (0.5, 2.0, 10.0)

    def feasible(feedthrough: float) -> Mask:
        inequality = partial(continuous.flow_inequality, 1.0, alpha=1e-6, feedthrough=feedthrough)
        return np.array(
            [[lmi.solve(inequality(L, K)) is not None for L in conditions] for K in dampings]
        )

    printed, modified = feasible(0.0), feasible(1.0)
    found.claim(
        f"Section V-A: LMI (9), L/μ = {span(conditions, 'g')}, K = {span(dampings, 'g')}",
        "hard to solve",
        f"feasible in {printed.sum()} of {printed.size}",
        not printed.any(),
    )
    reach = np.max(conditions * modified, axis=1)
    found.claim(
        "the same with B = (−I, −I), for each of three K",
        "only for small L/μ",
        "up to " + ", ".join(f"{L:g}" for L in reach),
        modified[:, 0] & ~modified[:, -1],
    )
