"""Reading a plant's tags as engineering values, over a connection that is made anew if need be."""

import time
from math import isfinite, nan
from typing import NamedTuple

import numpy as np

from ...bridge.fieldbus.interface import BusError, DeniedError, Reading, Tag, TagError
from ...bridge.logbook import Logbook
from ...controller.arrays import Array
from .wiring import Point, Wiring

# The seconds between attempts to connect. Many wrong passwords in a row may lock an account.
_PAUSE, _PAUSE_IF_DENIED = 0.5, 30.0
_LARGEST = 1e100


class Scan(NamedTuple):
    """One period's readings, with NaN for each that cannot be used.

    Attributes:
        enabled: the enable switch, or None if its position is not known.
        trouble: why the first of the unusable readings is.
        began: when they were asked for, on the monotonic clock.
    """

    outputs: Array
    inputs: Array
    set_points: dict[str, float]
    enabled: bool | None
    trouble: str | None
    began: float


class Scanner:
    """Starts with a connected bus."""

    def __init__(self, wiring: Wiring, logbook: Logbook) -> None:
        self._wiring, self._bus, self._log = wiring, wiring.bus, logbook.write
        self._outage: str | None = None
        self._next_attempt = 0.0
        self._set_points = {point.name: nan for point in wiring.set_points}
        self._ignored: set[str] = set()

    def scan(self) -> Scan:
        wiring, troubles = self._wiring, list[str]()
        readings, began = self._read()
        if self._outage:
            unknown = (np.full(len(points), nan) for points in (wiring.outputs, wiring.inputs))
            return Scan(next(unknown), next(unknown), {}, None, self._outage, began)
        enabled = True if wiring.advisory else _position(wiring.enable, readings, troubles)
        inputs = np.array([_value(point, readings, troubles) for point in wiring.inputs])
        outputs = np.array([_value(point, readings, troubles) for point in wiring.outputs])
        for point in wiring.set_points:
            self._take_set_point(point, readings, troubles)
        trouble = troubles[0] if troubles else None
        return Scan(outputs, inputs, dict(self._set_points), enabled, trouble, began)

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

    def _take_set_point(
        self, point: Point, readings: dict[Tag, Reading], troubles: list[str]
    ) -> None:
        """An operator's slip must not trip the loop, so the last good set-point stays in force."""
        own: list[str] = []
        value, last = _value(point, readings, own), self._set_points[point.name]
        if not own:
            self._set_points[point.name] = value
            self._ignored.discard(point.name)
        elif not isfinite(last):
            troubles += own
        elif point.name not in self._ignored:
            self._ignored.add(point.name)
            self._log("set-point ignored", "warning", message=own[0], kept=last)


def _value(point: Point, readings: dict[Tag, Reading], troubles: list[str]) -> float:
    raw, trouble = readings[point.tag]
    if not trouble:
        if isfinite(raw) and abs(exact := point.scaling.value(raw)) < _LARGEST:
            if point.low <= (value := float(exact)) <= point.high:
                return value
            trouble = f"is {value:g}, outside its range [{point.low:g}, {point.high:g}]"
        else:
            trouble = f"holds {raw:g}, which is no measurement"
    troubles.append(point.tag.says(trouble))
    return nan


def _position(switch: Tag | None, readings: dict[Tag, Reading], troubles: list[str]) -> bool | None:
    if switch is None:
        return True
    raw, trouble = readings[switch]
    if not trouble and raw in (0, 1):
        return bool(raw)
    troubles.append(switch.says(trouble or f"is {raw:g}, which is neither 0 nor 1"))
    return None
