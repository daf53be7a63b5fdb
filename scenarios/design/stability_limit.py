"""The exact stability limit of a linear loop, from its map over one cycle of resets."""

from collections import deque
from math import inf

import numpy as np
from msgspec.structs import replace

from ...controller.algorithm import State
from ...controller.arrays import Array
from ...controller.optimizer import Optimizer
from ...controller.sample import Sample
from .loop import Loop

_LARGEST_STATE = 600
_LONGEST_CYCLE = 20_000


def decay_per_sample(loop: Loop) -> float | None:
    """The closed loop's spectral radius over a cycle, as a factor per sample.

    Input limits are taken not to be active. None if the loop is not linear, is too large, or has a
    predictor.
    """
    cycle, task = loop.linear_cycle(), loop.task
    if cycle is None or cycle > _LONGEST_CYCLE or loop.traits.predicts:
        return None
    load, n = task.load.at(0.0), task.size
    late = loop.networks[0].round_trip(loop.period)
    sizes = [n, n, n * (late + 1), len(task.plant.start(task.u0, load))]
    if sum(sizes) > _LARGEST_STATE:
        return None
    # The map is affine, so its matrix is the image of each unit vector less that of zero.
    basis = np.eye(sum(sizes) + 1, sum(sizes), k=-1)
    with np.errstate(all="ignore"):
        images = _over_a_cycle(loop, cycle, *np.split(basis, np.cumsum(sizes)[:-1], axis=1))
    if not np.isfinite(images).all():
        return inf
    matrix = images[1:] - images[0]
    # A velocity that the algorithm neither uses nor changes, as in gradient flow, is no mode.
    live = (matrix != np.eye(len(matrix))).any(axis=1)
    return float(np.abs(np.linalg.eigvals(matrix[np.ix_(live, live)])).max() ** (1 / cycle))


def _over_a_cycle(
    loop: Loop, cycle: int, x: Array, v: Array, commands: Array, state: Array
) -> Array:
    """`commands` holds the one in force, and then those in flight."""
    plant, (load, objective) = loop.task.plant, loop.task.at(0.0)
    assert loop.sensitivity is not None
    free = replace(loop.settings, u0=0 * x, u_min=None, u_max=None, rate=None, start=None)
    optimizer = Optimizer(free, loop.algorithm)
    # One idle cycle brings the clock to the brink of a reset, where the map begins and ends.
    memory = optimizer.start()
    for step in range(cycle):
        memory = optimizer.step(memory, Sample(loop.period if step else inf, 0 * x)).memory
    memory = memory._replace(state=State(x, v, memory.state.clock, memory.state.mode))
    queue = deque(np.split(commands, commands.shape[1] // x.shape[1], axis=1))
    for _ in range(cycle):
        u = queue.popleft()
        gradient = objective.gradient(u, plant.output(state, u, load), loop.sensitivity)
        memory = optimizer.step(memory, Sample(loop.period, gradient)).memory
        queue.append(memory.command)
        state = plant.step(state, queue[0], load, loop.period)
    return np.hstack([memory.state.x, memory.state.v, *queue, state])
