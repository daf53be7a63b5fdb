"""Warnings about a scenario that is valid, but is unlikely to do what its author meant."""

from collections.abc import Iterable, Iterator
from math import sqrt

import numpy as np
from msgspec.structs import replace

from ...controller.algorithms.polyak import Momentum
from ...controller.arrays import Array, clip, norm
from ...controller.inertial import Inertial
from ..spec.errors import ScenarioError
from ..spec.model import AnyModel
from .analysis.constants import Analysis
from .loop import Loop
from .task.control_task import ControlTask
from .task.steady_state import SteadyState


def scenario_warnings(analysis: Analysis, duration: float, scaled: bool) -> Iterator[str]:
    """`scaled` tells that a model has evened out the units of the inputs."""
    task, (goal, trouble, _) = analysis.task, analysis.optimum.first
    if trouble:
        yield trouble
    for key, series in task.conditions.items():
        if series.varies and series.times[0] >= duration:
            yield (
                f"{key} begins at {series.times[0]:g} s, after the run has ended, so only its "
                "first value is used. Count its times from the start of the run"
            )
    if goal is not None and (name := analysis.steady.corner(goal)):
        yield (
            f"the cost has a corner in {name} at its optimum, where no gradient settles. "
            "Take that corner out of the function, and give it as `tiers` in [objective]"
        )
    elif goal is not None and norm((goal - task.u0) / task.spans()) > 1e-3:
        yield from _on_the_way(task, analysis, goal, scaled)


def extrapolation(
    known: Analysis, model: AnyModel, duration: float, loops: Iterable[Loop]
) -> Iterator[str]:
    """If a model's optimum depends on its gains, and lies far from where those were measured."""
    if (tested := model.tested) is None:
        return
    task = known.task
    low, high = (task.read.vector(key, getattr(tested, key), task.size) for key in ("min", "max"))
    for i in np.flatnonzero(low > high):
        raise ValueError(f"min: exceeds max for {task.plant.inputs[i].name}")
    if model.learn or all(loop.traits.estimates for loop in loops):
        return
    for t in task.extremes(duration):
        if (goal := known.optimum.any_at(t)) is None:
            continue
        beyond = np.abs(goal - clip(goal, low, high)) - (high - low) / 2 - 1e-9 * task.spans()
        beyond[task.u_min == task.u_max] = 0.0
        if beyond.max() > 0 and known.rests_on_gains(t):
            i = np.argmax(beyond / task.spans())
            yield (
                f"the model's optimum has {task.plant.inputs[i].name} = {goal[i]:.4g}, far outside "
                f"the {low[i]:.4g} to {high[i]:.4g} that was tested, and depends on its gains. The "
                "plant may do worse there than at the start. Set learn = true in [model]"
            )
            return


def too_short(settling_time: float, duration: float) -> Iterator[str]:
    if settling_time > duration:
        yield (
            f"the plant takes about {settling_time:.3g} s to settle, longer than the whole run. "
            "The loop seeks the best steady state, which this run never reaches. Run for longer, "
            "or if an output all but integrates, as a level or a charge does, close an inner "
            "loop around it"
        )


def hint_at_a_model(loops: Iterable[Loop]) -> Iterator[str]:
    """For the loops that could run a predictor, if lag costs one of them a factor of five."""
    able = [loop for loop in loops if loop.could_predict]
    if (factor := max(map(_cost_of_lag, able), default=1.0)) >= 5:
        yield (
            f"lag forces a gain up to {factor:.0f} times lower than without it. With model = "
            '{ type = "plant" }, or a [model] of your own, the loop can settle about as fast as '
            "its plant"
        )


def _cost_of_lag(loop: Loop) -> float:
    problem, prompt = loop.problem, replace(loop.problem, lag=0.0)
    factor = prompt.gradient_gain() / problem.gradient_gain()
    if isinstance(loop.algorithm, Inertial | Momentum) or loop.algorithm.loses_damping:
        return max(factor, sqrt(prompt.momentum_step() / problem.momentum_step()))
    return factor


def _on_the_way(task: ControlTask, analysis: Analysis, goal: Array, scaled: bool) -> Iterator[str]:
    way, start = goal - task.u0, analysis.start
    bend, slope = way @ analysis.hessian @ way, abs(start.gradient @ way)
    steepest = np.abs(analysis.hessian).max() * (way @ way)
    # A limit that is broken at the start moves the loop, whatever the cost does.
    if analysis.steady.bounds.violation(start.y) == 0:
        if bend < -100 * slope:
            yield "u0 lies on a summit of the cost, which the loop may not leave. Start elsewhere"
        elif abs(bend) + slope < 1e-9 * steepest and not scaled and analysis.scale() is None:
            yield (
                "the cost is a billion times flatter towards its optimum than across, so the loop "
                "may never get there. Weight the outputs to suit their units, and bound the inputs"
            )
    if task.plant.linear and not task.linear:
        steady = SteadyState.at(task, 0.0)
        try:
            beyond = steady.hessian(steady.point(clip(goal + way / 4, task.u_min, task.u_max)))
        except ScenarioError:
            yield "the cost is not defined just beyond its optimum. Bound the inputs"
            return
        lipschitz = analysis.conditioning(np.ones(task.size), None).lipschitz
        if (ratio := np.linalg.norm(beyond, 2) / lipschitz) > 10:
            yield (
                f"just beyond its optimum the cost curves {ratio:.2g} times as much as on the way "
                "there, so a derived gain may be too high for momentum. Start closer, or lower it"
            )
