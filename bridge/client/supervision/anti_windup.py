"""What the optimizer is told of the inputs, so that it never runs ahead of the plant."""

from collections import deque

import numpy as np

from ....controller.arrays import Array, anywhere, clip
from ...protocol.messages import Measure
from .actuators import PATIENCE, SLOWEST
from .inputs import Inputs

# The periods over which an actuator is seen to be on its way.
_TRAVEL = 3


class AntiWindup:
    """Fills in a measurement's `inputs`, `max_deviation`, `window` and `input_bias`."""

    def __init__(self, inputs: Inputs, advisory: bool) -> None:
        self._inputs, self._advisory = inputs, advisory
        self._positions: deque[Array] = deque(maxlen=_TRAVEL + 1)
        self._bias: Array = np.zeros_like(inputs.base)
        self._window: Array | None = None
        # The inputs whose command the supervisor has cut short, unknown to the node.
        self._binding = np.zeros(len(inputs.base), dtype=bool)

    def inform(self, measure: Measure, period: float) -> None:
        inputs = self._inputs
        measure.inputs, self._window = inputs.position, None
        if inputs.usual and inputs.position is inputs.base and not anywhere(self._binding):
            self._bias = self._bias * 0.0
            return
        if anywhere(inputs.as_load):
            measure.max_deviation = np.where(inputs.as_load, 0.0, np.inf)
        if self._advisory:
            return
        measure.window = self._window = self._windowed(period)
        bias = self._lasting_bias()
        if measure.restart:
            # The node starts from the inputs that it is told, and must start from the base.
            bias = (inputs.base - inputs.position) * ~inputs.as_load
        measure.input_bias = bias if anywhere(bias) else None

    def confine(self, reply: Array) -> Array:
        """The node's command within the window, which a node of an earlier release ignores."""
        return reply if self._window is None else clip(reply, *self._window)

    def note(self, reply: Array, command: Array) -> None:
        """Take what became of the node's command."""
        if self._window is None and not anywhere(reply != command):
            return
        inputs = self._inputs
        cut = np.abs(reply - command) > 1e-6 * inputs.travel.scales.span
        if self._window is not None:
            cut |= self._binding & (reply == self._window).any(axis=0)
        self._binding = cut & ~inputs.as_load

    def _windowed(self, period: float) -> Array | None:
        inputs = self._inputs
        bands = np.array(inputs.bands())
        if not anywhere(confined := (self._binding | np.isfinite(bands[0])) & ~inputs.as_load):
            return None
        low, high = inputs.box(period)
        if (dither := inputs.travel.scales.dither) is not None:
            # The window holds the centre of the dither too.
            low, high = low - dither, high + dither
        return np.where(confined, clip(bands, low, high), [[-np.inf], [np.inf]])

    def _lasting_bias(self) -> Array:
        """The part of each command that never arrives, as with a dead band or a stuck input.

        A model that took the command to arrive would leave a lasting error in the outputs.
        """
        inputs = self._inputs
        if inputs.travel.scales.dither is not None:
            return self._bias
        self._positions.append(inputs.position)
        gap, made = inputs.asked - inputs.position, inputs.position - self._positions[0]
        on_its_way = made * np.sign(gap) > _TRAVEL * np.abs(gap) / SLOWEST
        on_its_way |= inputs.actuators.travelling
        # A dead zone is known at once. Any other gap may be noise, and is averaged.
        share = np.where(inputs.actuators.in_dead_zone, 1.0, 1 / PATIENCE)
        bias = self._bias + ~on_its_way * share * (gap - self._bias)
        self._bias = np.where((gap != 0) & ~inputs.as_load, bias, 0.0)
        return self._bias
