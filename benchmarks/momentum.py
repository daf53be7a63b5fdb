"""When momentum and resets pay. It prints the tables of docs/momentum.md.

Given a file's name, it draws that page's figure there instead.
"""

import sys
from collections.abc import Callable
from functools import partial
from math import inf
from typing import Any

import numpy as np
from msgspec.structs import replace
from scipy.linalg import hadamard

from flowjump.scenarios import Scenario, compare
from flowjump.scenarios.lab.comparison.gain_scan import GainScan, at_notch
from flowjump.scenarios.lab.comparison.trade_off import Criterion, TradeOff
from flowjump.scenarios.lab.runner.campaign import Resources, campaign
from flowjump.scenarios.lab.stress import scales
from flowjump.scenarios.scenario import plan_of

ALGORITHMS = ("gradient-flow", "heavy-ball", "hand-2", "hhb")
INPUTS, NOISE, SEEDS = 4, 0.01, 15
# With μ = 1, a bias of that size moves the optimum by as much, whatever the algorithm.
REQUIRED = {"worst_error": 2 * NOISE, "delay_margin": 1.0}
# A linear mode settles to 1% soonest at this share of the critical damping.
BEST_DAMPING = 0.83


def valley(
    condition: float = 30,
    lag: float = 0,
    *,
    model: bool = False,
    nodes: int = 1,
    resets: str = "local",
    **keys: Any,
) -> Scenario:
    """Every input takes an equal part in every mode, and each mode starts one unit off."""
    modes = hadamard(INPUTS) / np.sqrt(INPUTS)
    hessian = modes * np.geomspace(1, condition, INPUTS) @ modes
    blocks = np.split(np.arange(1, INPUTS + 1), nodes)
    divided = {"nodes": [{"inputs": [f"u{i}" for i in block]} for block in blocks]}
    tables = {name: {"algorithm": name} | (divided if nodes > 1 else {}) for name in ALGORITHMS}
    tables["hhb"] |= {"resets": resets} if nodes > 1 else {}
    defaults = {
        "duration": 600.0,
        "period": 1.0,
        "u0": modes.sum(axis=1),
        "objective": {"type": "quadratic", "Q": (hessian + hessian.T) / 2},
        "optimizers": tables,
        "disturbances": [{"on": "gradient", "type": "uniform", "bound": NOISE}],
    }
    if lag:
        lags = {"type": "state-space", "A": -np.eye(INPUTS) / lag, "B": np.eye(INPUTS) / lag}
        defaults["model" if model else "plant"] = lags
    return Scenario(**defaults | keys)


def with_a_lighter_ball(scenario: Scenario) -> Scenario:
    """So that resets get no credit for what less damping would do as well."""
    table = plan_of(scenario).loops["heavy-ball"].derivation.table
    lighter = table | {"damping": BEST_DAMPING * table["damping"]}
    return scenario.replace({"optimizers.lighter": lighter})


def at_equal_robustness(scenario: Scenario) -> list[str]:
    summary = compare(with_a_lighter_ball(scenario), workers=1).summary

    def time(name: str, key: str) -> float:
        measure = Criterion(key, summary["period"])
        curve = TradeOff.of(summary["runs"][name], measure, summary["counted_from"])
        speed = curve and curve.speed(REQUIRED[key])
        return speed.likely if speed else inf

    columns = (_cells({name: time(name, key) for name in summary["runs"]}) for key in REQUIRED)
    return [" / ".join(cell) for cell in zip(*columns, strict=True)]


class Gains:
    """One optimizer over a range of gains, without the dearer attacks and delays of `compare`."""

    def __init__(self, scenario: Scenario, name: str, origin: float = 0.0) -> None:
        plan = plan_of(scenario)
        loop = plan.loops[name]
        with campaign(plan, Resources(workers=1)) as runs:
            scan = GainScan(runs, loop, scales([loop], None)[1], [origin])
            scan.run()
            times = {notch: scan.time(notch) - origin + loop.period for notch in scan.outcomes}
            self.derived = times[0]
            # As in `compare`, a gain is only as fast as the slower of its neighbours.
            steady = {n: max(times.get(n + side, times[n]) for side in (-1, 0, 1)) for n in times}
            self.times = {n: time for n, time in steady.items() if time < inf and n % 2 == 0}
            seeds = range(SEEDS if loop.disturbances else 1)
            noisy = [replace(at_notch(loop, n), seed=seed) for n in self.times for seed in seeds]
            errors = np.reshape([each.harm for each in runs.run(name, noisy)], (-1, len(seeds)))
        self.noise = dict(zip(self.times, np.median(errors, axis=1), strict=True))

    def fastest(self, noise: float = inf) -> float:
        """Among the gains whose median tail error is no more than that."""
        return min((self.times[n] for n in self.times if self.noise[n] <= noise), default=inf)


def _seconds(time: float) -> str:
    return f"{time:.0f}" if time < inf else "–"


def _cells(times: dict[str, float]) -> list[str]:
    times["heavy-ball"] = min(times["heavy-ball"], times["lighter"])
    return [_seconds(times[name]) for name in ALGORITHMS]


def at_equal_noise(share: float) -> list[str]:
    scenario = with_a_lighter_ball(valley())
    names = plan_of(scenario).loops
    return _cells({name: Gains(scenario, name).fastest(share * NOISE) for name in names})


def on_a_built_in(name: str, rival: str, changes: dict[str, Any], origin: float = 0.0) -> list[str]:
    """Gradient flow and its rival, as derived, at the former's derived noise, and at top speed."""
    tables = {each: {"algorithm": each} for each in ("gradient-flow", rival)}
    scenario = Scenario.load(name).replace(changes | {"optimizers": tables, "expect": {}})
    pair = [Gains(scenario, each, origin) for each in tables]
    noisy = bool(plan_of(scenario).document.disturbances)
    columns = (
        [each.derived for each in pair],
        [each.fastest(pair[0].noise[0]) for each in pair] if noisy else [inf],
        [each.fastest() for each in pair],
    )
    return [" / ".join(map(_seconds, column)) for column in columns]


def _valley(*args: Any, **keys: Any) -> Callable[[], list[str]]:
    return lambda: at_equal_robustness(valley(*args, **keys))


def _tank(period: float) -> Callable[[], list[str]]:
    """With as many samples as the built-in has, and the leak halfway."""
    leak = 600 * period
    changes = {"period": period, "duration": 2 * leak, "plant.load.times": [0.0, leak]}
    return partial(on_a_built_in, "quadruple-tank", "hhb", changes, leak)


_SENSORS = {"disturbances": [{"on": "output", "type": "uniform", "bound": NOISE}]}
ROWS = {
    "L/μ = 1": _valley(1, duration=200.0),
    "L/μ = 5": _valley(5, duration=200.0),
    "L/μ = 30": _valley(30),
    "L/μ = 100": _valley(100, duration=1600.0),
    "a lag of 1 s": _valley(lag=1, duration=1000.0),
    "a lag of 3 s": _valley(lag=3, duration=1500.0),
    "a lag of 3 s, with a model": _valley(lag=3, model=True),
    "a period of 0.25 s": _valley(period=0.25, duration=450.0),
    "2 nodes": _valley(nodes=2),
    "4 nodes": _valley(nodes=4),
    "4 nodes, coordinated resets": _valley(nodes=4, resets="coordinated"),
    "4 nodes, 10% of messages lost": _valley(nodes=4, network={"loss": 0.1}),
    **{f"{share:.0%} of the bound": partial(at_equal_noise, share) for share in (0.06, 0.1, 0.3)},
    "`quadruple-tank`": _tank(30.0),
    "the tank, sampled every 10 s": _tank(10.0),
    "the tank, sampled every 3 s": _tank(3.0),
    "`column`, with noise": partial(on_a_built_in, "column", "hhb", _SENSORS),
    "`grid`, against `hhb-nes`": partial(on_a_built_in, "grid", "hhb-nes", {}),
}


def main() -> None:
    if sys.argv[1:]:
        compare(valley()).plot().savefig(sys.argv[1])
        return
    for label, cells in ROWS.items():
        print(f"| {' | '.join([label, *cells()])} |", flush=True)


if __name__ == "__main__":
    main()
