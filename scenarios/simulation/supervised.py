"""One loop in simulated time, with each node behind the supervisor that `Client` has."""

import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from math import inf

from msgspec.structs import replace

from ...bridge.client.connection import Connection
from ...bridge.client.session import Session, converse
from ...bridge.client.supervision.supervisor import Policy, Supervisor
from ...bridge.protocol.messages import Close, Closed, Open, PeerError, RefusedError
from ...controller.arrays import Array
from ...controller.sample import Sample
from ..design.loop import Loop
from ..design.nodes import share
from ..spec.errors import ScenarioError
from .cosimulation import as_message, fates_of
from .plant_side.process import Process, share_of, share_of_bounds
from .recording.recorder import Record, Recorder
from .timed_link import TIMEOUT, TimedLink


class _SimulatedClient:
    """What `Client` is to one node, with a simulated link in place of its socket."""

    supervisor: Supervisor

    def __init__(self, node: Connection, loop: Loop, index: int) -> None:
        self._node, self._loop, self._name = node, loop, f"run-{uuid.uuid4()}"
        self.inputs = loop.parts[index].inputs
        # A dropout loses no message here: it is a bad reading.
        self.link = TimedLink(node, fates_of(replace(loop, faults=()), index), loop.period)
        opening = Open(self._name, share(loop.settings, self.inputs), optimizer=loop.name)
        # Its date only ranks rivals, and a run has none.
        self._session = Session(opening, lambda: 1.0)

    def join(self) -> None:
        assert self._loop.supervision is not None
        safe, grace = self._loop.supervision.safe, self._loop.supervision.grace
        policy = Policy(None if safe is None else safe[self.inputs], grace, advisory=False)
        try:
            command = converse(self.link, self._session.join(), inf)
        except PeerError as error:
            self.link.failure = str(error)
        else:
            self.supervisor = Supervisor(self._session, policy, command)

    def step(
        self, step: int, sample: Sample, summed: float | None, bounds: dict[str, Array]
    ) -> None:
        own = share_of(sample, self.inputs, self._loop.task.size)
        measure = as_message(own, self._name, step, self._loop.period, summed)
        if bounds:
            self._session.limit(**share_of_bounds(bounds, self.inputs))
        self.link.begin(step)
        # The supervisor has dealt with a refusal, and shows it as its fault.
        with suppress(RefusedError):
            converse(self.link, self.supervisor.step(measure), inf)

    def close(self) -> None:
        if self.link.failure is None:
            with suppress(PeerError):
                self._node.ask(Close(self._name), Closed, deadline=1.0)


def supervise(loop: Loop, nodes: Sequence[Connection], progress: Callable[[int], None]) -> Record:
    """Run a loop to its end. Whatever stops it early is in the record's status."""
    recorder = Recorder(loop)
    clients = [_SimulatedClient(node, loop, i) for i, node in enumerate(nodes)]

    def drive(process: Process) -> None:
        y = recorder.observe()
        for client in clients:
            client.join()
        if any(client.link.failure for client in clients):
            return
        supervisors = [client.supervisor for client in clients]
        summed = 0.0 if loop.settings.coordinated else None
        for step in range(loop.steps):
            sample = process.measure(y)
            for client in clients:
                client.step(step, sample, summed, process.bounds)
                process.accept(client.inputs, client.supervisor.command)
            if all(client.link.failure for client in clients):
                return
            if any(supervisor.jumped for supervisor in supervisors):
                recorder.jumped(step)
            recorder.supervised(step, supervisors)
            summed = None if summed is None else sum(client.link.switching for client in clients)
            process.advance()
            if step % 64 == 0:
                progress(step)
            y = recorder.observe()

    recorder.run(drive)
    for client in clients:
        client.close()
    recorder.nodes_failed([client.link.failure for client in clients])
    return recorder.record()


def refuse_slow_links(loop: Loop) -> None:
    """Raise ScenarioError if a supervisor would never get a reply in time."""
    for i, (part, network) in enumerate(zip(loop.parts, loop.networks, strict=True)):
        trip, allowed = 2 * network.delay, TIMEOUT * loop.period
        if loop.supervision and trip > allowed:
            owner = f"optimizers.{loop.name}.nodes[{i}]." if part.network else ""
            raise ScenarioError(
                f"{owner}network.delay: a round trip takes {trip:g} s, but a supervisor waits "
                f"only half a period, {allowed:g} s, so every reply would be late. Make the "
                f"period at least {trip / TIMEOUT:g} s, or leave out [supervision]"
            )
