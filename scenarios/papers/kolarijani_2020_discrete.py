"""Kolarijani, Mohajerin Esfahani and Keviczky (2020): the iterations of Section V-B."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from ...controller.algorithms.structure_euler import Structure1Euler, Structure2Euler
from ...controller.arrays import Array
from ...controller.objectives import Quadratic
from .findings import TIE, Findings, against, alike, span
from .iterations import TARGET, convex_nesterov, count, iterates
from .structures import STARTS

_ITERATIONS, _SHOWN = 600, 300
# With a larger k_min, NSR would not restart within the figure.
_K_MIN = np.arange(1, _SHOWN + 1)
# Steps, as multiples of 1/L. Condition (16c) ends at 2.
_STRIDES = np.arange(100, 200) / 100
_TRIALS = 200


def reproduce(found: Findings, curvatures: Array) -> None:
    """The axes of all gaps are the iteration, the start, and any parameter that is scanned."""
    objective, lipschitz = Quadratic(Q=curvatures), curvatures.max()

    def gaps(sequence: Iterator[Array]) -> Array:
        costs = np.array([objective.cost(x, x) for x in islice(sequence, _ITERATIONS + 1)])
        return np.asarray(costs / costs[0])

    def starts(copies: int) -> Array:
        return np.repeat(STARTS[:, None], copies, axis=1)

    def structure(kind: Any) -> Array:
        algorithm = kind(alpha=0.2, step=_STRIDES[:, None] / lipschitz, c1=1.0, c2=1.0, beta=1.0)
        return gaps(iterates(algorithm, objective, starts(len(_STRIDES)), curvatures))

    speed = convex_nesterov(objective, starts(len(_K_MIN)), 1 / lipschitz, "speed", _K_MIN[:, None])
    scans = {
        "Struct I": structure(Structure1Euler),
        "Struct II": structure(Structure2Euler),
        "NSR": gaps(speed),
    }
    fixed = {
        "NWR": gaps(convex_nesterov(objective, STARTS, 1 / lipschitz)),
        "NGR": gaps(convex_nesterov(objective, STARTS, 1 / lipschitz, "gradient")),
    }
    _figure_2(found, scans, fixed)
    _figure_3a(found, scans["NSR"])
    _figures_3b_and_3c(found, scans["Struct I"], scans["Struct II"])

    standard = np.array([scans[name][..., 0] for name in ("Struct I", "Struct II")])
    factors, bound = standard[:, 1:] / standard[:, :-1], 1 - curvatures.min() / lipschitz
    found.theorem(
        "Corollary III.13: the worst factor of a flow step",
        f"≤ {bound:.4f}",
        f"{factors.max():.4f}",
        factors <= bound,
    )
    for share in (1.0, 0.7):
        stuck = _stuck_trials(share)
        found.theorem(
            f"Algorithm 1 as printed, s = {share:g}/L",
            "converges",
            f"{stuck} of {_TRIALS} jump for ever",
            stuck == 0,
            6,
        )
    found.remarks += [
        f"Iterations are counted until f − f* stays below {TARGET:g} of its first value. The table "
        f"gives the median over the starts, and counts within {TIE - 1:.0%} are a tie.",
        "Algorithm 1's flow set is a ray, so each step follows a jump, and both structures are "
        "gradient descent. So is NSR with k_min = 1, once it restarts at every step. A jump counts "
        "as an iteration in Algorithm 1, which would double the structures' counts, but not here.",
        f"Every k_min up to {_K_MIN[-1]} is tried. Its best value belongs to the cost, so the "
        "paper's 19 need not carry over from its matrix.",
        "Figure 3 keeps c₁ = c₂ = β = 1 as s grows. Algorithm 1 would shrink β, and undo the gain.",
    ]


def _figure_2(found: Findings, scans: dict[str, Array], fixed: dict[str, Array]) -> None:
    standard = {name: gaps[..., 0] for name, gaps in scans.items()} | fixed
    counts = {name: count(gaps) for name, gaps in standard.items()}
    structures = np.minimum(counts["Struct I"], counts["Struct II"])
    for name in ("NWR", "NSR", "NGR"):
        found.fewer(
            f"Figure 2(a): iterations of {name} against the structures", counts[name], structures
        )
    others = np.min([each for name, each in counts.items() if name != "NGR"], axis=0)
    found.fewer("Figure 2(a): iterations of NGR against the next best", counts["NGR"], others)
    _plot(found, "Figure 2(a).", _from_ones(standard))

    scanned = {name: count(gaps) for name, gaps in scans.items()}
    others = np.min([counts["NWR"], *(each.min(axis=1) for each in scanned.values())], axis=0)
    found.fewer("Figure 2(b): the same, with the others tuned", counts["NGR"], others)
    tuned = {name: gaps[..., scanned[name][0].argmin()] for name, gaps in scans.items()}
    _plot(found, "Figure 2(b): with s and k_min tuned.", _from_ones(tuned | fixed))


def _figure_3a(found: Findings, gaps: Array) -> None:
    rises = np.any(np.diff(gaps, axis=0) > 0, axis=0)
    # The largest k_min up to which none makes the cost rise.
    monotone = np.cumprod(~rises, axis=1).sum(axis=1)
    best = _K_MIN[gaps[_SHOWN].argmin(axis=1)]
    for claim, values in (
        ("NSR is monotone up to k_min", monotone),
        (f"NSR's best k_min after {_SHOWN} iterations", best),
    ):
        computed = f"{values[0]} (all starts: {span(values, 'g')})"
        found.claim(f"Figure 3(a): {claim}", "19", computed, values == 19)
    found.claim(
        "Figure 3(a): the best k_min is the last monotone one",
        "yes",
        f"from {np.sum(best == monotone)} of {len(best)} starts",
        best == monotone,
    )
    shown = sorted({1, 10, 19, int(best[0]), 40})
    _plot(found, "Figure 3(a): NSR.", {f"k_min = {k}": gaps[:, 0, k - 1] for k in shown})


def _figures_3b_and_3c(found: Findings, first: Array, second: Array) -> None:
    for figure, name, gaps in (("3(b)", "Struct I", first), ("3(c)", "Struct II", second)):
        counts = count(gaps)
        best = counts.argmin(axis=1)
        steadily = [np.all(np.diff(row[: i + 1]) < 0) for row, i in zip(counts, best, strict=True)]
        found.claim(
            f"Figure {figure}: iterations of {name}, best s against 1/L",
            "fall as s grows",
            against(counts.min(axis=1), counts[:, 0]),
            steadily & (TIE * counts.min(axis=1) < counts[:, 0]),
        )
        shown = sorted({0, len(_STRIDES) // 2, int(best[0]), len(_STRIDES) - 1})
        _plot(
            found,
            f"Figure {figure}: {name}. Past s = {_STRIDES[best[0]]:g}/L a longer step is slower.",
            {f"s = {_STRIDES[i]:g}/L": gaps[:, 0, i] for i in shown},
        )
    found.claim(
        "Figure 3: the two structures' costs, at every s",
        "very similar",
        f"apart by {np.abs(first / second - 1).max():.1%}",
        alike(first, second).all(),
    )


def _from_ones(gaps: dict[str, Array]) -> dict[str, Array]:
    return {name: each[:, 0] for name, each in gaps.items()}


def _plot(found: Findings, caption: str, gaps: dict[str, Array]) -> None:
    curves = {name: (np.arange(_SHOWN + 1), each[: _SHOWN + 1]) for name, each in gaps.items()}
    found.figure(caption, "iteration", "gap, relative to the first", curves)


def _stuck_trials(share: float) -> int:
    """On how many random problems Algorithm 1, with structure I, jumps twice in a row.

    It then jumps for ever. The count hangs on rounding, so every sum is taken in a fixed order:
    a dot product may fuse or reorder its operations, and then differs from machine to machine.
    """

    def inner(a: Array, b: Array) -> Array:
        return np.add.accumulate(a * b, axis=1)[:, -1:]

    rng = np.random.default_rng(0)
    curvatures, x = 1 + 199 * rng.random((_TRIALS, 5)), 2 * rng.random((_TRIALS, 5)) - 1
    lipschitz = curvatures.max(axis=1, keepdims=True)
    step = share / lipschitz
    c2 = lipschitz * step
    v = -(1 / c2) * (curvatures * x)
    jumped, stuck = np.ones((_TRIALS, 1), dtype=bool), np.zeros((_TRIALS, 1), dtype=bool)
    for _ in range(100):
        g = curvatures * x
        steepness, descent = inner(g, g), inner(g, -v)
        flows = (c2 * c2 * inner(v, v) <= steepness) & (steepness <= c2 * descent)
        stuck, jumped = stuck | (jumped & ~flows), ~flows
        damping = 0.2 + (steepness - inner(curvatures * v, v)) / descent
        x = np.where(flows, x + step * v, x)
        v = np.where(flows, v - step * (damping * v + g), -(1 / c2) * g)
    return int(stuck.sum())
