"""The lags among which a search starts, and those that are one step richer or simpler."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from .lags import Lag
from .regression import LagRegression

STATIC = Lag(0.0)
# A branch may ring only so many times faster than the log is long.
BRANCH_PERIODS = 30


def first_orders(data: LagRegression, source: int) -> list[Lag]:
    longest = data.longest(source)
    delays = [0.0, *np.geomspace(1, min(longest / 2, data.latest(source)), 16).tolist()]
    times = _times(0.3, longest / 2, 10)
    return [Lag(time, delay) for time, delay in product(times, delays) if not 0 < delay < time / 20]


def beginnings(data: LagRegression, source: int) -> list[list[Lag]]:
    """Grids for a new coupling. The quick lags have their own, since a drift can lure the rest."""
    lags = first_orders(data, source)
    quick = [lag for lag in lags if lag.time + (lag.delay or 0.0) < data.quick(source)]
    return [lags, quick] if data.feedback else [lags, quick, [STATIC]]


def richer(lag: Lag, data: LagRegression, source: int) -> list[list[Lag]]:
    """Grids, each of one structure. Feedthrough has no dead time, since no row could time it."""
    longest, delay, grids = data.longest(source), lag.delay or 0.0, []
    times = _times(0.3, longest / 2, 12)
    resonances = [(2 * z * t, z) for t, z in product(_times(0.3, longest / 6, 32), (0.1, 0.4))]
    if lag.order < 2 and not (lag.order and lag.zeros):
        grids.append([Lag(time, zeros=1) for time in times])
    if lag.order == 1 and not lag.zeros:
        splits = product((0.0, 0.5, 0.9), (0.7, 1.05, 1.5))
        grids.append(
            [Lag(lag.time + share * delay, (1 - share) * delay, z) for share, z in splits]
            + [Lag(time, max(delay - time / z / 2, 0.0), z) for time, z in resonances]
        )
    if lag.order < 2 or lag.terms == 1:
        # An inverse response passes for a dead time, so the grid has shorter ones.
        delays = [None] if lag.feeds_through else sorted({0.0, delay / 2, delay})
        poles, zeros = product(times, (0.2, 0.5, 1.05, 2.0, 5.0), delays), 1 + lag.feeds_through
        grids.append([Lag(2 * z * t, d, z, zeros) for t, z, d in poles if 2 * z * t < longest])
    if lag.order == 2:
        if lag.branch and not lag.zeros:
            grids.append([lag._replace(zeros=1)])
        if not lag.feeds_through:
            grids.append([lag._replace(delay=None, zeros=2)])
        if not lag.branch:
            grids.append([lag._replace(branch_time=time) for time in times])
        if not lag.branch_damping:
            quick = [(t, z) for t, z in resonances if t / z / 2 < longest / BRANCH_PERIODS]
            grids.append([lag._replace(branch_time=t, branch_damping=z) for t, z in quick])
    if lag.time > longest / 2:
        # Zeros would only bend a lag that is at its limit into an integrator.
        grids = [grid for grid in grids if grid and grid[0].terms == 1]
    return [grid for grid in grids if grid and not (data.feedback and grid[0].feeds_through)]


def simpler(lag: Lag) -> Iterator[Lag]:
    if branch := lag.branch:
        yield lag._replace(branch_time=None, branch_damping=None)
        yield branch
        if branch.damping:
            yield lag._replace(branch_damping=None)
    elif lag.order == 2 and lag.zeros != 1:
        shorter = min(lag.natural_time**2 / lag.time, lag.time / 2)
        delay = None if lag.zeros else (lag.delay or 0.0) + shorter
        yield Lag(lag.time - shorter, delay, zeros=lag.zeros // 2)
    elif lag.order == 1 and lag.zeros:
        yield STATIC
    if lag.zeros:
        yield lag._replace(zeros=lag.zeros - 1, delay=lag.delay or 0.0)
    # No dead time is no safer a guess than a doubtful one, so only a slight one may go.
    if lag.delay is not None and lag.delay < 0.5:
        yield lag._replace(delay=None)


def _times(shortest: float, longest: float, count: int) -> list[float]:
    return list(np.geomspace(shortest, longest, count).tolist())
