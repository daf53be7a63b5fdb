"""What a gateway needs of a protocol: named numbers that it can read and write."""

import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from math import nan
from pathlib import Path
from typing import ClassVar, Literal, NamedTuple

from ...protocol.messages import PeerError
from .options import ServerOptions
from .raw_types import Number

TIMEOUT = 5.0
"""The seconds that a server has to answer."""

Role = Literal["output", "read-back", "register", "switch", "set-point", "command", "status"]
"""A register is a command's own address, when that is read beside a read-back elsewhere.

A status is what the gateway tells of itself, such as its heartbeat.
"""

ONE_BIT = "is one bit, which only suits a switch or a status, such as the heartbeat"


class BusError(PeerError):
    """The server cannot be reached, or has refused."""


class DeniedError(BusError):
    """One side does not accept the other's password or certificate."""


class Tag(NamedTuple):
    """One number on a server. `place` is where the user has named it.

    Attributes:
        element: the file's `index`, a name that a tuple has taken.
    """

    place: str
    role: Role
    address: str
    type: str | None
    max_age: float | None
    unit_id: int | None
    word_order: str | None
    key: tuple[str | int, ...]
    availability: str | None = None
    byte_order: str | None = None
    write_function: int | None = None
    write_only: bool = False
    scale_factor: str | None = None
    bit: int | None = None
    element: int | None = None

    @property
    def written(self) -> bool:
        return self.role in ("command", "status")

    @property
    def may_be_a_bit(self) -> bool:
        return self.role in ("switch", "status")

    def says(self, what: str) -> str:
        return f"{self.place}: {self.address!r} {what}"


class TagError(ValueError):
    """A tag that is not on the server, or cannot do what it is meant for."""

    def __init__(self, tag: Tag, cause: str) -> None:
        super().__init__(tag.says(cause))
        self.tag, self.cause = tag, cause


class Reading(NamedTuple):
    """A raw number, or why there is none that can be used.

    Attributes:
        exponent: the power of ten by which the device itself says to multiply it.
    """

    raw: float = nan
    trouble: str | None = None
    exponent: int = 0

    @classmethod
    def aged(
        cls, raw: float, age: float, limit: float | None, remedy: str = "raise its `max_age`"
    ) -> "Reading":
        if limit is not None and age > limit:
            cause = f"is stale: it has had no new value for over {limit:g} s"
            return cls(trouble=f"{cause}. If that is normal, {remedy}")
        return cls(raw)


class Watchdog:
    """Applies a tag's own `max_age` to a sign of life, such as its value or its time stamp."""

    def __init__(self) -> None:
        self._changes: dict[Tag, tuple[object, float]] = {}

    def reading(self, tag: Tag, raw: float, sign: object, age: float = 0.0) -> Reading:
        """The age is the time since `sign` last changed, or `age` if that is more."""
        now = time.monotonic()
        if tag not in self._changes or self._changes[tag][0] != sign:
            self._changes[tag] = sign, now
        limit = None if tag.role == "register" else tag.max_age
        return Reading.aged(raw, max(age, now - self._changes[tag][1]), limit)


@dataclass(frozen=True)
class Credentials:
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    certificate: Path | None = None
    private_key: Path | None = None
    server_certificate: Path | None = None


class Server(NamedTuple):
    """Attributes:
    url: it holds no credentials, and so may be shown.
    host: for a serial line, the last part of its device's name. The port is then 0.
    max_age: the seconds for which a reading is fresh, unless its tag or protocol says otherwise.
    """

    url: str
    scheme: str
    host: str
    port: int
    max_age: float
    login: Credentials = Credentials()
    options: ServerOptions = ServerOptions()


class Fieldbus(ABC):
    """One connection at a time, which never keeps a command to send it later.

    Making one checks the tags' form, and touches no socket.

    Attributes:
        OPTIONS: the keys of options.py that the protocol has a use for.
    """

    OPTIONS: ClassVar[tuple[str, ...]] = ()

    def __init__(self, server: Server, tags: Sequence[Tag]) -> None:
        self.server, self.tags = server, tags

    @abstractmethod
    def cells(self, tag: Tag) -> set[Hashable]:
        """What the tag takes up on the server, to tell whether two overlap."""

    @abstractmethod
    def connect(self) -> None:
        """Writes nothing. Only the first raises TagError, for a tag that is shown to be wrong."""

    def await_values(self, stop: threading.Event) -> None:  # noqa: B027
        """Where values cannot be asked for, wait for the first, and name a tag that gets none."""

    @abstractmethod
    def number(self, tag: Tag) -> Number:
        """A tag's type, once connected."""

    def exponent(self, tag: Tag) -> int:
        """That of a command's raw number, once connected. A write fails if it has changed since."""
        return 0

    def writability(self, tag: Tag) -> str:
        """What is known, once connected and without a write, of whether a tag can be written."""
        return "only a write can show whether it is allowed"

    @abstractmethod
    def read(self) -> dict[Tag, Reading]:
        """Every tag that is not a written one, except a register of which there is no news.

        Raises BusError only if the server as a whole is gone.
        """

    @abstractmethod
    def write(self, values: Mapping[Tag, float]) -> dict[Tag, str]:
        """Each must fit its tag's type. Returns the cause for each that may not have arrived."""

    @abstractmethod
    def disconnect(self) -> None:
        """Never fails, even without a connection."""
