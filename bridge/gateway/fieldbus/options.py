"""The keys of a gateway file that only some protocols have. docs/devices.md describes each."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

Text = Annotated[str, Meta(min_length=1)]
Unit = Annotated[int, Meta(ge=0, le=255)]
Index = Annotated[int, Meta(ge=0)]
Endianness = Literal["big", "little"]
WriteFunction = Literal[6, 16]


class ServerOptions(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    unit_id: Unit | None = None
    word_order: Endianness | None = None
    byte_order: Endianness | None = None
    write_function: WriteFunction | None = None
    # The bound catches a number of milliseconds.
    pause: Annotated[float, Meta(ge=0, le=2)] | None = None
    baud_rate: Annotated[int, Meta(ge=300, le=4_000_000)] | None = None
    parity: Literal["none", "even", "odd"] | None = None
    stop_bits: Literal[1, 2] | None = None
    mqtt_version: Literal["3.1.1", "5"] | None = None
    client_id: Annotated[str, Meta(min_length=1, max_length=1000)] | None = None
    qos: Literal[0, 1] | None = None
    gateway_availability: Text | None = None


class TagOptions(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    unit_id: Unit | None = None
    word_order: Endianness | None = None
    byte_order: Endianness | None = None
    write_function: WriteFunction | None = None
    write_only: bool | None = None
    scale_factor: Text | None = None
    bit: Annotated[int, Meta(ge=0, le=15)] | None = None
    key: Text | Index | list[Text | Index] | None = None
    availability: Text | None = None
    index: Index | None = None
