"""The keys of a gateway file that only some protocols have. docs/devices.md describes each."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

Text = Annotated[str, Meta(min_length=1)]
Unit = Annotated[int, Meta(ge=0, le=255)]
WordOrder = Literal["big", "little"]


class ServerOptions(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    unit_id: Unit | None = None
    word_order: WordOrder | None = None


class TagOptions(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    unit_id: Unit | None = None
    word_order: WordOrder | None = None
    key: Text | list[Text] | None = None
    availability: Text | None = None
