"""A restart loop around SciPy: `python with_scipy.py PROBLEM METHOD KIND BOUND [RTOL]`.

It keeps no interpolant, which is SciPy's fastest way.
"""

import sys

import accuracy
import numpy as np
import work
from scipy.integrate import solve_ivp

problem, method, kind = sys.argv[1:4]


def solve(rtol: float) -> np.ndarray:
    z, flow, guard, jump = work.hybrid_system(problem)
    guard.terminal, guard.direction = True, 1
    t, end, positions = 0.0, work.DURATIONS[problem], []
    while t < end:
        atol = accuracy.atol(kind, rtol, z[:10])
        leg = solve_ivp(flow, (t, end), z, method, events=guard, rtol=rtol, atol=atol)
        t, z = leg.t[-1], jump(leg.y[:, -1])
        positions.append(z[:10])
    return np.array(positions)


accuracy.match(problem, solve, *sys.argv[3:])
