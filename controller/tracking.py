"""Anti-windup: an optimizer whose commands must stay at, or near, the inputs that the plant has."""

import numpy as np

from .arrays import Array, clip
from .layers.layer import Scaled
from .optimizer import Memory, Optimizer, Step
from .sample import Sample


def tracked_step(
    optimizer: Optimizer, memory: Memory, sample: Sample, low: Array, high: Array
) -> Step:
    """A step whose command lies in a box. An input whose box is a point is in manual mode.

    The box is passed on as input limits, so every layer does with it what it does at a bound:
    momentum into it is dropped, and the other inputs make up for a held one.
    """
    confined = optimizer.with_limits(u_min=low, u_max=high)
    step = confined.step(confined.adopt(held(optimizer, memory, low, high)), sample)
    return step._replace(memory=held(optimizer, optimizer.adopt(step.memory), low, high))


def held(optimizer: Optimizer, memory: Memory, low: Array, high: Array) -> Memory:
    """The memory brought within a box, and at rest along any input that this moves or pins."""
    scaled, z = Scaled(optimizer.algorithm, optimizer.settings.scale), memory.state
    x = clip(z.x, scaled.to_x(low), scaled.to_x(high))
    state = z._replace(x=x, v=np.where((x != z.x) | (low == high), 0.0, z.v))
    return memory._replace(state=state, command=clip(memory.command, low, high))
