"""Kolarijani, Mohajerin Esfahani and Keviczky (2018)."""

from math import log, sqrt

import numpy as np

from ...controller.problem import Problem
from . import structures
from .findings import Findings
from .solutions import solution

_ERRATA = {
    7: "The dwell-time bound (7) has max where it needs min, so that it grows without limit in the "
    "free constant r. The 2020 paper's Theorem III.2 has it right, and flowjump uses that."
}
_CURVATURES = 2 * np.array([0.1, 0.2, 0.3, 0.4, 0.5])
_PROBLEM = Problem(mu=0.2, lipschitz=1.0)

TABLE_1 = {
    "HD1": {
        "algorithm": "structure-1",
        "alpha": 0.1,
        "beta": 0.25,
        "input_min": 1.05,
        "input_max": 24.6,
    },
    "HD2": {
        "algorithm": "structure-1",
        "alpha": 0.1,
        "beta": 0.5,
        "input_min": -1.755,
        "input_max": 12.6,
    },
}


def reproduce() -> Findings:
    found = Findings("Kolarijani, Mohajerin Esfahani and Keviczky (2018): invex costs", _ERRATA)
    trials = {
        name: [solution(_CURVATURES, x0, 20.0, table, 1e-7) for x0 in structures.STARTS]
        for name, table in TABLE_1.items()
    }
    runs = {name: each[0] for name, each in trials.items()}
    for name, each in trials.items():
        found.conditions(f"Table I: {name} meets conditions (6)", each[0].algorithm, _PROBLEM)
        structures.keeps_its_rate(found, f"Theorem 3.1: {name}", each)
        structures.flows_lengthen(found, f"Figure 2: {name}", each)
    structures.damping_turns_negative(found, "Figure 2: HD2", trials["HD2"])

    hd2, r = runs["HD2"].algorithm, 1e30
    span = hd2.input_max - hd2.alpha
    printed = log(r) / ((span + sqrt(span**2 + 4 * _PROBLEM.lipschitz)) / 2 + hd2.input_max)
    shortest = runs["HD2"].arc.flow_lengths[:-1].min()
    found.theorem(
        "Theorem 3.6: HD2's shortest flow, for r = 1e30",
        f"≥ {printed:.2f}",
        f"{shortest:.2f}",
        shortest >= printed,
        7,
    )
    for name, each in trials.items():
        claim = f"Theorem 3.6 with min: {name}"
        structures.dwells(found, claim, each, _PROBLEM, np.linspace(1.01, 10, 100))

    inputs = {name: structures.feedback(each) for name, each in runs.items()}
    runs["NSR"] = baseline = solution(
        _CURVATURES, 1.0, 20.0, {"algorithm": "speed-restart", "c": 0.25}
    )
    inputs["NSR"] = np.minimum(3 / baseline.z.clock[:, 0], 25.0)
    curves = {name: (each.t, each.cost) for name, each in runs.items()}
    bound = (baseline.t, baseline.cost[0] * np.exp(-0.1 * baseline.t))
    found.figure("Figure 1.", "time [s]", "f − f*", curves | {"bound": bound})
    found.figure(
        "Figure 2, cut off at 25.",
        "time [s]",
        "damping",
        {k: (runs[k].t, v) for k, v in inputs.items()},
        log=False,
    )
    found.remarks.append(structures.REMARK)
    return found
