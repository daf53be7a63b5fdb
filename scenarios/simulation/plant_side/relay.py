"""What the plant's side tells each of several nodes, so that they work as one."""

from collections.abc import Callable, Sequence
from math import ceil
from typing import Self

import numpy as np
from msgspec.structs import replace

from ....controller.arrays import Array, Mask, dense
from ....controller.layers.multipliers import AugmentedLagrangian
from ....controller.sample import GAP, Sample
from ....controller.team import Relayed
from ...design.loop import Loop
from ...design.nodes import Inputs
from ...spec.network import Network
from ..stacking import stacked

# The share of the samples at which an input may be taken for held though its link lives.
_RARE = 0.01


class Relay:
    """Only this side sees every sample and every command, so it keeps what the nodes must share.

    A team is told all inputs, and which of them are held: those whose command is overdue. Until
    then the others count on a move that may never come, and can break a limit. Other nodes are told
    the multipliers of the output limits. With their own, which lost samples would part, they would
    rest at a generalised Nash equilibrium: within the limits, but not at the least cost.
    """

    def __init__(self, loops: Sequence[Loop]) -> None:
        self._settings, self._algorithm = stacked(loops)
        self._dual = AugmentedLagrangian.of(self._settings, self._algorithm)
        self._multipliers = self._moved = self._dual.start().values if self._dual else np.zeros(0)
        self._bounds: dict[str, Array] = {}
        # The periods since each input's last command. Its first is not due before a round trip.
        waits, usual = np.zeros((2, len(loops), loops[0].task.size))
        for run, loop in enumerate(loops):
            for part, network in zip(loop.parts, loop.networks, strict=True):
                waits[run, part.inputs] = -network.round_trip(loop.period)
                usual[run, part.inputs] = _longest_usual_wait(network, loop.period)
        self._waits: Array = waits.reshape(self._settings.u0.shape)
        self._usual: Array = usual.reshape(self._waits.shape)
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
        if self._dual:
            # The multipliers would wind up while no node is there to answer them.
            unanswered = (self._waits > self._usual).all(-1, keepdims=True)
            self._multipliers = np.where(unanswered, self._multipliers, self._moved)

    def branch(self, rows: Callable[[Array], Array]) -> None:
        self._waits, self._multipliers = rows(self._waits), rows(self._multipliers)
        self._usual = rows(self._usual)
        self._commanded = np.zeros(self._waits.shape, dtype=bool)

    def added_to(self, sample: Sample, u: Array, bounds: dict[str, Array]) -> Sample:
        """Call it once a period, with the inputs in force and any bounds that change."""
        if self._dual:
            return replace(sample, loads=self._priced(sample, bounds))
        if sample.gradient is None:
            return sample
        held = self._waits > self._usual
        low, high = (np.where(held, u, bounds.get(key, np.nan)) for key in ("u_min", "u_max"))
        H, team = None, self._settings.team
        if team and team.follows:
            H = dense(sample.sensitivity_or(self._settings.sensitivity))
        told = Relayed(u, sample.gradient, low, high, H)
        return replace(sample, loads=told.appended_to(sample.loads))

    def _priced(self, sample: Sample, bounds: dict[str, Array]) -> Array:
        """The multipliers for this sample. A lost reading leaves them as they are."""
        if bounds and bounds is not self._bounds:
            self._bounds = bounds
            self._dual = AugmentedLagrangian.of(replace(self._settings, **bounds), self._algorithm)
        values, y = self._multipliers, sample.outputs
        assert self._dual and y is not None
        moved = self._dual.moved(values, self._dual.force(values, y))
        self._moved = np.where(np.isnan(y).any(-1, keepdims=True), values, moved)
        return values


def _longest_usual_wait(network: Network, period: float) -> int:
    """The periods in a row without a command that jitter and loss explain, while the link lives."""
    chances = (1 - (1 - network.loss) ** 2) ** np.arange(1, GAP)
    return ceil(2 * network.jitter / period) + int(np.count_nonzero(chances > _RARE))
