"""The faulty sensors and actuators of a run, or of a batch of runs, sample by sample."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....controller.arrays import Array, Mask, clip
from ...design.fault_sites import all_sizes, touched
from ...design.loop import Loop
from ...spec.faults import DeadBand, Dropout, Frozen, Quantised, Stuck, Timed


class _Hold(NamedTuple):
    """For each run and entry, the first sample at which it is held, and the first after those."""

    first: Array
    last: Array

    def at(self, step: int) -> Mask:
        return (self.first <= step) & (step < self.last)


class Faults:
    """Every array has the batch's leading axis.

    A dropout reads as NaN if there is a supervisor to judge that, or a model to stand in.
    Otherwise it is left to the links, as a lost sample.

    Attributes:
        reading: what the sensors last read; NaN before the first sample.
        last_good: the same, from before any dropout.
        position: where the actuators are.
    """

    def __init__(self, loops: Sequence[Loop], u0: Array, shows_dropouts: bool) -> None:
        shape = (*u0.shape[:-1], -1)
        self._resolution = _sizes(loops, Quantised, shape)
        self._width = _sizes(loops, DeadBand, shape)
        self._frozen, self._stuck = _holds(loops, Frozen, shape), _holds(loops, Stuck, shape)
        self._dropouts = _holds(loops, Dropout, shape) if shows_dropouts else []
        self.reading = np.full((*shape[:-1], len(loops[0].task.plant.outputs)), np.nan)
        self.last_good, self.position = self.reading, u0

    def read(self, y: Array, step: int) -> Array:
        if self._resolution is not None:
            # Where the resolution is zero, or too fine to count in, the output stays as it is.
            levels = np.rint(y / self._resolution)
            y = np.where(np.isfinite(levels), levels * self._resolution, y)
        # A sensor that is frozen from the start keeps its first reading.
        for hold in self._frozen if step else ():
            y = np.where(hold.at(step), self.reading, y)
        self.reading = y
        for hold in self._dropouts:
            y = np.where(hold.at(step), np.nan, y)
        self.last_good = np.where(np.isnan(y), self.last_good, y)
        return y

    def follow(self, command: Array, step: int) -> Array:
        moved = command
        if self._width is not None:
            play = self._width / 2
            moved = clip(self.position, command - play, command + play)
        for hold in self._stuck:
            moved = np.where(hold.at(step), self.position, moved)
        self.position = moved
        return moved


def _sizes(
    loops: Sequence[Loop], kind: type[Quantised | DeadBand], shape: tuple[int, ...]
) -> Array | None:
    sizes = np.reshape([all_sizes(loop, kind) for loop in loops], shape)
    return sizes if sizes.any() else None


def _holds(loops: Sequence[Loop], kind: type[Timed], shape: tuple[int, ...]) -> list[_Hold]:
    """The runs of a batch have the same kinds of fault on the same entries, at their own times."""
    loop, holds = loops[0], []
    own = ([fault for fault in each.faults if isinstance(fault, kind)] for each in loops)
    for faults in zip(*own, strict=True):
        windows = np.zeros((2, len(loops), len(loop.entry_names(kind.on))))
        times = np.transpose([fault.window(loop.period) for fault in faults])
        windows[..., touched(loop, faults[0])] = times[..., None]
        holds.append(_Hold(*windows.reshape(2, *shape)))
    return holds
