"""The work that every contender does. It needs NumPy alone, so that peers can import it."""

import json
import os
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from itertools import product

import numpy as np

PERIOD, NOISE = 0.1, 1e-3
HAND_2 = {"c": 0.25, "t_min": 1.0, "t_max": 12.0}
GAIN = 0.2

CURVATURES = np.linspace(1.0, 100.0, 10)
RTOL = 1e-8
HHB = {"damping": 0.1, "dwell": 1e-3}
DURATIONS = {"hhb": 10.0, "hand-2": 100.0}


def report(**figures: object) -> None:
    print(json.dumps(figures))


def free_port() -> int:
    """Below the ports that the system hands out, since HELICS also takes the next few unasked."""
    for port in range(20_000 + 50 * (os.getpid() % 100), 30_000, 50):
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    raise OSError("no port is free")


def poles(size: int) -> np.ndarray:
    return np.linspace(1.0, 2.0, size)


class Plant:
    """Separate first-order lags with noisy sensors, steered to 1. It records what it does."""

    def __init__(self, size: int) -> None:
        self.decay, self.y = np.exp(-PERIOD * poles(size)), np.zeros(size)
        self.rng, self.record = np.random.default_rng(0), []

    def gradient(self, u: np.ndarray) -> np.ndarray:
        self.y = u + self.decay * (self.y - u)
        self.record.append((u, self.y))
        return self.y + self.rng.uniform(-NOISE, NOISE, len(u)) - 1.0


class Hand2:
    def __init__(self, size: int) -> None:
        self.x, self.v, self.clock = np.zeros(size), np.zeros(size), HAND_2["t_min"]

    def command(self, gradient: np.ndarray) -> np.ndarray:
        h = GAIN * PERIOD
        if self.clock >= HAND_2["t_max"]:
            self.v, self.clock = 0 * self.v, HAND_2["t_min"]
        self.v = (1 - 3 * h / self.clock) * self.v - 4 * HAND_2["c"] * h * gradient
        self.x, self.clock = self.x + h * self.v, self.clock + h
        return self.x


def hybrid_system(problem: str) -> tuple:
    """The start, flow map, guard and jump map, on z = (x, v, clock)."""

    def flow(t: float, z: np.ndarray) -> np.ndarray:
        damping = HHB["damping"] if problem == "hhb" else 3 / z[20]
        return np.concatenate([z[10:20], -damping * z[10:20] - CURVATURES * z[:10], [1.0]])

    def guard(t: float, z: np.ndarray) -> float:
        if problem == "hand-2":
            return z[20] - HAND_2["t_max"]
        return min((CURVATURES * z[:10]) @ z[10:20], z[20] - HHB["dwell"])

    def jump(z: np.ndarray) -> np.ndarray:
        return np.concatenate([z[:10], np.zeros(10), [0.0 if problem == "hhb" else 1.0]])

    return jump(np.ones(21)), flow, guard, jump


def feeder() -> dict[str, np.ndarray]:
    """A linearised radial feeder of 100 buses and 20 generators, whose far end is too high."""
    buses, generators = np.arange(1, 101), np.arange(5, 101, 5)
    per_mvar = 4e-4 * np.minimum.outer(buses, generators)
    return {"H": per_mvar, "offset": 1.0 + per_mvar @ np.full(20, 0.15), "q_max": np.full(20, 0.1)}


# Wood and Berry's (1973) column, in minutes, and a step of its first set-point.
COLUMN_GAINS = np.array([[12.8, -18.9], [6.6, -19.4]])
COLUMN_TIMES = np.array([[16.7, 21.0], [10.9, 14.4]])
COLUMN_DELAYS = np.array([[1, 3], [7, 3]])
COLUMN_TARGET, COLUMN_STEPS = np.array([1.0, 0.0]), 300

Controller = Callable[[np.ndarray], np.ndarray]


def steer_column(fresh: Callable[[], Controller], which: str) -> None:
    """Report on the "exact" column, or the worst of its eight "corners"."""
    corners = [(1, 1, 1)] if which == "exact" else product((0.8, 1.2), (0.7, 1.3), (0.7, 1.3))
    seconds, inputs, outputs, peak = np.transpose([_steer(fresh(), *each) for each in corners])
    report(
        seconds=seconds.mean(),
        inputs_settle=inputs.max(),
        outputs_settle=outputs.max(),
        peak_input=round(peak.max(), 2),
    )


def _steer(controller: Controller, gain: float, lag: float, delay: float) -> list[float]:
    """CPU seconds a step; the last minutes with u and y over 1% off; the largest ‖u‖/‖u*‖."""
    since = np.arange(COLUMN_STEPS, 0, -1)[:, None, None] - delay * COLUMN_DELAYS
    response = gain * COLUMN_GAINS * -np.expm1(-np.maximum(since, 0) / (lag * COLUMN_TIMES))
    u, y, spent = np.zeros((COLUMN_STEPS + 1, 2)), np.zeros((COLUMN_STEPS + 1, 2)), 0.0
    for k in range(1, COLUMN_STEPS + 1):
        began = time.process_time()
        u[k] = controller(y[k - 1])
        spent += time.process_time() - began
        y[k] = np.einsum("kij,kj->i", response[-k:], np.diff(u[: k + 1], axis=0))
    best = np.linalg.solve(gain * COLUMN_GAINS, COLUMN_TARGET)
    errors = (np.linalg.norm(gap, axis=1) for gap in (u - best, y - COLUMN_TARGET))
    settled = [np.flatnonzero(error > 0.01 * error[0])[-1] for error in errors]
    return [spent / COLUMN_STEPS, *settled, np.linalg.norm(u, axis=1).max() / np.linalg.norm(best)]
