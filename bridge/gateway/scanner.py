"""Reading a plant's tags as engineering values, over a connection that is made anew if need be."""

import time
from math import isfinite, nan
from typing import NamedTuple

import numpy as np

from ...controller.arrays import Array
from ..client.supervision.causes import joined
from ..client.supervision.diagnostics import LARGEST, Diagnostics
from ..logbook import Logbook
from .fieldbus.interface import BusError, DeniedError, Reading, Tag, TagError
from .fieldbus.raw_types import Number
from .wiring import Point, Wiring

# The seconds between attempts to connect. Many wrong passwords in a row may lock an account.
_PAUSE, _PAUSE_IF_DENIED = 0.5, 30.0


class Scan(NamedTuple):
    """One period's readings, with NaN for each that cannot be used.

    Attributes:
        bad_outputs: why each of those is NaN, by its index.
        diagnostics: the switch, the registers, and why any reading is NaN.
        began: when they were asked for, on the monotonic clock.
    """

    outputs: Array
    inputs: Array
    set_points: dict[str, float]
    diagnostics: Diagnostics
    began: float
    loads: Array
    bad_outputs: dict[int, str]


class _Value(NamedTuple):
    number: float = nan
    trouble: str | None = None


class Scanner:
    """Starts with a connected bus."""

    def __init__(self, wiring: Wiring, logbook: Logbook) -> None:
        self._wiring, self._bus, self._log = wiring, wiring.bus, logbook.write
        self._outage: str | None = None
        self._readings: dict[Tag, Reading] = {}
        self._next_attempt = 0.0
        # The registers that have never held a value. One that is write-only may read as none.
        self._blank = {point.tag for point in wiring.registers if point.tag.role == "register"}
        self._set_points = {point.name: nan for point in wiring.set_points}
        self._ignored: set[str] = set()

    def scan(self) -> Scan:
        wiring, (self._readings, began) = self._wiring, self._read()
        outputs, inputs, registers, loads = (
            [self._value(point) for point in points]
            for points in (wiring.outputs, wiring.inputs, wiring.registers, wiring.loads)
        )
        troubles = [*map(self._take_set_point, wiring.set_points)]
        enabled, unreachable = self._switch(), _troubles(registers)
        if enabled.trouble:
            unreachable = dict.fromkeys(range(len(inputs)), enabled.trouble) | unreachable
        diagnostics = Diagnostics(
            manual=None if enabled.number == 1 else np.ones(1),
            trouble=joined(*troubles),
            registers=_numbers(registers),
            unread=_troubles(inputs),
            unreachable=unreachable,
        )
        numbers = _numbers(outputs), _numbers(inputs), dict(self._set_points)
        return Scan(*numbers, diagnostics, began, _numbers(loads), _troubles(outputs))

    def _read(self) -> tuple[dict[Tag, Reading], float]:
        """A connection that has failed is replaced at once, since many devices drop idle ones."""
        while not self._outage or time.monotonic() >= self._next_attempt:
            try:
                if self._outage:
                    self._bus.connect()
                began, readings = time.monotonic(), self._bus.read()
            except (BusError, TagError) as error:
                self._bus.disconnect()
                if self._outage:
                    pause = _PAUSE_IF_DENIED if isinstance(error, DeniedError) else _PAUSE
                    self._next_attempt = time.monotonic() + pause
                self._outage = str(error)
            else:
                self._outage = None
                return readings, began
        return {}, time.monotonic()

    def _take_set_point(self, point: Point) -> str | None:
        """An operator's slip must not trip the loop, so the last good set-point stays in force."""
        (value, trouble), last = self._value(point), self._set_points[point.name]
        if not trouble:
            self._set_points[point.name] = value
            self._ignored.discard(point.name)
        elif not isfinite(last):
            return trouble
        elif point.name not in self._ignored and not self._outage:
            self._ignored.add(point.name)
            self._log("set-point ignored", "warning", message=trouble, kept=last)
        return None

    def _value(self, point: Point) -> _Value:
        if self._outage or point.tag not in self._readings:
            return _Value(trouble=self._outage)
        raw, trouble, _ = self._readings[point.tag]
        if not trouble:
            trouble = _disbelief(point, raw, self._bus.number(point.tag))
            if trouble and point.tag in self._blank:
                return _Value()
        if trouble:
            return _Value(trouble=point.tag.says(trouble))
        self._blank.discard(point.tag)
        return _Value(float(point.scaling.value(raw)))

    def _switch(self) -> _Value:
        if (switch := self._wiring.enable) is None or self._wiring.advisory:
            return _Value(1)
        if self._outage:
            return _Value(trouble=self._outage)
        raw, trouble, _ = self._readings[switch]
        if not trouble and raw in (0, 1):
            return _Value(raw)
        return _Value(trouble=switch.says(trouble or f"is {raw:g}, which is neither 0 nor 1"))


def _disbelief(point: Point, raw: float, number: Number) -> str | None:
    if not (isfinite(raw) and abs(exact := point.scaling.value(raw)) < LARGEST):
        return f"holds {raw:g}, which is no measurement"
    if not point.low <= (value := float(exact)) <= point.high:
        return f"is {value:g}, outside its range [{point.low:g}, {point.high:g}]"
    # Such as 0x8000 for "no value", or 0x7FFF for a wire break.
    if raw != 0 and raw in (number.least, number.most):
        upper = exact == point.scaling.span(number)[1]
        if not (value <= point.expected[1] if upper else value >= point.expected[0]):
            return (
                f"is {value:g}, the end of its type, which devices send when they have no value. "
                "If it is a true value, give a range that includes it"
            )
    return None


def _numbers(values: list[_Value]) -> Array:
    return np.array([value.number for value in values])


def _troubles(values: list[_Value]) -> dict[int, str]:
    return {i: value.trouble for i, value in enumerate(values) if value.trouble}
