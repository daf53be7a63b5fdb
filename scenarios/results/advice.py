"""One sentence on what to try, for each verdict. The tests follow each, and see it work."""

import numpy as np

from ...controller.algorithms import ALGORITHMS
from ...controller.arrays import dense
from ..design.analysis.optimum import INFEASIBLE, NOT_UNIQUE
from ..design.loop import Loop
from ..spec.disturbances import Gaussian, Uniform
from .verdict import Finding

_MODEL = 'add model = { type = "plant" }'


def advice(loop: Loop, finding: Finding, status: str) -> str | None:
    trouble = loop.optimum.at(loop.duration).trouble
    match finding.verdict:
        case "settled":
            return None
        case "converging":
            return _converging(loop, finding)
        case "stuck":
            return _stuck(loop, finding)
        case "off-limits":
            return _off_limits(loop, finding.culprit, trouble == INFEASIBLE)
        case "oscillating":
            return f"{finding.culprit} keeps swinging: {calmer(loop)}."
        case "diverged":
            return f"The command runs away: {calmer(loop)}."
    if status != "completed":
        return "The run ended early, so it cannot be judged: mend the cause in its status."
    if finding.culprit:
        return f"{finding.culprit} is still moving, but not towards its optimum: run for longer."
    if trouble == NOT_UNIQUE:
        return "Many inputs are equally good: add a small R to the cost, to single one out."
    return "No optimum was found to judge it by: bound the inputs, or start u0 nearer to one."


def _converging(loop: Loop, finding: Finding) -> str:
    longer = f"run for about {float(f'{1.5 * (loop.duration + finding.remaining):.2g}'):g} s"
    faster = f", or {_MODEL}" if loop.could_predict and loop.problem.lag > loop.period else ""
    if loop.algorithm.loses_damping:
        return f"{finding.culprit} is still on its way, ever more slowly: {calmer(loop)}."
    return f"{finding.culprit} is still on its way: {longer}{faster}."


def _stuck(loop: Loop, finding: Finding) -> str:
    task, name, traits = loop.task, finding.culprit, loop.traits
    if task.ramps or _merely_slow(loop, finding):
        state = "trails its moving optimum" if task.ramps else "barely moves"
        cure = _MODEL if loop.could_predict else "shorten the period, or any wait and filter"
        return f"{name} {state}: leave out any gain or step of your own, and {cure}."
    if any(not isinstance(spec, Uniform | Gaussian) for spec in loop.disturbances):
        return f"{name} is held off its optimum: take out the disturbances other than noise."
    if (traits.estimates and not traits.persistent) or _holds_a_wrong_matrix(loop):
        return f'{name} rests where its fixed H leads it: set [gradient] type = "least-squares".'
    if loop.traits.dualises and finding.left_start:
        return f"{name} waits for the output limits' multipliers: {_projecting(loop)}."
    place = "on a level stretch or in another valley" if finding.left_start else "where it began"
    return f"{name} rests {place}: start u0 nearer to the optimum, and check its rate limit."


def _merely_slow(loop: Loop, finding: Finding) -> bool:
    """Whether it creeps for want of gain, and not because the cost is level where it is."""
    problem, derived = loop.problem, _derived_pace(loop)
    held_back = derived / loop.pace[1] if derived and loop.pace else 1.0
    time_constant = max(held_back, 1.0) / (problem.mu * problem.gradient_gain())
    return finding.remaining < 30 * time_constant


def _projecting(loop: Loop) -> str:
    return 'use algorithm = "projection-qp"' + f", or {_MODEL}" * loop.could_predict


def _holds_a_wrong_matrix(loop: Loop) -> bool:
    task, goal = loop.task, loop.optimum.at(loop.duration).u
    if loop.sensitivity is None or goal is None:
        return False
    true = task.plant.sensitivity(goal, task.load.at(loop.duration))
    return not np.allclose(dense(loop.sensitivity), true, rtol=1e-2, atol=0)


def _off_limits(loop: Loop, name: str, infeasible: bool) -> str:
    if infeasible:
        return f"No input keeps {name} within its limits: widen those, or the inputs' own."
    if loop.traits.dualises:
        return f"{name} ends outside its limits: {_projecting(loop)}."
    return f"{name} ends outside its limits: run longer, or if it swings, {calmer(loop)}."


def calmer(loop: Loop) -> str:
    if loop.algorithm.loses_damping:
        return "use hand-2, which keeps its damping by resets"
    if loop.pace is None:
        return "make the algorithm slower"
    key, value = loop.pace
    derived = _derived_pace(loop)
    if derived and value > 1.01 * derived:
        return f"lower its {key} to {derived:.3g}"
    if loop.traits.predicts:
        return f"set the model's filter to {4 * max(loop.traits.filter, loop.period):.3g}"
    return f"leave out any parameters of your own, and lower its {key} to {value / 4:.3g}"


def _derived_pace(loop: Loop) -> float | None:
    algorithm = loop.algorithm
    if type(algorithm) not in ALGORITHMS.values():
        return None
    if algorithm.continuous:
        return algorithm.safe_gain(loop.problem)
    return algorithm.defaults(loop.problem, {}).get("step")
