"""OPC UA, through asyncua."""

import asyncio
from collections.abc import Callable, Coroutine, Hashable, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any, TypeVar

from asyncua import ua
from asyncua.client.client import Client
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256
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
from .certificates import Identity
from .quality import content, disowned, is_initialised, name_of

T = TypeVar("T")

# OPC UA numbers its built-in types from 1, in the order of NUMBERS.
_TYPES = {ua.VariantType(i): name for i, name in enumerate(NUMBERS, 1)}
_CLOCK = ua.NodeId.from_string(f"i={ObjectIds.Server_ServerStatus_CurrentTime}")
_ENCRYPTED = ua.MessageSecurityMode.SignAndEncrypt
_DENIALS = {
    code
    for name, code in vars(StatusCodes).items()
    if name.startswith(("BadUser", "BadIdentity", "BadCertificate", "BadSecurity"))
}
_NO_SUCH_NODE = StatusCodes.BadNodeIdUnknown, StatusCodes.BadNodeIdInvalid


class OpcUa(Fieldbus):
    def __init__(self, server: Server, tags: Sequence[Tag]) -> None:
        super().__init__(server, tags)
        self._identity = Identity.of(server.login)
        self._given = {tag: _parsed(tag) for tag in tags}
        self._namespaces: dict[Tag, str] = {}
        self._nodes: dict[Tag, ua.NodeId] = {}
        self._types: dict[Tag, ua.VariantType] = {}
        self._wrong: dict[Tag, TagError] = {}
        # The registers that have never given a value: write-only, or not yet initialised.
        self._blank = {tag for tag in tags if tag.role == "register"}
        self._watchdog, self._verified = Watchdog(), False
        self._client: Client
        self._thread: ThreadLoop | None = None

    def cells(self, tag: Tag) -> set[Hashable]:
        return {self._given[tag].to_string()}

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
        return NUMBERS[_TYPES.get(kind) or tag.type or "float64"]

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
            self._learn(tag, value)
            readings[tag] = self._reading(tag, value, now)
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
        await client.connect()
        await self._look_up()

    async def _look_up(self) -> None:
        namespaces = await self._client.get_namespace_array()
        nodes, wrong, ids = dict[Tag, ua.NodeId](), dict[Tag, TagError](), AttributeIds
        for tag in self.tags:
            try:
                nodes[tag] = self._resolved(tag, namespaces)
            except TagError as error:
                wrong[tag] = error
        found = [
            await self._fetch(list(nodes.values()), attribute) if nodes else []
            for attribute in (ids.Value, ids.DataType, ids.UserAccessLevel)
        ]
        for tag, value, declared, access in zip(nodes, *found, strict=True):
            try:
                _require_access(tag, access)
                self._types[tag] = _type_of(tag, value, declared)
                self._learn(tag, value)
            except TagError as error:
                wrong[tag] = error
        self._nodes, self._wrong = nodes, wrong

    async def _secure(self, endpoints: list[ua.EndpointDescription]) -> None:
        """The handshake proves the certificate. Looking at it first gives a clearer message."""
        identity, policy, url = self._identity, SecurityPolicyBasic256Sha256, self.server.url
        if identity is None:
            if all(each.SecurityMode != ua.MessageSecurityMode.None_ for each in endpoints):
                raise DeniedError(f"{url} needs certificate, private_key and server_certificate")
            return
        offers = [
            e
            for e in endpoints
            if (e.SecurityMode, e.SecurityPolicyUri) == (_ENCRYPTED, policy.URI)
        ]
        if not offers:
            raise DeniedError(f"{url} does not offer Basic256Sha256 with SignAndEncrypt")
        if not any((each.ServerCertificate or b"").startswith(identity.server) for each in offers):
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
        request = ua.ReadParameters(TimestampsToReturn=ua.TimestampsToReturn.Both)
        request.NodesToRead = [ua.ReadValueId(node, attribute) for node in nodes]
        values = await self._client.uaclient.read(request)
        if len(values) != len(nodes):
            raise BusError(f"{self.server.url} sent {len(values)} values for {len(nodes)} tags")
        return values

    async def _store(self, values: Mapping[Tag, float]) -> list[ua.StatusCode]:
        request = ua.WriteParameters()
        for tag, raw in values.items():
            kind = self._types[tag]
            # Many PLCs refuse a value that comes with a time stamp.
            value = ua.DataValue(ua.Variant(bool(raw) if _TYPES[kind] == "bool" else raw, kind))
            item = ua.WriteValue(self._nodes[tag], AttributeIds.Value, Value=value)
            request.NodesToWrite.append(item)
        statuses = await self._client.uaclient.write(request)
        if len(statuses) != len(values):
            raise BusError(f"{self.server.url} sent {len(statuses)} results for {len(values)} tags")
        return statuses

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


def _parsed(tag: Tag) -> ua.NodeId:
    with suppress(UaError):
        node = ua.NodeId.from_string(tag.address)
        number = node.Identifier if isinstance(node.Identifier, int) else 0
        if 0 <= node.NamespaceIndex < 2**16 and 0 <= number < 2**32:
            return node
    raise TagError(tag, "must be a node id, such as ns=2;s=Oven.Heater or ns=2;i=7")


def _require_access(tag: Tag, access: ua.DataValue) -> None:
    if access.StatusCode and access.StatusCode.value in _NO_SUCH_NODE:
        raise TagError(tag, "is not on the server")
    if not isinstance(level := content(access), int):
        raise TagError(tag, f"is not a variable ({name_of(access.StatusCode)})")
    right = ua.AccessLevel.CurrentWrite if tag.written else ua.AccessLevel.CurrentRead
    if not level >> right & 1:
        raise TagError(tag, f"may not be {'written' if tag.written else 'read'} by this user")


def _type_of(tag: Tag, value: ua.DataValue, declared: ua.DataValue) -> ua.VariantType:
    """A value of bad quality has no type, and an abstract or derived one shows only in a value."""
    kind = value.Value.VariantType if value.Value else ua.VariantType.Null
    if kind == ua.VariantType.Null:
        ids = {ua.NodeId.from_string(f"i={each.value}"): each for each in _TYPES}
        kind = ids.get(content(declared), kind)
        if kind == ua.VariantType.Null and not tag.written:
            return kind
    if kind not in _TYPES or isinstance(content(value), list):
        raise TagError(tag, "does not hold a single number")
    if _TYPES[kind] == "bool" and tag.role not in ("switch", "status"):
        raise TagError(tag, "is one bit, which only suits the enable switch or the heartbeat")
    if tag.type not in (None, _TYPES[kind]):
        raise TagError(tag, f"has the type {_TYPES[kind]} on the server, not {tag.type}")
    return kind
