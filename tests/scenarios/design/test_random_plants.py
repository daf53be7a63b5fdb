"""Seeded random plants with nothing tuned: units do not matter, and "settled" is true."""

from collections import Counter
from typing import NamedTuple

import control
import numpy as np
import pytest
from scipy.optimize import Bounds, minimize

from flowjump.scenarios import Scenario
from support import direct

KINDS = ("linear", "nonlinear", "black box")
ALGORITHMS = ("hhb", "gradient-flow", "hhb-nes", "hand-2", "projection-qp")


class Units(NamedTuple):
    """A user's number is offset + scale·(the plain one), for inputs and outputs."""

    u_scale: np.ndarray
    u_offset: np.ndarray
    y_scale: np.ndarray
    y_offset: np.ndarray
    cost: float = 1.0
    second: float = 1.0

    @classmethod
    def plain(cls, n):
        return cls(np.ones(n), np.zeros(n), np.ones(n), np.zeros(n))

    @classmethod
    def drawn(cls, n, rng):
        u, y = 10 ** rng.uniform(-6, 6, (2, n))
        far = rng.choice([-1, 0, 1], (2, n)) * 10 ** rng.uniform(0, 6, (2, n))
        return cls(u, u * far[0], y, y * far[1], *10 ** rng.uniform(-6, 6, 2))


class Drawn:
    """Lags behind a static map, with inputs in [−1, 1]. One in three has a limit on an output."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.kind, self.algorithm = KINDS[seed % 3], ALGORITHMS[seed % 5]
        self.n = n = int(rng.integers(1, 4))
        self.gains = np.eye(n) + 0.3 * rng.standard_normal((n, n))
        self.bend = (self.kind != "linear") * rng.uniform(0, 0.4, n)
        self.times, self.u0 = rng.uniform(0.3, 2.0, n), rng.uniform(-0.9, 0.9, n)
        self.y_ref, self.weight = self.rest(rng.uniform(-1.2, 1.2, n)), rng.choice([0.0, 0.05, 0.3])
        self.y_max = np.full(n, np.inf)
        if rng.random() < 1 / 3:
            self.y_max[0] = max(self.y_ref[0] - 0.2, self.rest(self.u0)[0])
        self.as_function = rng.random() < 0.25

    def rest(self, u):
        mixed = self.gains @ u
        return mixed + self.bend * np.sin(2 * mixed)

    def cost(self, u, y):
        return ((y - self.y_ref) @ (y - self.y_ref) + self.weight * u @ u) / 2

    def scenario(self, units):
        su, ou, sy, oy, money, second = units
        objective = {
            "type": "quadratic",
            "Q": money / sy**2,
            "y_ref": oy + sy * self.y_ref,
            "R": money * self.weight / su**2,
            "u_ref": ou,
        }
        return Scenario(
            duration=600 * second,
            period=second,
            u0=ou + su * self.u0,
            plant=self._plant(units),
            objective=(lambda u, y: money * self.cost((u - ou) / su, (y - oy) / sy))
            if self.as_function
            else objective,
            limits={"u_min": ou - su, "u_max": ou + su, "y_max": oy + sy * self.y_max},
            optimizers={"a": {"algorithm": self.algorithm}},
        )

    def _plant(self, units):
        (su, ou, sy, oy, _, second), n = units, self.n
        rates = 1 / (self.times * second)

        def heading(u):
            return oy + sy * self.rest((u - ou) / su)

        class Box:
            inputs, y = n, oy

            def step(self, u, dt):
                self.y = self.y - np.expm1(-rates * dt) * (heading(u) - self.y)
                return self.y

        if self.kind == "black box":
            return Box
        if self.kind == "nonlinear":
            system = control.nlsys(
                lambda t, x, u, _: rates * (heading(u) - x), None, states=n, inputs=n
            )
            return {"type": "python", "source": system, "x0": heading(ou + su * self.u0)}
        H = sy[:, None] * self.gains / su
        return {
            "type": "state-space",
            "A": np.diag(-rates),
            "B": rates[:, None] * H,
            "offset": oy - H @ ou,
        }

    def outcome(self, units):
        """The verdict, and the commands in plain units."""
        summary, arrays = direct(self.scenario(units))
        return summary["verdict"], (arrays["u"] - units.u_offset) / units.u_scale

    def optimum(self):
        room = {"type": "ineq", "fun": lambda u: min(self.y_max[0], 1e3) - self.rest(u)[0]}
        found = minimize(
            lambda u: self.cost(u, self.rest(u)),
            self.u0,
            method="SLSQP",
            bounds=Bounds(-1, 1),
            constraints=[room],
            options={"ftol": 1e-15, "maxiter": 500},
        )
        return found.x


def samples_to_settle(u, best):
    error = np.linalg.norm(u - best, axis=1)
    return np.flatnonzero(error >= 0.01 * error[0])[-1] + 1


def agrees(u, best):
    """Within 1% of each input's travel, or a thousandth of the longest; their ranges are equal."""
    travel = np.abs(u - best).max(axis=0)
    return np.all(np.abs(u[-1] - best) <= np.maximum(travel / 100, travel.max() / 1000) + 1e-5)


def in_both_units(seed):
    """The optimum, the outcome in plain units, and that in random ones."""
    drawn = Drawn(seed)
    odd = Units.drawn(drawn.n, np.random.default_rng([seed, 1]))
    return drawn.optimum(), drawn.outcome(Units.plain(drawn.n)), drawn.outcome(odd)


@pytest.mark.parametrize("seed", range(15))
def test_units_do_not_matter(seed):
    best, (verdict, u), (again, other) = in_both_units(seed)
    assert again == verdict
    assert samples_to_settle(other, best) == pytest.approx(samples_to_settle(u, best), rel=0.2)


def test_a_plant_that_starts_at_its_optimum_on_a_limit_is_judged_alike_in_any_units():
    _, (verdict, _), (again, _) = in_both_units(2192)
    assert verdict == again == "settled"


def test_settled_only_where_another_solver_finds_the_optimum():
    verdicts = []
    for drawn in map(Drawn, range(100, 124)):
        verdict, u = drawn.outcome(Units.plain(drawn.n))
        best = drawn.optimum()
        verdicts.append(verdict)
        if verdict == "settled":
            assert agrees(u, best)
    assert verdicts.count("settled") > len(verdicts) / 2


@pytest.mark.soak
@pytest.mark.timeout(3600)
def test_derived_gains_earn_the_verdicts_that_the_manual_counts():
    verdicts, refuted, changed, retimed = Counter(), [], [], []
    for seed in range(2000, 2300):
        best, (verdict, u), (again, other) = in_both_units(seed)
        verdicts[verdict] += 1
        if verdict == "settled" and not agrees(u, best):
            refuted.append(seed)
        if again != verdict:
            changed.append(seed)
        if samples_to_settle(other, best) != pytest.approx(samples_to_settle(u, best), rel=0.2):
            retimed.append(seed)
    rare = dict.fromkeys(["off-limits", "oscillating", "stuck", "unknown"], 1)
    counted = {"settled": 287, "converging": 7, "overshot": 2, **rare}
    assert (verdicts, refuted, changed, len(retimed)) == (counted, [], [], 3), retimed
