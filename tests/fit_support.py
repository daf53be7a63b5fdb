"""Logs of known plants, simulated by scipy.signal, which shares no code with the fit."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import signal

from flowjump.scenarios import Scenario, fit, run


class Truth(NamedTuple):
    """Each is [output][input]. A path is gain·exp(−delay·s)·(lead·s + 1)/denominator(s)."""

    gains: np.ndarray
    denominators: list
    delays: np.ndarray
    offset: np.ndarray | float = 0.0
    leads: np.ndarray | float = 0.0

    def numerator(self, i, j):
        lead = np.broadcast_to(self.leads, self.gains.shape)[i, j]
        return np.trim_zeros(np.array([lead, 1.0]), "f")

    def response(self, times, moves):
        """To steps, given as (time, input, size), from rest at zero."""
        y = np.zeros((len(times), len(self.gains)))
        for (i, j), gain in np.ndenumerate(self.gains):
            # In a time of its own, since scipy.signal takes small coefficients for zero.
            path = self.numerator(i, j), self.denominators[i][j]
            end = 12 / -np.roots(path[1]).real.max()
            scaled = [p / end ** np.arange(len(p))[::-1] for p in path]
            grid, step = signal.step(scaled, T=np.linspace(0, 1, 4000))
            grid, step = end * grid, gain * step
            for start, source, size in moves:
                if source == j:
                    age = times - start - self.delays[i][j]
                    y[:, i] += size * np.interp(age, grid, step, left=0.0)
        return y

    def table(self):
        return {
            "type": "transfer-function",
            "num": [
                [(gain * self.numerator(i, j)).tolist() for j, gain in enumerate(row)]
                for i, row in enumerate(self.gains)
            ],
            "den": self.denominators,
            "delay": np.array(self.delays).tolist(),
            "offset": self.offset,
        }


def single(gain, denominator, delay=0.0, lead=0.0):
    return Truth(np.array([[gain]]), [[denominator]], np.array([[delay]]), leads=lead)


WOOD_BERRY = Truth(
    np.array([[12.8, -18.9], [6.6, -19.4]]),
    [[[16.7, 1.0], [21.0, 1.0]], [[10.9, 1.0], [14.4, 1.0]]],
    np.array([[1.0, 3.0], [7.0, 3.0]]),
)


def in_turn(inputs, hold, sizes=(1, -2, 1)):
    """Each input is stepped up, down and back."""
    steps = [(j, size) for j in range(inputs) for size in sizes]
    return [((k + 0.5) * hold, j, size) for k, (j, size) in enumerate(steps)]


def logged(truth, times, moves, noise=0.0, seed=0):
    """A table of time, u0, u1, … and y0, y1, …"""
    u = np.zeros((len(times), truth.gains.shape[1]))
    for start, j, size in moves:
        u[times >= start, j] += size
    y = truth.response(times, moves)
    y += noise * np.random.default_rng(seed).standard_normal(y.shape)
    columns = {f"{n}{k}": column for n, x in (("u", u), ("y", y)) for k, column in enumerate(x.T)}
    return pd.DataFrame({"time": times, **columns})


def controlled(truth, step, set_points, gain, reset, disturbance, late=0):
    """A table from PI controllers, each of which holds one output by the input of its number."""
    rows, n = set_points.shape
    times = step * np.arange(rows)
    steps = np.stack([truth.response(times, [(0, j, 1)]) for j in range(n)], axis=-1)
    u, y, integral = np.zeros((rows + 1, n)), np.array(disturbance), np.zeros(n)
    for k in range(rows):
        error = set_points[k] - y[max(k - late, 0)]
        integral += error * step / reset
        u[k] = gain * (error + integral)
        y[k:] += steps[: rows - k] @ (u[k] - u[k - 1])
    columns = {f"{s}{k}": c for s, x in (("u", u[:-1]), ("y", y)) for k, c in enumerate(x.T)}
    return pd.DataFrame({"time": times, **columns})


def fitted(log, **options):
    return fit(log, *([name for name in log if name.startswith(side)] for side in "uy"), **options)


def said(found, words):
    return any(words in note for note in found.notes)


def simulated(model, log, fine=20):
    """The printed table's response to a log of one row a second, from rest."""
    u = log.filter(regex="^u").to_numpy()
    y = np.tile(np.array(model["offset"], float), (len(u), 1))
    for i, j in np.ndindex(y.shape[1], u.shape[1]):
        num, den, delay = (model[key][i][j] for key in ("num", "den", "delay"))
        held = np.append(np.zeros(round(delay * fine)), np.repeat(u[:, j] - u[0, j], fine))
        if any(num):
            response = signal.lsim((num, den), held, np.arange(len(held)) / fine, interp=False)[1]
            y[:, i] += response[::fine][: len(u)] + num[-1] * u[0, j]
    return y


def misses(truth, model, u_units, y_units):
    """The largest errors of gain and of time, in `uncertainty`, over the strong couplings."""

    def mean_time(num, den, delay):
        return np.append(0, den)[-2] - np.append(0, num)[-2] / num[-1] + delay

    strong = np.abs(truth.gains) * u_units / y_units[:, None] >= 0.3
    gain = time = 0.0
    for i, j in np.argwhere(strong):
        num, den, delay = path = [model[key][i][j] for key in ("num", "den", "delay")]
        if num[-1] == 0:
            return np.inf, np.inf
        longest = max(*np.power(den[-2::-1], 1 / np.arange(1, len(den))), delay, 1e-300)
        true = mean_time(truth.numerator(i, j), truth.denominators[i][j], truth.delays[i][j])
        gain = max(gain, abs(truth.gains[i, j] / num[-1] - 1))
        time = max(time, abs(mean_time(*path) - true) / longest)
    return gain / model["uncertainty"]["gain"], time / model["uncertainty"]["time"]


def loop_time(truth, model, u0, y_units):
    """How long a loop designed from the model takes on the true plant, over that plant's time."""
    slowest = max(den[-2] for row in truth.denominators for den in row) + truth.delays.max()
    scenario = Scenario(
        duration=1000 * (period := float(f"{slowest / 8:.2g}")),
        period=period,
        u0=u0,
        model=model,
        plant=truth.table(),
        objective={
            "type": "quadratic",
            "Q": y_units**-2.0,
            "y_ref": truth.offset + truth.gains @ u0 + y_units * [1, -0.5, 0.7][: len(y_units)],
        },
        optimizers={"a": {"algorithm": "hhb"}},
    )
    summary = run(scenario, transport="direct").summary
    settled = summary["runs"]["a"]["settling_time"]
    return np.inf if settled is None else settled / summary["model"]["plant_settling_time"]
