"""Four plants with economic goals, and a user's way to them: a step test, `fit`, and a run.

The optima and the scores come from SciPy and the true outputs, not from flowjump's summary.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq, fsolve, minimize

from flowjump.plants.gas_lift import GasLift
from flowjump.plants.nonlinear.ode import OdePlant
from flowjump.plants.plant import Array, Plant, Variable
from flowjump.plants.williams_otto import WilliamsOtto
from flowjump.scenarios import Scenario, fit, run

SETTLING_TIMES = 20


class Products(WilliamsOtto):
    """Williams and Otto's reactor, with its two products measured in place of the profit."""

    outputs = (Variable("XP"), Variable("XE"))

    def output(self, x: Array, u: Array, load: Array) -> Array:
        return x[..., [5, 3]]


def lost_profit(u: Array, y: Array) -> float:
    sales = (1143.38 * y[0] + 25.92 * y[1]) * (1.8275 + u[0])
    return 76.23 * 1.8275 + 114.34 * u[0] - sales


class Evaporator(OdePlant):
    """Newell and Lee (1989), with a PI controller on the level. Its rates are by the minute."""

    max_step = 15.0
    inputs = (Variable("P100", "kPa", 220, 100, 400), Variable("F200", "kg/min", 208, 50, 400))
    outputs = (Variable("X2"), Variable("P2"), Variable("F100"), Variable("F2"))

    def derivative(self, x: Array, u: Array, load: Array) -> Array:
        (composition, pressure, level, _), (steam, product) = x, self.output(x, u, load)[2:]
        vapour = (36.6 * steam - 0.7 * (self._boiling(x) - 40)) / 38.5
        condensate = 6.84 * (0.507 * pressure + 30) / (1 + 6.84 / (0.14 * u[1])) / 38.5
        balances = 50 - product * composition, vapour - condensate, 10 - vapour - product
        return np.append(np.divide(balances, [20, 4, 20]), 5.6 / 8.84 * (level - 1)) / 60

    def output(self, x: Array, u: Array, load: Array) -> Array:
        steam = 9.6 * (0.1538 * u[0] + 90 - self._boiling(x)) / 36.6
        return np.array([x[0], x[1], steam, 2 + 5.6 * (x[2] - 1) + x[3]])

    def equilibrium(self, u: Array, load: Array) -> Array:
        return fsolve(self.derivative, [25, 50.5, 1, 0], (u, load), xtol=1e-12, full_output=True)[0]

    def _boiling(self, x: Array) -> float:
        return 0.3126 * x[0] + 0.5616 * x[1] + 48.43


class Exothermic(OdePlant):
    """The stirred tank of Seborg, Edgar and Mellichamp (2004). It ignites near 335 K."""

    inputs = (Variable("coolant", "K", 295, 280, 310),)
    outputs = (Variable("Ca", "mol/l"), Variable("T", "K"))

    def derivative(self, x: Array, u: Array, load: Array) -> Array:
        made = _rate(x[1]) * x[0]
        heating = 350 - x[1] + 5e4 / 239 * (made + (u[0] - x[1]) / 100)
        return np.array([1 - x[0] - made, heating]) / 60

    def output(self, x: Array, u: Array, load: Array) -> Array:
        return x

    def equilibrium(self, u: Array, load: Array) -> Array:
        """The coldest one."""

        def heating(T: float) -> float:
            return self.derivative(np.array([1 / (1 + _rate(T)), T]), u, load)[1]

        T = brentq(heating, 280, next(T for T in np.arange(280, 450, 0.5) if heating(T) < 0))
        return np.array([1 / (1 + _rate(T)), T])


def _rate(temperature: float) -> float:
    return 7.2e10 * np.exp(-8750 / temperature)


class Score(NamedTuple):
    """Losses are shares of what could be gained, and violations of an output's way to its limit.

    Attributes:
        time: in settling times, until the loss, averaged over one, stays under 5%.
        loss, lasting: the mean loss and violation in the last quarter.
        summed: the loss over the whole run, in settling times.
    """

    time: float
    loss: float
    summed: float
    worst: float
    lasting: float


@dataclass
class Case:
    """`steps` are those of the test, and `hold` and `settling` count samples."""

    plant: Callable[[], Plant]
    u0: list[float]
    period: float
    settling: float
    steps: list[float]
    hold: int
    noise: list[float]
    objective: Any
    y_min: Any = -np.inf
    y_max: Any = np.inf

    @cached_property
    def bounds(self) -> Array:
        return np.array([[v.low, v.high] for v in self.plant().inputs], float).T

    def cost(self, u: Array, y: Array) -> float:
        if callable(self.objective):
            return self.objective(u, y)
        return np.dot(self.objective["q"], y) + np.dot(self.objective.get("r", 0 * u), u)

    def rest(self, u: Array) -> Array:
        plant = self.plant()
        return plant.steady_output(np.array(u, float), np.array([v.nominal for v in plant.loads]))

    def room(self, y: Array) -> Array:
        """How far inside each of their limits the outputs are, in deviations of their noise."""
        both = np.concatenate([y - self.y_min, self.y_max - y], axis=-1) / np.tile(self.noise, 2)
        return np.minimum(both, 1e9)

    def best(self, outputs: Callable[[Array], Array], start: Array, box: Array) -> Array:
        """The cheapest inputs in a box, for a map from inputs to outputs."""
        size, unit = np.ptp(self.bounds, axis=0), abs(self.cost(start, outputs(start)))
        limited = self.room(outputs(start)) < 1e9
        found = minimize(
            lambda z: self.cost(start + z * size, outputs(start + z * size)) / unit,
            0 * start,
            method="SLSQP",
            bounds=((box - start) / size).T,
            constraints={
                "type": "ineq",
                "fun": lambda z: np.append(self.room(outputs(start + z * size))[limited] / 100, 1),
            },
            options={"ftol": 1e-11, "eps": 1e-6},
        )
        return start + found.x * size

    @cached_property
    def optimum(self) -> Array:
        """Searched in small boxes, so as not to leave the branch on which the plant starts."""
        u, reach = np.array(self.u0, float), np.ptp(self.bounds, axis=0) / 25
        for _ in range(26):
            u = self.best(self.rest, u, np.clip([u - reach, u + reach], *self.bounds))
        return u

    def simulator(self) -> Callable[[Array], Array]:
        """From the inputs to the true outputs one period later."""
        plant = self.plant()
        load = np.array([v.nominal for v in plant.loads])
        x = plant.start(np.array(self.u0, float), load)

        def step(u: Array) -> Array:
            x[:] = plant.step(x, u, load, self.period)
            return np.array(plant.output(x, u, load))

        return step

    def fitted(self, seed: int) -> dict[str, Any]:
        """The model of a test in which each input in turn goes up, back, down and back."""
        moves = np.kron(np.diag(self.steps), [[1], [0], [-1], [0]])
        u = self.u0 + np.repeat([0 * moves[0], *moves], self.hold, axis=0)
        y = np.array([self.rest(self.u0), *map(self.simulator(), u[:-1])])
        y += self.noise * np.random.default_rng(seed).normal(size=y.shape)
        plant = self.plant()
        inputs, outputs = ([v.name for v in side] for side in (plant.inputs, plant.outputs))
        rows = np.column_stack([self.period * np.arange(len(u)), u, y])
        with TemporaryDirectory() as folder:
            log, header = Path(folder, "log.csv"), ",".join(["time", *inputs, *outputs])
            np.savetxt(log, rows, delimiter=",", header=header, comments="")
            return fit(log, inputs, outputs).model

    def scenario(self, model: dict[str, Any], **keys: Any) -> Scenario:
        noise = [
            {"on": "output", "entries": [v.name], "type": "gaussian", "sigma": s, "bound": 4 * s}
            for v, s in zip(self.plant().outputs, self.noise, strict=True)
        ]
        limits = {"y_min": self.y_min, "y_max": self.y_max}
        defaults = {
            "duration": self.period * round(SETTLING_TIMES * self.settling),
            "period": self.period,
            "u0": self.u0,
            "plant": self.plant,
            "model": model,
            "objective": self.objective,
            "limits": {"u_min": self.bounds[0], "u_max": self.bounds[1]}
            | {key: limit for key, limit in limits.items() if np.isfinite(limit).any()},
            "disturbances": noise,
            "optimizers": {"a": {"algorithm": "hhb"}},
        }
        return Scenario(**defaults | keys)

    def steered(self, model: dict[str, Any], **keys: Any) -> Score:
        arrays = run(self.scenario(model, **keys), transport="direct").trajectories["a"]
        usual = slice(round(SETTLING_TIMES * self.settling) + 1)
        return self.score(arrays["u"][usual], arrays["y"][usual])

    def score(self, u: Array, y: Array) -> Score:
        idle, least = (self.cost(v, self.rest(v)) for v in (np.array(self.u0), self.optimum))
        losses = (np.array(list(map(self.cost, u, y))) - least) / (idle - least)
        width, quarter = round(self.settling), len(u) // 4
        smooth = np.convolve(losses, np.full(width, 1 / width), "valid")
        late = np.flatnonzero(np.append(1, smooth) > 0.05)[-1]
        over = np.max(-self.room(y) / np.maximum(self.room(y[0]), 20), axis=1, initial=0)
        return Score(
            time=late / width if late < len(smooth) - quarter else np.inf,
            loss=losses[-quarter:].mean(),
            summed=losses.sum() / self.settling,
            worst=over.max(),
            lasting=over[-quarter:].mean(),
        )


CASES = {
    "Williams–Otto": Case(
        Products,
        u0=[5.5, 80],
        period=30,
        settling=50,
        steps=[0.3, 2],
        hold=60,
        noise=[3e-4, 8e-4],
        objective=lost_profit,
    ),
    "gas lift": Case(
        GasLift,
        u0=[30] * 5,
        period=120,
        settling=4100 / 120,
        steps=[4] * 5,
        hold=30,
        noise=[0.4] * 5 + [0.3],
        objective={"type": "quadratic", "q": [-1] * 5 + [0]},
        y_max=np.array([np.inf] * 5 + [200]),
    ),
    "evaporator": Case(
        Evaporator,
        u0=[220, 208],
        period=120,
        settling=75,
        steps=[10, 25],
        hold=100,
        noise=[0.1, 0.1, 0.02, 0.01],
        objective={"type": "quadratic", "q": [0, 0, 600, 10.09], "r": [0, 0.6]},
        y_min=np.array([25, 40, -np.inf, -np.inf]),
        y_max=np.array([np.inf, 80, np.inf, np.inf]),
    ),
    "exothermic tank": Case(
        Exothermic,
        u0=[295],
        period=6,
        settling=60,
        steps=[3],
        hold=60,
        noise=[0.002, 0.2],
        objective={"type": "quadratic", "q": [1, 0]},
        y_max=np.array([np.inf, 332]),
    ),
}
