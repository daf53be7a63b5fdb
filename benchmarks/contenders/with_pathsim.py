"""The hybrid system in PathSim, on its RKDP87: `python with_pathsim.py PROBLEM`."""

import sys
import time

import work
from pathsim import Simulation
from pathsim.blocks import ODE
from pathsim.events import ZeroCrossingUp
from pathsim.solvers import RKDP87

start, flow, guard, jump = work.hybrid_system(sys.argv[1])
block = ODE(lambda z, u, t: flow(t, z), start)
reset = ZeroCrossingUp(
    lambda t: guard(t, block.engine.get()),
    lambda t: block.engine.set(jump(block.engine.get())),
    1e-10,
)
tolerances = {"tolerance_lte_rel": work.RTOL, "tolerance_lte_abs": 1e-14}
simulation = Simulation([block], [], [reset], Solver=RKDP87, log=False, **tolerances)
began = time.perf_counter()
simulation.run(work.SOLVES[sys.argv[1]][0])
work.report(seconds=time.perf_counter() - began, jumps=len(reset))
