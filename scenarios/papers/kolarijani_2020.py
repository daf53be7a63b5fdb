"""Kolarijani, Mohajerin Esfahani and Keviczky (2020)."""

import numpy as np

from ...controller.problem import Problem
from . import kolarijani_2020_discrete, structures
from .findings import Findings
from .solutions import solution

_ERRATA = {
    6: "Algorithm 1 sets √c₁ = c₂, so that its flow set is a ray. Rounding then puts the state "
    "outside it right after a jump, and it jumps for ever. flowjump always flows after a jump. "
    "Bound (14) holds for flow steps only."
}
_MU, _L = 3.6878, 136.9832
_PROBLEM = Problem(mu=_MU, lipschitz=_L)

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
    # Its weight of 1/t² would make an earlier start stiff.
    "AA-AMD, reconstructed": {"algorithm": "adaptive-averaging", "t0": 1e-2},
    "HDA": {"algorithm": "hessian-damping", "beta": 1.0, "t0": 1e-4},
}


def reproduce() -> Findings:
    found = Findings(
        "Kolarijani, Mohajerin Esfahani and Keviczky (2020): a hybrid control lens", _ERRATA
    )
    found.remarks += [
        "The paper's random matrix was not published. This cost has its μ and L, with the other "
        "curvatures evenly between.",
        structures.REMARK,
        "Of AA-AMD, the paper gives the weight a(t), but not the equations. Figure 1 shows "
        "adaptive-averaging, which reconstructs them. Figure 2 leaves it out, because its "
        "iteration is not given either.",
    ]
    _figure_1(found)
    kolarijani_2020_discrete.reproduce(found, CURVATURES)
    return found


def _figure_1(found: Findings) -> None:
    trials = {
        name: [solution(CURVATURES, x0, 3.0, table, 1e-7) for x0 in structures.STARTS]
        for name, table in SECTION_5.items()
    }
    for name, rate, dwell, choices in (
        ("Struct I", "III.1", "III.2", np.linspace(1.01, 10, 100)),
        ("Struct II", "III.4", "III.5", np.linspace(0.01, 0.99, 100)),
    ):
        each = trials[name]
        found.conditions(f"{name} meets its theorem's conditions", each[0].algorithm, _PROBLEM)
        structures.keeps_its_rate(found, f"Theorem {rate}: {name}", each)
        structures.dwells(found, f"Theorem {dwell}: {name}", each, _PROBLEM, choices)
    structures.flows_lengthen(found, "Figure 1(b): Struct I", trials["Struct I"])
    structures.damping_turns_negative(found, "Figure 1(b): Struct I", trials["Struct I"])

    runs = {name: each[0] for name, each in trials.items()}
    inputs = {name: structures.feedback(each) for name, each in runs.items()}
    runs |= {name: solution(CURVATURES, 1.0, 3.0, table) for name, table in _BASELINES.items()}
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
