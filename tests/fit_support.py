"""Logs of known plants, simulated by scipy.signal, which shares no code with the fit."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import signal

from flowjump.scenarios import Scenario, fit, run


class Truth(NamedTuple):
    """Each is [output][input]. A path is gain·exp(−delay·s)/denominator(s)."""

    gains: np.ndarray
    denominators: list
    delays: np.ndarray
    offset: np.ndarray | float = 0.0

    def response(self, times, moves):
        """To steps, given as (time, input, size), from rest at zero."""
        y = np.zeros((len(times), len(self.gains)))
        for (i, j), gain in np.ndenumerate(self.gains):
            # In a time of its own, since scipy.signal takes small coefficients for zero.
            denominator = self.denominators[i][j]
            end = 12 / -np.roots(denominator).real.max()
            scaled = denominator / end ** np.arange(len(denominator))[::-1]
            grid, step = signal.step(([1.0], scaled), T=np.linspace(0, 1, 1200))
            grid, step = end * grid, gain * step
            for start, source, size in moves:
                if source == j:
                    y[:, i] += size * np.interp(times - start - self.delays[i][j], grid, step)
        return y

    def table(self):
        return {
            "type": "transfer-function",
            "num": np.array(self.gains)[..., None].tolist(),
            "den": self.denominators,
            "delay": np.array(self.delays).tolist(),
            "offset": self.offset,
        }


def single(gain, denominator, delay=0.0):
    return Truth(np.array([[gain]]), [[denominator]], np.array([[delay]]))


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


def fitted(log):
    return fit(log, *([name for name in log if name.startswith(side)] for side in "uy"))


TROUBLES = ("white", "coloured", "drift", "wander", "quantised", "unsettled", "gaps")


def drawn(seed, most=3):
    """A random plant of up to `most` inputs, and its log, with the trouble that the seed picks."""
    rng, trouble = np.random.default_rng(seed), TROUBLES[seed % len(TROUBLES)]
    n, clock = min(rng.choice([1, 2, 2, 3]), most), 10 ** rng.uniform(-2, 4)
    crossing = rng.uniform(0.2, 0.7, (n, n)) * rng.choice([-1, 0, 1, 1], (n, n)) / max(n - 1, 1)
    gains = np.where(np.eye(n), rng.choice([-1, 1], n), crossing)
    lags = clock * rng.uniform(0.4, 1.6, (n, n))

    def denominator(lag):
        damping = rng.choice([0, 0, rng.uniform(1, 1.6), rng.uniform(0.4, 1)])
        return [float(lag / 2) ** 2, float(lag * damping), 1.0] if damping else [float(lag), 1.0]

    u_units, y_units = 10 ** rng.uniform(-3, 3, (2, n))
    truth = Truth(
        gains * y_units[:, None] / u_units,
        [[denominator(lag) for lag in row] for row in lags],
        lags * rng.uniform(0, 0.6, (n, n)) * rng.integers(2, size=(n, n)),
    )
    hold, step = clock * rng.uniform(2.5, 6), clock / rng.uniform(6, 25)
    times = np.arange(0, (4 * n + 0.5) * hold, step)
    times[1:] += step * rng.uniform(-0.3, 0.3, len(times) - 1)
    # Half of the tests keep to the clock, so that each input is a late copy of the one before.
    starts = hold * (np.arange(4 * n) + 0.5 + rng.integers(2) * rng.uniform(-0.3, 0.3, 4 * n))
    moves = [
        (times[np.searchsorted(times, starts[k])], k % n, size * u_units[k % n])
        for k, size in enumerate(np.repeat([1, -1, -1, 1], n))
    ]
    if trouble == "unsettled":
        moves += [(-clock * rng.uniform(0, 1), j, u_units[j]) for j in range(n)]
    log = logged(truth, times, moves)

    size, white = 10 ** rng.uniform(-2, -1), rng.standard_normal((len(times), n))
    noise = size * white
    if trouble == "coloured":
        kept = np.exp(-step / clock / rng.uniform(0.2, 1))
        noise = size * signal.lfilter([np.sqrt(1 - kept**2)], [1, -kept], white, axis=0)
    elif trouble == "drift":
        noise += np.outer(times / times[-1], rng.uniform(-0.6, 0.6, n))
    elif trouble == "wander":
        noise += 0.3 * rng.standard_normal(white.shape).cumsum(axis=0) / np.sqrt(len(times))
    y_start, u_start = rng.uniform(-50, 50, n), u_units * rng.uniform(0, 50, n)
    truth = truth._replace(offset=y_start * y_units - truth.gains @ u_start)
    y = log.iloc[:, -n:].to_numpy() / y_units + y_start
    y = np.round((y + noise / 10) / size) * size if trouble == "quantised" else y + noise
    if trouble == "gaps":
        y[rng.random(y.shape) < 0.1] = np.nan
    log.iloc[:, -n:] = y * y_units
    log.iloc[:, 1:-n] += u_start
    if trouble == "gaps":
        start = rng.uniform(hold, times[-1] - 2 * hold)
        log = log[(times < start) | (times > start + 0.7 * hold)]
    return truth, log, u_units, y_units


def misses(truth, model, u_units, y_units):
    """The largest errors of gain and of time, in `uncertainty`, over the strong couplings."""
    strong = np.abs(truth.gains) * u_units / y_units[:, None] >= 0.3
    gain = time = 0.0
    for i, j in np.argwhere(strong):
        if (fitted_gain := model["num"][i][j][0]) == 0:
            return np.inf, np.inf
        den, delay = model["den"][i][j], model["delay"][i][j]
        longest = max(den[-2], delay, np.sqrt(den[0]) * (len(den) == 3))
        total = truth.denominators[i][j][-2] + truth.delays[i][j]
        gain = max(gain, abs(truth.gains[i, j] / fitted_gain - 1))
        time = max(time, abs(den[-2] + delay - total) / longest)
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
