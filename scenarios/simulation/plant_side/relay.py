"""What the plant's side tells each of several nodes, so that they work as one."""

from collections.abc import Callable, Sequence
from typing import Self

import numpy as np
from msgspec.structs import replace

from ....controller.arrays import Array, Mask, dense
from ....controller.layers.multipliers import AugmentedLagrangian
from ....controller.sample import GAP, Sample
from ....controller.team import Relayed
from ...design.loop import Loop
from ...design.nodes import Inputs
from ..stacking import stacked


class Relay:
    """Only this side sees every sample and every command, so it keeps what the nodes must share.

    A team is told all inputs, and which of them are held: those that have had no command for as
    long as makes a node start again from rest. Other nodes are told the multipliers of the output
    limits. With their own, which lost samples would part, they would rest at a generalised Nash
    equilibrium: within the limits, but not at the least cost.
    """

    def __init__(self, loops: Sequence[Loop]) -> None:
        self._settings, self._algorithm = stacked(loops)
        self._dual = AugmentedLagrangian.of(self._settings, self._algorithm)
        self._multipliers = self._dual.start().values if self._dual else np.zeros(0)
        self._bounds: dict[str, Array] = {}
        # The periods since each input's last command. Its first is not due before a round trip.
        waits = np.zeros((len(loops), loops[0].task.size))
        for own, loop in zip(waits, loops, strict=True):
            for part, network in zip(loop.parts, loop.networks, strict=True):
                own[part.inputs] = -network.round_trip(loop.period)
        self._waits: Array = waits.reshape(self._settings.u0.shape)
        self._commanded = np.zeros(self._waits.shape, dtype=bool)

    @classmethod
    def of(cls, loops: Sequence[Loop]) -> Self | None:
        """If their nodes need one."""
        traits = loops[0].traits
        return cls(loops) if traits.joint or (traits.dualises and len(loops[0].parts) > 1) else None

    def note(self, inputs: Inputs, commanded: Mask | bool) -> None:
        """Whether these inputs follow their node in this period."""
        self._commanded[..., inputs] = commanded

    def advance(self) -> None:
        self._waits = np.where(self._commanded, 0.0, self._waits + 1)
        self._commanded = np.zeros(self._waits.shape, dtype=bool)

    def branch(self, rows: Callable[[Array], Array]) -> None:
        self._waits, self._multipliers = rows(self._waits), rows(self._multipliers)
        self._commanded = np.zeros(self._waits.shape, dtype=bool)

    def added_to(self, sample: Sample, u: Array, bounds: dict[str, Array]) -> Sample:
        """Call it once a period, with the inputs in force and any bounds that change."""
        held = self._waits > GAP
        if self._dual:
            return replace(sample, loads=self._priced(sample, held, bounds))
        if sample.gradient is None:
            return sample
        low, high = (np.where(held, u, bounds.get(key, np.nan)) for key in ("u_min", "u_max"))
        H, team = None, self._settings.team
        if team and team.follows:
            H = dense(sample.sensitivity_or(self._settings.sensitivity))
        told = Relayed(u, sample.gradient, low, high, H)
        return replace(sample, loads=told.appended_to(sample.loads))

    def _priced(self, sample: Sample, held: Mask, bounds: dict[str, Array]) -> Array:
        """The multipliers for this sample. They wait while no node is there to answer them."""
        if bounds and bounds is not self._bounds:
            self._bounds = bounds
            self._dual = AugmentedLagrangian.of(replace(self._settings, **bounds), self._algorithm)
        values, y = self._multipliers, sample.outputs
        assert self._dual and y is not None
        waiting = held.all(-1, keepdims=True) | np.isnan(y).any(-1, keepdims=True)
        moved = self._dual.moved(values, self._dual.force(values, y))
        self._multipliers = np.where(waiting, values, moved)
        return values
