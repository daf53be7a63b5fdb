"""One sentence on what to try, for each verdict. The tests follow each, and see it work."""

import numpy as np

from ...controller.arrays import Array, dense, norm
from ..design.analysis.optimum import INFEASIBLE, NOT_UNIQUE
from ..design.loop import Loop
from ..design.noise import noise_levels
from ..design.task.steady_state import SteadyState
from ..spec.disturbances import Gaussian, Uniform
from .cures import calmer, derived_pace, learning, predicting, projecting, true_gains
from .verdict import Finding
from .violations import Violation

_MOST_NAMED = 4
_WANDERING = ("converging", "oscillating", "stuck", "unknown")
_PRECONDITION = "leave out any parameters of your own, and set precondition = true"


def advice(loop: Loop, finding: Finding, status: str) -> str | None:
    trouble = loop.optimum.at(loop.duration).trouble
    if corner := _corner(loop, finding):
        return f"The cost has a corner in {corner} at its optimum: give that as `tiers` instead."
    if _is_lost_in_noise(loop, finding):
        return (
            f"{finding.culprit} cannot tell the slope that is left from noise: "
            "measure the outputs more precisely."
        )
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
    return _unknown(finding, status, trouble)


def _unknown(finding: Finding, status: str, trouble: str | None) -> str:
    if status != "completed":
        return "The run ended early, so it cannot be judged: mend the cause in its status."
    if finding.culprit:
        return f"{finding.culprit} is still moving, but not towards its optimum: run for longer."
    if trouble == NOT_UNIQUE:
        return "Many inputs are equally good, and it has reached none of them: run for longer."
    return "No optimum was found to judge it by: bound the inputs, or start u0 nearer to one."


def _is_lost_in_noise(loop: Loop, finding: Finding) -> bool:
    """Whether a learner that has had time to get there is as far off as noise could put it."""
    if not (loop.derivation.explores and finding.verdict in _WANDERING and finding.culprit):
        return False
    noisy = any(isinstance(spec, Uniform | Gaussian) for spec in loop.disturbances)
    late = loop.duration - max(loop.task.upsets(loop.duration), default=0.0)
    reach = noise_levels(loop).inputs[loop.entry_names("command").index(finding.culprit)]
    return noisy and late > 8 * loop.derivation.model_settling and reach > 10 * finding.error


def _corner(loop: Loop, finding: Finding) -> str | None:
    goal = loop.optimum.at(loop.duration).u
    if goal is None or finding.verdict not in ("converging", "stuck", "oscillating"):
        return None
    return SteadyState.at(loop.task, loop.duration).corner(goal)


def _converging(loop: Loop, finding: Finding) -> str:
    if loop.traits.predicts and not loop.traits.learns and _rests_on_wrong_gains(loop):
        return f"{finding.culprit} is led by gains that are not the plant's: {true_gains(loop)}."
    longer = f"run for about {float(f'{1.5 * (loop.duration + finding.remaining):.2g}'):g} s"
    faster = (
        f", or {predicting(loop)}" if loop.could_predict and loop.problem.lag > loop.period else ""
    )
    if loop.algorithm.loses_damping:
        return f"{finding.culprit} is still on its way, ever more slowly: {calmer(loop)}."
    return f"{finding.culprit} is still on its way: {longer}{faster}."


def overshoot_advice(loop: Loop, violation: Violation, other: str | None) -> str:
    """Ahead of any `other` advice."""
    output, traits = loop.task.plant.outputs[violation.output], loop.traits
    size = f"{violation.size:.3g} {output.unit}".strip()
    what = f"{output.name} passed its limit by {size} at {violation.time:g} s"
    if violation.by_a_load:
        what, cure = f"{what}, since a load moved it before feedback could", "tighten that limit"
    elif loop.could_predict:
        cure = predicting(loop)
    elif traits.predicts and not traits.learns and not loop.task.plant.linear:
        cure = learning(loop)
    else:
        cure = "approach it more slowly, with a lower limits.rate"
    if other is None:
        return f"{what}: {cure}."
    return f"{what}. {other}" if cure in other else f"{what}: {cure}. {other}"


def _stuck(loop: Loop, finding: Finding) -> str:
    task, name, traits = loop.task, finding.culprit, loop.traits
    biased = any(not isinstance(spec, Uniform | Gaussian) for spec in loop.disturbances)
    misled = not traits.learns and _rests_on_wrong_gains(loop)
    slow = not traits.learns and (task.ramps or _merely_slow(loop, finding))
    if slow and not (misled and (traits.predicts or loop.derivation.idle_model)):
        state = "trails its moving optimum" if task.ramps else "barely moves"
        cure = (
            predicting(loop) if loop.could_predict else "shorten the period, or any wait and filter"
        )
        return f"{name} {state}: leave out any gain or step of your own, and {cure}."
    if misled or (traits.estimates and not traits.persistent):
        return f"{name} rests off its optimum, as its fixed gains H are wrong: {true_gains(loop)}."
    if biased:
        return f"{name} is held off its optimum: take out the disturbances other than noise."
    if traits.dualises and finding.left_start:
        return f"{name} waits for the output limits' multipliers: {projecting(loop)}."
    return f"{name} {_short_of_the_optimum(loop, finding)}."


def _short_of_the_optimum(loop: Loop, finding: Finding) -> str:
    task = loop.task
    if task.rates is not None and np.any(task.rates * loop.duration < 20 * finding.error):
        return "is held back by limits.rate: raise that, or run for longer"
    if not _is_convex_between(loop, finding.last):
        away = "on a level stretch or in another valley"
        place = away if finding.left_start else "where it began"
        return f"rests {place}: start u0 nearer to the optimum"
    if loop.traits.learns:
        return f"has learnt a wrong slope: {calmer(loop)}"
    if not loop.traits.preconditions:
        return f"creeps along a flat direction of the cost: {_PRECONDITION}"
    return "creeps: leave out any parameters of your own, and run for far longer"


def _is_convex_between(loop: Loop, u: Array) -> bool:
    """Along the line from u to the optimum, as far as a few points show."""
    goal, steady = loop.optimum.at(loop.duration).u, SteadyState.at(loop.task, loop.duration)
    if goal is None or loop.task.linear:
        return True
    costs = np.array([steady.point(each).cost for each in np.linspace(u, goal, 9)])
    return bool(np.diff(costs, 2).min() >= -1e-3 * np.ptp(costs))


def _merely_slow(loop: Loop, finding: Finding) -> bool:
    """Whether it creeps for want of gain, and not because the cost is level where it is."""
    problem, derived = loop.problem, derived_pace(loop)
    held_back = derived / loop.pace[1] if derived and loop.pace else 1.0
    time_constant = max(held_back, 1.0) / (problem.mu * problem.gradient_gain())
    return finding.remaining < 30 * time_constant


def _rests_on_wrong_gains(loop: Loop) -> bool:
    """Whether its fixed H gives another gradient at the optimum than the plant's own does."""
    task, goal = loop.task, loop.optimum.at(loop.duration).u
    if loop.sensitivity is None or goal is None:
        return False
    steady = SteadyState.at(task, loop.duration)
    end, start = steady.point(goal), steady.point(task.u0)
    pull = task.sign * steady.moment.objective.partials(goal, end.y)[1] + steady.prices(end)
    error = pull @ (dense(loop.sensitivity) - end.sensitivity) * task.spans()
    return bool(norm(error) > 1e-3 * norm(start.gradient * task.spans()))


def _conflict(loop: Loop) -> str | None:
    """The output limits that cannot be met together, if there are several."""
    task, u = loop.task, loop.optimum.at(loop.duration).compromise
    assert u is not None
    steady = SteadyState.at(task, loop.duration)
    point, bounds = steady.point(u), steady.bounds
    near = 1e-6 * np.abs(point.sensitivity) @ task.spans()
    sides = {"lower": bounds.y_min - point.y, "upper": point.y - bounds.y_max}
    reached = [
        (f"the {side} limit of {variable.name}", excess[i] > near[i])
        for i, variable in enumerate(task.plant.outputs)
        for side, excess in sides.items()
        if excess[i] >= -near[i]
    ]
    if len(reached) < 2:
        return None
    what = f"No input meets {' and '.join(limit for limit, _ in reached[:_MOST_NAMED])} together"
    if task.priority is None:
        return f"{what}: widen one, or say which matters most with limits.priority."
    broken = [limit for limit, is_broken in reached if is_broken]
    return (
        f"{what}, and by their priority {' and '.join(broken[:_MOST_NAMED])} gave way: widen one."
    )


def _off_limits(loop: Loop, name: str, infeasible: bool) -> str:
    if infeasible and (conflict := _conflict(loop)):
        return conflict
    if infeasible:
        return f"No input keeps {name} within its limits: widen those, or the inputs' own."
    if loop.traits.dither is not None and not loop.traits.learns:
        return f"{name} ends outside its limits: make the dither smaller, or tighten those limits."
    if loop.traits.dualises:
        return f"{name} ends outside its limits: {projecting(loop)}."
    return f"{name} ends outside its limits: run longer, or if it swings, {calmer(loop)}."
