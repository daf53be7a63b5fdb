"""PathSim, on its RKDP87: `python with_pathsim.py PROBLEM KIND BOUND [RTOL]`."""

import sys

import accuracy
import numpy as np
import work
from pathsim import Simulation
from pathsim.blocks import ODE
from pathsim.events import ZeroCrossingUp
from pathsim.solvers import RKDP87

problem, kind = sys.argv[1:3]


def solve(rtol: float) -> np.ndarray:
    start, flow, guard, jump = work.hybrid_system(problem)
    block, positions = ODE(lambda z, u, t: flow(t, z), start), []

    def act(t: float) -> None:
        block.engine.set(jump(block.engine.get()))
        positions.append(block.engine.get()[:10].copy())
        block.engine.tolerance_lte_abs = accuracy.atol(kind, rtol, positions[-1])

    reset = ZeroCrossingUp(lambda t: guard(t, block.engine.get()), act, 1e-10)
    atol = accuracy.atol(kind, rtol, start[:10])
    tolerances = {"tolerance_lte_rel": rtol, "tolerance_lte_abs": atol}
    simulation = Simulation([block], [], [reset], Solver=RKDP87, log=False, **tolerances)
    simulation.run(work.DURATIONS[problem])
    return np.array([*positions, block.engine.get()[:10]])


accuracy.match(problem, solve, *sys.argv[2:])
