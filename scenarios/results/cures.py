"""Changes to a scenario, in words. Each names whatever else must go for it to be accepted."""

from typing import Any

import numpy as np

from ...controller.algorithms import ALGORITHMS
from ...controller.settings import MAX_ESTIMATED, MAX_LEARNT
from ..design.derivation.bias_filter import MOST_INPUTS
from ..design.loop import Loop

_FOR_MULTIPLIERS = {"penalty", "dual_step"}
# These keys of an optimizer suit any algorithm.
_GENERAL = {"algorithm", "predict", "precondition", "scale", "start", "nodes", "resets"}
_SAMPLED = ("model", "predict", "least-squares", "projection-qp", "precondition", "tiers", ".rate")
_OWN_GAINS = "give the plant's own gains at the optimum as H in [gradient]"


def predicting(loop: Loop) -> str:
    model, keys = loop.derivation.document.model, _filter(loop)
    others = _sparing(loop, learns=False)
    if model is None:
        table = ", ".join(['type = "plant"', *keys])
        gone = _without(loop, _FOR_MULTIPLIERS, *_vetoes(loop))
        return f"add model = {{ {table} }}{others}{gone}"
    if model.learn and _divided(loop):
        keys.append("learn = false")
    beside = f", with {' and '.join(keys)} in [model]" if keys else ""
    return f"leave out predict = false{beside}{others}{_without(loop, _FOR_MULTIPLIERS)}"


def learning(loop: Loop) -> str:
    """How this loop can find out its plant's gains, which takes a single node."""
    task, derivation = loop.task, loop.derivation
    bounded = np.isfinite(task.u_max - task.u_min).all()
    can_learn = len(task.y_min) * task.size**2 <= MAX_LEARNT
    if _can_estimate(loop) and not (can_learn and (bounded or loop.traits.predicts)):
        predicts = " and predict = false" * loop.traits.predicts
        return f'set [gradient] type = "least-squares"{predicts}, and allow it {_long(loop)} s'
    if not can_learn:
        return _OWN_GAINS
    if derivation.document.model:
        change = "set learn = true in [model]"
    else:
        change = 'add model = { type = "plant", learn = true }'
    change += ", with bounds on all inputs" * (not bounded) + _sparing(loop, learns=True)
    others = _vetoes(loop) + ["[gradient]"] * (derivation.document.gradient is not None)
    keys = derivation.given - _GENERAL | {"precondition", "nodes", "resets"}
    return change + _without(loop, keys, *others)


def true_gains(loop: Loop) -> str:
    """As `learning`, but first the way that keeps several nodes."""
    model, learn = loop.derivation.document.model, learning(loop)
    if not _divided(loop) or learn == _OWN_GAINS or (model and model.learn):
        return learn
    return f"{_OWN_GAINS}, or {learn}"


def projecting(loop: Loop) -> str:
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


def for_solve(advice: str) -> str:
    """With a note, if it names a key that has no meaning in continuous time."""
    if any(key in advice for key in _SAMPLED):
        return f"{advice} Then use `flowjump run`, since `solve` takes no samples."
    return advice


def _divided(loop: Loop) -> bool:
    return "nodes" in loop.derivation.given


def _vetoes(loop: Loop) -> list[str]:
    """The key that keeps it from running a model, even one that is yet to be added."""
    derivation = loop.derivation
    return ["predict = false"] * (derivation.idle_model or derivation.table.get("predict") is False)


def _filter(loop: Loop) -> list[str]:
    """The model's key, if the plant is too large for that to be derived."""
    model = loop.derivation.document.model
    if loop.task.size <= MOST_INPUTS or (model and model.filter is not None):
        return []
    return [f"filter = {2 * max(loop.problem.lag, loop.period):.2g}"]


def _rivals(loop: Loop) -> dict[str, dict[str, Any]]:
    """The tables of the other optimizers, which share this one's [model] and [gradient]."""
    tables = loop.derivation.document.optimizers
    return {name: table for name, table in tables.items() if name != loop.name}


def _sparing(loop: Loop, learns: bool) -> str:
    """Other optimizers must not run a model that they would refuse."""
    names = [
        name
        for name, table in _rivals(loop).items()
        if table.get("predict") is not False
        and (
            table.keys() & _FOR_MULTIPLIERS
            or (learns and ("nodes" in table or table.get("precondition") is False))
        )
    ]
    return f", and predict = false for {' and '.join(names)}" if names else ""


def _can_estimate(loop: Loop) -> bool:
    """An estimator serves all optimizers, and none of them may then have nodes or a predictor."""
    model, rivals = loop.derivation.document.model, _rivals(loop).values()
    if loop.task.size > MAX_ESTIMATED or _divided(loop) or any("nodes" in each for each in rivals):
        return False
    if model is None:
        return True
    needed = model.learn or model.overdrive or model.measured or model.coast is not None
    return not (needed or any(table.get("predict", model.predict) for table in rivals))


def _without(loop: Loop, keys: set[str] | frozenset[str], *others: str) -> str:
    """Those of the optimizer's keys that its table has, and any others."""
    names = [*sorted(loop.derivation.given & keys), *others]
    return f", without {' or '.join(names)}" if names else ""


def _long(loop: Loop) -> str:
    """An estimator steps each input both ways, for some eight lags, and needs many such cycles."""
    lag = max(loop.problem.lag, loop.derivation.model_settling / 4, loop.period)
    cycle = 16 * loop.task.size * lag
    return f"{float(f'{max(20 * cycle, loop.duration):.2g}'):g}"
