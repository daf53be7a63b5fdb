"""The types of raw numbers, and the exact way between those and engineering values."""

import math
import sys
from fractions import Fraction
from typing import NamedTuple

import numpy as np


class Number(NamedTuple):
    """A raw type: its `struct` code, and the least and the greatest that it holds."""

    code: str
    least: float
    most: float

    @property
    def whole(self) -> bool:
        return self.code not in "fd"

    def nearest(self, wanted: Fraction, low: Fraction, high: Fraction) -> float | None:
        """Of the numbers of this type in [low, high], if there are any."""
        low, high = max(low, Fraction(self.least)), min(high, Fraction(self.most))
        if low > high:
            return None
        if self.whole:
            first, last = math.ceil(low), math.floor(high)
            return min(max(round(wanted), first), last) if first <= last else None
        raw, bottom, top = float(min(max(wanted, low), high)), float(low), float(high)
        if self.code == "f":
            single = np.float32(raw)
            if not bottom <= float(single) <= top:
                single = np.nextafter(
                    single, np.float32(math.copysign(math.inf, raw - float(single)))
                )
            raw = float(single)
        return raw if bottom <= raw <= top else None


def _integer(code: str, bits: int) -> Number:
    least = -(2 ** (bits - 1)) if code.islower() else 0
    return Number(code, least, least + 2**bits - 1)


_LARGEST_SINGLE = float(np.finfo(np.float32).max)

NUMBERS = {
    "bool": Number("?", 0, 1),
    "int8": _integer("b", 8),
    "uint8": _integer("B", 8),
    "int16": _integer("h", 16),
    "uint16": _integer("H", 16),
    "int32": _integer("i", 32),
    "uint32": _integer("I", 32),
    "int64": _integer("q", 64),
    "uint64": _integer("Q", 64),
    "float32": Number("f", -_LARGEST_SINGLE, _LARGEST_SINGLE),
    "float64": Number("d", -sys.float_info.max, sys.float_info.max),
}


def exact(value: float) -> Fraction:
    """The decimal that was written, so that 3 counts of 0.1 do not pass a limit of 0.3.

    An infinite value becomes one that is beyond every raw number, however that is scaled.
    """
    if math.isinf(value):
        return Fraction(10**700 if value > 0 else -(10**700))
    return Fraction(str(value))


class Scaling(NamedTuple):
    """value = raw·scale + offset."""

    scale: Fraction
    offset: Fraction

    def value(self, raw: float) -> Fraction:
        return exact(raw) * self.scale + self.offset

    def span(self, number: Number) -> list[Fraction]:
        """The least and the greatest value that a type holds."""
        return sorted([self.value(number.least), self.value(number.most)])

    def raw(self, wanted: Fraction, low: Fraction, high: Fraction, number: Number) -> float | None:
        """The raw number whose value is nearest to `wanted` within [low, high], if any is."""
        if low > high:
            return None
        wanted, *ends = ((value - self.offset) / self.scale for value in (wanted, low, high))
        return number.nearest(wanted, *sorted(ends))
