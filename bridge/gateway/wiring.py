"""A gateway file, checked against its scenario: which tag is which variable, on which server."""

from collections.abc import Collection, Hashable, Iterator, Mapping
from math import inf
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
from msgspec.structs import replace

from ...controller.arrays import Array
from ...controller.limits import InputLimits
from ...controller.names import listing, unknown
from .fieldbus.interface import Fieldbus, Role, Server, Tag, TagError
from .fieldbus.protocols import protocol_of, tag_on
from .fieldbus.raw_types import Scaling, exact
from .points import Point
from .schedule import ScenarioClock
from .schema import GatewayFile, InputSpec, TagSpec, ValueSpec
from .task import BOUNDS, Task

# As a share of an input's range: how far a scale that was rounded may carry it past a bound.
_MARGIN = 0.01
_WHO_HAS_ONE = {
    "set-point": "only a variable that a quadratic cost weighs has one",
    "price": "only a variable of a quadratic cost has one",
    "limit": "a tag can move the limit of an input, or of an output that the scenario limits",
}

S = TypeVar("S", bound=TagSpec)


class ConditionTag(NamedTuple):
    """The tag of a "set-point", "price" or "limit", which gives an entry of a scenario's key."""

    kind: str
    key: str
    entry: int
    point: Point


class Wiring:
    """Its points are in the scenario's order. The file's own server has the name None.

    Attributes:
        commands: where each input is written.
        registers: the same addresses, as they are read.
        inputs: what the plant really has, which is the register unless there is a `read_back`.
        switches: each input's own, if it has one.
        driven: the scenario's keys that a tag or a schedule may change.
        refresh: for each input, the seconds after which it is written again unchanged.
        server: the one after which the loop is named.
        tags: all that the file has, by their server's name.
        buses: for the servers, with the tags that this mode uses.
    """

    def __init__(
        self,
        path: Path,
        file: GatewayFile,
        servers: Mapping[str | None, Server],
        task: Task,
        clock: ScenarioClock | None,
    ) -> None:
        self.path, self.file, self.advisory = path, file, file.mode == "advisory"
        self.servers, self.task, self.clock, self.period = (
            servers,
            task,
            clock,
            task.settings.period,
        )
        self.limits = InputLimits(*task.widest, InputLimits.or_infinite(task.settings).rate)
        self.tags: dict[str | None, list[Tag]] = {name: [] for name in servers}
        if file.loads and not task.loads:
            raise ValueError("loads: the scenario's model has no `measured` loads")
        self.outputs = self._readings("outputs", file.outputs, task.outputs)
        self.loads = self._readings("loads", file.loads, task.loads)
        self._wire_inputs({n: file.inputs[n] for n in _names("inputs", file.inputs, task.inputs)})
        self.conditions = list(self._conditions())
        tagged = [condition.key for condition in self.conditions]
        self.driven = [key for key in dict.fromkeys([*tagged, *task.ends]) if key != "load"]
        self.enable = self._optional("enable", "switch", file.enable)
        self.heartbeat = self._optional("heartbeat", "status", file.heartbeat)
        self.mode = self._optional("status.mode", "status", file.status.mode)
        self.fault = self._optional("status.fault", "status", file.status.fault)
        self.grace = task.grace if file.grace is None else file.grace
        self.server = servers.get(None) or next(iter(servers.values()))
        self.buses = self._buses()

    @property
    def points(self) -> dict[Tag, Point]:
        """Those that are read."""
        conditions = (condition.point for condition in self.conditions)
        every = *self.outputs, *self.loads, *self.inputs, *self.registers, *conditions
        return {point.tag: point for point in every}

    def uses(self, tag: Tag) -> bool:
        """An advisory gateway may well have no right to what it would write."""
        return not (self.advisory and tag.role in ("command", "register", "status"))

    def bus(self, name: str | None, tags: list[Tag]) -> Fieldbus:
        try:
            return protocol_of(self.servers[name])(self.servers[name], tags)
        except TagError:
            raise
        except ValueError as error:
            raise ValueError(f"{server_place(name)}{error}") from None

    def _readings(self, table: str, specs: dict[str, ValueSpec], names: list[str]) -> list[Point]:
        return [
            self._point(name, f"{table}.{name}", "output", specs[name])
            for name in _names(table, specs, names)
        ]

    def _wire_inputs(self, inputs: dict[str, InputSpec]) -> None:
        self.commands = [self._point(n, f"inputs.{n}", "command", s) for n, s in inputs.items()]
        bounds = zip(self.limits.low, self.limits.high, strict=True)
        pairs = [self._read_back(*each, *next(bounds)) for each in inputs.items()]
        self.inputs, self.registers = [pair[0] for pair in pairs], [pair[1] for pair in pairs]
        self.switches = [
            self._optional(f"inputs.{name}.enable", "switch", _beside(spec, spec.enable))
            for name, spec in inputs.items()
        ]
        given = any(spec.safe is not None for spec in inputs.values())
        self.safe = _safe(inputs, self.limits) if given else self.task.safe
        self.refresh = np.array([self._refresh(name, spec) for name, spec in inputs.items()])

    def _refresh(self, name: str, spec: InputSpec) -> float:
        server = self.file.servers.get(self._server_of(f"inputs.{name}", spec) or "", self.file)
        return spec.refresh or server.refresh or self.file.refresh or inf

    def _conditions(self) -> Iterator[ConditionTag]:
        file = self.file
        for kind, table, keys, specs in (
            ("set-point", "set_points", ("u_ref", "y_ref"), file.set_points),
            ("price", "prices", ("r", "q"), file.prices),
            *(("limit", f"limits.{key}", (key,), getattr(file.limits, key)) for key in BOUNDS),
        ):
            known = {name: key for key in keys for name in self.task.adjustable(key)}
            for name, spec in specs.items():
                if name not in known:
                    missing = unknown("variable", name, known)
                    raise ValueError(f"{table}: {_WHO_HAS_ONE[kind]}: {missing}")
                point = self._point(name, f"{table}.{name}", "set-point", spec)
                yield ConditionTag(
                    kind, known[name], self.task.names(known[name]).index(name), point
                )

    def _point(self, name: str, place: str, role: Role, spec: ValueSpec | InputSpec) -> Point:
        if spec.scale == 0:
            raise ValueError(f"{place}.scale: must not be zero")
        if spec.type == "bool":
            raise ValueError(f"{place}.type: bool only suits a switch, the heartbeat or the fault")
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
        if not (read_back := _beside(spec, spec.read_back)):
            return [register, register]
        own = self._point(name, f"{place}.read_back", "read-back", read_back)
        least, most = own.expected
        expected = min(least, low if low > -inf else inf), max(most, high if high < inf else -inf)
        return [own._replace(expected=expected), register]

    def _optional(self, place: str, role: Role, spec: TagSpec | None) -> Tag | None:
        return self._tag(place, role, spec) if spec else None

    def _tag(self, place: str, role: Role, spec: TagSpec) -> Tag:
        name, max_age = self._server_of(place, spec), getattr(spec, "max_age", None)
        tag = tag_on(self.servers[name], place, role, spec.tag, spec.type, max_age, spec)
        self.tags[name].append(tag)
        return tag

    def _server_of(self, place: str, spec: TagSpec) -> str | None:
        names = list(self.file.servers)
        if spec.server in self.servers:
            return spec.server
        if spec.server is None and len(names) == 1:
            return names[0]
        if spec.server is None:
            raise ValueError(f"{place}.server: is missing; give one of {listing(names)}")
        # An address may hold a password, and is not repeated.
        if not names or ":" in spec.server:
            raise ValueError(f"{place}.server: must be the NAME of a [servers.NAME] table")
        raise ValueError(f"{place}.server: {unknown('server', spec.server, names)}")

    def _buses(self) -> list[Fieldbus]:
        for name, tags in self.tags.items():
            if not tags:
                raise ValueError(f"{server_place(name)}server: no tag uses it")
        _require_apart([self.bus(*each) for each in self.tags.items()])
        used = {name: list(filter(self.uses, tags)) for name, tags in self.tags.items()}
        return [self.bus(name, tags) for name, tags in used.items() if tags]


def server_place(name: str | None) -> str:
    """What stands before a server's keys in a message."""
    return "" if name is None else f"servers.{name}."


def _beside(own: InputSpec, part: S | None) -> S | None:
    """An input's read-back and its switch are on its server, unless they name another."""
    return part and replace(part, server=part.server or own.server)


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


def _safe(inputs: dict[str, InputSpec], limits: InputLimits) -> Array:
    for (name, spec), low, high in zip(inputs.items(), limits.low, limits.high, strict=True):
        if spec.safe is None:
            raise ValueError(
                f"inputs.{name}.safe: is missing; give it for every input, or for none"
            )
        if not low <= spec.safe <= high:
            raise ValueError(f"inputs.{name}.safe: lies outside the limits [{low:g}, {high:g}]")
    return np.array([spec.safe for spec in inputs.values()])


def _require_apart(buses: list[Fieldbus]) -> None:
    """What is written must not land on another tag, other than to be read back."""
    users: dict[Hashable, list[Tag]] = {}
    for bus in buses:
        for tag in bus.tags:
            for cell in bus.cells(tag):
                users.setdefault((bus.server.url, cell), []).append(tag)
    for tags in users.values():
        for written in (tag for tag in tags if tag.written):
            for other in tags:
                if other.place.removesuffix(".read_back") != written.place:
                    raise TagError(written, f"overlaps {other.place}")
