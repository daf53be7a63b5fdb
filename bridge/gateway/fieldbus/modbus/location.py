"""Where a tag lies in a Modbus unit, and how its number is laid out in registers."""

import re
import struct
from collections.abc import Sequence
from typing import NamedTuple, Self

from ..interface import ONE_BIT, Tag, TagError
from ..raw_types import NUMBERS, Number

UNTYPED = Number("h", 0, 2**15 - 1)
"""Without a type, only the numbers that int16 and uint16 agree on are used."""

_ADDRESS = re.compile(r"(holding|input|coil|discrete):([0-9]{1,6})")


class Block(NamedTuple):
    """Consecutive addresses of one table."""

    table: str
    first: int
    size: int

    @property
    def addresses(self) -> range:
        return range(self.first, self.first + self.size)

    @property
    def holds_bits(self) -> bool:
        return self.table in ("coil", "discrete")


class Location(NamedTuple):
    """`factor` is the register that holds its power of ten."""

    unit: int
    block: Block
    number: Number
    factor: Block | None

    @classmethod
    def of(cls, tag: Tag) -> Self:
        if not (found := _ADDRESS.fullmatch(tag.address)):
            raise TagError(
                tag,
                "must be holding:N or input:N, or else coil:N or discrete:N, with N counted from 0",
            )
        block = Block(found[1], int(found[2]), 1)
        number = _number(tag, block)
        block = block._replace(size=max(struct.calcsize(f">{number.code}") // 2, 1))
        if block.addresses.stop > 2**16:
            raise TagError(tag, "lies beyond the last address, 65535")
        if tag.written and block.table in ("input", "discrete"):
            raise TagError(tag, "cannot be written: use a holding register")
        if tag.written and tag.write_function == 6 and block.size > 1:
            raise TagError(
                tag,
                f"takes {block.size} registers as {tag.type}, and function 6 writes only one, so "
                "the device would act on half a number. Use a 16-bit register, "
                "or give this tag `write_function = 16`",
            )
        return cls(1 if tag.unit_id is None else tag.unit_id, block, number, _factor(tag, block))


def unpacked(code: str, words: Sequence[int], tag: Tag) -> float:
    data = struct.pack(f"{_byte_order(tag)}{len(words)}H", *_ordered(words, tag))
    raw: float = struct.unpack(f">{code}", data)[0]
    return raw


def packed(code: str, raw: float, tag: Tag) -> list[int]:
    data = struct.pack(f">{code}", raw)
    return _ordered(struct.unpack(f"{_byte_order(tag)}{len(data) // 2}H", data), tag)


def _byte_order(tag: Tag) -> str:
    return "<" if tag.byte_order == "little" else ">"


def _ordered(words: Sequence[int], tag: Tag) -> list[int]:
    return list(reversed(words) if tag.word_order == "little" else words)


def _number(tag: Tag, block: Block) -> Number:
    if block.holds_bits and tag.bit is not None:
        raise TagError(tag, "is one bit already: `bit` picks one out of a register")
    if block.holds_bits or tag.bit is not None:
        if not tag.may_be_a_bit:
            raise TagError(tag, ONE_BIT)
        if tag.type not in (None, "bool"):
            raise TagError(tag, f"cannot have the type {tag.type}, since it is one bit")
        return NUMBERS["bool"]
    if tag.type in ("int8", "uint8"):
        raise TagError(tag, f"cannot have the type {tag.type}, since a register has 16 bits")
    return NUMBERS[tag.type] if tag.type else UNTYPED


def _factor(tag: Tag, block: Block) -> Block | None:
    if tag.scale_factor is None:
        return None
    if tag.may_be_a_bit:
        raise TagError(tag, "is a switch or a status, which has no `scale_factor`")
    found = _ADDRESS.fullmatch(tag.scale_factor)
    if not found or (factor := Block(found[1], int(found[2]), 1)).holds_bits:
        raise TagError(tag, "must have a register as its `scale_factor`: holding:N or input:N")
    if factor.first >= 2**16:
        raise TagError(tag, "has its `scale_factor` beyond the last address, 65535")
    if factor.table == block.table and factor.first in block.addresses:
        raise TagError(tag, "overlaps its own `scale_factor`")
    return factor
