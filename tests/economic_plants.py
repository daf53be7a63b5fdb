"""Random smooth nonlinear plants with an economic goal, and a rough linear model of each.

They are simulated and scored here, by NumPy and SciPy alone.
"""

from collections import deque

import numpy as np
from scipy.optimize import approx_fprime, minimize

from flowjump.controller.optimizer import Optimizer
from flowjump.controller.sample import Sample
from flowjump.scenarios import Scenario


class EconomicPlant:
    """In its own terms the inputs z lie in [0, 1]. It is seen in units that vary a millionfold.

    By its seed it has one reading of a profit, wells that share a supply, or coupled yields under
    a curved limit. Its lags change with its inputs, and it may first answer the wrong way.
    """

    def __init__(self, seed):
        self.seed, rng = seed, np.random.default_rng(seed)
        self.size = n = 1 + seed // 3 % 6
        self.z0, self.limit = rng.uniform(0.15, 0.85, n), np.inf
        (self._profit, self._wells, self._yields)[seed % 3](rng, n)
        p = len(self.worth)
        self.lag = rng.uniform(4, 15) * rng.uniform(0.4, 1, p)
        self.pace = rng.normal(0, 0.7 / np.sqrt(n), (p, n))
        self.zero = rng.uniform(-0.5, 0.5, p) * (rng.random() < 0.5)
        self.dead = int(rng.uniform(0, 0.7) * self.lag.max() * (rng.random() < 0.5))
        self.settling = round(4.6 * self.lag.max() + self.dead)
        self.u_unit, self.y_unit = 10 ** rng.uniform(-3, 3, n), 10 ** rng.uniform(-3, 3, p)
        self.u_zero, self.y_zero = (
            rng.normal(0, 5, n) * self.u_unit,
            rng.normal(0, 5, p) * self.y_unit,
        )
        self.gains = np.atleast_2d(approx_fprime(self.z0, self.rest))
        self.gain = self.cost(self.z0) - self.cost(self.best())
        self.noise = rng.uniform(0.002, 0.02) * self.gain / np.sqrt(p) * np.ones(p)
        self._errors = rng.uniform(-1, 1, (2, p, n))

    def _profit(self, rng, n):
        peak = (self.z0 + rng.uniform(0.3, 0.7, n)) % 1
        axes = np.linalg.qr(rng.normal(size=(n, n)))[0] * rng.uniform(1, 2.5, (n, 1))
        skew = rng.uniform(-1, 1, n)

        def rest(z, load=0.0):
            w = axes @ (z - peak - load * np.sign(0.5 - peak))
            return np.array([-np.sum(np.log(np.cosh(w)) * (1 + 0.4 * skew * np.tanh(w)))])

        self.rest, self.worth, self.prices = rest, np.ones(1), np.zeros(n)

    def _wells(self, rng, n):
        self.z0 = rng.uniform(0.1, 0.3, n)
        peaks, sizes = rng.uniform(0.5, 1.3, n), rng.uniform(1, 3, n)

        def rest(z, load=0.0):
            return np.append(sizes * z * np.exp(-z / (peaks - load)), z.mean())

        self.rest, self.worth, self.prices = rest, np.append(np.ones(n), 0), np.full(n, 0.1)
        self.limit = rng.uniform(0.45, 0.8)

    def _yields(self, rng, n):
        peaks, (mix, rise) = rng.uniform(0, 1, (2, n)), rng.normal(0, 1, (2, n))
        peaks[0] = (self.z0 + 0.5) % 1
        bends = rng.uniform(0.5, 2, (2, n))

        def rest(z, load=0.0):
            yields = -np.sum(bends * (z - peaks - load) ** 2, axis=1)
            yields[1] = yields[1] / 3 + 0.15 * np.sin(mix @ z)
            return np.append(yields, np.exp(rise @ (z - self.z0) / np.linalg.norm(rise)))

        self.rest, self.worth, self.prices = rest, np.array([1.0, 1.0, 0.0]), np.zeros(n)
        self.limit = rng.uniform(1.15, 1.5)

    def cost(self, z, load=0.0):
        return self.prices @ z - self.worth @ self.rest(z, load)

    def best(self, load=0.0):
        room = {"type": "ineq", "fun": lambda z: min(self.limit, 1e3) - self.rest(z, load)[-1]}
        box, options = [(0, 1)] * self.size, {"ftol": 1e-12}
        return minimize(
            self.cost, self.z0, (load,), "SLSQP", bounds=box, constraints=room, options=options
        ).x

    def simulator(self):
        """A function from (z, load) to the outputs one sample later."""
        slow, fast = self.rest(self.z0), self.rest(self.z0)
        pipe = deque([self.z0] * self.dead)

        def step(z, load=0.0):
            pipe.append(z)
            z = pipe.popleft()
            rest, lag = self.rest(z, load), self.lag * np.exp(self.pace @ (z - self.z0))
            slow[:] = rest + (slow - rest) * np.exp(-1 / lag)
            fast[:] = rest + (fast - rest) * np.exp(-4 / lag)
            return slow + self.zero * (slow - fast)

        return step

    def scenario(self, algorithm="hhb", settling_times=20, **keys):
        """With the model for its plant: gains wrong by up to 20%, lags by 30%, and no zeros."""
        gains = self.gains * (1 + 0.2 * self._errors[0]) * self.y_unit[:, None] / self.u_unit
        lags = (self.lag * (1 + 0.75 * self.zero))[:, None] * (1 + 0.3 * self._errors[1])
        u0, y_max = self.inputs(self.z0), np.full(len(self.worth), np.inf)
        y_max[-1] = self.outputs(self.limit)[-1]
        model = {
            "type": "transfer-function",
            "num": gains[..., None],
            "den": np.stack([lags, np.ones_like(lags)], axis=-1),
            "delay": float(self.dead),
            "offset": self.outputs(self.rest(self.z0)) - gains @ u0,
            "learn": True,
        }
        return Scenario(
            duration=settling_times * self.settling,
            period=1.0,
            u0=u0,
            model=model,
            objective={
                "type": "quadratic",
                "q": -self.worth / self.y_unit,
                "r": self.prices / self.u_unit,
            },
            limits={"u_min": self.inputs(0), "u_max": self.inputs(1), "y_max": y_max},
            optimizers={"a": {"algorithm": algorithm}},
            **keys,
        )

    def inputs(self, z):
        return self.u_zero + self.u_unit * z

    def outputs(self, own):
        return self.y_zero + self.y_unit * own

    def steered(self, command, loads):
        """Each sample's loss at rest and violation, under `command(t, u, y, ∇ᵤΦ, ∇ᵧΦ)`."""
        step, rng = self.simulator(), np.random.default_rng(self.seed)
        z, y, rows = self.z0, self.rest(self.z0), []
        least = {load: self.cost(self.best(load), load) for load in set(loads)}
        for t, load in enumerate(loads):
            reading = self.outputs(y + self.noise * rng.normal(size=len(y)))
            u = command(
                t, self.inputs(z), reading, self.prices / self.u_unit, -self.worth / self.y_unit
            )
            z = (u - self.u_zero) / self.u_unit
            y = step(z, load)
            over = max(y[-1] - self.limit, 0) / (self.limit - self.rest(self.z0)[-1])
            rows.append(((self.cost(z, load) - least[load]) / self.gain, over, *z))
        return np.transpose(rows)


def commander(settings):
    """The optimizer alone, as `EconomicPlant.steered` calls it."""
    optimizer = Optimizer.checked(settings)
    memory = optimizer.start()

    def command(t, u, y, direct, through_outputs):
        nonlocal memory
        sample = Sample(settings.period if t else np.inf, direct, u, y, through_outputs)
        memory = optimizer.step(memory, sample).memory
        return memory.command

    return command


def hill(algorithm="hhb", **keys):
    """The most of y = u·(100 − u)/25 behind a lag of 5 s. The model has its slope at u0 = 20."""
    defaults = {
        "duration": 500.0,
        "period": 1.0,
        "u0": [20.0],
        "plant": Hill,
        "model": HILL_MODEL,
        "objective": {"type": "quadratic", "q": 1.0, "maximize": True},
        "limits": {"u_min": 0.0, "u_max": 100.0},
        "optimizers": {"a": {"algorithm": algorithm}},
    }
    return Scenario(**defaults | keys)


HILL_MODEL = {
    "type": "transfer-function",
    "num": [2.4],
    "den": [5.0, 1.0],
    "offset": 16.0,
    "tested": {"min": 18.0, "max": 22.0},
    "learn": True,
}


class Hill:
    """Its load moves the summit from 50, and lowers it."""

    inputs, outputs, loads = ["feed"], ["yield"], ["fouling"]

    def __init__(self):
        self.y = 64.0

    def steady_state(self, u, load):
        return [u[0] * (100 - load[0] - u[0]) / 25]

    def step(self, u, dt, load):
        self.y += (self.steady_state(u, load)[0] - self.y) * -np.expm1(-dt / 5)
        return [self.y]
