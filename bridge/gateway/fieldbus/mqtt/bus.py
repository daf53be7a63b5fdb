"""MQTT 5, through paho-mqtt."""

import re
import ssl
import threading
import time
from collections.abc import Hashable, Mapping, Sequence
from math import ceil
from queue import Empty, SimpleQueue
from uuid import uuid4

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from ..interface import TIMEOUT, BusError, DeniedError, Fieldbus, Reading, Server, Tag, TagError
from ..raw_types import NUMBERS, Number
from .inbox import Inbox, Publication
from .payloads import encoded

_TOPIC = re.compile(r"[^+#\0]{1,16000}")
# The reason codes for a wrong user name or password, and for "not authorized".
_DENIALS = 0x86, 0x87
_MAX_PACKET_BYTES = 2**20
_KEEP_ALIVE = 5


class Mqtt(Fieldbus):
    OPTIONS = ("key", "availability")

    def __init__(self, server: Server, tags: Sequence[Tag]) -> None:
        super().__init__(server, tags)
        self._tls = _context(server)
        for tag in tags:
            if not _TOPIC.fullmatch(tag.address):
                raise TagError(tag, "must be one topic, without + or #")
            if tag.availability and not _TOPIC.fullmatch(tag.availability):
                raise TagError(tag, "must have one topic as its availability, without + or #")
            if tag.availability == tag.address:
                raise TagError(tag, "cannot be its own availability")
        self._inbox = Inbox(tags, server.max_age)
        # Messages come in on paho's thread.
        self._lock = threading.Lock()
        # Every message of ours carries it, so that its echo is known however late it comes.
        self._signature = ("flowjump", uuid4().hex)
        self._client: Client | None = None
        self._answers: SimpleQueue[list[ReasonCode] | None] = SimpleQueue()
        # paho still calls itself connected after a DISCONNECT from the broker.
        self._closed = threading.Event()
        # The topics whose last command the broker met by hanging up. They are written last.
        self._fatal: set[str] = set()
        self._verified = False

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
            self._connected()
            with self._lock:
                readings, unheard = self._inbox.readings(time.monotonic()), self._inbox.unheard()
            if not any(reading.trouble for reading in readings.values()):
                return
            if time.monotonic() > deadline:
                for tag in unheard:
                    content = f" with the key {'.'.join(tag.key)!r}" * bool(tag.key)
                    hint = ". Name a `read_back` that the plant publishes" * (
                        tag.role == "read-back"
                    )
                    raise TagError(tag, f"has had no message{content} in {wait:g} s{hint}")
                return
            time.sleep(0.02)

    def number(self, tag: Tag) -> Number:
        return NUMBERS[tag.type or "float64"]

    def read(self) -> dict[Tag, Reading]:
        self._connected()
        with self._lock:
            return self._inbox.readings(time.monotonic()) | self._inbox.take_registers()

    def write(self, values: Mapping[Tag, float]) -> dict[Tag, str]:
        causes = {}
        topics = dict.fromkeys(tag.address for tag in values)
        for topic in sorted(topics, key=lambda topic: topic in self._fatal):
            shared = {tag: raw for tag, raw in values.items() if tag.address == topic}
            refusal = self._publish(topic, shared)
            with self._lock:
                for tag in shared:
                    if cause := self._inbox.offline(tag) or refusal:
                        causes[tag] = tag.says(cause)
        return causes

    def disconnect(self) -> None:
        if self._client:
            self._client.disconnect()
            self._client.loop_stop()
            self._client = None

    def _connect(self, unwatched: set[str]) -> None:
        self._open()
        with self._lock:
            self._inbox.restart(time.monotonic())
        needs = self._inbox.needs
        for topic, answer in self._subscribe(list(needs)):
            if answer.is_failure:
                self._refuse(topic, needs[topic], answer)
        self._verified = True
        for topic in self._inbox.wants:
            if topic in unwatched:
                continue
            try:
                self._subscribe([topic])
            except BusError:
                # Some brokers refuse by hanging up.
                self.disconnect()
                self._connect(unwatched | {topic})
                return

    def _open(self) -> None:
        self._client = client = self._new_client()
        limits = _properties(PacketTypes.CONNECT, MaximumPacketSize=_MAX_PACKET_BYTES)
        try:
            client.connect(self.server.host, self.server.port, _KEEP_ALIVE, properties=limits)
        except ssl.SSLCertVerificationError as error:
            cause = f"its certificate is not trusted: {error.verify_message}"
            raise DeniedError(f"{self.server.url}: {cause}") from None
        except (OSError, UnicodeError) as error:
            cause = getattr(error, "strerror", None) or str(error)
            raise BusError(f"cannot connect to {self.server.url}: {cause}") from None
        client.loop_start()
        if (answer := self._answer()[0]).is_failure:
            kind = DeniedError if answer.value in _DENIALS else BusError
            raise kind(f"{self.server.url} refused the connection: {answer}")

    def _subscribe(self, topics: list[str]) -> list[tuple[str, ReasonCode]]:
        if not topics:
            return []
        self._connected().subscribe([(topic, 0) for topic in topics])
        return list(zip(topics, self._answer(), strict=False))

    def _refuse(self, topic: str, tags: list[Tag], answer: ReasonCode) -> None:
        for tag in tags:
            which = f"has the availability {topic!r}, which " * (topic != tag.address)
            cause = f"{which}cannot be subscribed to: {answer}"
            if not self._verified:
                raise TagError(tag, cause)
            with self._lock:
                self._inbox.refuse(tag, cause)

    def _publish(self, topic: str, values: Mapping[Tag, float]) -> str | None:
        """Returns why it may not have arrived."""
        command = any(tag.role == "command" for tag in values)
        with self._lock:
            # A message that the broker already retains would else pass for the input in force.
            retain = command and topic in self._inbox.retained
            if command:
                self._inbox.commanded()
        # A plant that comes back must not be handed a queue of old commands.
        expiry = {} if retain else {"MessageExpiryInterval": ceil(self.server.max_age)}
        properties = _properties(PacketTypes.PUBLISH, UserProperty=self._signature, **expiry)
        try:
            self._connected().publish(topic, encoded(values), 1, retain, properties)
            self._fatal.add(topic)
            answer = self._answer()[0]
            self._fatal.remove(topic)
        except BusError as error:
            return f"may not have been delivered: {error}"
        return f"was not delivered: {answer}" if answer.value else None

    def _new_client(self) -> Client:
        """One that reconnected would send its unconfirmed commands again, however old."""
        client = Client(
            CallbackAPIVersion.VERSION2,
            protocol=MQTTProtocolVersion.MQTTv5,
            reconnect_on_failure=False,
        )
        self._answers, self._closed = SimpleQueue(), threading.Event()
        put, closed = self._answers.put, self._closed

        def hang_up(*_: object) -> None:
            closed.set()
            put(None)

        client.on_connect = lambda _client, _data, _flags, reason, _properties: put([reason])
        client.on_publish = lambda _client, _data, _id, reason, _properties: put([reason])
        client.on_subscribe = lambda _client, _data, _id, reasons, _properties: put(reasons)
        client.on_disconnect = hang_up
        client.on_message = lambda _client, _data, message: self._hear(message)
        client.connect_timeout = TIMEOUT
        if self._tls:
            client.tls_set_context(self._tls)
        if self.server.login.username:
            client.username_pw_set(self.server.login.username, self.server.login.password)
        return client

    def _connected(self) -> Client:
        if self._closed.is_set() or not (self._client and self._client.is_connected()):
            raise BusError(f"{self.server.url} has closed the connection")
        return self._client

    def _answer(self) -> list[ReasonCode]:
        try:
            answer = self._answers.get(timeout=TIMEOUT)
        except Empty:
            # It may yet come, and would be taken for the next one.
            self.disconnect()
            raise BusError(f"{self.server.url} does not answer") from None
        if answer is None:
            raise BusError(f"{self.server.url} has closed the connection")
        return answer

    def _hear(self, message: MQTTMessage) -> None:
        ours = self._signature in getattr(message.properties, "UserProperty", ())
        heard = Publication(message.topic, bytes(message.payload), message.retain, ours)
        with self._lock:
            self._inbox.hear(heard, time.monotonic())


def _properties(packet: int, **values: object) -> Properties:
    properties = Properties(packet)  # type: ignore[no-untyped-call]
    for name, value in values.items():
        setattr(properties, name, value)
    return properties


def _context(server: Server) -> ssl.SSLContext | None:
    if server.scheme != "mqtts":
        if server.login.certificate or server.login.server_certificate:
            raise ValueError("server: certificates need an address that starts with mqtts://")
        return None
    try:
        context = ssl.create_default_context(cafile=server.login.server_certificate)
    except ssl.SSLError:
        raise ValueError("server_certificate: is not a certificate in PEM form") from None
    try:
        if server.login.certificate:
            # Without a password, OpenSSL would stop to ask for one.
            context.load_cert_chain(server.login.certificate, server.login.private_key, password="")
    except ssl.SSLError:
        raise ValueError(
            "certificate: must be in PEM form, and belong to a private_key without a passphrase"
        ) from None
    return context
