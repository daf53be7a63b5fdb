"""Looks into a MessagePack request without building what it holds."""

from typing import Annotated

import msgspec
from msgspec import Meta, Raw

from ...controller.settings import MAX_MODEL_VALUES

_MOST_FIELDS = 1000
_NIL = b"\xc0"
# By a value's first byte, the bytes of its length. A map of under 16 entries has it in that byte.
_MAPS = dict.fromkeys(range(0x80, 0x90), 0) | {0xDE: 2, 0xDF: 4}
_ARRAYS = {*range(0x90, 0xA0), 0xDC, 0xDD}

_fields = msgspec.msgpack.Decoder(dict[str, Raw])
_rows = msgspec.msgpack.Decoder(Annotated[list[bytes], Meta(max_length=MAX_MODEL_VALUES)])


def screen(data: bytes) -> None:
    """Raise DecodeError unless it is a few fields and matrices, as every request is.

    An empty map is one byte to send and 64 to hold, so a message's size alone bounds too little.
    """
    pending, left = [("$", Raw(data))], _MOST_FIELDS
    while pending:
        place, value = pending.pop()
        head = bytes(memoryview(value)[:5])
        if head[0] in _MAPS:
            left -= int.from_bytes(head[1 : 1 + _MAPS[head[0]]]) if _MAPS[head[0]] else head[0] % 16
            if left < 0:
                raise msgspec.DecodeError(f"Expected at most {_MOST_FIELDS} fields - at `{place}`")
            pending += [(f"{place}.{name:.40}", raw) for name, raw in _fields.decode(value).items()]
        elif head[0] in _ARRAYS:
            try:
                _rows.decode(value)
            except msgspec.ValidationError:
                message = f"Expected the rows of a matrix, each as `bin` - at `{place}`"
                raise msgspec.DecodeError(message) from None


def without_nil(value: Raw) -> object:
    """A screened value. Many languages send nil for a field that is not set, whatever its type."""
    if memoryview(value)[0] not in _MAPS:
        return value
    fields = _fields.decode(value).items()
    return {name: without_nil(field) for name, field in fields if memoryview(field) != _NIL}
