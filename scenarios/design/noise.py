"""How far a loop's own disturbances and dither may move it from its optimum."""

from typing import NamedTuple

import numpy as np

from ...controller.arrays import Array
from ...controller.perturbation import CHANNELS
from ...plants.differences import jacobian
from ..spec.disturbances import Bias, Disturbance, StepDisturbance
from .loop import Loop
from .task.steady_state import SteadyState

# These are figures at steady state, and a loop that rings a little makes more of its noise.
_RINGING = 3.0


class NoiseLevels(NamedTuple):
    """Rough bounds, for each input or output in its own unit.

    Attributes:
        hidden: the error that the dither and the plant's own roughness cause, or hide.
        inputs: the further error that the disturbances could cause, other than constant ones.
        outputs: how far all of these could push an output past a limit.
    """

    hidden: Array
    inputs: Array
    outputs: Array


def noise_levels(loop: Loop) -> NoiseLevels:
    task, traits = loop.task, loop.traits
    hidden = task.plant.blur + np.zeros(task.size)
    if traits.dither is not None and traits.persistent:
        hidden = hidden + traits.dither
    # A loop reacts to its own dither and roughness as to any noise.
    inputs, outputs = hidden / _RINGING, np.zeros(len(task.y_min))
    if not (loop.disturbances or hidden.any()):
        return NoiseLevels(hidden, inputs, outputs)
    gains = _NoiseGains(loop)
    for spec in loop.disturbances:
        if isinstance(spec, Bias | StepDisturbance):
            continue
        on_inputs, on_outputs = gains.of(spec)
        inputs, outputs = inputs + spec.bound * on_inputs, outputs + spec.bound * on_outputs
    reach = np.abs(gains.H) @ hidden
    return NoiseLevels(
        hidden, _RINGING * max(traits.overdrive, 1.0) * inputs, _RINGING * outputs + reach
    )


class _NoiseGains:
    """The loop, linearised at its last optimum."""

    def __init__(self, loop: Loop) -> None:
        self._loop, task = loop, loop.task
        goal = loop.optimum.at(loop.duration).u
        self._steady = steady = SteadyState.at(task, loop.duration)
        self._point = point = steady.point(task.u0 if goal is None else goal)
        self.H, spans = point.sensitivity, task.spans()
        # From an error in the gradient, and from one in an output that is held on its limit.
        scaled = spans[:, None] * steady.hessian(point) * spans
        self._inverse = spans[:, None] * np.linalg.pinv(scaled, 1e-9) * spans
        held = self.H * spans * (steady.prices(point) != 0)[:, None]
        lengths = np.where(held.any(axis=1), _lengths(held), 1.0)
        self._holding = spans[:, None] * np.linalg.pinv(held / lengths[:, None], 1e-6) / lengths

    def of(self, spec: Disturbance) -> tuple[Array, Array]:
        """The most that a disturbance of size one moves each input, and each output."""
        touched = spec.touched(self._loop.entry_names(spec.on))
        if spec.on in ("gradient", *CHANNELS):
            moved = self._loop.scale if spec.on in CHANNELS else _lengths(self._inverse[:, touched])
            return moved, np.abs(self.H) @ moved
        seen = self._on_the_outputs(spec.on)[:, touched]
        moved = _lengths(self._through_outputs() @ seen) + _lengths(self._holding @ seen)
        return moved, _lengths(seen)

    def _on_the_outputs(self, channel: str) -> Array:
        if channel == "output":
            return np.eye(len(self.H))
        if channel == "command":
            return self.H
        plant, load = self._loop.task.plant, self._steady.moment.load
        return jacobian(lambda w: plant.steady_output(self._point.u, w), load, 1e-3)

    def _through_outputs(self) -> Array:
        """From an error in the measured outputs to one in the inputs."""
        direct = self._inverse @ self._steady.response(self._point)
        if (dither := self._loop.traits.dither) is None:
            return direct
        # An estimator divides it by its dither, and the cost's pull on the output weighs it.
        pull = self._steady.moment.objective.partials(self._point.u, self._point.y)[1]
        return np.abs(direct) + np.outer(np.abs(self._inverse) @ (1 / dither), np.abs(pull))


def _lengths(rows: Array) -> Array:
    return np.asarray(np.linalg.norm(rows, axis=1))
