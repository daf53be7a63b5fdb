"""What `stress` reports of random loops, against attacks and runs that it did not make."""

from collections import deque

import numpy as np
import pytest
from msgspec.structs import replace

from flowjump.controller import ALGORITHMS
from flowjump.controller.algorithm import State
from flowjump.controller.optimizer import Optimizer
from flowjump.controller.sample import Sample
from flowjump.scenarios import Scenario, run, stress
from support import loop_of, seeds, unstated

NAMES = [name for name, kind in ALGORITHMS.items() if not kind.loses_damping]
STEPS, PERIOD, BOUND = 500, 0.1, 1e-3
DRAWS = 240


class Draw:
    """y follows H·u through first-order lags, behind a delay, and the cost is ½‖y − y_ref‖²."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.size = n = 1 + seed % 4
        self.algorithm = NAMES[rng.integers(len(NAMES))]
        # A third of them have two modes alike, in which a ball can circle.
        gains = rng.uniform(1, 2, n)
        gains[-1] = gains[0] if rng.random() < 1 / 3 else gains[-1]
        self.H = np.linalg.qr(rng.standard_normal((n, n)))[0] * gains
        self.H = self.H @ np.linalg.qr(rng.standard_normal((n, n)))[0]
        self.lag, self.late = rng.choice([0.02, 0.1]), rng.integers(2)
        self.y_ref = rng.standard_normal(n)
        self.optimum = np.linalg.solve(self.H, self.y_ref)

    def scenario(self, optimizer=None, **keys):
        plant = {"type": "state-space", "A": -np.eye(self.size) / self.lag, "B": self.H / self.lag}
        defaults = {
            "duration": STEPS * PERIOD,
            "period": PERIOD,
            "plant": plant,
            "objective": {"type": "quadratic", "Q": 1.0, "y_ref": self.y_ref},
            "optimizers": {"a": {"algorithm": self.algorithm, **(optimizer or {})}},
            "network": {"delay": self.late * PERIOD / 2},
        }
        return Scenario(**defaults | keys)

    def is_linear(self):
        return loop_of(self.scenario()).linear_cycle() is not None

    def searched(self, bound, kept=96, pushes=12):
        """The tail error that a plain beam search reaches, on a plant that is written out here."""
        rng, n, rows = np.random.default_rng(1), self.size, kept * pushes
        alone = Optimizer.checked(self.scenario().settings())
        settings = replace(alone.settings, u0=np.zeros((rows, n)))
        optimizer = Optimizer(settings, alone.algorithm)
        memory, y, worst = optimizer.start(), np.zeros((rows, n)), 0.0
        commands = deque([settings.u0] * (1 + self.late))
        for step in range(STEPS):
            push = rng.standard_normal((rows, n))
            push *= bound / np.linalg.norm(push, axis=1, keepdims=True)
            sample = Sample(PERIOD if step else np.inf, (y - self.y_ref) @ self.H + push)
            memory = optimizer.step(memory, sample).memory
            commands.popleft()
            commands.append(memory.command)
            y = y + -np.expm1(-PERIOD / self.lag) * (commands[0] @ self.H.T - y)
            if step + 1 >= 0.9 * STEPS:
                worst = max(worst, np.linalg.norm(commands[0] - self.optimum, axis=1).max())
            states = np.hstack([memory.state.x, memory.state.v])
            states = (states - states.mean(axis=0)) / (states.std(axis=0) + 1e-300)
            best = np.repeat((rng.standard_normal((kept, 2 * n)) @ states.T).argmax(axis=1), pushes)
            state = State(*(part[best] for part in memory.state))
            memory = memory._replace(state=state, command=memory.command[best])
            y, commands = y[best], deque(each[best] for each in commands)
        return worst

    def waves(self, bound, count=4):
        """Disturbances that turn at a steady rate, or flip."""
        for _ in range(count):
            angles = 10 ** self.rng.uniform(-2, 0) * np.arange(STEPS)[:, None]
            first, second = self.rng.standard_normal((2, self.size))
            levels = np.cos(angles) * first + np.sin(angles) * second
            levels /= np.linalg.norm(levels, axis=1, keepdims=True)
            wave = {"type": "pulses", "width": PERIOD, "levels": levels}
            yield [{"on": "gradient", "bound": bound, **wave}]

    def creep(self, bound):
        """A bias on the slowest mode that gives way exponentially, and reverses in the tail."""
        ahead = np.arange(STEPS) - 0.9 * STEPS
        levels = np.where(ahead < 0, 0.05 * np.exp(ahead / 8) - 1, 1)
        levels = np.outer(levels, np.linalg.svd(self.H)[2][-1])
        wave = {"type": "pulses", "width": PERIOD, "levels": levels}
        return [{"on": "gradient", "bound": bound, **wave}]

    def inside(self, summary):
        """The keys of a scenario at a random point inside each margin."""
        held, rng = summary["parameters"], self.rng
        margins = {key: margin["passed"] or 0.0 for key, margin in summary["margins"].items()}
        shares = dict(zip(margins, rng.uniform(0.5, 1, len(margins)), strict=True))
        value = {key: margin * shares[key] for key, margin in margins.items()}
        pace = "gain" if "gain" in held else "step"
        error = rng.standard_normal(self.H.shape)
        error *= value["sensitivity"] * np.linalg.norm(self.H, 2) / np.linalg.norm(error, 2)
        lossy = {"delay": self.late * PERIOD / 2, "loss": value["loss"]}
        return {
            "delay": (held, {"network": {"delay": value["delay"]}}),
            "loss": (held, {"network": lossy, "seed": int(rng.integers(1000, 10**6))}),
            "gain": (held | {pace: held[pace] * margins["gain"] ** shares["gain"]}, {}),
            "sensitivity": (held, {"gradient": {"type": "fixed", "H": self.H + error}}),
            "bound": (held, {"disturbances": next(self.waves(value["bound"]))}),
        }


def tail_error(scenario):
    return run(scenario, transport="direct").summary["runs"]["a"]["tail_error"]


def examined(seed):
    """The independent attacks over `worst_error`, all errors over `exact`, and failed margins."""
    draw = Draw(seed)
    noise = [{"on": "gradient", "type": "uniform", "bound": BOUND}]
    result = stress(draw.scenario(disturbances=noise), workers=1).summary
    summary = result["runs"]["a"]
    waves = *draw.waves(BOUND), draw.creep(BOUND)
    errors = (tail_error(draw.scenario(disturbances=wave)) for wave in waves)
    found, worst = max(draw.searched(BOUND), *errors), summary["worst_error"]
    failed = [
        key
        for key, (held, keys) in draw.inside(summary).items()
        if summary["margins"][key]["passed"] is not None
        and not tail_error(draw.scenario(held, **keys)) <= result["tolerance"]
    ]
    exact = summary["exact"]["value"] if summary["exact"] else np.nan
    return found / worst, max(found, worst) / exact, failed


def test_the_independent_search_runs_the_same_loop():
    draw = Draw(2)
    draw.algorithm, draw.late, draw.H = "gradient-flow", 1, draw.H * [1, 1, 0.2]
    draw.optimum = np.linalg.solve(draw.H, draw.y_ref)
    assert 1e-6 < draw.searched(0.0, 2, 2) == pytest.approx(tail_error(draw.scenario()), rel=1e-6)


@pytest.mark.parametrize(
    "seed", [0, 2, 60, 148], ids=["one input", "three inputs", "gradient restart", "speed restart"]
)
def test_nothing_independent_refutes_the_report(seed):
    over_worst, over_exact, failed = examined(seed)
    assert 0.3 < over_worst <= 1.1
    assert not over_exact > 1
    assert failed == []


@pytest.mark.parametrize("seed", seeds(0, DRAWS))
def test_the_report_is_as_trustworthy_as_the_manual_says(seed):
    over_worst, over_exact, failed = examined(seed)
    assert failed == []
    assert over_exact <= 1 if Draw(seed).is_linear() else np.isnan(over_exact)
    assert over_worst <= 1.004


@pytest.mark.soak
def test_the_manual_counts_these_draws():
    linear = sum(Draw(seed).is_linear() for seed in range(DRAWS))
    counts = f"all {linear} draws", f"holds in all {DRAWS} |"
    assert unstated("stress", *counts) == []
