"""What `stress` reports of random loops with models, against a plain evolutionary search."""

from functools import cached_property
from itertools import product

import numpy as np
import pytest
from msgspec.structs import replace

from flowjump.scenarios import Scenario, stress
from flowjump.scenarios.simulation.batch import Watch, simulate
from flowjump.scenarios.spec.disturbances import Pulses
from support import direct, lags, loop_of, seeds

KINDS = ("set-point", "limits", "overdrive", "learning")
ALGORITHMS = ("hhb", "gradient-flow", "hhb-nes", "hand-2", "projection-qp")
QUANTITIES = ("gain", "time_constants", "dead_time")
STEPS, BOUND, GAIN, TIME = 120, 0.02, 0.2, 0.3
DRAWS = 24
# The learners on which `stress` misses its target, by as much as the manual says.
MARGIN_MISSED, WORST_MISSED = {3: 1.25, 23: 9.0}, {23: 1.3}


class Draw:
    """One or two inputs, behind lags that may ring, and dead times. The outputs are limited."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.kind, self.size = KINDS[seed % 4], 1 + seed // 4 % 2
        shape = (self.size, self.size)
        self.gains = np.eye(self.size) + rng.uniform(-0.35, 0.35, shape)
        self.times, self.delays = rng.uniform(1, 4, shape), rng.integers(0, 3, shape)
        self.damping = rng.choice([0.0, 0.0, 0.4, 0.7], shape)
        self.times = np.where(self.damping, self.times / 2, self.times)
        self.algorithm, self.on = rng.choice(ALGORITHMS), rng.choice(["output", "plant", "command"])
        self.objective = {"Q": 1.0, "y_ref": rng.uniform(0.8, 1.0, self.size)}
        if self.kind == "limits" or (self.kind != "set-point" and rng.random() < 0.5):
            self.objective = {"r": -rng.uniform(0.5, 1, self.size) @ self.gains}

    def plant(self, gain=1.0, time=1.0, delay=1.0):
        return lags(self.gains * gain, self.times * time, self.delays * delay, self.damping)

    def model(self):
        own = {"overdrive": self.kind == "overdrive", "learn": self.kind == "learning"}
        return self.plant() | own

    def scenario(self, **keys):
        defaults = {
            "duration": float(STEPS),
            "period": 1.0,
            "model": self.model(),
            "objective": {"type": "quadratic", **self.objective},
            "limits": {"u_min": -3.0, "u_max": 3.0, "y_min": -1.0, "y_max": 1.0},
            "optimizers": {"a": {"algorithm": str(self.algorithm)}},
            "disturbances": [{"on": str(self.on), "type": "uniform", "bound": BOUND}],
        }
        return Scenario(**defaults | keys)

    def evolved(self, scenario, metric, bound=BOUND, runs=60, generations=40):
        """The most that flipping and turning random stretches of a signal makes of a metric."""
        rng, loop = self.rng, loop_of(scenario)

        def harms(signals):
            signals = signals / np.linalg.norm(signals, axis=2, keepdims=True)
            keys = {"on": str(self.on), "bound": bound, "width": 1.0}
            attacks = (Pulses(**keys, levels=each.tolist()) for each in signals)
            loops = [replace(loop, disturbances=(attack,)) for attack in attacks]
            return np.array([o.metrics[metric] for o in simulate(loops, Watch(loss=True))])

        angles = 10 ** rng.uniform(-1.7, 0.5, (runs, 1, 1)) * np.arange(STEPS)[:, None]
        signals = np.sin(angles + rng.uniform(0, 7, (runs, 1, self.size)))
        scores = harms(signals)
        for _ in range(generations):
            elite = np.argsort(scores)[-runs // 6 :]
            children = signals[rng.choice(elite, runs)]
            for child in children:
                start = rng.integers(STEPS) if metric == "worst_violation" else -rng.integers(2, 40)
                child[start:][: rng.geometric(0.3)] = rng.standard_normal(self.size)
            signals = np.concatenate([signals[elite], children])
            scores = np.concatenate([scores[elite], harms(children)])
        return scores.max()

    def uncertain(self, count=16):
        """Plants within the uncertainty, written out in full. Most lie in a corner."""
        levels = np.clip(self.rng.uniform(-4, 4, (count, 3, self.size)), -1, 1)
        factors = 1 + levels * [[GAIN], [TIME], [TIME]]
        return [self.scenario(plant=self.plant(*each)) for each in factors]

    def inside(self, summary):
        """A loop at a random point inside each margin, by the margin's name."""
        rng, calm = self.rng, loop_of(self.scenario(disturbances=[]))
        if delay := summary["margins"]["delay"]["passed"]:
            yield "delay", calm.with_network(delay=delay * rng.uniform(0.5, 1))
        for row, key in product(summary.get("model_margins", []), QUANTITIES):
            chosen = [row["input"] in (None, f"u{i + 1}") for i in range(self.size)]
            if (end := row[key][rng.choice(["low", "high"])]["passed"]) is not None:
                share = rng.uniform(0.5, 1) * np.array(chosen)
                plant = self.changed(key, end * share if key == "dead_time" else end**share)
                yield (
                    f"{key} of {row['input']}",
                    loop_of(self.scenario(disturbances=[], plant=plant)),
                )

    def changed(self, key, by):
        """About the model's optimum, as the margins are."""
        if key == "dead_time":
            return self.plant() | {"delay": np.maximum(self.delays + by, 0.0)}
        if key == "time_constants":
            return self.plant(time=by)
        return self.plant(gain=by) | {"offset": self.gains * (1 - by) @ self.optimum}

    @cached_property
    def optimum(self):
        return loop_of(self.scenario()).optimum.first.u

    def lasting_error(self, loop):
        (outcome,) = simulate([loop], Watch(tuple(range(loop.tail_from, STEPS + 1))))
        return np.linalg.norm(outcome.commands - self.optimum, axis=1).max()


def examined(seed):
    """What the independent search found over what was reported, and the margins that failed."""
    draw = Draw(seed)
    result = stress(draw.scenario(), workers=1).summary
    summary, plants = result["runs"]["a"], draw.uncertain()
    ratios = {"error": draw.evolved(draw.scenario(), "tail_error") / summary["worst_error"]}
    noisy = [direct(plant)[0] for plant in plants]
    for harm, metric in ("violation", "worst_violation"), ("loss", "loss"):
        worst = plants[np.argmax([each[metric] for each in noisy])]
        found = draw.evolved(worst, metric)
        ratios[harm] = found and found / summary[f"worst_{harm}"]
    if margin := summary["margin"]:
        ratios["margin"] = draw.evolved(draw.scenario(), "tail_error", margin) / result["tolerance"]
    errors = {key: draw.lasting_error(own) for key, own in draw.inside(summary)}
    return ratios, [key for key, error in errors.items() if not error <= result["tolerance"]]


@pytest.mark.timeout(1800)
@pytest.mark.parametrize("seed", seeds(1, DRAWS))
def test_the_report_is_as_trustworthy_as_the_manual_says(seed):
    ratios, failed = examined(seed)
    assert failed == []
    over_tolerance, over_worst = ratios.pop("margin", 0.0), max(ratios.values())
    assert over_tolerance <= MARGIN_MISSED.get(seed, 1.0)
    target = 1.04 if Draw(seed).kind == "learning" else 1.01
    assert over_worst <= WORST_MISSED.get(seed, target)
    assert Draw(seed).kind == "learning" or ratios["error"] > 0.95
    if over_tolerance > 1 or over_worst > target:
        pytest.xfail(f"{over_tolerance:.2f} times the tolerance, {over_worst:.2f} times the worst")
