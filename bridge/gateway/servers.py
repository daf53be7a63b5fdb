"""A plant's servers, each on a thread of its own, so that a silent one cannot hold up the rest."""

import threading
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import partial
from math import inf
from typing import NamedTuple

from ..client.session import usual_timeout
from .fieldbus.interface import BusError, DeniedError, Fieldbus, Reading, Tag, TagError
from .fieldbus.raw_types import Number

# The seconds between attempts to connect. Many wrong passwords in a row may lock an account.
_PAUSE, _PAUSE_IF_DENIED = 0.5, 30.0


class Poll(NamedTuple):
    """What a server has given, or why it has not, and when it was asked on the monotonic clock."""

    readings: Mapping[Tag, Reading]
    outage: str | None
    began: float


class _Channel:
    """One server's connection, which does one job at a time and is made anew if need be.

    Attributes:
        failures: why each write may not have arrived, until that has been reported.
        response_time: how long a poll takes, as a peak that fades.
    """

    def __init__(self, bus: Fieldbus) -> None:
        self.bus, self.poll, self.failures = bus, Poll({}, None, -inf), dict[Tag, str]()
        self.response_time, self._next_attempt = 0.0, 0.0
        self._thread = ThreadPoolExecutor(1)
        self._job: Future[None] = self._thread.submit(lambda: None)

    def start(self, job: Callable[[], None]) -> None:
        self._job = self._thread.submit(job)

    def finished(self, timeout: float | None = 0.0) -> bool:
        """Raises what the job has raised."""
        if done := bool(wait([self._job], timeout).done):
            self._job.result()
        return done

    def read(self) -> None:
        """A connection that has failed is replaced at once, since many devices drop idle ones."""
        outage = self.poll.outage
        while not outage or time.monotonic() >= self._next_attempt:
            try:
                if outage:
                    self.bus.connect()
                began, readings = time.monotonic(), self.bus.read()
            except (BusError, TagError) as error:
                self.bus.disconnect()
                if outage:
                    pause = _PAUSE_IF_DENIED if isinstance(error, DeniedError) else _PAUSE
                    self._next_attempt = time.monotonic() + pause
                outage = str(error)
            else:
                # The time that it takes to give up on a device is no response time.
                if not all(reading.trouble for reading in readings.values()):
                    self.response_time = max(time.monotonic() - began, 0.9 * self.response_time)
                self.poll = Poll(readings, None, began)
                return
        self.poll = Poll({}, outage, time.monotonic())

    def write(self, values: Mapping[Tag, float]) -> None:
        self.failures.update(self.bus.write(values))

    def latest(self) -> Poll:
        """The last poll stands while the next one is late, until it is stale."""
        poll, (url, max_age) = self.poll, (self.bus.server.url, self.bus.server.max_age)
        if poll.outage or self.finished() or time.monotonic() - poll.began <= max_age:
            return self.poll
        return Poll({}, f"{url} has not answered for over {max_age:g} s", poll.began)

    def close(self) -> None:
        self.start(self.bus.disconnect)
        self._thread.shutdown(wait=False)


class Servers:
    """A lone server is always waited for, since nothing can be done without it."""

    def __init__(self, buses: Sequence[Fieldbus], period: float) -> None:
        self._channels, self._patience = list(map(_Channel, buses)), usual_timeout(period)
        self._of = {tag: channel for channel in self._channels for tag in channel.bus.tags}
        # Those that have answered in this period.
        self._current: set[_Channel] = set()

    def connect(self) -> None:
        self._on_each(lambda bus: bus.connect())

    def await_values(self, stop: threading.Event) -> None:
        self._on_each(lambda bus: bus.await_values(stop))

    def number(self, tag: Tag) -> Number:
        return self._of[tag].bus.number(tag)

    def exponent(self, tag: Tag) -> int:
        return self._of[tag].bus.exponent(tag)

    def read(self) -> dict[Tag, Poll]:
        """For each tag, the latest from its server. One that is down is left to reconnect."""
        began, idle = time.monotonic(), [each for each in self._channels if each.finished()]
        up = [each for each in idle if not each.poll.outage or len(self._channels) == 1]
        for channel in idle:
            channel.start(channel.read)
        self._await(up)
        polls = {channel: channel.latest() for channel in self._channels}
        self._current = {c for c, poll in polls.items() if poll.began >= began and not poll.outage}
        return {tag: polls[channel] for tag, channel in self._of.items()}

    def ready(self, tag: Tag) -> bool:
        """Whether it can be written now. A late server may have news that forbids the write."""
        return self._of[tag] in self._current and self._of[tag].finished()

    def write(self, values: Mapping[Tag, float]) -> None:
        """Each must be `ready`. A write that takes long reports its failure in a later period."""
        channels = {self._of[tag] for tag in values}
        for channel in channels:
            own = {tag: raw for tag, raw in values.items() if self._of[tag] is channel}
            channel.start(partial(channel.write, own))
        self._await(channels)

    def failures(self, tags: Iterable[Tag]) -> dict[Tag, str]:
        """Why writes to these may not have arrived. Each cause is given once."""
        return {tag: cause for tag in tags if (cause := self._of[tag].failures.pop(tag, None))}

    def close(self) -> None:
        for channel in self._channels:
            channel.close()
        for channel in self._channels:
            channel.finished(timeout=None)

    def _on_each(self, job: Callable[[Fieldbus], None]) -> None:
        for channel in self._channels:
            channel.start(partial(job, channel.bus))
        for channel in self._channels:
            channel.finished(timeout=None)

    def _await(self, channels: Iterable[_Channel]) -> None:
        """A server that is always slow sets the pace. Its first poll shows whether it is."""
        began = time.monotonic()
        for channel in channels:
            if len(self._channels) == 1 or channel.poll.began == -inf:
                channel.finished(timeout=None)
            else:
                usual = min(2 * channel.response_time, channel.bus.server.max_age)
                channel.finished(max(began + max(self._patience, usual) - time.monotonic(), 0.0))
