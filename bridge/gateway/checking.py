"""`gateway --check`: each tag is read once, and nothing is written."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from math import isfinite
from typing import NamedTuple

from .fieldbus.interface import BusError, Fieldbus, Reading, Tag, TagError
from .points import position
from .status_tags import require_modes
from .wiring import Wiring
from .writer import reach


class TagFinding(NamedTuple):
    """`trouble` says why the tag cannot be used, and `remark` what else is worth knowing."""

    tag: Tag
    server: str
    raw: float | None = None
    value: float | None = None
    remark: str | None = None
    trouble: str | None = None


def check(wiring: Wiring) -> list[TagFinding]:
    """Even an advisory file has its commands checked, since they are the next step."""
    with ThreadPoolExecutor(len(wiring.tags)) as threads:
        found = threads.map(partial(_check_server, wiring), wiring.tags)
        return [finding for findings in found for finding in findings]


def _check_server(wiring: Wiring, name: str | None) -> list[TagFinding]:
    """A connection names only the first tag that is wrong, so it is made again without that."""
    tags, server = wiring.tags[name], name or wiring.servers[name].url
    found: dict[Tag, TagFinding] = {}
    while rest := [tag for tag in tags if tag not in found]:
        bus = wiring.bus(name, rest)
        try:
            bus.connect()
            # A tag that gets no message shows that in its reading.
            with suppress(TagError):
                bus.await_values(threading.Event())
            readings = bus.read()
            for tag in rest:
                found[tag] = _judged(wiring, bus, TagFinding(tag, server), readings.get(tag))
        except TagError as error:
            found[error.tag] = TagFinding(error.tag, server, trouble=str(error))
        except BusError as error:
            found |= {tag: TagFinding(tag, server, trouble=str(error)) for tag in rest}
        finally:
            bus.disconnect()
    return [found[tag] for tag in tags]


def _judged(
    wiring: Wiring, bus: Fieldbus, found: TagFinding, reading: Reading | None
) -> TagFinding:
    tag, number = found.tag, bus.number(found.tag)
    if tag.written:
        try:
            return found._replace(remark=f"{_room(wiring, bus, tag)}{bus.writability(tag)}")
        except TagError as error:
            return found._replace(trouble=str(error))
    point = wiring.points.get(tag)
    reading = reading or Reading(trouble="has given no value")
    value, trouble = point.value(reading, number) if point else position(tag, reading)
    found = found._replace(raw=reading.raw if isfinite(reading.raw) else None)
    if trouble and tag.role == "register":
        return found._replace(remark="gives no value, and is taken as write-only")
    if trouble:
        return found._replace(trouble=trouble)
    found = found._replace(value=value, remark=None if point else "on" if value else "off")
    for i, own in enumerate(wiring.inputs):
        low, high = wiring.limits.low[i], wiring.limits.high[i]
        if own.tag == tag and not low <= value <= high:
            return found._replace(remark=f"outside the input's limits [{low:g}, {high:g}]")
    return found


def _room(wiring: Wiring, bus: Fieldbus, tag: Tag) -> str:
    """Raises TagError if the tag's type cannot hold what it would be sent."""
    if tag == wiring.mode:
        require_modes(tag, bus.number(tag))
    for i, point in enumerate(wiring.commands):
        if point.tag == tag:
            low, high, count, *_ = reach(
                wiring, i, point.scaled(bus.exponent(tag)), bus.number(tag)
            )
            return f"{low:g} to {high:g}{f' in steps of {count:g}' * bool(count)}; "
    return ""
