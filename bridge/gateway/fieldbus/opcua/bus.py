"""An OPC UA server's tags, over a session that is kept alive between periods."""

import asyncio
from collections.abc import Callable, Coroutine, Hashable, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any, TypeVar

from asyncua import ua
from asyncua.client.client import Client
from asyncua.crypto import security_policies
from asyncua.sync import ThreadLoop
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.status_codes import StatusCodes
from asyncua.ua.uaerrors import UaError, UaStatusCodeError

from ..interface import (
    TIMEOUT,
    BusError,
    DeniedError,
    Fieldbus,
    Reading,
    Server,
    Tag,
    TagError,
    Watchdog,
)
from ..raw_types import NUMBERS, Number
from .batches import Batches
from .certificates import Identity
from .nodes import TYPES, element_of, node_of, require_access, require_index_range, type_of
from .quality import content, disowned, is_initialised, name_of

T = TypeVar("T")

_CLOCK = ua.NodeId.from_string(f"i={ObjectIds.Server_ServerStatus_CurrentTime}")
_ENCRYPTED = ua.MessageSecurityMode.SignAndEncrypt
_DENIALS = {
    code
    for name, code in vars(StatusCodes).items()
    if name.startswith(("BadUser", "BadIdentity", "BadCertificate", "BadSecurity"))
}
# The strongest first. The second encrypts with 256 bits, and the third with 128.
_POLICIES: list[type[security_policies.SecurityPolicy]] = [
    security_policies.SecurityPolicyAes256Sha256RsaPss,
    security_policies.SecurityPolicyBasic256Sha256,
    security_policies.SecurityPolicyAes128Sha256RsaOaep,
]


class OpcUa(Fieldbus):
    OPTIONS = ("index",)

    def __init__(self, server: Server, tags: Sequence[Tag]) -> None:
        super().__init__(server, tags)
        self._identity = Identity.of(server.login)
        self._given = {tag: node_of(tag) for tag in tags}
        self._namespaces: dict[Tag, str] = {}
        self._nodes: dict[Tag, ua.NodeId] = {}
        self._types: dict[Tag, ua.VariantType] = {}
        self._wrong: dict[Tag, TagError] = {}
        # The registers that have never given a value: write-only, or not yet initialised.
        self._blank = {tag for tag in tags if tag.role == "register"}
        self._watchdog, self._verified = Watchdog(), False
        self._client: Client
        self._batches: Batches
        self._thread: ThreadLoop | None = None

    def cells(self, tag: Tag) -> set[Hashable]:
        return {(self._given[tag].to_string(), tag.element)}

    def connect(self) -> None:
        # The channel must be kept alive and renewed between periods too.
        self._thread = ThreadLoop(timeout=None)
        self._thread.daemon = True
        self._thread.start()
        self._run(self._connect)
        for tag in self.tags:
            if tag in self._wrong and tag.role != "register" and not self._verified:
                raise self._wrong[tag]
        self._verified = True

    def number(self, tag: Tag) -> Number:
        kind = self._types.get(tag, ua.VariantType.Null)
        return NUMBERS[TYPES.get(kind) or tag.type or "float64"]

    def writability(self, tag: Tag) -> str:
        if tag in self._wrong:
            return f"it {self._wrong[tag].cause}"
        allowed = f"the server lets this user write it, as {TYPES[self._types[tag]]}"
        if tag.element is None:
            return allowed
        return f"{allowed}; only a write can show whether it takes a single element"

    def read(self) -> dict[Tag, Reading]:
        # A server that has just restarted may not have all of its nodes yet.
        if self._wrong.keys() - self._blank:
            self._run(self._look_up)
        tags = [tag for tag in self.tags if not (tag.written or tag in self._wrong)]
        nodes = [*(self._nodes[tag] for tag in tags), _CLOCK]
        *values, clock = self._run(lambda: self._fetch(nodes))
        # The server's own clock, since a PLC's is often far from ours.
        now = now if isinstance(now := content(clock), datetime) else datetime.now(UTC)
        readings = {tag: Reading(trouble=error.cause) for tag, error in self._wrong.items()}
        for tag, value in zip(tags, values, strict=True):
            try:
                element = element_of(tag, value)
            except TagError as error:
                readings[tag] = Reading(trouble=error.cause)
            else:
                self._learn(tag, element)
                readings[tag] = self._reading(tag, element, now)
        return {tag: readings[tag] for tag in self.tags if not (tag.written or tag in self._blank)}

    def write(self, values: Mapping[Tag, float]) -> dict[Tag, str]:
        causes = {tag: str(self._wrong[tag]) for tag in values if tag in self._wrong}
        if not (sound := {tag: raw for tag, raw in values.items() if tag not in causes}):
            return causes
        try:
            statuses = self._run(lambda: self._store(sound))
        except BusError as error:
            cause = f"may not have been delivered: {error}"
            return causes | {tag: tag.says(cause) for tag in sound}
        for tag, status in zip(sound, statuses, strict=True):
            if not status.is_good():
                causes[tag] = tag.says(f"was refused with {name_of(status)}")
        return causes

    def disconnect(self) -> None:
        if self._thread:
            with suppress(BusError):
                self._run(self._hang_up)
            self._thread.stop()
            self._thread = None

    def _run(self, work: Callable[[], Coroutine[Any, Any, T]]) -> T:
        if not self._thread:
            raise BusError(f"{self.server.url} is not connected")
        try:
            return self._thread.post(work())
        except BusError:
            raise
        except ConnectionRefusedError:
            raise BusError(f"cannot connect to {self.server.url}: Connection refused") from None
        except Exception as error:  # A broken channel shows as errors of many kinds.
            cause = getattr(error, "strerror", None) or str(error) or "no answer"
            denied = isinstance(error, UaStatusCodeError) and error.code in _DENIALS
            raise (DeniedError if denied else BusError)(f"{self.server.url}: {cause}") from None

    async def _connect(self) -> None:
        server = self.server
        self._client = client = Client(server.url, TIMEOUT, watchdog_intervall=TIMEOUT)
        client.name = client.description = "flowjump"
        # A PLC has few sessions, and keeps a lost one for this many milliseconds.
        client.session_timeout = 30_000
        await self._secure(await client.connect_and_get_server_endpoints())
        if server.login.username:
            client.set_user(server.login.username)
            client.set_password(server.login.password or "")
        try:
            await client.connect()
        except (OSError, UaError) as error:
            if not self._identity or isinstance(error, UaStatusCodeError):
                raise
            raise self._no_channel(self._identity) from None
        self._batches = await Batches.of(client, server.url)
        await self._look_up()

    def _no_channel(self, identity: Identity) -> BusError:
        """A server that rejects a certificate often just hangs up, or falls silent."""
        cause = (
            "Add `certificate` to those that it trusts"
            if identity.has_key_usage
            else "`certificate` lacks the keyUsage digitalSignature and dataEncipherment, "
            "which OPC UA asks for"
        )
        return BusError(f"{self.server.url} answers, but opens no encrypted channel. {cause}")

    async def _look_up(self) -> None:
        namespaces = await self._client.get_namespace_array()
        nodes, wrong, ids = dict[Tag, ua.NodeId](), dict[Tag, TagError](), AttributeIds
        for tag in self.tags:
            try:
                nodes[tag] = self._resolved(tag, namespaces)
            except TagError as error:
                wrong[tag] = error
        found = [
            await self._fetch(list(nodes.values()), attribute)
            for attribute in (ids.Value, ids.DataType, ids.UserAccessLevel)
        ]
        for tag, value, declared, access in zip(nodes, *found, strict=True):
            try:
                require_access(tag, access)
                self._types[tag] = type_of(tag, value, declared)
                self._learn(tag, element_of(tag, value))
                if tag.written and tag.element is not None:
                    item = ua.ReadValueId(nodes[tag], ids.Value, str(tag.element))
                    require_index_range(tag, *await self._batches.read([item]))
            except TagError as error:
                wrong[tag] = error
        self._nodes, self._wrong = nodes, wrong

    async def _secure(self, endpoints: list[ua.EndpointDescription]) -> None:
        """The handshake proves the certificate. Looking at it first gives a clearer message."""
        identity, url = self._identity, self.server.url
        if identity is None:
            if all(each.SecurityMode != ua.MessageSecurityMode.None_ for each in endpoints):
                raise DeniedError(f"{url} needs certificate, private_key and server_certificate")
            return
        offers = [
            (policy, each.ServerCertificate or b"")
            for policy in _POLICIES
            for each in endpoints
            if (each.SecurityMode, each.SecurityPolicyUri) == (_ENCRYPTED, policy.URI)
        ]
        if not offers:
            names = ", ".join(policy.URI.partition("#")[2] for policy in _POLICIES)
            raise DeniedError(f"{url} offers SignAndEncrypt with none of {names}")
        policy = next((p for p, chain in offers if chain.startswith(identity.server)), None)
        if policy is None:
            raise DeniedError(f"{url} has another certificate than server_certificate")
        self._client.application_uri = identity.uri
        await self._client.set_security(
            policy, identity.own, identity.key, server_certificate=identity.server, mode=_ENCRYPTED
        )

    async def _hang_up(self) -> None:
        try:
            await self._client.disconnect()
        finally:
            others = asyncio.all_tasks() - {asyncio.current_task()}
            for task in others:
                task.cancel()
            await asyncio.gather(*others, return_exceptions=True)

    def _resolved(self, tag: Tag, namespaces: list[str]) -> ua.NodeId:
        """A server may number its namespaces anew when it restarts, so a tag keeps to the name."""
        given = self._given[tag]
        listed = namespaces[given.NamespaceIndex :][:1]
        name = self._namespaces.get(tag) or getattr(given, "NamespaceUri", None)
        if name is None and not listed:
            return given
        self._namespaces[tag] = name = name or listed[0]
        if name not in namespaces:
            raise TagError(tag, f"is not on the server, which has no namespace {name!r}")
        return ua.NodeId(given.Identifier, ua.Int16(namespaces.index(name)))

    async def _fetch(
        self, nodes: list[ua.NodeId], attribute: AttributeIds = AttributeIds.Value
    ) -> list[ua.DataValue]:
        """A node is read once, so that the elements of an array come from one moment."""
        distinct = list(dict.fromkeys(nodes))
        values = await self._batches.read([ua.ReadValueId(node, attribute) for node in distinct])
        found = dict(zip(distinct, values, strict=True))
        return [found[node] for node in nodes]

    async def _store(self, values: Mapping[Tag, float]) -> list[ua.StatusCode]:
        return await self._batches.write([self._item(tag, raw) for tag, raw in values.items()])

    def _item(self, tag: Tag, raw: float) -> ua.WriteValue:
        kind, item = self._types[tag], ua.WriteValue(self._nodes[tag], AttributeIds.Value)
        held = bool(raw) if TYPES[kind] == "bool" else int(raw) if self.number(tag).whole else raw
        # Many PLCs refuse a value that comes with a time stamp.
        item.Value = ua.DataValue(ua.Variant(held if tag.element is None else [held], kind))
        if tag.element is not None:
            item.IndexRange = str(tag.element)
        return item

    def _learn(self, tag: Tag, value: ua.DataValue) -> None:
        """A node's first value shows that it is initialised, and may be the first with a type."""
        if value.Value and is_initialised(value):
            self._blank.discard(tag)
            if self._types[tag] == ua.VariantType.Null:
                self._types[tag] = value.Value.VariantType

    def _reading(self, tag: Tag, value: ua.DataValue, now: datetime) -> Reading:
        if cause := disowned(value, now):
            return Reading(trouble=cause)
        raw, stamp = content(value), value.SourceTimestamp or value.ServerTimestamp
        age = (now - stamp).total_seconds() if stamp else 0.0
        # The server's clock may stand still, or be set back, so the stamp must also move.
        return self._watchdog.reading(
            tag, int(raw) if isinstance(raw, bool) else raw, stamp or raw, age
        )
