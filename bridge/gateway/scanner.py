"""One period's readings, as engineering values and as diagnostics for the supervisor."""

from typing import NamedTuple

import numpy as np

from ...controller.arrays import Array
from ..client.supervision.causes import joined
from ..client.supervision.diagnostics import Diagnostics
from .fieldbus.interface import Tag
from .points import Point, TagValue, position
from .servers import Poll, Servers
from .wiring import Wiring


class Scan(NamedTuple):
    """With NaN for each reading that cannot be used.

    Attributes:
        conditions: the set-points, prices and limits, in the order of `Wiring.conditions`.
        diagnostics: the switches, the registers, and why any input is NaN.
        bad_outputs: why each of those is NaN, by its index.
        bad_switch, outage: whether any switch cannot be read, and any server cannot be reached.
        began: when the newest readings were asked for, on the monotonic clock.
    """

    outputs: Array
    inputs: Array
    loads: Array
    conditions: list[TagValue]
    diagnostics: Diagnostics
    bad_outputs: dict[int, str]
    bad_switch: bool
    outage: bool
    began: float


class Scanner:
    """Starts with connected servers."""

    def __init__(self, wiring: Wiring, servers: Servers) -> None:
        self._wiring, self._servers = wiring, servers
        self._polls: dict[Tag, Poll] = {}
        # The registers that have never held a value. One that is write-only may read as none.
        self._blank = {point.tag for point in wiring.registers if point.tag.role == "register"}

    def scan(self) -> Scan:
        wiring, self._polls = self._wiring, self._servers.read()
        outputs, inputs, registers, loads = (
            [self._value(point) for point in points]
            for points in (wiring.outputs, wiring.inputs, wiring.registers, wiring.loads)
        )
        enabled = [self._enabled(wiring.enable, own) for own in wiring.switches]
        diagnostics = Diagnostics(
            manual=1.0 * (_numbers(enabled) != 1),
            registers=_numbers(registers),
            unread=_troubles(inputs),
            unreachable=_troubles(enabled) | _troubles(registers),
        )
        return Scan(
            _numbers(outputs),
            _numbers(inputs),
            _numbers(loads),
            [self._value(condition.point) for condition in wiring.conditions],
            diagnostics,
            _troubles(outputs),
            bad_switch=bool(_troubles(enabled)),
            outage=any(poll.outage for poll in self._polls.values()),
            began=max(poll.began for poll in self._polls.values()),
        )

    def _value(self, point: Point) -> TagValue:
        # An advisory gateway leaves the registers unread.
        if (poll := self._polls.get(tag := point.tag)) is None or tag not in poll.readings:
            return TagValue(trouble=poll.outage if poll else None)
        value = point.value(reading := poll.readings[tag], self._servers.number(tag))
        if not value.trouble:
            self._blank.discard(tag)
        return TagValue() if tag in self._blank and not reading.trouble else value

    def _enabled(self, *switches: Tag | None) -> TagValue:
        """1 if all are on. Advisory mode ignores them."""
        found = [self._switch(tag) for tag in switches if tag and not self._wiring.advisory]
        return TagValue(float(_numbers(found).prod()), joined(*_troubles(found).values()))

    def _switch(self, tag: Tag) -> TagValue:
        poll = self._polls[tag]
        return TagValue(trouble=poll.outage) if poll.outage else position(tag, poll.readings[tag])


def _numbers(values: list[TagValue]) -> Array:
    return np.array([value.number for value in values])


def _troubles(values: list[TagValue]) -> dict[int, str]:
    return {i: value.trouble for i, value in enumerate(values) if value.trouble}
