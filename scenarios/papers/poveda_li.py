"""Poveda and Li (2019)."""

from itertools import product

import numpy as np

from ...controller.algorithm import Outset
from ...controller.algorithms.hand_2 import Hand2
from ...controller.arrays import Array
from ...controller.problem import Problem
from ..running import run
from ..scenario import Scenario
from . import poveda_li_discrete
from .findings import Findings
from .solutions import QuadraticArc, solution

_ERRATA = {
    5: "Integrated accurately, the square wave of Figure 1 does not destabilise Nesterov's ODE: "
    "none of its harmonics meets the resonance. A wave that has such a harmonic does, and so does "
    "anti-damping. So does forward Euler, with no disturbance at all."
}
_CURVATURE, _EPSILON = 0.25, 1e-3
_SWING = 4 * np.pi
# A square wave has odd harmonics only. This is the nearest such period below 1e4.
_HARMONIC = 795 * _SWING
_ODE = {"algorithm": "nesterov-ode", "c": 0.25, "t0": 1.0}
_HAND_2 = {"algorithm": "hand-2", "c": 0.25, "t_min": 1.0, "t_max": 12.0}


def reproduce() -> Findings:
    found = Findings("Poveda and Li (2019): hybrid regularization", _ERRATA)
    _not_uniform(found)
    _figure_1(found)
    _theorems(found)
    _best_period(found)
    poveda_li_discrete.reproduce(found)
    return found


def _not_uniform(found: Findings) -> None:
    runs = {
        t0: solution(_CURVATURE, 1.0, 2600.0, _ODE | {"t0": t0}, 1e-7) for t0 in (1.0, 10.0, 100.0)
    }
    times = [each.settling_time() for each in runs.values()]
    found.theorem(
        "Example 2.1: time to 1%, clock from 1, 10 and 100",
        "grows without bound",
        ", ".join(f"{time:.0f}" for time in times) + " s",
        np.inf > times[2] > 3 * times[1] > 9 * times[0],
    )
    curves = {f"clock from {t0:g}": _envelope(each) for t0, each in runs.items()}
    found.figure(
        "Example 2.1, with Figure 1's c = 0.25: the same start, on three clocks.",
        "time [s]",
        "largest |x| to come",
        curves,
    )


def _figure_1(found: Findings) -> None:
    def under_square(optimizer: dict[str, object], period: float, duration: float) -> QuadraticArc:
        wave = {"on": "gradient", "type": "square", "bound": _EPSILON, "period": period}
        return solution(_CURVATURE, 1.0, duration, optimizer, 1e-6, disturbances=[wave])

    resonant, held = under_square(_ODE, _SWING, 2000.0), under_square(_HAND_2, _SWING, 600.0)
    seldom = under_square(_HAND_2, 300.0, 1200.0)
    attacked = run(Scenario.load("adversary").replace({"expect": {}}), transport="direct")
    errors = {name: arrays["error"] for name, arrays in attacked.trajectories.items()}
    slow, harmonic = (ode_under_square(period, 1000)[1] for period in (1e4, _HARMONIC))
    for claim, error, erratum in (
        ("Figure 1, left: the ODE, 1000 square waves of period 1e4", slow, 5),
        (f"the same, with the period 795·4π = {_HARMONIC:.1f}", harmonic, None),
        ("the same, at the resonance 4π", resonant.distance, None),
        ("the same, under anti-damping", errors["nesterov"], None),
    ):
        early, late = _early_and_late(error)
        grows = late > max(1.5 * early, 100 * _EPSILON)
        found.claim(claim, "unstable", f"error {early:.2g}, then {late:.2g}", grows, erratum)
    for claim, error in (
        ("Figure 1, right: HAND-2, a square wave of period 300", seldom.distance),
        ("the same, at the resonance 4π", held.distance),
        ("Theorem 3.2(b): HAND-2 under anti-damping", errors["hand-2"]),
        ("Theorem 3.1(b): HAND-1 under anti-damping", errors["hand-1"]),
    ):
        early, late = _early_and_late(error)
        close = late < min(1.5 * early, 100 * _EPSILON)
        found.theorem(claim, "stays close", f"error {early:.2g}, then {late:.2g}", close)
    found.remarks.append(
        "An error is the largest in the second quarter of a run, and then in the last. The ODE "
        "under the two slow waves is solved exactly, in Bessel functions. HAND-2 forgets a "
        "switch within a few resets, so a period of 300 stands in for the paper's 1e4."
    )
    found.figure(
        "Figure 1, left: the ODE under slow square waves of size 0.001.",
        "time [s]",
        "peak of |x| after each switch",
        {f"period {period:.1f}": ode_under_square(period, 25) for period in (1e4, _HARMONIC)},
    )
    found.figure(
        "Figure 1, with the wave at the resonance 4π.",
        "time [s]",
        "peaks of |x|",
        {"ODE": _peaks(resonant), "HAND-2": _peaks(held)},
    )


def ode_under_square(period: float, periods: int) -> tuple[Array, Array]:
    """The start and each switch, and the ODE's largest |x| in the swing that follows.

    Between switches x is an offset plus (a·J₁(ωτ) + b·Y₁(ωτ))/τ, whose swings only shrink.
    """
    from scipy.special import jv, yv

    omega = np.sqrt(_CURVATURE)

    def modes(tau: Array) -> Array:
        """The rows are x and ẋ."""
        at = omega * tau
        rows = [[jv(1, at), yv(1, at)], [-omega * jv(2, at), -omega * yv(2, at)]]
        return np.asarray(np.array(rows) / tau)

    times = np.arange(2 * periods) * period / 2
    state, peaks = np.array([1.0, 0.0]), []
    for i, tau in enumerate(times + 1):
        rest = np.array([-((-1) ** i) * _EPSILON / _CURVATURE, 0.0])
        weights = np.linalg.solve(modes(tau), state - rest)
        swing = tau + np.linspace(0, min(_SWING, period / 2), 33)
        peaks.append(np.abs(rest[0] + weights @ modes(swing)[0]).max())
        state = rest + modes(tau + period / 2) @ weights
    return times, np.array(peaks)


def _theorems(found: Findings) -> None:
    hand_1 = _HAND_2 | {"algorithm": "hand-1", "t_med": 12.0}
    curves: dict[str, tuple[Array, Array]] = {}
    for claim, label, optimizer in (
        ("Theorem 3.1(c)", "HAND-1", hand_1),
        ("Theorem 3.2(c)", "HAND-2", _HAND_2),
    ):
        runs = [
            solution(curvature, 1.0, 60.0, optimizer | {"t_min": t_min})
            for curvature, t_min in product((_CURVATURE, 0.04, 2.0), (1.0, 0.1, 5.0))
        ]
        bounds = [_bound(each) for each in runs]
        ratios = np.array([np.nanmax(each.cost / b) for each, b in zip(runs, bounds, strict=True)])
        found.theorem(
            f"{claim}: {label}'s cost over its bound, {len(runs)} runs",
            "≤ 1",
            f"at most {ratios.max():.3f}",
            ratios <= 1,
        )
        t = runs[0].t
        curves |= {label: (t, runs[0].cost), f"{label}'s bound": (t, bounds[0])}
    found.figure("Theorems 3.1 and 3.2.", "time [s]", "f − f*", curves)


def _bound(each: QuadraticArc) -> Array:
    curvature = float(each.curvatures[0])
    problem, outset = Problem(mu=curvature, lipschitz=curvature), Outset(curvature / 2, 1.0)
    jumps = np.searchsorted(each.arc.jump_times, each.t, side="right")
    return np.asarray(each.algorithm.bound(problem, outset, each.t, jumps).values)


def _best_period(found: Findings) -> None:
    """The formula, against a search for the period with which k₁ of (18) shrinks f fastest."""
    periods, clocks = np.linspace(1, 40, 39_001), (0.1, 1.0, 5.0)
    formula = np.array([Hand2.best_period(0.25, _CURVATURE, t_min) for t_min in clocks])
    k1 = (1 / (0.25 * _CURVATURE) + np.square(clocks)[:, None]) / periods**2
    searched = periods[np.argmin(np.log(k1) / periods, axis=1)]
    found.claim(
        "Lemma 3.3: the best period, for t_min = 0.1, 1 and 5",
        ", ".join(f"{each:.2f}" for each in formula),
        ", ".join(f"{each:.2f}" for each in searched),
        np.all(np.abs(searched - formula) < 2e-3),
    )


def _early_and_late(errors: Array) -> tuple[float, float]:
    _, second, _, last = np.array_split(errors, 4)
    return float(second.max()), float(last.max())


def _envelope(each: QuadraticArc) -> tuple[Array, Array]:
    """Without the last swing, of which the run may not have seen the peak."""
    whole = each.t < each.t[-1] - _SWING
    return each.t[whole], np.maximum.accumulate(each.distance[::-1])[::-1][whole]


def _peaks(each: QuadraticArc) -> tuple[Array, Array]:
    firsts = np.searchsorted(each.t, np.arange(0, each.t[-1] - _SWING, _SWING))
    return each.t[firsts], np.maximum.reduceat(each.distance, firsts)
