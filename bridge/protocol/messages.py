"""The protocol's messages and their encoding. docs/protocol.md is the specification."""

from contextlib import suppress
from typing import Annotated, Any, Literal, Self

import msgspec
import numpy as np
from msgspec import Meta, Struct

from ...controller.arrays import Array
from ...controller.objectives import Quadratic
from ...controller.optimizer import Outlook
from ...controller.settings import Settings
from .screening import screen, without_nil

VERSION = 1
REVISION = 3
"""Counts the optional fields that version 1 has gained, so that a client knows what it may send."""

MAX_MESSAGE_BYTES = 16 * 2**20
MAX_FAULT_LENGTH = 1000
MAX_NAMES_BYTES = 2**14

LoopName = Annotated[str, Meta(min_length=1, max_length=128)]
Sequence = Annotated[int, Meta(ge=0, le=2**53)]
Code = Literal[
    "malformed",
    "oversized",
    "version",
    "invalid",
    "unknown-loop",
    "out-of-order",
    "conflict",
    "forbidden",
    "full",
    "diverged",
    "storage",
    "internal",
]

ADJUSTABLE = ("y_ref", "u_ref", "q", "r", "limits")
"""What a measurement can change on a running loop. All but the last are the objective's."""

Mode = Literal["auto", "manual", "fault", "advisory"]


class Limits(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """Limits in place of those in a loop's settings."""

    u_min: Array | None = None
    u_max: Array | None = None
    rate: Array | None = None
    y_min: Array | None = None
    y_max: Array | None = None
    rate_down: Array | None = None

    def given(self) -> dict[str, Array]:
        return {k: v for k, v in msgspec.structs.asdict(self).items() if v is not None}


class Names(Struct, frozen=True, omit_defaults=True):
    """Those of a loop's variables, and by its name the unit of each that has one."""

    inputs: list[str]
    outputs: list[str]
    loads: list[str] = []
    units: dict[str, str] = {}


class NamedSettings(Settings, frozen=True, dict=True):
    """Settings that know their variables' names. Those are no field, so they are never sent."""

    @classmethod
    def of(cls, settings: Settings, names: Names) -> Self:
        named = cls(**msgspec.structs.asdict(settings))
        vars(named)["names"] = names
        return named


def names_in(settings: Settings | None) -> Names | None:
    return getattr(settings, "names", None)


class Message(Struct, kw_only=True, omit_defaults=True, tag_field="type", tag=str.lower):
    # A factory, because `omit_defaults` would leave a plain default off the wire.
    version: int = msgspec.field(default_factory=lambda: VERSION)


class Open(Message, forbid_unknown_fields=True):
    """Start a loop from settings or from a pinned optimizer's name, or rejoin it."""

    loop: LoopName
    settings: Settings | None = None
    objective: Quadratic | None = None
    optimizer: str | None = None
    replace: bool = False


class Measure(Message, forbid_unknown_fields=True):
    loop: LoopName
    seq: Sequence
    t: float
    gradient: Array | None = None
    inputs: Array | None = None
    outputs: Array | None = None
    output_gradient: Array | None = None
    cost: float | None = None
    sensitivity: Array | None = None
    summed: float | None = None
    errors: dict[str, Array] | None = None
    y_ref: Array | None = None
    u_ref: Array | None = None
    restart: bool = False
    q: Array | None = None
    r: Array | None = None
    limits: Limits | None = None
    max_deviation: Array | None = msgspec.field(default=None, name="leash")
    mode: Mode = "auto"
    client: float | None = None
    window: Array | None = None
    input_bias: Array | None = None
    fault: Annotated[str, Meta(max_length=MAX_FAULT_LENGTH)] | None = None
    hold: bool = False
    loads: Array | None = None
    missing: Array | None = None


class Close(Message, forbid_unknown_fields=True):
    """End a loop, or with `keep` only leave it to the next client."""

    loop: LoopName
    keep: bool = False


class Status(Message, forbid_unknown_fields=True):
    pass


class Label(Message, forbid_unknown_fields=True):
    """Name a loop's variables, for those who watch it."""

    loop: LoopName
    names: Names


class Explain(Message, forbid_unknown_fields=True):
    """Ask for the outlook of a loop's last step, so many seconds ahead.

    It has no field `loop`, so that it waits with `status`, and never in the queue of the steps.
    """

    of: LoopName
    ahead: Annotated[float, Meta(ge=0, le=1e9)] = 0.0


class Opened(Message):
    loop: str
    settings: Settings
    next_seq: int
    u: Array
    y_ref: Array | None = None
    u_ref: Array | None = None
    q: Array | None = None
    r: Array | None = None
    limits: Limits | None = None
    client: float | None = None
    revision: int | None = None
    names: Names | None = None
    dropped: str | None = None
    # These are settings, which an older client would refuse among the others.
    rate_down: Array | None = None
    coast: Array | None = None


class Command(Message):
    loop: str
    seq: int
    u: Array
    jumped: bool = False
    switching: float | None = None


class Closed(Message):
    loop: str


class LabelTaken(Message, tag="labelled"):
    loop: str


class Explained(Message):
    outlook: Outlook | None = None


class LoopStatus(Struct, omit_defaults=True):
    loop: str
    algorithm: str
    steps: int
    jumps: int
    idle: float
    # A node of an earlier release tells none of these.
    mode: str | None = None
    u: Array | None = None
    cost: float | None = None
    active: list[str] | None = None
    fault: str | None = None
    gains: Array | None = None
    names: Names | None = None


class Report(Message):
    loops: list[LoopStatus]
    pinned: list[str]
    uptime: float
    trouble: str | None = None
    instance: float | None = None


class Error(Message):
    code: str
    message: str
    loop: str | None = None
    seq: int | None = None
    field: str | None = None


Request = Open | Measure | Close | Status | Label | Explain
Reply = Opened | Command | Closed | Report | LabelTaken | Explained | Error


class PeerError(RuntimeError):
    """The node could not be reached, or did not do its part."""


class LateError(PeerError):
    """The node is connected, but its reply did not come in time."""


class RefusedError(PeerError):
    """The node answered with an error.

    Attributes:
        code: one of those in docs/protocol.md.
        field: the part of the request that is to blame, such as "outputs", if there is one.
    """

    def __init__(self, code: Code | str, message: str, field: str | None = None) -> None:
        super().__init__(message)
        self.code, self.field = code, field


_DOUBLE = np.dtype("<f8")


def _pack_array(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if not isinstance(value, np.ndarray):
        raise NotImplementedError(f"cannot send a {type(value).__name__}")
    doubles = value.astype(_DOUBLE, copy=False)
    return doubles.tobytes() if doubles.ndim == 1 else list(doubles)


def _unpack_array(_: type, value: Any) -> Array:
    if isinstance(value, bytes) and len(value) % 8 == 0:
        return np.frombuffer(value, _DOUBLE)
    if isinstance(value, list) and value and all(isinstance(row, bytes) for row in value):
        if len({len(row) for row in value}) == 1 and len(value[0]) % 8 == 0:
            return np.frombuffer(b"".join(value), _DOUBLE).reshape(len(value), -1)
        raise ValueError("Expected rows of equal length")
    raise ValueError("Expected little-endian doubles as `bin`, or an array of such rows")


encode = msgspec.msgpack.Encoder(enc_hook=_pack_array).encode


def decoder(kind: Any) -> msgspec.msgpack.Decoder[Any]:
    return msgspec.msgpack.Decoder(kind, dec_hook=_unpack_array)


class _Envelope(Struct):
    version: int


class Subject(Struct):
    """What a request is about, which can often be read even if the request cannot."""

    loop: LoopName | None = None
    seq: Sequence | None = None


_requests, _replies, _envelopes = decoder(Request), decoder(Reply), decoder(_Envelope)
_subjects = decoder(Subject)
_UNREADABLE = (msgspec.DecodeError, UnicodeDecodeError, RecursionError)
# A smaller message cannot come to much, whatever it holds.
_SCREENED_BYTES = 2**16


def decode_request(data: bytes) -> Request:
    if len(data) > MAX_MESSAGE_BYTES:
        raise RefusedError("oversized", f"a message may have at most {MAX_MESSAGE_BYTES} bytes")
    if not data:
        raise RefusedError("malformed", "a request is one frame, with no delimiter")
    try:
        # The version comes first, since another version's fields may mean anything.
        version = _envelopes.decode(data).version
        if version != VERSION:
            raise RefusedError("version", f"this node speaks version {VERSION}, not {version}")
        if len(data) > _SCREENED_BYTES:
            screen(data)
        try:
            request: Request = _requests.decode(data)
        except msgspec.ValidationError:
            screen(data)
            request = _requests.decode(encode(without_nil(msgspec.Raw(data))))
    except _UNREADABLE as error:
        raise RefusedError("malformed", f"{error!s:.300}") from None
    except MemoryError:
        raise RefusedError("full", "the node has no memory to read this request") from None
    return request


def subject_of(data: bytes) -> Subject:
    with suppress(*_UNREADABLE):
        subject: Subject = _subjects.decode(data)
        return subject
    return Subject()


def decode_reply(data: bytes) -> Reply:
    try:
        reply: Reply = _replies.decode(data)
    except _UNREADABLE as error:
        raise PeerError(f"the peer is no flowjump node: {error!s:.300}") from None
    return reply
