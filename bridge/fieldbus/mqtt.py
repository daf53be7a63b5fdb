"""MQTT 5, through paho-mqtt."""

import json
import re
import ssl
import threading
import time
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from math import ceil, inf
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from .interface import TIMEOUT, BusError, DeniedError, Fieldbus, Reading, Server, Tag, TagError
from .numbers import NUMBERS, Number

_DECIMAL = re.compile(r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")
_POSITIONS = {"true": 1, "on": 1, "false": 0, "off": 0}
_DENIALS = ("Bad user name or password", "Not authorized")
_MAX_PACKET_BYTES = 2**20
_KEEP_ALIVE = 5


class _Heard(NamedTuple):
    """A tag's last message. A retained one may be of any age, and came at minus infinity."""

    reading: Reading
    at: float


class Mqtt(Fieldbus):
    OPTIONS = ("key",)

    def __init__(self, server: Server, tags: Sequence[Tag]) -> None:
        super().__init__(server, tags)
        self._tls = _context(server)
        self._listeners: dict[str, list[Tag]] = {}
        for tag in tags:
            if not re.fullmatch(r"[^+#\0]{1,16000}", tag.address):
                raise TagError(tag, "must be one topic, without + or #")
            if not tag.written:
                self._listeners.setdefault(tag.address, []).append(tag)
        self._client: Client | None = None
        self._answers: SimpleQueue[list[ReasonCode] | None] = SimpleQueue()
        self._heard: dict[Tag, _Heard] = {}
        self._retained: set[str] = set()
        self._subscribed = inf

    def cells(self, tag: Tag) -> set[Hashable]:
        # A value overlaps every key that lies inside it.
        same = [other.key for other in self.tags if other.address == tag.address]
        return {(tag.address, key) for key in same if key[: len(tag.key)] == tag.key}

    def connect(self) -> None:
        # What we missed may have turned the switch off. An input stays as it was last commanded.
        commanded = {tag.place for tag in self.tags if tag.role == "command"}
        self._heard = {tag: last for tag, last in self._heard.items() if tag.place in commanded}
        self._retained = set()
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
            kind = DeniedError if str(answer) in _DENIALS else BusError
            raise kind(f"{self.server.url} refused the connection: {answer}")
        self._subscribed = time.monotonic()
        client.subscribe([(topic, 0) for topic in self._listeners])
        for tags, answer in zip(self._listeners.values(), self._answer(), strict=False):
            if answer.is_failure:
                raise TagError(tags[0], f"cannot be subscribed to: {answer}")

    def await_values(self, stop: threading.Event) -> None:
        tags = [tag for tag in self.tags if not tag.written]
        wait = max(TIMEOUT, self.server.max_age, *(tag.max_age or 0 for tag in tags))
        while any(reading.trouble for reading in self.read().values()) and not stop.is_set():
            if time.monotonic() > self._subscribed + wait:
                for tag in (tag for tag in tags if tag not in self._heard):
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
        return {tag: self._reading(tag) for tag in self.tags if not tag.written}

    def write(self, values: Mapping[Tag, float]) -> None:
        messages: dict[str, Any] = {}
        for tag, raw in values.items():
            *path, last = tag.address, *tag.key
            table = messages
            for step in path:
                table = table.setdefault(step, {})
            table[last] = bool(raw) if tag.type == "bool" else raw
        for topic, content in messages.items():
            tag = next(tag for tag in values if tag.address == topic)
            # A message that the broker already retains would else pass for the input in force.
            retain = tag.role == "command" and topic in self._retained
            # A plant that comes back must not be handed a queue of old commands.
            expiry = {} if retain else {"MessageExpiryInterval": ceil(self.server.max_age)}
            properties = _properties(PacketTypes.PUBLISH, **expiry)
            self._connected().publish(topic, json.dumps(content), 1, retain, properties)
            if (answer := self._answer()[0]).value:
                raise BusError(tag.says(f"was not delivered: {answer}"))

    def disconnect(self) -> None:
        if self._client:
            self._client.disconnect()
            self._client.loop_stop()
            self._client = None

    def _new_client(self) -> Client:
        """One that reconnected would send its unconfirmed commands again, however old."""
        client = Client(
            CallbackAPIVersion.VERSION2,
            protocol=MQTTProtocolVersion.MQTTv5,
            reconnect_on_failure=False,
        )
        self._answers = SimpleQueue()
        put = self._answers.put
        client.on_connect = lambda _client, _data, _flags, reason, _properties: put([reason])
        client.on_publish = lambda _client, _data, _id, reason, _properties: put([reason])
        client.on_subscribe = lambda _client, _data, _id, reasons, _properties: put(reasons)
        client.on_disconnect = lambda *_: put(None)
        client.on_message = lambda _client, _data, message: self._hear(message)
        client.connect_timeout = TIMEOUT
        if self._tls:
            client.tls_set_context(self._tls)
        if self.server.username:
            client.username_pw_set(self.server.username, self.server.password)
        return client

    def _connected(self) -> Client:
        if not (self._client and self._client.is_connected()):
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
        if message.retain:
            self._retained.add(message.topic)
        content: Any = message.payload.decode("utf-8-sig", "replace")
        with suppress(ValueError, RecursionError):
            content = json.loads(content, parse_int=float)
        for tag in self._listeners.get(message.topic, ()):
            value = content
            # Many devices send only the keys that have changed.
            with suppress(KeyError, TypeError):
                for step in tag.key:
                    value = value[step]
                at = -inf if message.retain else time.monotonic()
                self._heard[tag] = _Heard(_number(value, tag), at)

    def _reading(self, tag: Tag) -> Reading:
        if (last := self._heard.get(tag)) is None:
            return Reading(trouble="has had no message")
        now, usual = time.monotonic(), self.server.max_age
        limit = tag.max_age or (usual if tag.role == "output" else None)
        # A plant that reports its inputs gets the time to do so, before an old one is believed.
        early = tag.role == "read-back" and now < self._subscribed + usual
        if last.at < self._subscribed and (limit or early):
            return Reading(trouble="has only a retained or earlier message, which may be old")
        return (
            last.reading
            if last.reading.trouble
            else Reading.aged(last.reading.raw, now - last.at, limit)
        )


def _number(value: object, tag: Tag) -> Reading:
    text = str(value).strip().lower() if isinstance(value, str | bool) else ""
    if tag.role == "switch" and text in _POSITIONS:
        return Reading(_POSITIONS[text])
    if isinstance(value, float) or _DECIMAL.fullmatch(text):
        return Reading(value if isinstance(value, float) else float(text))
    if isinstance(value, dict):
        return Reading(trouble="holds a JSON object: give the `key` of the number in it")
    return Reading(trouble="holds no number")


def _properties(packet: int, **values: int) -> Properties:
    properties = Properties(packet)  # type: ignore[no-untyped-call]
    for name, value in values.items():
        setattr(properties, name, value)
    return properties


def _context(server: Server) -> ssl.SSLContext | None:
    if server.scheme != "mqtts":
        if server.certificate or server.server_certificate:
            raise ValueError("server: certificates need an address that starts with mqtts://")
        return None
    try:
        context = ssl.create_default_context(cafile=server.server_certificate)
    except ssl.SSLError:
        raise ValueError("server_certificate: is not a certificate in PEM form") from None
    try:
        if server.certificate:
            # Without a password, OpenSSL would stop to ask for one.
            context.load_cert_chain(server.certificate, server.private_key, password="")
    except ssl.SSLError:
        raise ValueError(
            "certificate: must be in PEM form, and belong to a private_key without a passphrase"
        ) from None
    return context
