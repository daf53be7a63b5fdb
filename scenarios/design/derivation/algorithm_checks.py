"""Finding an optimizer's algorithm, and its mistakes while they can be blamed on its key."""

from typing import Any

import numpy as np

from ....bridge import sources
from ....controller.algorithm import Algorithm, Measurement, State
from ....controller.algorithms import ALGORITHMS
from ....controller.arrays import Array
from ....controller.names import unknown
from ....controller.optimizer import Optimizer
from ....controller.problem import Problem
from ...spec.errors import under
from ...spec.values import Reader
from ..task.steady_state import OperatingPoint


def find_algorithm(given: Any, read: Reader) -> tuple[str, type[Algorithm], str | None]:
    """Its name on the wire, its class, and the source from which a node can load it."""
    if isinstance(given, type) and issubclass(given, Algorithm):
        return next((k for k, v in ALGORITHMS.items() if v is given), given.__name__), given, None
    if not isinstance(given, str):
        raise ValueError("algorithm: must be a name, or FILE.py:CLASS")
    if given in ALGORITHMS:
        return given, ALGORITHMS[given], None
    with under("algorithm"):
        if ".py" not in given:
            raise ValueError(unknown("algorithm", given, ALGORITHMS))
        source = read.folder.source(given)
        kind = sources.load_algorithm(source)
    return kind.__name__, kind, source


def broken_conditions(algorithm: Algorithm, problem: Problem) -> list[str]:
    constants = f"μ = {problem.mu:.4g}, L = {problem.lipschitz:.4g}"
    return [
        f"the parameters break {condition.inequality} ({condition.source}; {constants})"
        for condition in algorithm.conditions(problem)
        if not condition.holds
    ]


@np.errstate(all="ignore")
def check_algorithm(optimizer: Optimizer, start: OperatingPoint) -> None:
    algorithm, m = optimizer.algorithm, Measurement(start.gradient)
    z = algorithm.start(start.u, m)
    guard = algorithm.guard(z, m)
    if guard is not None and np.ndim(guard) != 1:
        raise ValueError("algorithm: its guard must keep the last axis; sum with keepdims=True")
    states = [algorithm.advance(z, m, 1e-9), algorithm.jump(z, m)]
    if any(np.shape(a) != np.shape(b) for state in states for a, b in zip(state, z, strict=True)):
        raise ValueError("algorithm: its flow or jump changes the shape of the state")
    timed = algorithm.cycle(1.0) is not None or guard is None
    if optimizer.settings.coordinated and not timed and algorithm.switching(z, m) is None:
        raise ValueError("resets: this algorithm's guard is no sum over the inputs; use 'local'")


@np.errstate(all="ignore")
def keeps_runs_apart(algorithm: Algorithm, size: int) -> bool:
    """Whether it treats each row of a batch as it would alone, which a bare `norm` does not."""
    draws = np.random.default_rng(0).standard_normal((3, 5, size))
    draws *= np.geomspace(1e-4, 1e4, 5)[:, None]
    try:
        together = _exercise(algorithm, *draws)
        alone = [_exercise(algorithm, *draws[:, run]) for run in range(5)]
    except Exception:  # A user's code may raise anything.
        return False
    return np.array_equal(together, alone, equal_nan=True)


def _exercise(algorithm: Algorithm, x: Array, v: Array, gradient: Array) -> Array:
    """All that its methods return, side by side."""
    m = Measurement(gradient)
    first = algorithm.start(x, m)
    z = State(x, v, first.clock, first.mode)
    guard = algorithm.guard(z, m)
    found = [*first, *algorithm.advance(z, m, 1e-3), *algorithm.jump(z, m), algorithm.probe(z)]
    return np.concatenate(found if guard is None else [*found, guard], axis=-1)
