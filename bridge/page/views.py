"""What the page is told, as JSON. A number that is not finite is sent as null."""

from collections.abc import Iterable
from typing import Literal

from msgspec import Struct

from ..logbook import Logged
from ..protocol.messages import Names

Kind = Literal["cost", "output", "input", "load"]
LoopKey = tuple[str, str]
"""A loop's owner and its name."""

# A loop has stopped once it has missed a whole period, and so many seconds more.
_LATE = 1.0


class Caption(Struct, frozen=True):
    kind: Kind
    name: str
    unit: str


class Happening(Struct, frozen=True):
    """`time` is a Unix time, which is only printed."""

    time: float
    text: str
    abnormal: bool


class Headline(Struct, frozen=True):
    """A loop in one line. `idle` is the seconds since its last period."""

    owner: str
    name: str
    mode: str
    fault: str | None
    idle: float
    stopped: bool


class Holding(Struct, frozen=True):
    """A limit of the variable at this index, and what one unit beyond it would earn."""

    variable: int
    upper: bool
    price: float


class PredictedPaths(Struct, frozen=True):
    """For each output that has a trend, its values so many seconds `ahead`, and then at rest."""

    ahead: list[float]
    paths: dict[int, list[float]]


class Detail(Struct, frozen=True):
    """One loop. Each list of numbers or statuses has an entry for each of the `captions`.

    Attributes:
        advisory: the commands are only advice, even during a fault.
        trended: the indices of the variables that a row of the trend holds.
        holding: None if it is not known, for the reason in `unexplained`.
    """

    headline: Headline
    about: str
    advisory: bool
    captions: list[Caption]
    statuses: list[str]
    values: list[float]
    commands: list[float]
    set_points: list[float]
    low: list[float]
    high: list[float]
    trended: list[int]
    span: float
    holding: list[Holding] | None
    settled: bool
    unexplained: str
    forecast: PredictedPaths | None


class Screen(Struct, frozen=True, omit_defaults=True):
    """A list of `loops`, or one `loop`, or else a `notice` that says why there is neither."""

    source: Literal["node", "gateway"]
    events: list[Happening]
    trouble: str | None = None
    loops: list[Headline] | None = None
    loop: Detail | None = None
    notice: str | None = None


def headline(key: LoopKey, mode: str, fault: str | None, idle: float, period: float) -> Headline:
    return Headline(*key, mode, fault, idle, idle > 2 * period + _LATE)


def captions_of(names: Names, maximize: bool) -> list[Caption]:
    """The cost, and then the outputs, the inputs and the loads: the order of all lists here."""
    sides: dict[Kind, list[str]] = {
        "output": names.outputs,
        "input": names.inputs,
        "load": names.loads,
    }
    captions = [
        Caption(kind, name, names.units.get(name, "")) for kind in sides for name in sides[kind]
    ]
    return [Caption("cost", "profit" if maximize else "cost", ""), *captions]


def logged_events(lines: Iterable[Logged]) -> list[Happening]:
    return [Happening(line.time, _worded(line), line.level != "info") for line in lines]


def _worded(line: Logged) -> str:
    parts = (line.fields.get(key) for key in ("loop", "message", "reason", "dropped"))
    return ": ".join([line.event.capitalize(), *(str(part) for part in parts if part)])
