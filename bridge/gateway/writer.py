"""Writing commands: each is rounded to its register, and sent only if that makes a difference."""

import time
from fractions import Fraction
from math import inf, nan

import numpy as np

from ...controller.arrays import Array
from ...controller.limits import InputLimits
from ..client.supervision.registers import Layout
from ..client.supervision.supervisor import Order
from ..logbook import Logbook
from .fieldbus.interface import TagError
from .fieldbus.raw_types import Number, exact
from .points import Point
from .servers import Servers
from .status_tags import StatusTags
from .wiring import Wiring

# As a share of a command: more than floating point loses, and far less than any count.
_ROUND_OFF = 1e-12
# In counts: the dead band, and the least range that has one. A coarser input is left to alternate
# between two counts, since either alone would be far from the optimum.
_DEAD_BAND, _FEWEST = 0.75, 100


class Writer:
    """Needs connected servers, since only a server may know its tags' types.

    Attributes:
        dead_band: for each input, the change of its command that is not worth a write.
    """

    def __init__(self, wiring: Wiring, servers: Servers, logbook: Logbook) -> None:
        self._wiring, self._servers, self._log = wiring, servers, logbook.write
        self._points = [point.scaled(servers.exponent(point.tag)) for point in wiring.commands]
        self.status, given, period = (
            StatusTags(wiring, servers, logbook),
            wiring.limits.rate,
            wiring.period,
        )
        reaches = [
            reach(wiring, i, point, servers.number(point.tag))
            for i, point in enumerate(self._points)
        ]
        low, high, counts, *rates = np.array(reaches).T
        self.layout = Layout(
            [point.tag for point in wiring.commands],
            InputLimits(low, high, None if given is None else np.array(rates)),
            counts,
            alone=np.array([a is b for a, b in zip(wiring.inputs, wiring.registers, strict=True)]),
            refresh=np.maximum(np.floor(wiring.refresh / period * (1 + _ROUND_OFF)), 1),
        )
        self.dead_band = _DEAD_BAND * counts * (high - low >= _FEWEST * counts * (1 - _ROUND_OFF))
        self._full: set[int] = set()

    def write(self, order: Order, read_at: float) -> tuple[Array, dict[int, str]]:
        """What was sent, with NaN where nothing was, and why any may not have arrived."""
        points, sent = self._points, np.full(len(order.command), nan)
        raws, failures = self._chosen(order)
        if (age := time.monotonic() - read_at) > self._wiring.server.max_age:
            cause = f"the readings were {age:.1f} s old when the command was ready"
            return sent, failures | dict.fromkeys(raws, cause)
        self._servers.write({points[i].tag: raw for i, raw in raws.items()})
        for i, raw in raws.items():
            sent[i] = points[i].scaling.value(raw)
            self._warn_if_full(i, raw)
        causes = self._servers.failures(tags := [point.tag for point in points])
        return sent, failures | {i: causes[tag] for i, tag in enumerate(tags) if tag in causes}

    def _chosen(self, order: Order) -> tuple[dict[int, float], dict[int, str]]:
        """The raw numbers to send, and the causes where there is none."""
        points, raws, failures, news = self._points, {}, {}, set()
        ready = [self._servers.ready(point.tag) for point in points]
        for i in map(int, np.flatnonzero(order.allowed & np.array(ready))):
            low, high = order.low[i], order.high[i]
            raw = self._rounded(points[i], order.command[i], low, high)
            if (least := order.limits.low[i]) <= order.command[i] <= (most := order.limits.high[i]):
                kept = self._rounded(points[i], order.command[i], max(low, least), min(high, most))
                raw = raw if kept is None else kept
            if raw is None:
                failures[i] = points[i].tag.says(f"can hold no value within [{low:g}, {high:g}]")
                continue
            raws[i] = raw
            moved = abs(order.command[i] - order.last[i]) > self.dead_band[i]
            if order.due[i] or (
                moved and raw != self._rounded(points[i], order.last[i], -inf, inf)
            ):
                news.add(_message_of(points[i]))
        return {i: raw for i, raw in raws.items() if _message_of(points[i]) in news}, failures

    def _rounded(self, point: Point, value: float, low: float, high: float) -> float | None:
        slack = exact(_ROUND_OFF * (abs(value) + abs(float(point.scaling.offset))))
        box = exact(low) - slack, exact(high) + slack
        return point.scaling.raw(exact(value), *box, self._servers.number(point.tag))

    def _warn_if_full(self, i: int, raw: float) -> None:
        point, limits = self._points[i], self._wiring.limits
        number, value = self._servers.number(point.tag), point.scaling.value(raw)
        inside = exact(limits.low[i]) < value < exact(limits.high[i])
        if inside and raw in (number.least, number.most) and i not in self._full:
            self._full.add(i)
            least, most = map(_float, point.scaling.span(number))
            message = f"holds only [{least:g}, {most:g}], which now limits the command"
            self._log("register full", "warning", message=point.tag.says(message))


def reach(wiring: Wiring, i: int, point: Point, number: Number) -> list[float]:
    """The bounds that an input's register can keep, its count, and the rates that it can keep."""
    low, high, period = wiring.limits.low[i], wiring.limits.high[i], exact(wiring.period)
    bounds = exact(low), exact(high)
    ends = [point.scaling.raw(bound, *bounds, number) for bound in bounds]
    if ends[0] is None or ends[1] is None:
        raise TagError(point.tag, f"can hold no value within the limits [{low:g}, {high:g}]")
    count = abs(point.scaling.scale) * number.whole
    rooms = [exact(rate) * period for rate in wiring.limits.rates()[:, i]]
    for room in (room for room in rooms if 0 < room < count):
        raise TagError(
            point.tag,
            f"could never move: one count is {_float(count):g}, "
            f"but the rate limit allows {_float(room):g} a period",
        )
    usable = [(room - room % count if count else room) / period for room in rooms]
    least, most = point.scaling.value(ends[0]), point.scaling.value(ends[1])
    return [_float(value) for value in (least, most, count, *usable)]


def _message_of(point: Point) -> object:
    """The keys of one JSON object go together, since a device may need them all."""
    return point.tag.address if point.tag.key else point.tag


def _float(value: Fraction) -> float:
    return float(value) if abs(value) < 1e300 else inf if value > 0 else -inf
