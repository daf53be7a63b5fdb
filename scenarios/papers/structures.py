"""The claims that both of Kolarijani's papers make for a feedback structure, from many starts."""

import numpy as np

from ...controller.arrays import Array
from ...controller.problem import Problem
from .findings import TIE, Findings, span
from .solutions import QuadraticArc

STARTS = np.vstack([np.ones(5), np.random.default_rng(0).standard_normal((7, 5))])
REMARK = (
    f"The paper does not state its start. Claims are tried from all ones and from "
    f"{len(STARTS) - 1} random starts, and the figures start from all ones."
)


def feedback(run: QuadraticArc) -> Array:
    return np.asarray(run.algorithm.input(run.z, run.measurement)[:, 0])


def keeps_its_rate(found: Findings, subject: str, runs: list[QuadraticArc]) -> None:
    """f ≤ f(0)·e^(−αt), put as a rate, since the two sides are equal at t = 0 whatever happens."""
    rates = np.array([np.min(np.log(run.cost[0] / run.cost[1:]) / run.t[1:]) for run in runs])
    alpha = runs[0].algorithm.alpha
    found.theorem(
        f"{subject}'s least mean rate of decay",
        f"≥ {alpha:g}",
        f"{rates.min():.3f}",
        rates >= alpha,
    )


def dwells(
    found: Findings, subject: str, runs: list[QuadraticArc], problem: Problem, choices: Array
) -> None:
    """The dwell time, for the best of the choices of its free constant."""
    dwell = max(runs[0].algorithm.dwell_time(problem, r) for r in choices)
    flows = np.concatenate([run.arc.flow_lengths[:-1] for run in runs])
    found.theorem(
        f"{subject}'s shortest of {len(flows)} flows",
        f"≥ {dwell:.2g}",
        f"{flows.min():.2g}",
        flows >= dwell,
    )


def flows_lengthen(found: Findings, subject: str, runs: list[QuadraticArc]) -> None:
    ratios = np.array([_lengthening(run.arc.flow_lengths) for run in runs])
    found.claim(
        f"{subject}'s later flows over its earlier", "> 1", span(ratios, ".1f"), ratios > TIE
    )


def damping_turns_negative(found: Findings, subject: str, runs: list[QuadraticArc]) -> None:
    least = np.array([feedback(run).min() for run in runs])
    found.claim(f"{subject}'s least damping", "negative", span(least, ".1f"), least < 0)


def _lengthening(flows: Array) -> float:
    """The later half's median over the earlier's."""
    # The run's end cuts the last flow short, so it tells something only if it is long already.
    if len(flows) > 1 and flows[-1] < flows[-2]:
        flows = flows[:-1]
    half = len(flows) // 2
    return float(np.median(flows[half:]) / np.median(flows[:half])) if half else np.nan
