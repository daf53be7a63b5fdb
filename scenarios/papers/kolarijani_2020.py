"""Kolarijani, Mohajerin Esfahani and Keviczky (2020)."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from ...controller.algorithms.structure_euler import Structure1Euler, Structure2Euler
from ...controller.arrays import Array, dot
from ...controller.objectives import Quadratic
from ...controller.problem import Problem
from .findings import Findings, convex_nesterov, iterates, solution

_ERRATA = {
    6: "Algorithm 1 sets √c₁ = c₂, so that its flow set is a ray. Rounding then puts the state "
    "outside it right after a jump, and it jumps for ever. flowjump always flows after a jump. "
    "Bound (14) holds for flow steps only."
}
_MU, _L = 3.6878, 136.9832
_PROBLEM = Problem(mu=_MU, lipschitz=_L)
_ITERATIONS = 300

CURVATURES = np.linspace(_MU, _L, 5)
SECTION_5 = {
    "Struct I": {
        "algorithm": "structure-1",
        "alpha": 0.2,
        "beta": 0.1356,
        "input_min": -14.352,
        "input_max": 15.1511,
    },
    "Struct II": {
        "algorithm": "structure-2",
        "alpha": 0.2,
        "beta": 0.0298,
        "input_min": -0.1861,
        "input_max": 5.7457,
    },
}
_BASELINES = {
    "NWR": {"algorithm": "nesterov-ode", "c": 0.25, "t0": 1e-4},
    "NSR": {"algorithm": "speed-restart", "c": 0.25},
    "HDA": {"algorithm": "hessian-damping", "beta": 1.0, "t0": 1e-4},
}


def reproduce() -> Findings:
    found = Findings(
        "Kolarijani, Mohajerin Esfahani and Keviczky (2020): a hybrid control lens", _ERRATA
    )
    _figure_1(found)
    _figures_2_and_3(found)
    for share in (1.0, 0.7):
        stuck = _stuck_trials(share)
        found.claim(
            f"Algorithm 1 as printed, s = {share:g}/L",
            "converges",
            f"{stuck} of 200 trials jump for ever",
            stuck == 0,
            6,
        )
    found.remarks += [
        "The paper's random matrix was not published. This cost has its μ and L, with the other "
        "curvatures evenly between, and the runs start from all ones.",
        "The baseline AA-AMD is left out: the paper gives its weight a(t), but not its equations.",
    ]
    return found


def _figure_1(found: Findings) -> None:
    runs = {
        name: solution(CURVATURES, 1.0, 3.0, table)
        for name, table in (SECTION_5 | _BASELINES).items()
    }
    inputs = {
        name: runs[name].algorithm.input(runs[name].z, runs[name].measurement)[:, 0]
        for name in SECTION_5
    }
    for name, r in zip(SECTION_5, (2.0, 0.2), strict=True):
        each = runs[name]
        found.conditions(f"{name} meets its theorem's conditions", each.algorithm, _PROBLEM)
        ratio = (each.cost / (each.cost[0] * np.exp(-0.2 * each.t))).max()
        found.claim(
            f"Figure 1(a): {name}'s cost over its bound",
            "≤ 1",
            f"at most {ratio:.3f}",
            ratio <= 1 + 1e-9,
        )
        dwell, shortest = each.algorithm.dwell_time(_PROBLEM, r), each.arc.flow_lengths[:-1].min()
        found.claim(
            f"{name}'s shortest flow, of {len(each.arc.jump_times)}",
            f"≥ {dwell:.2g}",
            f"{shortest:.4f}",
            shortest >= dwell,
        )
    flows, least = runs["Struct I"].arc.flow_lengths[:-1], inputs["Struct I"].min()
    found.claim(
        "Figure 1(b): Struct I's first and last flow",
        "they lengthen",
        f"{flows[0]:.4f}, {flows[-1]:.4f}",
        flows[-1] > flows[0],
    )
    found.claim("Figure 1(b): Struct I's least damping", "negative", f"{least:.2f}", least < 0)
    inputs["NSR"] = np.minimum(3 / runs["NSR"].z.clock[:, 0], 40.0)
    found.figure(
        "Figure 1(a).",
        "time [s]",
        "f − f*",
        {name: (each.t, each.cost) for name, each in runs.items()},
    )
    found.figure(
        "Figure 1(b), cut off at 40.",
        "time [s]",
        "input",
        {k: (runs[k].t, v) for k, v in inputs.items()},
        log=False,
    )


def _figures_2_and_3(found: Findings) -> None:
    objective, x0, k = Quadratic(Q=CURVATURES), np.ones(5), np.arange(_ITERATIONS + 1)

    def costs(sequence: Iterator[Array]) -> Array:
        x = np.array(list(islice(sequence, len(k))))
        return objective.cost(x, x)

    def structure(kind: type[Structure1Euler | Structure2Euler], stride: float) -> Array:
        """Corollary III.13's parameters for s = 1/L, with a step that is `stride` times that."""
        return costs(
            iterates(
                kind(alpha=0.2, step=stride / _L, c1=1.0, c2=1.0, beta=1.0),
                objective,
                x0,
                CURVATURES,
            )
        )

    standard = {
        "Struct I": structure(Structure1Euler, 1.0),
        "Struct II": structure(Structure2Euler, 1.0),
        "NWR": costs(convex_nesterov(objective, x0, 1 / _L)),
        "NSR": costs(convex_nesterov(objective, x0, 1 / _L, "speed")),
        "NGR": costs(convex_nesterov(objective, x0, 1 / _L, "gradient")),
    }
    last = {name: cost[-1] for name, cost in standard.items()}
    found.claim(
        "Figure 2(a): the last costs",
        "NGR is best; the structures beat none",
        ", ".join(f"{name} {cost:.1e}" for name, cost in last.items()),
        last["NGR"] == min(last.values())
        and all(last[name] > 0.99 * max(last.values()) for name in SECTION_5),
    )
    worst = max((standard[name][1:] / standard[name][:-1]).max() for name in SECTION_5)
    found.claim(
        "Corollary III.13: the worst factor of a flow step",
        f"≤ {1 - _MU / _L:.4f}",
        f"{worst:.4f}",
        worst <= 1 - _MU / _L,
    )

    restarts = {
        f"NSR, k_min = {least}": costs(convex_nesterov(objective, x0, 1 / _L, "speed", least))
        for least in (1, 10, 19, 40)
    }
    strides = {
        f"Struct I, s = {stride:g}/L": structure(Structure1Euler, stride)
        for stride in (1.0, 1.5, 1.9)
    }
    tuned = {
        "NSR": min(restarts.values(), key=lambda c: c[-1]),
        "Struct I": min(strides.values(), key=lambda c: c[-1]),
        "NGR": standard["NGR"],
    }
    winner = min(tuned, key=lambda name: tuned[name][-1])
    found.claim("Figure 2(b): the best, with the others tuned", "NGR", winner, winner == "NGR")
    rises = [name for name, cost in restarts.items() if np.any(np.diff(cost) > 0)]
    found.claim(
        "Figure 3(a): where NSR is not monotone",
        "k_min > 19",
        ", ".join(rises) or "nowhere",
        rises == ["NSR, k_min = 40"],
    )
    finals = [cost[-1] for cost in strides.values()]
    found.claim(
        "Figure 3(b): the last cost, for ever longer steps",
        "falls",
        ", ".join(f"{f:.1e}" for f in finals),
        np.all(np.diff(finals) < 0),
    )
    for caption, curves in (
        ("Figure 2(a).", standard),
        ("Figure 2(b).", tuned),
        ("Figure 3(a).", restarts),
        ("Figure 3(b). Struct II's is all but the same.", strides),
    ):
        found.figure(
            caption, "iteration", "f − f*", {name: (k, cost) for name, cost in curves.items()}
        )


def _stuck_trials(share: float) -> int:
    """How many random problems fail Algorithm 1's flow test, with the velocity that a jump sets."""
    rng = np.random.default_rng(0)
    curvatures = rng.uniform(1, 200, (200, 5))
    gradient, lipschitz = (
        curvatures * rng.standard_normal((200, 5)),
        curvatures.max(axis=1, keepdims=True),
    )
    c2 = lipschitz * (share / lipschitz)
    v = -gradient / c2
    steepness = dot(gradient, gradient)
    return int(
        np.count_nonzero((c2**2 * dot(v, v) > steepness) | (steepness > c2 * dot(gradient, -v)))
    )
