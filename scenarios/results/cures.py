"""Changes to a scenario, in words. Each names whatever else must go for it to be accepted."""

import numpy as np

from ...controller.algorithms import ALGORITHMS
from ...controller.settings import MAX_LEARNT
from ..design.loop import Loop

_FOR_MULTIPLIERS = {"penalty", "dual_step"}
# These keys of an optimizer suit any algorithm.
_GENERAL = {"algorithm", "predict", "precondition", "scale", "start", "nodes", "resets"}


def predicting(loop: Loop) -> str:
    gone = _without(loop, _FOR_MULTIPLIERS)
    if loop.derivation.idle_model:
        return f"leave out predict = false{gone}"
    return f'add model = {{ type = "plant" }}{gone}'


def learning(loop: Loop) -> str:
    """How this loop can find out its plant's gains."""
    task, derivation = loop.task, loop.derivation
    if len(loop.parts) > 1:
        return "give the plant's own gains as H, or leave out [gradient]"
    bounded = np.isfinite(task.u_max - task.u_min).all()
    if len(task.y_min) * task.size**2 > MAX_LEARNT or not (bounded or loop.traits.predicts):
        predicts = " and predict = false" * loop.traits.predicts
        return f'set [gradient] type = "least-squares"{predicts}, and allow it {_long(loop)} s'
    if loop.traits.predicts or derivation.idle_model:
        change = "set learn = true in [model]" + ", with bounds on all inputs" * (not bounded)
    else:
        change = 'add model = { type = "plant", learn = true }'
    others = ["predict = false"] * derivation.idle_model + ["[gradient]"] * derivation.own_gradient
    return change + _without(loop, derivation.given - _GENERAL | {"precondition"}, *others)


def projecting(loop: Loop) -> str:
    if len(loop.parts) > 1:
        return "run for longer, or give all inputs to one node"
    project = f'use algorithm = "projection-qp"{_without(loop, loop.derivation.given - _GENERAL)}'
    return f"{project}, or {predicting(loop)}" if loop.could_predict else project


def calmer(loop: Loop) -> str:
    if loop.algorithm.loses_damping:
        gone = _without(loop, loop.derivation.given - _GENERAL - _FOR_MULTIPLIERS)
        return f"use hand-2, which keeps its damping by resets{gone}"
    if loop.pace is None:
        return "make the algorithm slower"
    key, value = loop.pace
    derived = derived_pace(loop)
    if derived and value > 1.01 * derived:
        return f"lower its {key} to {derived:.3g}"
    if loop.derivation.explores and loop.task.ramps:
        return "set learn = false, since a learner cannot keep up with conditions that never rest"
    if loop.derivation.explores:
        return "fit the model to a test nearer the optimum, where the plant may be slower"
    if loop.traits.predicts:
        return f"set the model's filter to {4 * max(loop.traits.filter, loop.period):.3g}"
    return f"leave out any parameters of your own, and lower its {key} to {value / 4:.3g}"


def derived_pace(loop: Loop) -> float | None:
    algorithm = loop.algorithm
    if type(algorithm) not in ALGORITHMS.values():
        return None
    if algorithm.continuous:
        return algorithm.safe_gain(loop.problem)
    return algorithm.defaults(loop.problem, {}).get("step")


def _without(loop: Loop, keys: set[str] | frozenset[str], *others: str) -> str:
    """Those of the optimizer's keys that its table has, and any others."""
    names = [*sorted(loop.derivation.given & keys), *others]
    return f", without {' or '.join(names)}" if names else ""


def _long(loop: Loop) -> str:
    """An estimator steps each input both ways, for some eight lags, and needs many such cycles."""
    lag = max(loop.problem.lag, loop.derivation.model_settling / 4, loop.period)
    cycle = 16 * loop.task.size * lag
    return f"{float(f'{max(20 * cycle, loop.duration):.2g}'):g}"
