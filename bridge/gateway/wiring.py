"""A gateway file, checked against its scenario: which tag is which variable."""

from collections.abc import Collection, Hashable
from math import inf
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...controller.arrays import Array
from ...controller.limits import InputLimits
from ...controller.names import unknown
from .fieldbus.interface import Fieldbus, Role, Server, Tag, TagError
from .fieldbus.protocols import protocol_of, require_known, tag_on
from .fieldbus.raw_types import Scaling, exact
from .schema import GatewayFile, InputSpec, TagSpec, ValueSpec
from .task import Task

# As a share of an input's range: how far a scale that was rounded may carry it past a bound.
_MARGIN = 0.01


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


class Wiring:
    """Its points are in the scenario's order.

    Attributes:
        commands: where each input is written.
        registers: the same addresses, as they are read.
        inputs: what the plant really has, which is the register unless there is a `read_back`.
        refresh: for each input, the seconds after which it is written again unchanged.
    """

    def __init__(self, path: Path, file: GatewayFile, server: Server, task: Task) -> None:
        self.path, self.file, self.advisory = path, file, file.mode == "advisory"
        self.server, self.task, self.period = server, task, task.settings.period
        self.limits = InputLimits.or_infinite(task.settings)
        self._protocol, self._tags = protocol_of(self.server), list[Tag]()
        require_known(server, file, "")
        self.outputs = [
            self._point(name, f"outputs.{name}", "output", file.outputs[name])
            for name in _names("outputs", file.outputs, task.outputs)
        ]
        if file.loads and not task.loads:
            raise ValueError("loads: the scenario's model has no `measured` loads")
        self.loads = [
            self._point(name, f"loads.{name}", "output", file.loads[name])
            for name in _names("loads", file.loads, task.loads)
        ]
        inputs = {name: file.inputs[name] for name in _names("inputs", file.inputs, task.inputs)}
        self.commands = [self._point(n, f"inputs.{n}", "command", s) for n, s in inputs.items()]
        bounds = zip(self.limits.low, self.limits.high, strict=True)
        pairs = [self._read_back(*each, *next(bounds)) for each in inputs.items()]
        self.inputs, self.registers = [pair[0] for pair in pairs], [pair[1] for pair in pairs]
        self.set_points = [
            self._point(name, f"set_points.{name}", "set-point", file.set_points[name])
            for name in _set_points(file.set_points, task)
        ]
        self.enable = self._tag("enable", "switch", file.enable) if file.enable else None
        self.heartbeat = (
            self._tag("heartbeat", "status", file.heartbeat) if file.heartbeat else None
        )
        given = any(spec.safe is not None for spec in inputs.values())
        self.safe = _safe(inputs, self.limits) if given else task.safe
        self.grace = task.grace if file.grace is None else file.grace
        self.refresh = np.array([spec.refresh or file.refresh or inf for spec in inputs.values()])
        # An advisory gateway may well have no right to what it would write.
        unused = ("command", "register", "status") if self.advisory else ()
        used = [tag for tag in self._tags if tag.role not in unused]
        _require_apart(self._protocol(self.server, self._tags))
        self.bus = self._protocol(self.server, used)

    def _point(self, name: str, place: str, role: Role, spec: ValueSpec | InputSpec) -> Point:
        if spec.scale == 0:
            raise ValueError(f"{place}.scale: must not be zero")
        if spec.type == "bool":
            raise ValueError(f"{place}.type: bool only suits the enable switch or the heartbeat")
        least, most = (spec.min, spec.max) if isinstance(spec, ValueSpec) else (None, None)
        low, high = -inf if least is None else least, inf if most is None else most
        if low > high:
            raise ValueError(f"{place}.min: exceeds max")
        scaling = Scaling(exact(spec.scale), exact(spec.offset))
        expected = inf if least is None else least, -inf if most is None else most
        return Point(name, self._tag(place, role, spec), scaling, low, high, expected)

    def _read_back(self, name: str, spec: InputSpec, low: float, high: float) -> list[Point]:
        """What the plant has of an input, and what its register holds."""
        place = f"inputs.{name}"
        role: Role = "register" if spec.read_back else "read-back"
        margin = _MARGIN * (high - low) if high - low < inf else 0.0
        low, high = low - margin, high + margin
        register = self._point(name, place, role, spec)._replace(expected=(low, high))
        if not spec.read_back:
            return [register, register]
        own = self._point(name, f"{place}.read_back", "read-back", spec.read_back)
        least, most = own.expected
        expected = min(least, low if low > -inf else inf), max(most, high if high < inf else -inf)
        return [own._replace(expected=expected), register]

    def _tag(self, place: str, role: Role, spec: TagSpec) -> Tag:
        max_age = getattr(spec, "max_age", None)
        tag = tag_on(self.server, place, role, spec.tag, spec.type, max_age, spec)
        self._tags.append(tag)
        return tag


def _names(table: str, given: Collection[str], names: list[str]) -> list[str]:
    if len(set(names)) < len(names):
        raise ValueError(f"scenario: two of its {table} have the same name")
    for name in given:
        if name not in names:
            raise ValueError(f"{table}: {unknown(table[:-1], name, names)}")
    for name in names:
        if name not in given:
            raise ValueError(
                f"{table}.{name}: is missing; each of the scenario's {table} needs a tag"
            )
    return names


def _set_points(given: Collection[str], task: Task) -> list[str]:
    known = task.set_points()
    for name in given:
        if name not in known:
            raise ValueError(
                f"set_points: only a variable that a quadratic cost weighs has one: "
                f"{unknown('variable', name, known)}"
            )
    return list(given)


def _safe(inputs: dict[str, InputSpec], limits: InputLimits) -> Array:
    for (name, spec), low, high in zip(inputs.items(), limits.low, limits.high, strict=True):
        if spec.safe is None:
            raise ValueError(
                f"inputs.{name}.safe: is missing; give it for every input, or for none"
            )
        if not low <= spec.safe <= high:
            raise ValueError(f"inputs.{name}.safe: lies outside the limits [{low:g}, {high:g}]")
    return np.array([spec.safe for spec in inputs.values()])


def _require_apart(bus: Fieldbus) -> None:
    """What is written must not land on another tag, other than to be read back."""
    users: dict[Hashable, list[Tag]] = {}
    for tag in bus.tags:
        for cell in bus.cells(tag):
            users.setdefault(cell, []).append(tag)
    for tags in users.values():
        for written in (tag for tag in tags if tag.written):
            for other in tags:
                if other.place.removesuffix(".read_back") != written.place:
                    raise TagError(written, f"overlaps {other.place}")
