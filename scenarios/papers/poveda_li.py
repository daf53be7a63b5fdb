"""Poveda and Li (2019)."""

import numpy as np

from ...controller.algorithm import Measurement, Outset, State
from ...controller.algorithms.hand_2 import Hand2
from ...controller.arrays import Array
from ...controller.problem import Problem
from ..running import run
from ..scenario import Scenario
from .findings import Findings, Solution, solution

_ERRATA = {
    5: "Integrated accurately, the square wave of Figure 1 does not destabilise Nesterov's ODE: it "
    "switches far too seldom. A square wave at the resonance does, and so does anti-damping. So "
    "does forward Euler, with no disturbance at all."
}
_CURVATURE, _EPSILON = 0.25, 1e-3
_ODE = {"algorithm": "nesterov-ode", "c": 0.25, "t0": 1.0}
_HAND_2 = {"algorithm": "hand-2", "c": 0.25, "t_min": 1.0, "t_max": 12.0}


def reproduce() -> Findings:
    found = Findings("Poveda and Li (2019): hybrid regularization", _ERRATA)
    _not_uniform(found)
    _figure_1(found)
    _theorems(found)
    return found


def _not_uniform(found: Findings) -> None:
    runs = {
        t0: solution(_CURVATURE, 1.0, 2600.0, _ODE | {"t0": t0}, 1e-7) for t0 in (1.0, 10.0, 100.0)
    }
    times = [each.settling_time() for each in runs.values()]
    found.claim(
        "Example 2.1: time to 1%, with the clock from 1, 10 and 100",
        "grows without bound",
        ", ".join(f"{time:.0f}" for time in times) + " s",
        times[2] > 3 * times[1] > 9 * times[0],
    )
    curves = {f"clock from {t0:g}": (each.t, _envelope(each.distance)) for t0, each in runs.items()}
    found.figure(
        "Example 2.1: the same start, on three clocks.", "time [s]", "largest |x| to come", curves
    )


def _figure_1(found: Findings) -> None:
    def under_square(optimizer: dict[str, object], period: float, duration: float) -> Solution:
        wave = {"on": "gradient", "type": "square", "bound": _EPSILON, "period": period}
        return solution(_CURVATURE, 1.0, duration, optimizer, 1e-6, disturbances=[wave])

    slow, resonant = under_square(_ODE, 1e4, 12_000.0), under_square(_ODE, 4 * np.pi, 2000.0)
    held = under_square(_HAND_2, 4 * np.pi, 2000.0)
    attacked = run(Scenario.load("adversary").replace({"expect": {}}), transport="direct").summary[
        "runs"
    ]
    euler = _forward_euler(slow, 0.1, 20_000)
    for claim, error, erratum in (
        ("Figure 1, left: the ODE under a square wave of period 1e4", _late(slow.distance), 5),
        ("the same, at the resonance 4π", _late(resonant.distance), None),
        ("the same, under anti-damping", attacked["nesterov"]["tail_error"], None),
        ("Section I: the ODE under forward Euler, undisturbed", _late(euler), None),
    ):
        found.claim(claim, "unstable", f"late error {error:.3g}", error > 100 * _EPSILON, erratum)
    for claim, error in (
        ("Figure 1, right: HAND-2 under the resonant square wave", _late(held.distance)),
        ("HAND-2 under anti-damping", attacked["hand-2"]["tail_error"]),
        ("HAND-1 under anti-damping", attacked["hand-1"]["tail_error"]),
    ):
        found.claim(claim, "stays close", f"late error {error:.3g}", error < 100 * _EPSILON)
    curves = {"ODE, period 1e4": slow, "ODE, period 4π": resonant, "HAND-2, period 4π": held}
    found.figure(
        "Figure 1: square waves of size 0.001 on the gradient.",
        "time [s]",
        "peaks of |x|",
        {label: _peaks(each) for label, each in curves.items()},
    )


def _theorems(found: Findings) -> None:
    problem, outset = Problem(mu=_CURVATURE, lipschitz=_CURVATURE), Outset(_CURVATURE / 2, 1.0)
    hand_1 = _HAND_2 | {"algorithm": "hand-1", "t_med": 12.0}
    curves: dict[str, tuple[Array, Array]] = {}
    for claim, label, optimizer in (
        ("Theorem 3.1(c)", "HAND-1", hand_1),
        ("Theorem 3.2(c)", "HAND-2", _HAND_2),
    ):
        each = solution(_CURVATURE, 1.0, 60.0, optimizer)
        jumps = np.searchsorted(each.arc.jump_times, each.t, side="right")
        bound = each.algorithm.bound(problem, outset, each.t, jumps).values
        ratio = np.nanmax(each.cost / bound)
        found.claim(
            f"{claim}: {label}'s cost over its bound", "≤ 1", f"at most {ratio:.3f}", ratio <= 1
        )
        curves |= {label: (each.t, each.cost), f"{label}'s bound": (each.t, bound)}
    found.figure("Theorems 3.1 and 3.2.", "time [s]", "f − f*", curves)

    periods = np.linspace(4.5, 40, 35_501)
    searched = periods[np.argmin(np.log((1 / (0.25 * _CURVATURE) + 1) / periods**2) / periods)]
    formula = Hand2.best_period(0.25, _CURVATURE, 1.0)
    found.claim(
        "Lemma 3.3: the period that is best for the bound",
        f"{formula:.3f}",
        f"{searched:.3f}",
        abs(searched - formula) < 2e-3,
    )


def _forward_euler(like: Solution, h: float, steps: int) -> Array:
    z, distances = State.at_rest(np.ones(1), 1.0), []
    for _ in range(steps):
        rates = like.algorithm.flow(z, Measurement(_CURVATURE * z.x))
        z = State(z.x + h * rates.x, z.v + h * rates.v, z.clock + h, z.mode)
        distances.append(abs(z.x[0]))
    return np.array(distances)


def _late(distances: Array) -> float:
    return float(distances[len(distances) // 2 :].max())


def _envelope(distances: Array) -> Array:
    return np.maximum.accumulate(distances[::-1])[::-1]


def _peaks(each: Solution) -> tuple[Array, Array]:
    return each.t[:-1:400], each.distance[:-1].reshape(-1, 400).max(axis=1)
