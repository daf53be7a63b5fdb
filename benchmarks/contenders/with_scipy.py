"""A restart loop around SciPy's RK45: `python with_scipy.py PROBLEM`."""

import sys
import time

import work
from scipy.integrate import solve_ivp

z, flow, guard, jump = work.hybrid_system(sys.argv[1])
guard.terminal, guard.direction = True, 1
t, end, jumps, began = 0.0, work.SOLVES[sys.argv[1]][0], -1, time.perf_counter()
while t < end:
    leg = solve_ivp(flow, (t, end), z, events=guard, rtol=work.RTOL, atol=1e-14, dense_output=True)
    t, z, jumps = leg.t[-1], jump(leg.y[:, -1]), jumps + 1
work.report(seconds=time.perf_counter() - began, jumps=jumps)
