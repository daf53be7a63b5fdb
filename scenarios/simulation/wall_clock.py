"""One loop against the wall clock, over a real network."""

import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

import numpy as np

from ...bridge.client.interface import Client
from ...bridge.protocol.messages import RefusedError
from ...controller.arrays import Array
from ...controller.sample import READINGS, Sample
from ...plants.progress import Progress
from ..design.fault_sites import dropped
from ..design.loop import Loop
from .plant_side.process import Process, share_of, share_of_bounds
from .recording.outage_log import OutageLog
from .recording.recorder import Record, Recorder

# Seconds. A last reply that is merely late is a missed deadline, not a failed node.
_SILENCE = 1.0

BRIEF = 3
"""So many replies in a row may be late before that counts as an outage."""


def patience(interval: float) -> float:
    """The seconds for which a plant waits for its nodes in each period."""
    return min(0.8 * interval, 1.0)


class RealLink:
    """The way from the plant to one node and back.

    Attributes:
        silent: whether the node left the last sample unanswered.
        refusal: since when and why it refuses them, unless a supervisor deals with that.
    """

    def __init__(self, loop: Loop, index: int, client: Client, log: OutageLog) -> None:
        self._loop, self.client, self.inputs = loop, client, loop.parts[index].inputs
        self._log = log
        self.refusal: str | None = None
        self._heard: float | None = None
        self.silent = False

    def step(
        self, t: float, sample: Sample, summed: float | None, bounds: dict[str, Array], spare: float
    ) -> None:
        """A node that is silent gets only the `spare` seconds, so it cannot make the plant late."""
        client, own = self.client, share_of(sample, self.inputs, self._loop.task.size)
        if bounds:
            client.limit(**share_of_bounds(bounds, self.inputs))
        cost = None if own.cost is None else float(own.cost[0])
        readings = {key: getattr(own, key) for key in READINGS}
        if (missing := readings.pop("missing")) is not None:
            readings["outputs"] = np.where(missing, np.nan, readings["outputs"])
        timeout = spare if self.silent else None
        try:
            client.step(t, cost=cost, summed=summed, timeout=timeout, **readings)
        except RefusedError as error:
            # Under supervision a refusal is an answer, and the client's fault to handle.
            self.silent = self._loop.supervision is None
            if self.silent:
                self.refusal = self.refusal or f"at t = {t:g} s, {error}"
        else:
            self.silent, self.refusal = not client.answered, None
        if self.silent:
            self._log.missed(t, client.fault)
            return
        self._heard = time.monotonic()
        if client.answered:
            self._log.answered(t)

    def skip(self, excused: float) -> None:
        """A sample passes without a question. For `excused` seconds of it, that is no silence."""
        self.client.answered, self.client.switching = False, 0.0
        if self._heard is not None:
            self._heard += excused

    def failure(self) -> str | None:
        """What is wrong with the node, if the run ends now."""
        gone = self._heard is None or time.monotonic() - self._heard > _SILENCE
        silence = f"it was silent at the end: {self.client.fault}"
        return self.refusal or (silence if self.silent and gone else None)


def paced(loop: Loop, links: Sequence[RealLink], interval: float, progress: Progress) -> Record:
    """Each deadline is counted from the start, so lateness never adds up to drift."""
    recorder, counts = Recorder(loop), {"missed_deadlines": 0, "unanswered": 0}
    # A supervisor is shown a dropout, as a bad reading.
    unread = dropped(loop, np.arange(loop.steps)) & (loop.supervision is None)

    def ask(process: Process, sample: Sample, start: float, summed: float | None) -> None:
        t, spare = process.step * loop.period, start + patience(interval) - time.monotonic()
        on_each(lambda link: link.step(t, sample, summed, process.bounds, max(spare, 0.0)))
        for link in links:
            process.accept(link.inputs, link.client.command)
            if link.client.jumped:
                recorder.jumped(process.step)

    def drive(process: Process) -> None:
        began, summed = time.monotonic(), 0.0
        for step in range(loop.steps):
            due = began + (step + 1) * interval
            sample = process.measure(recorder.observe())
            # A plant that has fallen behind holds its command until it has caught up.
            behind = time.monotonic() >= due
            if asked := not (behind or unread[step]):
                ask(process, sample, due - interval, summed if loop.settings.coordinated else None)
                if all(link.refusal for link in links):
                    return recorder.nodes_failed([link.refusal for link in links])
            else:
                on_each(partial(RealLink.skip, excused=interval * bool(unread[step])))
            # A node that was not heard from adds nothing to the sum, so a dead one cannot jam it.
            summed = sum(link.client.switching for link in links)
            unanswered = asked and any(link.silent for link in links)
            recorder.supervised(step, [link.client for link in links])
            counts["unanswered"] += unanswered
            counts["missed_deadlines"] += behind or unanswered or time.monotonic() > due
            process.advance()
            progress(loop.name, step, loop.steps)
            time.sleep(max(due - time.monotonic(), 0.0))
        recorder.observe()
        return recorder.nodes_failed([link.failure() for link in links])

    with _all_at_once(links) as on_each:
        recorder.run(drive)
    record = recorder.record()
    return record._replace(summary=record.summary | counts)


@contextmanager
def _all_at_once(
    links: Sequence[RealLink],
) -> Iterator[Callable[[Callable[[RealLink], None]], None]]:
    """Does something on each link, so that no node waits for another. The first needs no thread."""

    def on_each(action: Callable[[RealLink], None]) -> None:
        others = threads.map(action, links[1:])
        action(links[0])
        list(others)

    with ThreadPoolExecutor(len(links)) as threads:
        yield on_each
