"""From a tag's raw number to an engineering value, or to the reason for not believing it."""

from fractions import Fraction
from math import isfinite, nan
from typing import NamedTuple

from ..client.supervision.diagnostics import LARGEST
from .fieldbus.interface import Reading, Tag
from .fieldbus.raw_types import Number, Scaling


class TagValue(NamedTuple):
    number: float = nan
    trouble: str | None = None


class Point(NamedTuple):
    """A variable's tag, and the range in which its readings can be believed.

    Attributes:
        expected: how far it is known to go, if that is as far as its type's ends.
    """

    name: str
    tag: Tag
    scaling: Scaling
    low: float
    high: float
    expected: tuple[float, float]

    def scaled(self, exponent: int) -> "Point":
        """With the device's own scale factor, which is a power of ten."""
        scale, offset = self.scaling
        return self._replace(scaling=Scaling(scale * Fraction(10) ** exponent, offset))

    def value(self, reading: Reading, number: Number) -> TagValue:
        own = self.scaled(reading.exponent)
        if trouble := reading.trouble or own._disbelief(reading.raw, number):
            return TagValue(trouble=self.tag.says(trouble))
        return TagValue(float(own.scaling.value(reading.raw)))

    def _disbelief(self, raw: float, number: Number) -> str | None:
        if not (isfinite(raw) and abs(exact := self.scaling.value(raw)) < LARGEST):
            return f"holds {raw:g}, which is no measurement"
        if not self.low <= (value := float(exact)) <= self.high:
            return f"is {value:g}, outside its range [{self.low:g}, {self.high:g}]"
        # Such as 0x8000 for "no value", or 0x7FFF for a wire break.
        if raw != 0 and raw in (number.least, number.most):
            upper = exact == self.scaling.span(number)[1]
            if not (value <= self.expected[1] if upper else value >= self.expected[0]):
                return (
                    f"is {value:g}, the end of its type, which devices send when they have no "
                    "value. If it is a true value, give a range that includes it"
                )
        return None


def position(switch: Tag, reading: Reading) -> TagValue:
    raw, trouble, _ = reading
    if not trouble and raw in (0, 1):
        return TagValue(raw)
    return TagValue(trouble=switch.says(trouble or f"is {raw:g}, which is neither 0 nor 1"))
