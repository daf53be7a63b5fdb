"""The optimizers' side of a batch of runs, called directly and kept in step with one process."""

from collections.abc import Sequence
from math import inf
from typing import Any

import numpy as np
from msgspec.structs import astuple, replace
from numpy.typing import NDArray

from ...controller.algorithm import Algorithm, State
from ...controller.arrays import Array
from ...controller.optimizer import Memory, Optimizer
from ...controller.sample import Sample
from ...controller.settings import Settings
from ..design.loop import Loop
from ..design.nodes import share
from .plant_side.process import Branching, Process, share_of, share_of_bounds
from .stacking import stacked
from .timetable import BLOCK, timetables


class Ensemble:
    """The nodes of loops that have the same `batch_key`."""

    def __init__(self, loops: Sequence[Loop], process: Process) -> None:
        settings, algorithm = stacked(loops)
        self._process = process
        self._nodes = [_Node(loops, i, settings, algorithm) for i in range(len(loops[0].parts))]
        self.jumps: Array = np.zeros((*process.command.shape[:-1], 1))
        self._summed: Array | None = 0 * self.jumps if settings.coordinated else None

    @property
    def states(self) -> list[State]:
        """The algorithm's state on each node."""
        return [node.memory.state for node in self._nodes]

    def respond(self, y: Array) -> None:
        """Answer the outputs that the process has just observed, and let a period pass."""
        process, summed = self._process, None
        sample = process.measure(y)
        if self._summed is not None:
            sample, summed = replace(sample, summed=self._summed), 0 * self.jumps
        any_jumped: Any = False
        for node in self._nodes:
            jumped, switching = node.exchange(process.step, sample, process)
            any_jumped = any_jumped if jumped is None else any_jumped | jumped
            summed = None if summed is None else summed + switching
        self.jumps += any_jumped
        self._summed = summed
        process.advance()

    def branch(self, parents: NDArray[np.intp]) -> None:
        """Go on with copies of these runs. All must stem from one loop, which has no score."""
        rows = Branching(parents, alone=self._process.command.ndim == 1)
        self._process.branch(rows)
        for node in self._nodes:
            node.branch(rows, begun=self._process.step > 0)
        self.jumps = rows.of(self.jumps)
        self._summed = None if self._summed is None else rows.of(self._summed)


class _Node:
    """One node and its link, in every run of a batch."""

    def __init__(
        self, loops: Sequence[Loop], index: int, settings: Settings, algorithm: Algorithm
    ) -> None:
        loop = loops[0]
        self._inputs, self._size = loop.parts[index].inputs, loop.task.size
        self._period = loop.period
        self._optimizer = Optimizer(share(settings, self._inputs), algorithm)
        self.memory = self._optimizer.start()
        self._bounds: dict[str, Array] = {}
        self._column = (*settings.u0.shape[:-1], 1)
        self._last_time: Any = -inf
        self._ideal = all(each.ideal_link(index) for each in loops)
        if not self._ideal:
            self._timetables = timetables(loops, index)
            depth = max(each.networks[index].round_trip(loop.period) for each in loops) + 1
            # The commands in flight, each followed by its share of the guard.
            self._flight = np.zeros((depth, len(loops), self.memory.command.shape[-1] + 1))
            self._runs = np.arange(len(loops))

    def exchange(self, step: int, sample: Sample, process: Process) -> tuple[Any, Any]:
        """Pass a sample to the node, and any command back. Return the jumps and the share."""
        if process.bounds and process.bounds is not self._bounds:
            self._bounds, own = process.bounds, share_of_bounds(process.bounds, self._inputs)
            self._optimizer = self._optimizer.with_limits(**own)
        t = step * self._period
        sample, elapsed = share_of(sample, self._inputs, self._size), t - self._last_time
        if self._ideal:
            memory, jumped, switching = self._optimizer.step(
                self.memory, replace(sample, elapsed=elapsed)
            )
            self.memory, self._last_time = memory, t
            process.accept(self._inputs, memory.command)
            return jumped, 0.0 if switching is None else switching

        if (i := step % BLOCK) == 0:
            self._accepted, delivered = next(self._timetables)
            self._fresh, self._slots = delivered >= 0, delivered % len(self._flight)
        taken = self._accepted[i].reshape(self._column)
        # The step of a run whose sample is lost is thrown away, so it may as well be a cheap one.
        sample = replace(sample, elapsed=np.where(taken, elapsed, self._period))
        memory, jumped, switching = self._optimizer.step(self.memory, sample)
        self.memory = memory.where(taken, self.memory)
        self._last_time = np.where(taken, t, self._last_time)
        slot = self._flight[step % len(self._flight)]
        slot[:, :-1], slot[:, -1:] = memory.command, 0.0 if switching is None else switching

        arrived = self._flight[self._slots[i], self._runs].reshape(*memory.command.shape[:-1], -1)
        fresh = self._fresh[i].reshape(self._column)
        process.accept(self._inputs, arrived[..., :-1], fresh)
        part = 0.0 if switching is None else arrived[..., -1:] * fresh
        return None if jumped is None else jumped & taken, part

    def branch(self, rows: Branching, begun: bool) -> None:
        state, command, layers = self.memory
        # A layer's first state fits any batch as it is, and may not have its full shape yet.
        if begun:
            layers = tuple(own and type(own)(*map(rows.of, astuple(own))) for own in layers)
        self.memory = Memory(State(*map(rows.of, state)), rows.of(command), layers)
        if not self._ideal:
            self._flight = self._flight.take(rows.parents, axis=1)
            self._runs = np.arange(len(rows.parents))
