"""Random plants, and logs of them that each have one kind of trouble."""

import numpy as np
from scipy import signal

from fit_support import Truth, controlled, logged

TROUBLES = (
    *("white", "coloured", "drift", "wander", "quantised", "unsettled", "gaps"),
    *("zeros", "set-points", "routine", "codes", "shutdown", "laboratory", "corners"),
)


def trouble_of(seed):
    return TROUBLES[seed % len(TROUBLES)]


def drawn(seed, most=3):
    """A plant of up to `most` inputs, its log, and the units of its inputs and outputs."""
    rng, trouble = np.random.default_rng(seed), trouble_of(seed)
    n, clock = min(rng.choice([1, 2, 2, 3]), most), 10 ** rng.uniform(-2, 4)
    truth = _plant(rng, n, clock, zeros=trouble == "zeros")
    hold, step = clock * rng.uniform(2.5, 6), clock / rng.uniform(6, 25)
    size = 10 ** rng.uniform(-2, -1)
    if trouble in ("set-points", "routine"):
        log = _under_feedback(rng, truth, clock, step, size, trouble == "set-points")
    else:
        # A laboratory's few values need a longer test.
        log = _step_test(rng, truth, clock, hold * (1 + (trouble == "laboratory")), step, trouble)
        log.iloc[:, -n:] = _noisy(rng, log.time.to_numpy(), log.iloc[:, -n:], size, clock, trouble)

    u_units, y_units = 10 ** rng.uniform(-3, 3, (2, n))
    y_start, u_start = rng.uniform(-50, 50, n), rng.uniform(10, 50, n)
    log.iloc[:, 1:] += np.append(u_start, y_start)
    log = _blemished(rng, log, n, hold, clock, trouble)
    log.iloc[:, 1:] *= np.append(u_units, y_units)
    if trouble == "codes":
        for column in rng.choice(2 * n, 2, replace=False):
            start = rng.integers(len(log) - 12)
            code = -9999 * max(np.append(u_units, y_units)[column], 1)
            log.iloc[start : start + rng.integers(1, 12), 1 + column] = code
    gains = truth.gains * y_units[:, None] / u_units
    offset = y_start * y_units - gains @ (u_start * u_units)
    return truth._replace(gains=gains, offset=offset), log, u_units, y_units


def _plant(rng, n, clock, zeros):
    crossing = rng.uniform(0.2, 0.7, (n, n)) * rng.choice([-1, 0, 1, 1], (n, n)) / max(n - 1, 1)
    gains = np.where(np.eye(n), rng.choice([-1, 1], n), crossing)
    lags = clock * rng.uniform(0.4, 1.6, (n, n))

    def denominator(lag):
        damping = rng.choice([0, 0, rng.uniform(1, 1.6), rng.uniform(0.4, 1)])
        return [float(lag / 2) ** 2, float(lag * damping), 1.0] if damping else [float(lag), 1.0]

    denominators = [[denominator(lag) for lag in row] for row in lags]
    delays, leads = lags * rng.uniform(0, 0.6, (n, n)) * rng.integers(2, size=(n, n)), 0 * lags
    for i in range(n * zeros):
        lag, shape = float(lags[i, i]), rng.integers(4)
        slow = lag * rng.uniform(2, 8)
        # An overshoot, a slow tail, an inverse response, and feedthrough.
        denominators[i][i], leads[i, i] = [
            ([slow * lag / 2, slow + lag / 2, 1.0], slow * rng.uniform(1.2, 1.8)),
            ([slow * lag / 2, slow + lag / 2, 1.0], slow * rng.uniform(0.5, 0.85)),
            ([lag * lag / 3, lag * 4 / 3, 1.0], -lag * rng.uniform(0.3, 2)),
            ([lag, 1.0], lag * rng.uniform(0.2, 0.7)),
        ][shape]
        delays[i, i] *= shape < 3
    return Truth(gains, denominators, delays, leads=leads)


def _step_test(rng, truth, clock, hold, step, trouble):
    n = len(truth.gains)
    times = np.arange(0, (4 * n + 0.5) * hold, step)
    times[1:] += step * rng.uniform(-0.3, 0.3, len(times) - 1)
    # Half of the tests keep to the clock, so that each input is a late copy of the one before.
    starts = hold * (np.arange(4 * n) + 0.5 + rng.integers(2) * rng.uniform(-0.3, 0.3, 4 * n))
    rows, sizes = np.searchsorted(times, starts), np.repeat([1, -1, -1, 1], n)
    moves = [(times[row], k % n, sizes[k]) for k, row in enumerate(rows)]
    if trouble == "unsettled":
        moves += [(-clock * rng.uniform(0, 1), j, 1) for j in range(n)]
    if trouble != "corners":
        return logged(truth, times, moves)
    length = max(int(hold / step * rng.uniform(0.15, 0.35)), 3)
    ends = times[np.minimum(rows + length, len(times) - 1)]
    parts = (np.arange(50) + 0.5) / 50
    ramps = [
        (start + part * (end - start), j, size / 50)
        for (start, j, size), end in zip(moves, ends, strict=True)
        for part in parts
    ]
    log = logged(truth, times, ramps)
    for j in range(n):
        corners = [times[0], *times[rows[j::n]], *ends[j::n], times[-1]]
        log.loc[~np.isin(times, corners), f"u{j}"] = np.nan
    return log


def _under_feedback(rng, truth, clock, step, size, moving):
    """PI controllers by the lambda rule, against a wandering load and the sensors' noise."""
    n, hold = len(truth.gains), int(8 * clock / step)
    rows, set_points = (4 * n + 1) * hold, np.zeros(((4 * n + 1) * hold, n))
    for k, move in enumerate(np.repeat([1, -1, -1, 1], n) * moving):
        set_points[(k + 1) * hold :, k % n] += move
    kept = np.exp(-step / clock / 3)
    white, slow = rng.standard_normal((2, rows, n))
    load = rng.uniform(0, 0.2) * signal.lfilter([np.sqrt(1 - kept**2)], [1, -kept], slow, axis=0)
    lags = np.array([truth.denominators[i][i][-2] for i in range(n)])
    gain = lags / (1.5 * clock + truth.delays.diagonal()) / truth.gains.diagonal()
    return controlled(truth, step, set_points, gain, lags, size * white + load, rng.integers(2))


def _noisy(rng, times, y, size, clock, trouble):
    white = rng.standard_normal(y.shape)
    noise = size * white
    if trouble == "coloured":
        kept = np.exp(-times[-1] / len(times) / clock / rng.uniform(0.2, 1))
        noise = size * signal.lfilter([np.sqrt(1 - kept**2)], [1, -kept], white, axis=0)
    elif trouble == "drift":
        noise += np.outer(times / times[-1], rng.uniform(-0.6, 0.6, y.shape[1]))
    elif trouble == "wander":
        noise += 0.3 * rng.standard_normal(white.shape).cumsum(axis=0) / np.sqrt(len(times))
    elif trouble == "quantised":
        return np.round((y + noise / 10) / size + rng.random()) * size
    elif trouble == "gaps":
        noise[rng.random(y.shape) < 0.1] = np.nan
    return y + noise


def _blemished(rng, log, n, hold, clock, trouble):
    times = log.time.to_numpy()
    start = rng.uniform(hold, times[-1] - 2 * hold)
    end = start + 0.7 * hold
    if trouble == "gaps":
        return log[(times < start) | (times > end)].copy()
    if trouble == "shutdown":
        # The outputs fall away, and come back with a time constant that is not the plant's own.
        away = [-np.expm1(-np.maximum(times - t, 0) / (0.3 * clock)) for t in (start, end)]
        log.iloc[:, -n:] -= np.outer(away[0] - away[1], rng.uniform(15, 60, n))
        log.iloc[(times >= start) & (times < end), 1:-n] = 0.0
    if trouble == "laboratory":
        every = max(int(clock / times[1] * rng.uniform(0.3, 0.8)), 2)
        log.iloc[:, -n:] = log.iloc[np.arange(len(log)) // every * every, -n:].to_numpy()
    return log
