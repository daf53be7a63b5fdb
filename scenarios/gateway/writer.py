"""Writing commands: each is rounded to its register, and still keeps the bounds and the rate."""

from collections import deque
from fractions import Fraction
from math import inf

import numpy as np

from ...bridge.fieldbus.interface import BusError, Tag, TagError
from ...bridge.fieldbus.numbers import exact
from ...controller.arrays import Array
from .wiring import Wiring

# A server may show what was written this many periods late.
_LATEST = 10
# Whatever its type, a heartbeat stays within what a PLC's INT holds.
_LAST_BEAT = 2**15 - 1


class Writer:
    """Needs a connected bus, since only a server may know its tags' types."""

    def __init__(self, wiring: Wiring) -> None:
        self._wiring, self._bus, task = wiring, wiring.bus, wiring.loop.task
        self._bounds = [(exact(a), exact(b)) for a, b in zip(task.u_min, task.u_max, strict=True)]
        rates = np.full(task.size, inf) if task.rate is None else task.rate
        self._rooms = [exact(rate) * exact(wiring.loop.period) for rate in rates]
        self._recent: deque[list[Fraction]] = deque(maxlen=_LATEST)
        self._beat = 0
        for point, (low, high), room in zip(
            wiring.commands, self._bounds, self._rooms, strict=True
        ):
            number, count = self._bus.number(point.tag), abs(point.scaling.scale)
            if point.scaling.raw(low, low, high, number) is None:
                limits = f"[{_shown(low)}, {_shown(high)}]"
                raise TagError(point.tag, f"can hold no value within the limits {limits}")
            if number.whole and 0 < room < count:
                raise TagError(
                    point.tag,
                    f"could never move: one count is {_shown(count)}, "
                    f"but the rate limit allows {_shown(room)} a period",
                )

    def rates(self) -> Array:
        """The rate limits, less the part of a count that no period can use."""
        rates = []
        for point, room in zip(self._wiring.commands, self._rooms, strict=True):
            unused = room % abs(point.scaling.scale) if self._bus.number(point.tag).whole else 0
            rates.append(_float((room - unused) / exact(self._wiring.loop.period)))
        return np.array(rates)

    def spans(self) -> tuple[Array, Array]:
        """The least and the greatest command that each register holds."""
        ends = [p.scaling.span(self._bus.number(p.tag)) for p in self._wiring.commands]
        low, high = np.array([[_float(end) for end in pair] for pair in ends]).T
        return low, high

    def start_from(self, inputs: Array) -> None:
        self._recent.clear()
        self._recent.append([exact(value) for value in inputs])

    def overwritten(self, inputs: Array) -> str | None:
        """Whether a tag now holds what was not lately written to it, as after an interlock."""
        wiring, shown = self._wiring, len(self._recent) - 1
        for i, (command, read) in enumerate(zip(wiring.commands, wiring.inputs, strict=True)):
            if command.tag.place == read.tag.place:
                value, near = exact(inputs[i]), self._rooms[i] / 10
                fits = [abs(value - values[i]) <= near for values in self._recent]
                if not any(fits):
                    return command.tag.says(f"was set to {inputs[i]:g} by something else")
                shown = min(shown, fits.index(True))
        # A server that is late still shows the commands in their order.
        for _ in range(shown):
            self._recent.popleft()
        return None

    def write(self, wanted: Array, only_changes: bool) -> Array | None:
        """What was written. Nothing is, unless every input has a value that keeps its limits."""
        raws: dict[Tag, float] = {}
        values, previous = [], self._recent[-1]
        for point, goal, last, (low, high), room in zip(
            self._wiring.commands, wanted, previous, self._bounds, self._rooms, strict=True
        ):
            reach = max(low, last - room), min(high, last + room)
            raw = point.scaling.raw(exact(goal), *reach, self._bus.number(point.tag))
            if raw is None:
                raise TagError(
                    point.tag,
                    f"is at {_shown(last)}, and cannot reach its limits [{_shown(low)}, "
                    f"{_shown(high)}] within the rate limit: move it inside them",
                )
            raws[point.tag] = raw
            values.append(point.scaling.value(raw))
        if only_changes and values == previous:
            return None
        self._send(raws)
        self._recent.append(values)
        return np.array(values, dtype=float)

    def beat(self) -> None:
        if tag := self._wiring.heartbeat:
            beat = (self._beat + 1) % (int(min(self._bus.number(tag).most, _LAST_BEAT)) + 1)
            self._send({tag: beat})
            self._beat = beat

    def _send(self, raws: dict[Tag, float]) -> None:
        for cause in (self._bus.write(raws) or {}).values():
            raise BusError(cause)


def _float(value: Fraction) -> float:
    return float(value) if abs(value) < 1e300 else inf if value > 0 else -inf


def _shown(value: Fraction) -> str:
    return f"{_float(value):g}"
