"""One loop in simulated time. SimPy orders every event, and each message goes to a real node."""

import uuid
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import suppress
from itertools import count, repeat
from math import inf
from typing import Any

import numpy as np
import simpy

from ...bridge.client.connection import Connection
from ...bridge.protocol.messages import (
    Close,
    Closed,
    Command,
    Limits,
    Measure,
    Open,
    Opened,
    PeerError,
    RefusedError,
)
from ...controller.arrays import Array
from ...controller.sample import READINGS, Sample
from ..design.fault_sites import dropped
from ..design.loop import Loop
from ..design.nodes import Inputs, share
from ..spec.network import TICKS
from .plant_side.process import Process, share_of, share_of_bounds
from .recording.recorder import DivergedError, Record, Recorder

LINK_STREAM = 100
"""With a node's index, the purpose for which its link draws random numbers."""

Fate = tuple[float, ...]
IDEAL: Fate = (0, inf, 0, inf)


class SimulatedLink:
    """The way from the plant to one node and back."""

    def __init__(
        self, env: simpy.Environment, node: Connection, loop: Loop, index: int, recorder: Recorder
    ) -> None:
        self._env, self._node, self._loop, self._recorder = env, node, loop, recorder
        self._name = f"run-{uuid.uuid4()}"
        self._fates = fates_of(loop, index)
        self._period, self._size = loop.period, loop.task.size
        self._newest, self._answered = -1, -1
        self._inputs: Inputs = loop.parts[index].inputs
        self._waiting: Command | None = None
        self.failure: str | None = None

    def open(self) -> None:
        settings = share(self._loop.settings, self._inputs)
        try:
            self._node.ask(Open(self._name, settings, optimizer=self._loop.name), Opened)
        except PeerError as error:
            self.failure = str(error)

    def close(self) -> None:
        if self.failure is None:
            with suppress(PeerError):
                self._node.ask(Close(self._name), Closed, deadline=1.0)

    def send(
        self, step: int, sample: Sample, summed: float | None, bounds: dict[str, Array]
    ) -> None:
        own = share_of(sample, self._inputs, self._size)
        measure = as_message(own, self._name, step, self._period, summed)
        if bounds:
            measure.limits = Limits(**share_of_bounds(bounds, self._inputs))
        fate = next(self._fates)
        self._post(fate[:2], self._reach_node, (measure, fate[2:]))

    def hand_over(self, process: Process) -> float:
        """Give the process the command that is waiting, if any. Return its share of the guard."""
        command, self._waiting = self._waiting, None
        if command is None:
            return 0.0
        process.accept(self._inputs, command.u)
        return command.switching or 0.0

    def _post(self, delays: Fate, deliver: Callable[[Any], None], message: Any) -> None:
        for delay in delays:
            if delay < inf:
                self._env.timeout(delay, message).callbacks.append(deliver)

    def _reach_node(self, event: simpy.Event) -> None:
        assert event.value is not None
        measure, way_back = event.value
        if command := self._ask(measure):
            self._post(way_back, self._reach_plant, command)

    def _ask(self, measure: Measure) -> Command | None:
        if self.failure and not self._node.absent:
            return None
        earlier, self.failure = self.failure, None
        try:
            command = self._node.ask(measure, Command)
        except PeerError as error:
            if not _is_stale(error, measure):
                self.failure = earlier or f"at t = {measure.t:g} s, {error}"
            return None
        if command.seq > self._answered:
            self._answered = command.seq
            if command.jumped:
                self._recorder.jumped(command.seq)
        return command

    def _reach_plant(self, event: simpy.Event) -> None:
        assert event.value is not None
        command: Command = event.value
        if command.seq > self._newest:
            self._newest, self._waiting = command.seq, command


def cosimulate(loop: Loop, nodes: Sequence[Connection], progress: Callable[[int], None]) -> Record:
    """Run a loop to its end. Whatever stops it early is in the record's status."""
    env, recorder = simpy.Environment(), Recorder(loop)
    links = [SimulatedLink(env, node, loop, i, recorder) for i, node in enumerate(nodes)]

    def drive(process: Process) -> None:
        for link in links:
            link.open()
        if any(link.failure for link in links):
            recorder.observe()
            return
        env.process(_plant(env, process, links, loop, recorder, progress))
        try:
            env.run()
        except Exception as error:
            # SimPy raises a copy, which has lost the place in the user's file.
            raise error.__cause__ or error from None

    recorder.run(drive)
    for link in links:
        link.close()
    recorder.nodes_failed([link.failure for link in links])
    return recorder.record()


def as_message(
    sample: Sample, name: str, step: int, period: float, summed: float | None
) -> Measure:
    fields = {key: getattr(sample, key) for key in READINGS}
    cost, errors = None if sample.cost is None else float(sample.cost[0]), dict(sample.errors or {})
    return Measure(
        name, step, step * period, **fields, cost=cost, summed=summed, errors=errors or None
    )


def _plant(
    env: simpy.Environment,
    process: Process,
    links: list[SimulatedLink],
    loop: Loop,
    recorder: Recorder,
    progress: Callable[[int], None],
) -> Generator[simpy.Event, None, None]:
    summed = 0.0 if loop.settings.coordinated else None
    for step in range(loop.steps):
        sample = process.measure(recorder.observe())
        for link in links:
            link.send(step, sample, summed, process.bounds)
        # One tick later, all that takes no time at all has arrived.
        yield env.timeout(1)
        if links[0].failure and all(link.failure for link in links):
            return
        # A node that was not heard from adds nothing to the sum, so a dead one cannot jam it.
        shares = [link.hand_over(process) for link in links]
        summed = None if summed is None else sum(shares)
        process.advance()
        if step % 64 == 0:
            progress(step)
        yield env.timeout(TICKS - 1)
    recorder.observe()


def _is_stale(error: PeerError, measure: Measure) -> bool:
    """Whether the node merely passed over an overtaken measurement."""
    if not isinstance(error, RefusedError):
        return False
    runaway = measure.gradient is not None and np.abs(measure.gradient).max() > 1e90
    if error.code == "diverged" or runaway:
        raise DivergedError
    return error.code == "out-of-order"


def fates_of(loop: Loop, node: int) -> Iterator[Fate]:
    if loop.ideal_link(node):
        yield from repeat(IDEAL)
    network, rng = loop.networks[node], loop.stream(LINK_STREAM, node)
    for first in count(0, 512):
        fates = np.array(network.fates(first, 512, loop.period, rng))
        fates[:, dropped(loop, np.arange(first, first + 512))] = inf
        yield from map(tuple, fates.T.tolist())
