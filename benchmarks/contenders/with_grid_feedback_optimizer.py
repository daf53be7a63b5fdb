"""The peer's gradient projection, on the same feeder: reactive power only, and no line limits."""

import time

import numpy as np
import work
from grid_feedback_optimizer.engine.grad_proj_optimizer import GradientProjectionOptimizer
from grid_feedback_optimizer.models.solve_data import OptimizationInputs, OptimizationModelData

grid = work.feeder()
buses, generators = grid["H"].shape
ones, none, no_lines = np.ones(generators), np.full(generators, None), np.zeros(0)
model = OptimizationModelData(
    **dict.fromkeys(("p_min", "p_max", "p_norm", "c2_p", "c2_q"), ones),
    **dict.fromkeys(("q_norm", "c1_p", "c1_q"), 0 * ones),
    q_min=-grid["q_max"],
    q_max=grid["q_max"],
    s_inv=none,
    pf_min=none,
    u_pu_min=np.full(buses, 0.95),
    u_pu_max=np.full(buses, 1.05),
    s_line=no_lines,
    s_transformer=no_lines,
)
optimizer = GradientProjectionOptimizer(model, {"du_dp": 0 * grid["H"], "du_dq": grid["H"]})
q = 0 * ones
for step in range(51):
    measured = OptimizationInputs(
        u_pu_meas=grid["offset"] + grid["H"] @ q,
        P_line_meas=no_lines,
        Q_line_meas=no_lines,
        p_gen_last=ones,
        q_gen_last=q,
    )
    q = optimizer.solve_problem(measured)[:, 1]
    if step == 0:  # It compiles the problem, and is not counted.
        began = time.perf_counter()
work.report(seconds=(time.perf_counter() - began) / 50, cost=round(q @ q, 5))
