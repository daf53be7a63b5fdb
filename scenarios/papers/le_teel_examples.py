"""Le and Teel (2021): the quadratic and the logistic regression of Sections V-B and V-C."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ...controller.algorithms import ALGORITHMS
from ...controller.arrays import Array, dot
from ...controller.objectives import Logistic, Objective, Partials, random_quadratic
from .findings import TIE, Findings, against, alike
from .iterations import TARGET, convex_nesterov, count, iterates, relative_gaps

Method = Callable[[Objective, Array, Any, Any], Iterator[Array]]
"""From a cost, a start, a step and a momentum to the iterates."""

_STEP, _FRICTIONS, _DRAWS = 1e-4, np.array([1.97, 0.5, 0.1]), 5
_DIMENSIONS = (20, 100, 300)


class _Modes(Objective, frozen=True):
    """Quadratics in their eigenvectors, where these methods do the same, with one for each run."""

    curvatures: Array

    def cost(self, u: Array, y: Array) -> Array:
        return np.asarray(np.vecdot(y, self.curvatures * y) / 2)

    def partials(self, u: Array, y: Array) -> Partials:
        return 0.0 * u, self.curvatures * y


class _LogisticGap(Objective, frozen=True):
    """(38) less its minimum, by products over a whole batch, which are several times as fast."""

    signed: Array
    least: float = 0.0

    def cost(self, u: Array, y: Array) -> Array:
        return np.asarray(np.log1p(np.exp(-y @ self.signed.T)).sum(axis=-1) - self.least)

    def partials(self, u: Array, y: Array) -> Partials:
        return 0.0 * u, -(1 / (1 + np.exp(y @ self.signed.T))) @ self.signed


def _catalogued(name: str) -> Method:
    kind: Any = ALGORITHMS[name]
    return lambda objective, x0, step, beta: iterates(kind(step, beta), objective, x0)


def _hihb_pol(beta: Any, objective: Objective, x0: Array, step: Any, low: Any) -> Iterator[Array]:
    kind: Any = ALGORITHMS["hihb-pol"]
    return iterates(kind(step, beta, low), objective, x0)


def _law_15(objective: Objective, x: Array, step: Any, beta: Any) -> Iterator[Array]:
    """The paper's HHB-Nes, which takes two gradients a step, and so is not in the catalogue."""
    v = 0 * x
    while True:
        yield x
        momentum = np.where(dot(objective.partials(x, x)[1], v) < 0, beta * v, 0.0)
        v = momentum - step * objective.partials(x, x + momentum)[1]
        x = x + v


def reproduce(found: Findings) -> None:
    _figure_2(found)
    _figure_3(found)
    found.remarks += [
        f"Iterations are counted until f − f* stays below {TARGET:g} of its first value. Counts "
        f"within {TIE - 1:.0%} are a tie. HHB-Nes is the paper's law (15), and hhb-nes is the law "
        "with one gradient a step that flowjump runs.",
        f"The paper's random draws were not published. Figure 2 is tried on {_DRAWS}: the table "
        "gives the median, and the plots the first. Asymptotic rates are compared by the tail: the "
        f"iterations from {TARGET**0.5:g} to {TARGET:g}.",
        f"Figure 3's dimension is not stated, so {', '.join(map(str, _DIMENSIONS))} are tried. "
        "Each method is tuned on a grid of steps and momenta, which is refined three times. As in "
        "the paper, Nesterov's method has the untuned momenta for a convex cost. The paper says "
        "only that the hybrid methods may have advantages here, which is read as fewer iterations.",
    ]


def _figure_2(found: Findings) -> None:
    """Each array of gaps has the axes (iteration, K, draw)."""
    curvatures, starts = [], []
    for seed in range(_DRAWS):
        drawn = random_quadratic(100, 1e3, seed)
        assert drawn.Q is not None and drawn.y_ref is not None
        values, vectors = np.linalg.eigh(drawn.Q)
        x0 = np.random.default_rng([1, seed]).uniform(-100, 100, 100)
        curvatures.append(values)
        starts.append((x0 - drawn.y_ref) @ vectors)
    objective, beta = _Modes(np.array(curvatures)), 1 - _STEP**0.5 * _FRICTIONS[:, None, None]

    def gaps_of(method: Method, momenta: Array) -> Array:
        x0 = np.tile(starts, (len(momenta), 1, 1))
        return relative_gaps(method(objective, x0, _STEP, momenta), objective, 40_000)

    methods = {
        "Polyak": _catalogued("polyak"),
        "HHB-Pol": _catalogued("hhb-pol"),
        "Nesterov": _catalogued("nesterov"),
        "HHB-Nes": _law_15,
        "hhb-nes": _catalogued("hhb-nes"),
    }
    gaps = {name: gaps_of(method, beta) for name, method in methods.items()}
    counts = {name: count(each) for name, each in gaps.items()}
    late = {name: counts[name][0] - count(each[:, 0], TARGET**0.5) for name, each in gaps.items()}
    pairs = (("HHB-Pol", "Polyak"), ("HHB-Nes", "Nesterov"))
    for hybrid, plain in pairs:
        found.claim(
            f"Figure 2, K = {_FRICTIONS[0]:g}: the tail, {hybrid} against {plain}",
            "the same",
            against(late[hybrid], late[plain]),
            alike(late[hybrid], late[plain]),
        )
    for i, K in enumerate(_FRICTIONS):
        for hybrid, plain in pairs if i else ():
            claim = f"Figure 2, K = {K:g}: iterations, {hybrid} against {plain}"
            found.fewer(claim, counts[hybrid][i], counts[plain][i])
        found.figure(
            f"Figure 2: a random quadratic, K = {K:g}.",
            "iteration",
            "gap, relative to the first",
            {name: _curve(each[:3000, i, 0]) for name, each in gaps.items()},
        )

    # K̄ stays below 1/√h = 100, where no momentum is left and HiHB is HHB by definition.
    uphill, hihb = (10, 90, 99, 99.9), partial(_hihb_pol, beta)
    lows = [np.full_like(beta, 1 - _STEP**0.5 * K) for K in uphill]
    close = np.array([alike(count(gaps_of(hihb, low)), counts["HHB-Pol"]) for low in lows])
    found.claim(
        f"Section V-B: HiHB-Pol against HHB-Pol, K̄ = {', '.join(map(str, uphill))}",
        "alike for a large K̄",
        f"in {', '.join(str(each.sum()) for each in close)} of {close[0].size} runs",
        close[-1],
    )


def _figure_3(found: Findings) -> None:
    step_alone: dict[str, Method] = {
        "gradient descent": lambda cost, x0, step, _: _catalogued("polyak")(cost, x0, step, 0.0),
        "Nesterov": lambda cost, x0, step, _: convex_nesterov(cost, x0, step),
        "HHB-Nes, K = 0": lambda cost, x0, step, _: _law_15(cost, x0, step, 1.0),
    }
    methods: dict[str, Method] = {
        **step_alone,
        "Polyak": _catalogued("polyak"),
        "HHB-Pol": _catalogued("hhb-pol"),
        "HHB-Nes": _law_15,
        "HiHB-Pol": partial(_hihb_pol, 1.0),
    }
    tuned: dict[str, list[Array]] = {name: [] for name in methods}
    for size in _DIMENSIONS:
        objective, x0, lipschitz = _regression(size)
        for name, method in methods.items():
            momenta = 1 if name in step_alone else 6
            tuned[name].append(_tune(method, objective, x0, lipschitz, momenta))
        found.figure(
            f"Figure 3: logistic regression with {size} unknowns, each method tuned.",
            "iteration",
            "gap, relative to the first",
            {name: _curve(each[-1]) for name, each in tuned.items()},
        )
    counts = {name: np.array([count(gaps) for gaps in each]) for name, each in tuned.items()}
    for hybrid, plain in (("HHB-Nes", "Nesterov"), ("HHB-Pol", "Polyak"), ("HiHB-Pol", "Polyak")):
        found.fewer(
            f"Figure 3: iterations, {hybrid} against {plain}", counts[hybrid], counts[plain]
        )
    hybrid_best, plain_best = (
        np.min([counts[name] for name in names], axis=0)
        for names in (
            ("HHB-Pol", "HHB-Nes", "HiHB-Pol"),
            ("gradient descent", "Nesterov", "Polyak"),
        )
    )
    found.fewer("Figure 3: the best hybrid against the best classical", hybrid_best, plain_best)
    found.claim(
        "Figure 3: HHB-Nes with K = 0 against its best K",
        "the same",
        against(counts["HHB-Nes, K = 0"], counts["HHB-Nes"]),
        counts["HHB-Nes, K = 0"] <= TIE * counts["HHB-Nes"],
    )


def _regression(size: int) -> tuple[Objective, Array, float]:
    """A draw of Section V-C's cost, a start, and L."""
    rng = np.random.default_rng(size)
    features, labels = rng.standard_normal((1000, size)), rng.choice([-1.0, 1.0], 1000)
    lipschitz = Logistic(features, labels).curvature().lipschitz
    whole = _LogisticGap(labels[:, None] * features)
    # Newton's method, because the cost grows ill-conditioned as the data come close to separable.
    solved = np.zeros(size)
    for _ in range(15):
        doubt = 1 / (1 + np.exp(whole.signed @ solved))
        hessian = whole.signed.T * (doubt * (1 - doubt)) @ whole.signed
        solved = solved - np.linalg.solve(hessian, whole.partials(solved, solved)[1])
    gap = _LogisticGap(whole.signed, float(whole.cost(solved, solved)))
    return gap, rng.standard_normal(size), lipschitz


def _tune(method: Method, objective: Objective, x0: Array, lipschitz: float, momenta: int) -> Array:
    """The gaps of the best run on a grid of steps from 0.5/L to 8/L, and momenta from 0 to 1.

    The grid is even in the step's logarithm, and in the momentum's root, which is the rate.
    It is then refined about its best point.
    """
    octaves, roots = np.linspace(-1, 3, 9), np.linspace(0, 1, momenta)
    for spacing in (1 / 4, 1 / 8, 1 / 16, 1 / 32):
        octave, root = (grid.reshape(-1, 1) for grid in np.meshgrid(octaves, roots))
        sequence = method(objective, np.tile(x0, (len(root), 1)), 2**octave / lipschitz, root**2)
        gaps = relative_gaps(sequence, objective, 1000, np.any)
        best = count(gaps).argmin()
        near = spacing * np.array([-1, 0, 1])
        octaves = octave[best] + near
        roots = np.unique(np.clip(root[best] + near / 2.5, 0, 1)) if momenta > 1 else roots
    return gaps[:, best]


def _curve(gaps: Array) -> tuple[Array, Array]:
    """Down to the target, past which runs end at different times."""
    shown = gaps[: int(min(float(count(gaps)) + 2, len(gaps)))]
    return np.arange(len(shown), dtype=float), shown
