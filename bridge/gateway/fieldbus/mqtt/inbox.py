"""What has been heard over MQTT, and how much of it can still be believed. It does no I/O."""

from collections.abc import Sequence
from math import inf, isfinite
from typing import NamedTuple

from ..interface import Reading, Tag
from .payloads import decoded, reading_of, says_online

# So many equal payloads in a row show that a device reports without a change or a command.
_REPEATS = 3
# Those that come within this many seconds are one report, which many devices send several times.
_BURST = 0.1
# A periodic read-back may be silent for this many of its own periods, so one message may be lost.
_PERIODS = 2.5


class Publication(NamedTuple):
    """A retained one is what the broker had stored when we subscribed."""

    topic: str
    payload: bytes
    retained: bool = False
    ours: bool = False


class _Heard(NamedTuple):
    """A tag's last message. A retained one may be of any age, and came at minus infinity."""

    reading: Reading
    at: float


class _Cadence:
    """The period at which a device repeats itself, once it has shown one."""

    def __init__(self) -> None:
        self.period: float | None = None
        self._payload, self._times = b"", list[float]()

    def hear(self, payload: bytes, now: float) -> None:
        earlier = self._times if payload == self._payload else []
        if earlier and now - earlier[-1] < _BURST:
            return
        times = [*earlier, now][-_REPEATS:]
        self._payload, self._times = payload, times
        if len(times) == _REPEATS:
            self.period = (times[-1] - times[0]) / (_REPEATS - 1)

    def interrupt(self) -> None:
        self._times = []


class Inbox:
    """Times are in seconds, on any one clock.

    Attributes:
        needs: the topics that must be subscribed to, each with the tags that rest on it.
        wants: the other topics, which only registers rest on, and which the broker may refuse.
        retained: the needed topics for which the broker had stored a message.
    """

    def __init__(self, tags: Sequence[Tag], default_age: float) -> None:
        self._default_age = default_age
        self._tags = [tag for tag in tags if not tag.written and tag.role != "register"]
        self._registers = [tag for tag in tags if tag.role == "register"]
        commands = {(tag.address, tag.key) for tag in tags if tag.role == "command"}
        read_backs = [tag for tag in tags if tag.role == "read-back"]
        self._echoes = {tag for tag in read_backs if (tag.address, tag.key) in commands}
        self._cadences = {tag: _Cadence() for tag in read_backs if tag not in self._echoes}
        # Availabilities come first, so that no retained value is heard before its last will.
        self.needs: dict[str, list[Tag]] = {}
        for tag in tags:
            if tag.availability and tag.role != "register":
                self.needs.setdefault(tag.availability, []).append(tag)
        for tag in self._tags:
            self.needs.setdefault(tag.address, []).append(tag)
        self._availabilities = {tag.availability for tag in tags if tag.availability}
        watched = self._availabilities | {t.address for t in self._registers if not t.write_only}
        self.wants = sorted(watched - self.needs.keys())
        self.retained: set[str] = set()
        self._subscribed = inf
        self._heard: dict[Tag, _Heard] = {}
        self._news: dict[Tag, Reading] = {}
        self._online: dict[str | None, bool] = {}
        self._before_outage: dict[Tag, Reading] = {}
        self._refused: dict[Tag, str] = {}

    def restart(self, now: float) -> None:
        """What we missed may have turned the switch off. An input stays as it was commanded."""
        self._heard = {tag: last for tag, last in self._heard.items() if tag in self._echoes}
        self._online = {topic: False for topic, online in self._online.items() if not online}
        self.retained, self._refused, self._subscribed = set(), {}, now
        self.commanded()

    def refuse(self, tag: Tag, cause: str) -> None:
        """Until the next restart, since a topic that it needs cannot be heard."""
        self._refused[tag] = cause

    def commanded(self) -> None:
        """Many devices answer each command with their state, which is no sign of a period."""
        for cadence in self._cadences.values():
            cadence.interrupt()

    def hear(self, message: Publication, now: float) -> None:
        topic, content = message.topic, decoded(message.payload)
        if topic in self._availabilities:
            self._hear_availability(topic, says_online(content), now)
        if message.retained and topic in self.needs:
            self.retained.add(topic)
        for tag in self.needs.get(topic, ()):
            if tag.address == topic and (reading := reading_of(content, tag)):
                self._hear_value(tag, reading, message, now)
        if not (message.retained or message.ours):
            for tag in (tag for tag in self._registers if tag.address == topic):
                if (reading := reading_of(content, tag)) and isfinite(reading.raw):
                    self._news[tag] = reading

    def readings(self, now: float) -> dict[Tag, Reading]:
        """Of all but the registers."""
        return {tag: self._reading(tag, now) for tag in self._tags}

    def take_registers(self) -> dict[Tag, Reading]:
        """Those that others have written since the last call, and those that are offline."""
        news, self._news = self._news, {}
        for tag in self._registers:
            if cause := self.offline(tag):
                news[tag] = Reading(trouble=cause)
        return news

    def unheard(self) -> list[Tag]:
        """The tags that have had no message, although their device is not known to be away."""
        return [tag for tag in self._tags if tag not in self._heard and not self.offline(tag)]

    def offline(self, tag: Tag) -> str | None:
        if self._online.get(tag.availability, True):
            return None
        return f"is offline, as {tag.availability!r} says"

    def _hear_availability(self, topic: str, online: bool, now: float) -> None:
        returns = online and self._online.get(topic) is False
        self._online[topic] = online
        for tag, last in self._heard.items():
            # Many devices send their state just before they say that they are online.
            old = not online or (returns and now - last.at > self._default_age)
            if tag.availability == topic and old:
                self._before_outage[tag] = last.reading

    def _hear_value(self, tag: Tag, reading: Reading, message: Publication, now: float) -> None:
        self._heard[tag] = _Heard(reading, -inf if message.retained else now)
        if message.ours and self.offline(tag):
            self._before_outage[tag] = reading
        # After a reconnection the broker offers the value from before the outage again.
        elif not (message.retained and self._before_outage.get(tag) == reading):
            self._before_outage.pop(tag, None)
        if tag in self._cadences and not (message.retained or reading.trouble):
            self._cadences[tag].hear(message.payload, now)

    def _reading(self, tag: Tag, now: float) -> Reading:
        if cause := self._refused.get(tag) or self.offline(tag):
            return Reading(trouble=cause)
        # The broker hands a retained command to the device that comes back.
        restored = tag in self._echoes and tag.address in self.retained
        if tag in self._before_outage and not restored:
            return Reading(trouble="has had no message since its device was offline")
        if (last := self._heard.get(tag)) is None:
            return Reading(trouble="has had no message")
        limit = self._limit(tag)
        # A plant that reports by itself gets the time to do so, before an old value is believed.
        early = tag.role in ("output", "read-back") and now < self._subscribed + self._default_age
        if last.at < self._subscribed and (limit or early):
            return Reading(trouble="has only a retained or earlier message, which may be old")
        if last.reading.trouble:
            return last.reading
        return Reading.aged(last.reading.raw, now - last.at, limit, self._remedy(tag))

    def _limit(self, tag: Tag) -> float | None:
        if tag.max_age or self._online.get(tag.availability):
            return tag.max_age
        if tag in self._cadences and (period := self._cadences[tag].period) is not None:
            return max(self._default_age, round(_PERIODS * period, 1))
        return self._default_age if tag.role == "output" else None

    def _remedy(self, tag: Tag) -> str:
        if tag.max_age:
            return "raise its `max_age`"
        if tag.availability:
            return f"check its `availability`, since {tag.availability!r} has had no message"
        return "give it a `max_age`, or an `availability` if it reports only changes"
