"""What a run's faults hide: its commands beside the actuators, its readings beside the outputs."""

import numpy as np

from ....controller.arrays import Array
from ...design.fault_sites import touched
from ...design.loop import Loop
from ...spec.faults import Dropout
from ..plant_side.faults import Faults


class FaultLog:
    """Has the rows of the trajectory: every `stride`-th sample, and the last that is reached."""

    def __init__(self, loop: Loop, stride: int) -> None:
        self._loop, self._stride = loop, stride
        rows = self._row(loop.steps) + 1
        self._commands = np.tile(loop.settings.u0, (rows, 1))
        self._readings = np.full((rows, len(loop.task.plant.outputs)), np.nan)

    def note(self, step: int, command: Array, faults: Faults | None) -> None:
        self._commands[self._row(step)] = command
        if step and faults:
            self._readings[self._row(step - 1)] = faults.reading

    def arrays(self, rows: int) -> dict[str, Array]:
        loop, readings = self._loop, self._readings[:rows]
        # The run ends on observing its last sample, which no sensor reads.
        readings[-1] = np.nan
        for fault in loop.faults:
            if isinstance(fault, Dropout):
                missing = fault.covers(self._stride * np.arange(rows), loop.period)
                readings[np.flatnonzero(missing)[:, None], touched(loop, fault)] = np.nan
        both = {"command": ("command", self._commands[:rows]), "output": ("reading", readings)}
        sides = [fault.on for fault in loop.faults] + ["command"] * bool(loop.supervision)
        return dict(both[side] for side in sides)

    def _row(self, step: int) -> int:
        """A sample that is not kept is overwritten by the next, unless it is the last."""
        return -(-step // self._stride)
