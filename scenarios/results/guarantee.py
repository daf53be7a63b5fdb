"""Whether a theorem covers a run, and if so, whether its bound held."""

from typing import Any

import numpy as np
from msgspec.structs import replace

from ...controller.algorithm import Outset
from ...controller.arrays import Array, dense
from ...controller.problem import Problem
from ...plants.plant import Memoryless
from ..design.loop import Loop
from ..design.plan import Plan
from ..simulation.recording.recorder import Record
from ..simulation.solvable import solvable

# What integration and rounding may add to a gap that meets its bound with equality.
_SLACK = 1e-6
_SAMPLING = "sampling"


def with_guarantee(plan: Plan, loop: Loop, record: Record, sampled: bool) -> Record:
    """The record, with `guarantee` in its summary, and `gap` and `bound` in its trajectory."""
    problem = _global_constants(loop)
    obstacles = _obstacles(loop, problem, sampled)
    verdict: dict[str, Any] = {"covered": False, "reason": "it has " + ", ".join(obstacles)}
    # Continuous time removes this obstacle and no other.
    if obstacles == [_SAMPLING] and solvable(plan):
        verdict["reason"] += " (try `flowjump solve`)"
    arrays = record.trajectory
    if problem and not obstacles and len(arrays["t"]) > 1:
        t, positions, optimum = arrays["t"], arrays.get("x", arrays["u"]), arrays["optimum"][0]
        gap, noise = _gap(loop, positions, optimum)
        clock = np.round(t / loop.period) if sampled else loop.settings.gain * t
        jumps = np.searchsorted(arrays["jump_times"], t, side="right").astype(float)
        outset = Outset(gap[0], float(np.linalg.norm(positions[0] - optimum)))
        if bound := loop.algorithm.bound(problem, outset, clock, jumps):
            held = not np.any(gap > bound.values * (1 + _SLACK) + noise)
            verdict = {"covered": True, "source": bound.source, "held": held}
            arrays = arrays | {"gap": gap, "bound": bound.values}
        else:
            verdict["reason"] = "no theorem here gives this algorithm a rate on such a cost"
    return record._replace(summary=record.summary | {"guarantee": verdict}, trajectory=arrays)


def _obstacles(loop: Loop, problem: Problem | None, sampled: bool) -> list[str]:
    task, settings = loop.task, loop.settings
    true = task.plant.sensitivity(settings.u0, task.load.at(0.0)) if task.plant.linear else None
    wrong = (
        true is not None
        and loop.sensitivity is not None
        and (dense(loop.sensitivity) != true).any()
    )
    found = {
        "plant dynamics": not isinstance(task.plant, Memoryless),
        "disturbances": bool(loop.disturbances),
        "faults of sensors or actuators": bool(loop.faults),
        "network faults": not all(network.ideal for network in loop.networks),
        "a supervisor that can step in": sampled and loop.supervision is not None,
        "a predictor": loop.traits.predicts,
        "several nodes": len(loop.parts) > 1,
        "limits": task.limits_inputs or task.limits_outputs,
        "a preconditioner": loop.traits.preconditions,
        "a moving optimum": task.varies,
        "an inexact gradient": loop.traits.estimates or wrong,
        "scaled inputs": settings.scale is not None,
        "a start of its own": settings.start is not None,
        "no known optimum": loop.optimum.first.u is None,
        "a cost whose global μ and L are unknown": problem is None,
        "parameters outside the theorem's conditions": problem is not None
        and not all(condition.holds for condition in loop.algorithm.conditions(problem)),
        _SAMPLING: sampled and loop.algorithm.continuous,
    }
    return [obstacle for obstacle, present in found.items() if present]


def _global_constants(loop: Loop) -> Problem | None:
    """The theorems need constants that hold everywhere, not those sampled for tuning."""
    task = loop.task
    if task.linear:
        return loop.problem
    load, objective = task.at(0.0)
    if not task.plant.linear or (known := objective.curvature()) is None or task.sign < 0:
        return None
    H = task.plant.sensitivity(task.u0, load)
    gains = np.linalg.svd(H, compute_uv=False) ** 2
    if H.shape[0] != H.shape[1] or gains.min() == 0:
        return None
    return replace(
        loop.problem,
        mu=known.mu * gains.min(),
        lipschitz=known.lipschitz * gains.max(),
        concavity=known.concavity * gains.max(),
    )


def _gap(loop: Loop, positions: Array, optimum: Array) -> tuple[Array, float]:
    """f − f* at each position, and the level below which it is only rounding."""
    plant, (load, objective) = loop.task.plant, loop.task.at(0.0)
    best = plant.steady_output(optimum, load)
    if loop.task.linear:
        # From the Hessian, because a difference of costs would cancel to noise far sooner.
        hessian = loop.task.sign * objective.hessian(plant.sensitivity(optimum, load))
        error = positions - optimum
        noise = loop.problem.lipschitz * 1e-20 * (optimum @ optimum + 1e-6 * (error[0] @ error[0]))
        return np.vecdot(error @ hessian, error) / 2, float(noise)
    costs, least = (
        objective.cost(positions, plant.steady_output(positions, load)),
        objective.cost(optimum, best),
    )
    return costs - least, 1e-13 * float(abs(least)) + 1e-20 * float(costs[0] - least)
