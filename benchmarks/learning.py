"""Set `learn` beside the two estimators and steady-state modifier adaptation, and time its step.

It prints the tables of docs/learning.md.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from compare import row

from economic import CASES, SETTLING_TIMES, Case, Score
from flowjump.controller.optimizer import Optimizer
from flowjump.controller.sample import Sample
from flowjump.plants.plant import Array
from flowjump.scenarios import Scenario, run
from flowjump.scenarios.scenario import plan_of

SEEDS = range(5)
WELLS, TIMED_SAMPLES = CASES["gas lift"], 2000
# Modifier adaptation gets the best of these, for each plant, as shares of the inputs' ranges.
PERTURBATIONS, RADII = (0.02, 0.05), (0.05, 0.1, 0.2)


def modifier_adaptation(case: Case, seed: int, perturbation: float, radius: float) -> Score:
    """Marchetti, Chachuat and Bonvin (2009), with modifiers on the outputs and a trust region.

    Each point is held for a settling time, and read as the mean of its last quarter. The region is
    halved whenever a step turns back. The modifiers replace a linear model, so it needs none.
    """
    step, rng, size = case.simulator(), np.random.default_rng(seed), np.ptp(case.bounds, axis=0)
    us, ys, hold = [np.array(case.u0, float)], [case.rest(case.u0)], round(case.settling)

    def settled(u: Array) -> Array:
        us.extend([u] * hold)
        ys.extend(step(u) for _ in range(hold))
        late = np.array(ys[-hold // 4 :])
        return np.mean(late + case.noise * rng.normal(size=late.shape), axis=0)

    u, y, last, samples = us[0], ys[0], 0 * size, round(SETTLING_TIMES * case.settling) + 1
    while len(us) < samples:
        moves = perturbation * size * np.where(u > case.bounds.mean(axis=0), -1, 1)
        H = np.transpose([settled(u + move) - y for move in np.diag(moves)]) / moves
        box = np.clip([u - radius * size, u + radius * size], *case.bounds)
        new = case.best(lambda v, u=u, y=y, H=H: y + H @ (v - u), u, box)
        radius /= 2 if (new - u) / size @ last < 0 else 1
        u, y, last = new, settled(new), (new - u) / size
    return case.score(np.array(us[:samples]), np.array(ys[:samples]))


def _cell(scores: list[Score]) -> str:
    summed, worst = np.median([s.summed for s in scores]), max(s.worst for s in scores)
    return f"{summed:.1f}" + f" ({worst:.2f})" * bool(worst >= 0.005)


def losses(case: Case) -> list[str]:
    models = [case.fitted(seed) for seed in SEEDS]

    def ours(more: dict[str, Any], **keys: Any) -> list[Score]:
        return [case.steered(models[seed] | more, seed=seed, **keys) for seed in SEEDS]

    estimators = ("least-squares", "extremum-seeking")
    tunings = [
        [modifier_adaptation(case, seed, perturbation, radius) for seed in SEEDS]
        for perturbation in PERTURBATIONS
        for radius in RADII
    ]
    # A tuning that keeps breaking a limit can show a low cost for it.
    best = min(tunings, key=lambda own: np.median([s.summed + 20 * s.lasting for s in own]))
    # A scenario refuses a run that is shorter than one cycle of steps. Only the usual part counts.
    longer = 3 * SETTLING_TIMES * case.settling * case.period
    estimated = [
        ours({"predict": False}, gradient={"type": kind}, duration=longer) for kind in estimators
    ]
    return list(map(_cell, [ours({"learn": True}), ours({}), *estimated, best]))


def _wells(learn: bool, limited: bool) -> Scenario:
    limits = {} if limited else {"limits": {"u_min": 10, "u_max": 80}}
    model = WELLS.fitted(0) | {"learn": learn}
    return WELLS.scenario(model, duration=TIMED_SAMPLES * WELLS.period, **limits)


def step_seconds(scenario: Scenario) -> float:
    """For the optimizer alone."""
    optimizer = Optimizer.checked(plan_of(scenario).loop().settings)
    prices = {"gradient": np.zeros(5), "output_gradient": np.array(WELLS.objective["q"], float)}
    memory, step, spent = optimizer.start(), WELLS.simulator(), 0.0
    for _ in range(TIMED_SAMPLES):
        sample = Sample(WELLS.period, inputs=memory.command, outputs=step(memory.command), **prices)
        began = time.perf_counter()
        memory = optimizer.step(memory, sample).memory
        spent += time.perf_counter() - began
    return spent / TIMED_SAMPLES


def run_seconds(scenario: Scenario) -> float:
    """For each sample of `run`, with the plant, the node and the record."""
    began = time.perf_counter()
    run(scenario, transport="direct")
    return (time.perf_counter() - began) / TIMED_SAMPLES


def ratio(seconds: Callable[[Scenario], float], limited: bool) -> list[str]:
    pair = _wells(True, limited), _wells(False, limited)
    learning, plain = np.median([list(map(seconds, pair)) for _ in range(5)], axis=0)
    verdict = "met" if learning <= 5 * plain else "**missed**"
    return [f"{learning * 1e6:.0f} µs", f"{plain * 1e6:.0f} µs", f"{learning / plain:.1f}", verdict]


def main() -> None:
    head = ["plant", "`learn`", "the model alone", "least squares", "extremum seeking"]
    print(row([*head, "modifier adaptation"]), row(["---"] * 6), sep="\n")
    for name, case in CASES.items():
        print(row([name, *losses(case)]), flush=True)
    head = ["work", "learning", "predictor", "ratio", "at most 5"]
    print("", row(head), row(["---"] * 5), sep="\n")
    for work, seconds in (
        ("the optimizer's step", step_seconds),
        ("a sample of `run`", run_seconds),
    ):
        for limits, limited in (("with", True), ("without", False)):
            cells = ratio(seconds, limited)
            print(row([f"{work}, {limits} the gas limit", *cells]), flush=True)


if __name__ == "__main__":
    main()
