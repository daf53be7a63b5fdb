"""Anti-windup: an optimizer whose commands must stay at, or near, the inputs that the plant has."""

import numpy as np

from .arrays import Array, clip
from .layers.layer import Scaled
from .limits import InputLimits
from .optimizer import Memory, Optimizer, Step
from .sample import Sample, needed


def tracked_step(optimizer: Optimizer, memory: Memory, sample: Sample, leash: Array) -> Step:
    """A step with each command within its leash of the input. A leash of zero is manual mode.

    The leashes are passed on as input limits, so every layer does with them what it does at a
    bound: momentum into them is dropped, and the other inputs make up for a held one.
    """
    inputs = needed(sample.inputs, "inputs", "tracking")
    bounds = InputLimits.or_infinite(optimizer.settings)
    # An operator may set an input beyond the optimizer's own limits.
    low, high = (
        np.where(leash > 0, clip(edge, bounds.low, bounds.high), inputs)
        for edge in (inputs - leash, inputs + leash)
    )
    leashed = optimizer.with_limits(u_min=low, u_max=high)
    step = leashed.step(leashed.adopt(held(optimizer, memory, low, high)), sample)
    return step._replace(memory=held(optimizer, optimizer.adopt(step.memory), low, high))


def held(optimizer: Optimizer, memory: Memory, low: Array, high: Array) -> Memory:
    """The memory brought within a box, and at rest along any input that this moves or pins."""
    scaled, z = Scaled(optimizer.algorithm, optimizer.settings.scale), memory.state
    x = clip(z.x, scaled.to_x(low), scaled.to_x(high))
    state = z._replace(x=x, v=np.where((x != z.x) | (low == high), 0.0, z.v))
    return memory._replace(state=state, command=clip(memory.command, low, high))
