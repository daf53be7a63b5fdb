"""Hustig-Schultz and Sanfelice (2021)."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...controller import hybrid
from ...controller.algorithm import Outset
from ...controller.arrays import Array
from ...controller.problem import Problem
from ..scenario import plan_of
from .findings import TIE, Findings, span
from .solutions import QuadraticArc, last_time_above, solution

_ERRATA = {
    1: "HAND-2's 2.6 s does not come from equation (30). It comes from ξ'' + (3/τ)ξ' + 2c∇L = 0, "
    "with the velocity started at 50 and reset to ξ.",
    2: "The uniting algorithm's 2.4 s holds only for starts near 50. Its heavy ball is so "
    "overdamped that it settles quickly only if it is handed just the right speed. flowjump "
    "derives a critically damped one instead.",
    3: "The sets (25) leave states in neither C nor D, and the example's ĉ = 21 is below c₀, so it "
    "would chatter. flowjump switches back on leaving Ũ₀, which also needs no knowledge of L*.",
    4: "Bound (28) needs a constant, which the Lyapunov function (11) supplies. Bound (29) claims "
    "the rate 2μ, far beyond that of the example's heavy ball.",
}
_PUBLISHED = {"nesterov": 8.8, "heavy-ball": 138.1, "hand-2": 2.6, "uniting": 2.4}


def reproduce() -> Findings:
    found = Findings(
        "Hustig-Schultz and Sanfelice (2021): uniting Nesterov and heavy ball", _ERRATA
    )
    tables = {name: loop.derivation.table for name, loop in plan_of("uniting").loops.items()}
    runs = {
        name: solution(2.0, 50.0, 160.0 if name == "heavy-ball" else 40.0, table)
        for name, table in tables.items()
    }
    for name, published in _PUBLISHED.items():
        time = runs[name].settling_time()
        found.claim(
            f"Example 5.5: {name}'s time to 1%",
            f"{published} s",
            f"{time:.3f} s",
            abs(time - published) <= 0.05,
            1 if name == "hand-2" else None,
        )
    time = _hand_2_as_simulated()
    found.claim(
        "the same for the ODE of erratum 1", "2.6 s", f"{time:.3f} s", abs(time - 2.6) <= 0.05
    )
    undershoot = runs["nesterov"].z.x.min()
    found.claim(
        "Example 5.5: nesterov's undershoot",
        "−8.15",
        f"{undershoot:.4f}",
        abs(undershoot + 8.15) <= 0.005,
    )
    others = _other_starts(found, tables["uniting"], runs["nesterov"].settling_time())
    _sets(found, runs["uniting"])
    _bounds(found, runs["uniting"], others)
    for up, part in (("position", 0), ("velocity", 1)):
        curves = {
            name: (each.t[each.t <= 15], each.z[part][each.t <= 15, 0])
            for name, each in runs.items()
        }
        found.figure(f"Figure 2: {up}.", "time [s]", up, curves, log=False)
    return found


def _other_starts(found: Findings, table: Mapping[str, Any], nesterov: float) -> list[QuadraticArc]:
    """Nesterov's dynamics are linear here, so they take the same time from every start."""
    published = f"below nesterov's {nesterov:.1f} s"
    for start in (20.0, 100.0):
        time = solution(2.0, start, 160.0, table).settling_time()
        claim = f"uniting's time to 1% from {start:g}"
        found.theorem(claim, published, f"{time:.1f} s", TIE * time < nesterov, 2)
    starts = np.array([10, 40, *range(46, 54), 80])
    runs = [solution(2.0, start, 12.0, table, 1e-6) for start in starts]
    faster = np.array([TIE * each.settling_time() < nesterov for each in runs])
    found.theorem(
        f"the same from {len(starts)} starts, {span(starts, 'g')}",
        published,
        f"faster from {span(starts[faster], 'g') if faster.any() else 'none'}",
        faster,
        2,
    )
    return runs


def _hand_2_as_simulated() -> float:
    system = hybrid.HybridSystem(
        flow_map=lambda t, z: [z[1], -3 / z[2] * z[1] - 2 * 0.25 * 2 * z[0], 1.0],
        jump_set=lambda t, z: z[2] - 5.63,
        jump_map=lambda t, z: [z[0], z[0], 3.0],
    )
    t = np.linspace(0, 20, 40_001)
    return last_time_above(
        t, np.abs(hybrid.solve(system, [50.0, 50.0, 3.0], (0, 20))(t)[:, 0]), 0.5
    )


def _sets(found: Findings, uniting: QuadraticArc) -> None:
    algorithm = uniting.algorithm
    found.claim(
        "d₀ and d₁₀",
        "733.3, 231.25",
        f"{algorithm._d0:.1f}, {algorithm._d10:.2f}",
        abs(algorithm._d0 - 733.3) < 0.05 and algorithm._d10 == 231.25,
    )

    def energy(x: Array, v: Array) -> Array:
        total: Array = algorithm.gravity * x**2 + v**2 / 2
        return total

    switch = uniting.arc(uniting.arc.jump_times[0])
    level = float(energy(switch[0], switch[1]))
    found.claim(
        "V₀ at the switch to the heavy ball",
        "< ĉ = 21, or it switches back",
        f"{level:.1f}",
        level < 21,
        3,
    )
    # The theorem asks for ĉ > c₀. Between Ũ₀ and that level lies neither C₀ nor D₀.
    x, v = np.meshgrid(np.linspace(-40, 40, 201), np.linspace(-45, 45, 201))
    outside_c = (np.abs(2 * x) > algorithm.eps0 * algorithm.growth) | (v**2 / 2 > algorithm._d0)
    neither = np.mean(outside_c & (energy(x, v) < algorithm.c0))
    found.theorem(
        "Lemma 5.3: states near the origin in neither C nor D, with ĉ > c₀",
        "none",
        f"{neither:.0%} of a box",
        neither == 0,
        3,
    )


def _bounds(found: Findings, uniting: QuadraticArc, others: list[QuadraticArc]) -> None:
    t, cost, switch = uniting.t, uniting.cost, uniting.arc.jump_times[0]
    ratio = (cost / (cost[0] * np.exp(-uniting.algorithm.rate * t)))[t < switch]
    found.theorem(
        "Theorem 5.4: the cost over bound (28)",
        "≤ 1",
        f"{ratio.max():.3f}, at {t[ratio.argmax()]:.2f} s",
        ratio.max() <= 1,
        4,
    )
    mended = np.array([_over_mended_bound(each) for each in others])
    found.theorem(
        f"the same with the constant, from {len(others)} starts",
        "≤ 1",
        f"at most {mended.max():.3f}",
        mended <= 1,
    )
    rate = np.log(cost[-1001] / cost[-1]) / (t[-1] - t[-1001])
    found.theorem("Theorem 5.4: the rate in bound (29)", "≥ 2μ = 4", f"{rate:.3f}", rate >= 4, 4)


def _over_mended_bound(each: QuadraticArc) -> float:
    """The most that the cost is of its bound, which ends at the switch."""
    jumps = np.searchsorted(each.arc.jump_times, each.t, side="right")
    outset = Outset(each.cost[0], each.distance[0])
    bound = each.algorithm.bound(Problem(mu=2.0, lipschitz=2.0), outset, each.t, jumps).values
    return float(np.max(each.cost / bound, where=~np.isnan(bound), initial=0.0))
