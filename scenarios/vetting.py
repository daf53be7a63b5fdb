"""Finding the mistakes in a user's algorithm early, where they can be blamed on its key."""

import numpy as np

from ..controller.algorithm import Algorithm, Measurement, State
from ..controller.arrays import Array
from ..controller.optimizer import Optimizer
from .steady_state import Point


@np.errstate(all="ignore")
def vet(optimizer: Optimizer, start: Point) -> None:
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
