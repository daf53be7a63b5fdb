"""What SimPy would make of a link's messages, worked out ahead as arrays.

A node accepts a measurement unless a later one overtakes it, so it always works in the order of
sampling. A batch can therefore step its optimizers at sampling time, and delay only the commands.
"""

from collections.abc import Hashable, Iterator, Sequence
from math import ceil
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...bridge.protocol.messages import encode
from ...controller.arrays import Array, Mask
from ..design.fault_sites import dropped
from ..design.loop import Loop
from ..spec.network import TICKS
from .cosimulation import LINK_STREAM

BLOCK = 512


class Timetable(NamedTuple):
    """For a block of samples: which the node accepts, and whose command is new at each, or −1."""

    accepted: Mask
    delivered: NDArray[np.intp]


def timetables(loops: Sequence[Loop], node: int) -> Iterator[Timetable]:
    """With a column for each run. Runs that have the same link and seed share the work."""
    firsts: dict[Hashable, int] = {}
    like = [
        firsts.setdefault((encode((loop.networks[node], loop.faults)), loop.seed), run)
        for run, loop in enumerate(loops)
    ]
    distinct, columns = np.unique(like, return_inverse=True)
    for blocks in zip(*(_of_one_run(loops[run], node) for run in distinct), strict=True):
        parts = zip(*blocks, strict=True)
        yield Timetable._make(np.stack(part, axis=1).take(columns, axis=1) for part in parts)


def _of_one_run(loop: Loop, node: int) -> Iterator[Timetable]:
    network, period = loop.networks[node], loop.period
    if loop.ideal_link(node):
        for first in range(0, loop.steps, BLOCK):
            yield Timetable(np.ones(BLOCK, dtype=bool), np.arange(first, first + BLOCK))
        return
    rng, look_ahead = loop.stream(LINK_STREAM, node), ceil(network.jitter / period) + 1

    def journeys(first: int, count: int) -> Array:
        """When each measurement reaches the node, and its command the plant."""
        fates, steps = network.fates(first, count, period, rng), np.arange(first, first + count)
        sent = (steps < loop.steps) & ~dropped(loop, steps)
        at_node = np.where(sent, steps * TICKS + fates.measurement, np.inf)
        return np.array([at_node, at_node + fates.command])

    known, newest = journeys(0, look_ahead), -1
    # For each coming sample, the newest command that arrives in time for it.
    arriving = np.full(BLOCK + network.round_trip(period) + 2, -1)
    for first in range(0, loop.steps, BLOCK):
        at_node, at_plant = known = np.hstack(
            [known[:, -look_ahead:], journeys(first + look_ahead, BLOCK)]
        )
        earliest_later = np.minimum.accumulate(at_node[::-1])[::-1][1 : BLOCK + 1]
        accepted = np.isfinite(at_node[:BLOCK]) & (at_node[:BLOCK] <= earliest_later)
        answered = np.flatnonzero(accepted & np.isfinite(at_plant[:BLOCK]))
        np.maximum.at(
            arriving, np.ceil(at_plant[answered] / TICKS).astype(int) - first, first + answered
        )
        in_force = np.maximum.accumulate(np.concatenate([[newest], arriving[:BLOCK]]))
        yield Timetable(accepted, np.where(np.diff(in_force) > 0, in_force[1:], -1))
        newest, arriving = in_force[-1], np.concatenate([arriving[BLOCK:], np.full(BLOCK, -1)])
