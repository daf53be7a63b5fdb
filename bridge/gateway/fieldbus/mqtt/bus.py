"""An MQTT broker's tags: the topics that they need, and the messages that write them."""

import re
import threading
import time
from collections.abc import Hashable, Mapping, Sequence

from ..interface import TIMEOUT, BusError, Fieldbus, Reading, Server, Tag, TagError
from ..raw_types import NUMBERS, Number
from .inbox import Inbox, Publication
from .link import BrokerLink
from .payloads import encoded

_TOPIC = re.compile(r"[^+#\0]{1,16000}")


class Mqtt(Fieldbus):
    OPTIONS = (
        *("mqtt_version", "client_id", "qos", "gateway_availability"),
        *("key", "availability", "write_only"),
    )

    def __init__(self, server: Server, tags: Sequence[Tag]) -> None:
        super().__init__(server, tags)
        _require_topics(tags, own := server.options.gateway_availability)
        # A gateway that only advises must publish nothing.
        self._availability = own if any(tag.written for tag in tags) else None
        self._link = BrokerLink(server, self._hear, self._availability)
        self._inbox = Inbox(tags, server.max_age)
        # Messages come in on paho's thread.
        self._lock = threading.Lock()
        # The topics whose last command the broker met by hanging up. They are written last.
        self._fatal: set[str] = set()
        self._verified = self._has_written = False

    def cells(self, tag: Tag) -> set[Hashable]:
        # A value overlaps every key that lies inside it.
        same = [other.key for other in self.tags if other.address == tag.address]
        return {(tag.address, key) for key in same if key[: len(tag.key)] == tag.key}

    def connect(self) -> None:
        self._connect(unwatched=set())

    def await_values(self, stop: threading.Event) -> None:
        wait = max(TIMEOUT, self.server.max_age, *(tag.max_age or 0 for tag in self.tags))
        deadline = time.monotonic() + wait
        while not stop.is_set():
            self._link.connected()
            with self._lock:
                readings, unheard = self._inbox.readings(time.monotonic()), self._inbox.unheard()
            if not any(reading.trouble for reading in readings.values()):
                return
            if time.monotonic() > deadline:
                for tag in unheard:
                    content = f" with the key {'.'.join(map(str, tag.key))!r}" * bool(tag.key)
                    hint = ". Name a `read_back` that the plant publishes" * (
                        tag.role == "read-back"
                    )
                    raise TagError(tag, f"has had no message{content} in {wait:g} s{hint}")
                return
            time.sleep(0.02)

    def number(self, tag: Tag) -> Number:
        return NUMBERS[tag.type or "float64"]

    def writability(self, tag: Tag) -> str:
        with self._lock:
            offline = self._inbox.offline(tag)
        if offline:
            return f"its device {offline}"
        confirmation = self._link.confirmation(tag.address)
        return f"only a message can show whether it is allowed; {confirmation}"

    def read(self) -> dict[Tag, Reading]:
        self._link.connected()
        # Not before the first write, since a check of the tags must publish nothing.
        if self._has_written:
            self._link.announce()
        with self._lock:
            return self._inbox.readings(time.monotonic()) | self._inbox.take_registers()

    def write(self, values: Mapping[Tag, float]) -> dict[Tag, str]:
        causes, unannounced = {}, self._announce()
        topics = dict.fromkeys(tag.address for tag in values)
        for topic in sorted(topics, key=lambda topic: topic in self._fatal):
            shared = {tag: raw for tag, raw in values.items() if tag.address == topic}
            refusal = self._publish(topic, shared)
            with self._lock:
                for tag in shared:
                    if cause := self._inbox.offline(tag) or refusal:
                        causes[tag] = tag.says(cause)
        return (dict.fromkeys(values, unannounced) if unannounced else {}) | causes

    def disconnect(self) -> None:
        self._link.close()

    def _connect(self, unwatched: set[str]) -> None:
        self._link.open()
        with self._lock:
            self._inbox.restart(time.monotonic())
        needs = self._inbox.needs
        for topic, answer in self._link.subscribe(list(needs)).items():
            self._refuse(topic, needs[topic], str(answer))
        self._verified = True
        for topic in filter(None, [*self._inbox.wants, self._availability]):
            if topic in unwatched:
                continue
            try:
                self._link.subscribe([topic])
            except BusError:
                # Some brokers refuse by hanging up.
                self.disconnect()
                self._connect(unwatched | {topic})
                return

    def _refuse(self, topic: str, tags: list[Tag], answer: str) -> None:
        for tag in tags:
            which = f"has the availability {topic!r}, which " * (topic != tag.address)
            cause = f"{which}cannot be subscribed to: {answer}"
            if not self._verified:
                raise TagError(tag, cause)
            with self._lock:
                self._inbox.refuse(tag, cause)

    def _announce(self) -> str | None:
        """Returns why the word that the gateway is online may not have arrived."""
        self._has_written = True
        try:
            cause = self._link.announce()
        except BusError as error:
            cause = f"may not have been delivered: {error}"
        return cause and f"gateway_availability: {self._availability!r} {cause}"

    def _publish(self, topic: str, values: Mapping[Tag, float]) -> str | None:
        """Returns why it may not have arrived."""
        command = any(tag.role == "command" for tag in values)
        with self._lock:
            # A message that the broker already retains would else pass for the input in force.
            retain = command and topic in self._inbox.retained
            if command:
                self._inbox.commanded()
        try:
            self._link.connected()
            self._fatal.add(topic)
            cause = self._link.publish(topic, encoded(values), retain)
            self._fatal.remove(topic)
        except BusError as error:
            return f"may not have been delivered: {error}"
        return cause

    def _hear(self, message: Publication) -> None:
        with self._lock:
            self._inbox.hear(message, time.monotonic())


def _require_topics(tags: Sequence[Tag], own_availability: str | None) -> None:
    if own_availability and not _TOPIC.fullmatch(own_availability):
        raise ValueError("gateway_availability: must be one topic, without + or #")
    for tag in tags:
        if not _TOPIC.fullmatch(tag.address):
            raise TagError(tag, "must be one topic, without + or #")
        if tag.availability and not _TOPIC.fullmatch(tag.availability):
            raise TagError(tag, "must have one topic as its availability, without + or #")
        if tag.availability == tag.address:
            raise TagError(tag, "cannot be its own availability")
        if own_availability and own_availability in (tag.address, tag.availability):
            raise ValueError(f"gateway_availability: is a topic of {tag.place} already")
        if tag.written and any(isinstance(step, int) for step in tag.key):
            raise TagError(
                tag,
                "cannot be written into a JSON array, since the message would replace the other "
                "elements too. Use a topic or a named `key`",
            )
