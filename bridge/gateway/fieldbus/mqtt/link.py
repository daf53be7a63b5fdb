"""One connection to an MQTT broker, which tells whether each message has arrived."""

import ssl
import threading
from collections.abc import Callable
from math import ceil
from queue import Empty, SimpleQueue
from uuid import uuid4

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from ..interface import TIMEOUT, BusError, DeniedError, Server
from .inbox import Publication
from .tls import tls_context

_NO_SUBSCRIBERS, _UNSUPPORTED_VERSION = 0x10, 0x84
# The reason codes for a wrong user name or password, and for "not authorized".
_DENIALS = 0x86, 0x87
_REMEDIES = {
    _UNSUPPORTED_VERSION: "Leave out `mqtt_version`",
    0x85: "Give a `client_id` that it accepts",
    0x9A: "Leave out `gateway_availability`, which is retained",
}
_MAX_PACKET_BYTES = 2**20
_KEEP_ALIVE = 5
# The seconds to wait for an echo on a topic whose last one never came.
_BRIEF_WAIT = 0.25
_ONLINE, _OFFLINE = "online", "offline"


class BrokerLink:
    """MQTT 5 at QoS 1 confirms a message by a reason code. Otherwise only its echo can.

    `hear` is called on paho's thread. `availability` is the topic of the gateway's last will.
    """

    def __init__(
        self, server: Server, hear: Callable[[Publication], None], availability: str | None
    ) -> None:
        self._server, self._pass_on, self._availability = server, hear, availability
        self._tls = tls_context(server)
        # Every message of ours carries it in MQTT 5, so its echo is known however late it comes.
        self._signature = ("flowjump", uuid4().hex)
        # Every broker must accept 23 letters and digits. With the same id, a new connection
        # ends the old one.
        self._client_id = server.options.client_id or "".join(self._signature)[:23]
        self._client: Client | None = None
        self._v5, self._qos = True, 0
        self._answers: SimpleQueue[list[ReasonCode] | None] = SimpleQueue()
        self._subscribed: set[str] = set()
        # It guards the next three, which paho's thread changes.
        self._news = threading.Condition()
        # By topic, the payload whose echo has not come.
        self._awaited: dict[str, bytes] = {}
        # paho still calls itself connected after a DISCONNECT from the broker.
        self._closed = self._shown_online = False
        self._has_announced = False

    def open(self) -> None:
        version = self._server.options.mqtt_version
        answer = self._handshake(v5=version != "3.1.1")
        if answer.value == _UNSUPPORTED_VERSION and version is None:
            self.close()
            answer = self._handshake(v5=False)
        if answer.is_failure:
            kind = DeniedError if answer.value in _DENIALS else BusError
            remedy = f". {_REMEDIES[answer.value]}" if answer.value in _REMEDIES else ""
            raise kind(f"{self._server.url} refused the connection: {answer}{remedy}")

    def close(self) -> None:
        if self._client:
            # A broker discards the last will of a client that takes its leave.
            if self._availability and self._has_announced and self._client.is_connected():
                self._client.publish(self._availability, _OFFLINE, retain=True)
            self._client.disconnect()
            self._client.loop_stop()
            self._client = None

    def connected(self) -> Client:
        if self._closed or not (self._client and self._client.is_connected()):
            raise self._hung_up()
        return self._client

    def subscribe(self, topics: list[str]) -> dict[str, ReasonCode]:
        """Returns the refusals."""
        if not topics:
            return {}
        self.connected().subscribe([(topic, 0) for topic in topics])
        answers = zip(topics, self._answer(), strict=False)
        refusals = {topic: answer for topic, answer in answers if answer.is_failure}
        self._subscribed |= set(topics) - refusals.keys()
        return refusals

    def confirmation(self, topic: str) -> str:
        """How a message on this topic will be known to have arrived."""
        if self._qos:
            return "the broker confirms each, by MQTT 5 at QoS 1"
        how = "its echo confirms each" if topic in self._subscribed else "nothing confirms one"
        return f"{how}, by MQTT {'5' if self._v5 else '3.1.1'} at QoS 0"

    def publish(self, topic: str, payload: str, retain: bool) -> str | None:
        """Returns why it has not arrived. Raises BusError if that cannot be known."""
        client, by_echo = self.connected(), not self._qos and topic in self._subscribed
        with self._news:
            wait = _BRIEF_WAIT if topic in self._awaited else TIMEOUT
            if by_echo:
                self._awaited[topic] = payload.encode()
        client.publish(topic, payload, self._qos, retain, self._stamp(retain))
        answer = self._answer()[0]
        # The gateway's availability is kept for whoever subscribes later.
        if answer.value and (topic, answer.value) != (self._availability, _NO_SUBSCRIBERS):
            return f"was not delivered: {answer}"
        with self._news:
            self._news.wait_for(lambda: self._closed or topic not in self._awaited, wait)
            if topic not in self._awaited:
                return None
        self.connected()
        return (
            "may not have been delivered: the broker has not sent it back. Let this user write "
            "and read the topic, or give a command that it may not read `write_only = true`"
        )

    def announce(self) -> str | None:
        """Says that the gateway is online, unless the broker has that. Otherwise as `publish`."""
        with self._news:
            if not self._availability or self._shown_online:
                return None
            self._shown_online = self._has_announced = True
        return self.publish(self._availability, _ONLINE, retain=True)

    def _handshake(self, v5: bool) -> ReasonCode:
        server, self._v5 = self._server, v5
        self._answers, self._subscribed, self._awaited = SimpleQueue(), set(), {}
        self._closed = self._shown_online = False
        self._client = client = self._new_client()
        limits = self._properties(PacketTypes.CONNECT, MaximumPacketSize=_MAX_PACKET_BYTES)
        try:
            client.connect(server.host, server.port, _KEEP_ALIVE, properties=limits)
        except ssl.SSLCertVerificationError as error:
            cause = f"its certificate is not trusted: {error.verify_message}"
            raise DeniedError(f"{server.url}: {cause}") from None
        except (OSError, UnicodeError) as error:
            cause = getattr(error, "strerror", None) or str(error)
            raise BusError(f"cannot connect to {server.url}: {cause}") from None
        client.loop_start()
        try:
            return self._answer()[0]
        except BusError as error:
            remedy = '. If it does not speak MQTT 5, give `mqtt_version = "3.1.1"`' * v5
            if self._availability and not v5:
                remedy = ". If it retains no messages, leave out `gateway_availability`"
            raise BusError(f"{error}{remedy}") from None

    def _new_client(self) -> Client:
        """One that reconnected would send its unconfirmed commands again, however old."""
        client = Client(
            CallbackAPIVersion.VERSION2,
            self._client_id,
            protocol=MQTTProtocolVersion.MQTTv5 if self._v5 else MQTTProtocolVersion.MQTTv311,
            reconnect_on_failure=False,
        )
        put, login = self._answers.put, self._server.login
        client.on_connect = lambda _client, _data, _flags, reason, terms: self._greet(reason, terms)
        client.on_publish = lambda _client, _data, _id, reason, _properties: put([reason])
        client.on_subscribe = lambda _client, _data, _id, reasons, _properties: put(reasons)
        client.on_disconnect = lambda *_: self._hear_hang_up()
        client.on_message = lambda _client, _data, message: self._hear(message)
        client.connect_timeout = TIMEOUT
        if self._tls:
            client.tls_set_context(self._tls)
        if login.username:
            client.username_pw_set(login.username, login.password)
        if self._availability:
            client.will_set(self._availability, _OFFLINE, retain=True)
        return client

    def _stamp(self, retain: bool) -> Properties | None:
        # A plant that comes back must not be handed a queue of old commands.
        expiry = {} if retain else {"MessageExpiryInterval": ceil(self._server.max_age)}
        return self._properties(PacketTypes.PUBLISH, UserProperty=self._signature, **expiry)

    def _properties(self, packet: int, **values: object) -> Properties | None:
        if not self._v5:
            return None
        properties = Properties(packet)  # type: ignore[no-untyped-call]
        for name, value in values.items():
            setattr(properties, name, value)
        return properties

    def _answer(self) -> list[ReasonCode]:
        try:
            answer = self._answers.get(timeout=TIMEOUT)
        except Empty:
            # It may yet come, and would be taken for the next one.
            self.close()
            raise BusError(f"{self._server.url} does not answer") from None
        if answer is None:
            raise self._hung_up()
        return answer

    def _hung_up(self) -> BusError:
        rival = ". Does another client use this `client_id`?" * bool(self._server.options.client_id)
        return BusError(f"{self._server.url} has closed the connection{rival}")

    def _greet(self, reason: ReasonCode, terms: Properties | None) -> None:
        # A message of MQTT 3.1.1 cannot expire, and at QoS 1 it would wait for an absent device.
        wanted = self._v5 and self._server.options.qos != 0
        self._qos = min(int(wanted), getattr(terms, "MaximumQoS", 1))
        self._answers.put([reason])

    def _hear_hang_up(self) -> None:
        with self._news:
            self._closed = True
            self._news.notify()
        self._answers.put(None)

    def _hear(self, message: MQTTMessage) -> None:
        topic, payload = message.topic, bytes(message.payload)
        # Only MQTT 5 can ask the broker to keep these.
        if len(payload) > _MAX_PACKET_BYTES:
            return
        signed = self._signature in getattr(message.properties, "UserProperty", ())
        with self._news:
            # Should another client have sent the very same, the register holds it either way.
            echo = not message.retain and self._awaited.get(topic) == payload
            self._pass_on(Publication(topic, payload, message.retain, signed or echo))
            if echo:
                del self._awaited[topic]
                self._news.notify()
            # The last will of a gateway that crashed may come after its successor has started.
            if topic == self._availability and payload != _ONLINE.encode():
                self._shown_online = False
