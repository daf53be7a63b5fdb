"""The shape of a gateway file. docs/gateway.md describes each key."""

from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from ...controller.algorithm import Positive
from .fieldbus.options import ServerOptions, TagOptions, Text

FORMAT = 1

Type = Literal[
    "bool",
    "int8",
    "uint8",
    "int16",
    "uint16",
    "int32",
    "uint32",
    "int64",
    "uint64",
    "float32",
    "float64",
]


class TagSpec(TagOptions, frozen=True, kw_only=True):
    tag: Text
    server: Text | None = None
    type: Type | None = None


class SwitchSpec(TagSpec, frozen=True, kw_only=True):
    max_age: Positive | None = None


class ValueSpec(SwitchSpec, frozen=True, kw_only=True):
    scale: float = 1.0
    offset: float = 0.0
    min: float | None = None
    max: float | None = None


class InputSpec(TagSpec, frozen=True, kw_only=True):
    scale: float = 1.0
    offset: float = 0.0
    read_back: ValueSpec | None = None
    enable: SwitchSpec | None = None
    safe: float | None = None
    refresh: Positive | None = None


class LimitTags(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    u_min: dict[str, ValueSpec] = {}
    u_max: dict[str, ValueSpec] = {}
    y_min: dict[str, ValueSpec] = {}
    y_max: dict[str, ValueSpec] = {}


class StatusSpec(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    mode: TagSpec | None = None
    fault: TagSpec | None = None


class ScheduleSpec(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    # Text, or one of TOML's own dates and times.
    start: Any
    repeat: Positive | None = None
    time_zone: Text | None = None


class ServerSpec(ServerOptions, frozen=True, kw_only=True):
    server: str | None = None
    refresh: Positive | None = None
    username: Text | None = None
    password_env: Text | None = None
    password_file: Text | None = None
    certificate: Text | None = None
    private_key: Text | None = None
    server_certificate: Text | None = None


class GatewayFile(ServerSpec, frozen=True, kw_only=True):
    format: Literal[1] = 1
    scenario: Text
    optimizer: str | None = None
    mode: Literal["auto", "advisory"] = "advisory"
    grace: Annotated[int, Meta(ge=0)] | None = None
    servers: dict[Text, ServerSpec] = {}
    schedule: ScheduleSpec | None = None
    enable: SwitchSpec | None = None
    heartbeat: TagSpec | None = None
    status: StatusSpec = StatusSpec()
    outputs: dict[str, ValueSpec]
    inputs: dict[str, InputSpec]
    loads: dict[str, ValueSpec] = {}
    set_points: dict[str, ValueSpec] = {}
    prices: dict[str, ValueSpec] = {}
    limits: LimitTags = LimitTags()
