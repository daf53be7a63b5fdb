"""A solver's error against closed forms, and the loosest tolerance that keeps it in bounds."""

import time
from collections.abc import Callable
from functools import cache

import numpy as np
import work
from scipy.optimize import brentq
from scipy.special import jv, yv

Solver = Callable[[float], np.ndarray]
"""From rtol to the positions at each jump and at the end, a row for each."""

SWINGS = np.sqrt(work.CURVATURES)
_LADDER = np.logspace(-7, -11, 17)
_LEAST_SECONDS = 0.25


def _hand_2(x: np.ndarray, left: float) -> tuple[float, np.ndarray]:
    """How long a flow from rest lasts, and its last x. Each mode is a Bessel function over τ."""
    first = work.HAND_2["t_min"]
    length = min(work.HAND_2["t_max"] - first, left)

    def mode(clock: float) -> np.ndarray:
        start, now = SWINGS * first, SWINGS * clock
        return (yv(2, start) * jv(1, now) - jv(2, start) * yv(1, now)) / clock

    return length, x * mode(first + length) / mode(first)


def _hhb(x: np.ndarray, left: float) -> tuple[float, np.ndarray]:
    """Each mode is a damped sine. The flow ends when it first turns uphill."""
    decay = work.HHB["damping"] / 2
    w = np.sqrt(work.CURVATURES - decay**2)

    def position(t: np.ndarray) -> np.ndarray:
        return x * np.exp(-decay * t) * (np.cos(w * t) + decay / w * np.sin(w * t))

    def slope(t: np.ndarray) -> np.ndarray:
        v = -x * np.exp(-decay * t) * work.CURVATURES / w * np.sin(w * t)
        return (position(t) * v) @ work.CURVATURES

    grid = np.arange(work.HHB["dwell"], min(left, np.pi / w.min() + 0.1), 5e-4)
    uphill = np.flatnonzero(slope(grid[:, None]) > 0)
    length = brentq(slope, *grid[uphill[0] - 1 :][:2], xtol=1e-15) if len(uphill) else left
    return length, position(length)


@cache
def exact(problem: str) -> np.ndarray:
    left, rows = work.DURATIONS[problem], [np.ones(len(SWINGS))]
    while left > 0:
        length, x = (_hhb if problem == "hhb" else _hand_2)(rows[-1], left)
        left -= length
        rows.append(x)
    return np.array(rows[1:])


def errors(problem: str, positions: np.ndarray) -> dict[str, float]:
    """The largest distance from the exact position: as it is, and over that position's size."""
    true = exact(problem)
    if len(positions) != len(true):
        return {"absolute": np.inf, "relative": np.inf}
    gaps = np.linalg.norm(positions - true, axis=1)
    return {"absolute": gaps.max(), "relative": (gaps / np.linalg.norm(true, axis=1)).max()}


def report(problem: str, solve: Solver, rtol: float) -> None:
    """The first solve is not timed, so that no solver pays for what it loads at first use."""
    positions, count, began = solve(rtol), 0, time.perf_counter()
    while (spent := time.perf_counter() - began) < _LEAST_SECONDS:
        solve(rtol)
        count += 1
    seconds = spent / count
    work.report(seconds=seconds, jumps=len(positions) - 1, rtol=rtol, **errors(problem, positions))


def atol(kind: str, rtol: float, x: np.ndarray) -> float:
    """A rival's, for a flow from x. For a relative error it has to shrink with the state."""
    return 1e-14 if kind == "absolute" else rtol * np.abs(x).max() / 100


def match(problem: str, solve: Solver, kind: str, bound: str, rtol: str | None = None) -> None:
    """Report on a rival at the loosest rtol whose error of that kind is within the bound.

    If it has none, it runs at flowjump's own. An rtol that is given spares the search.
    """
    within = (each for each in _LADDER if errors(problem, solve(each))[kind] <= float(bound))
    report(problem, solve, float(rtol) if rtol else next(within, work.RTOL))
