"""From the wall clock to the scenario's time, by which its schedules and profiles are read."""

import time as wall
from contextlib import suppress
from datetime import date, datetime, time
from math import inf
from typing import NamedTuple, Self
from zoneinfo import ZoneInfo

from .schema import ScheduleSpec

_DAY = 86400.0


class ScenarioClock(NamedTuple):
    """One that repeats counts by the local clock, so that 07:00 stays 07:00 in summer time.

    Attributes:
        start: the scenario's time zero. Without a zone, it is in that of this machine.
    """

    start: datetime
    repeat: float | None

    @classmethod
    def of(cls, spec: ScheduleSpec) -> Self:
        start, repeat = _parsed(spec.start), spec.repeat
        if isinstance(start, time):
            if repeat and _DAY % repeat:
                raise ValueError("start: needs a date, unless `repeat` divides a day evenly")
            start, repeat = datetime.combine(date(2000, 1, 1), start), repeat or _DAY
        if spec.time_zone and start.tzinfo:
            raise ValueError("time_zone: leave it out, since `start` fixes the time without it")
        if not 1971 <= start.year <= 9000:
            raise ValueError(f"start: the year {start.year} is too far off")
        return cls(start.replace(tzinfo=start.tzinfo or _zone(spec.time_zone)), repeat)

    def at(self, unix_time: float) -> float:
        if not self.repeat:
            return unix_time - self.start.timestamp()
        # Two times in one zone differ by what its clocks show, and not by the seconds between.
        local = datetime.fromtimestamp(unix_time, self.start.tzinfo)
        return (local - self.start).total_seconds() % self.repeat

    def require_room(self, ends: dict[str, float]) -> None:
        """Given each schedule's last time. A week's must not be cut to its first day."""
        for key, end in ends.items():
            if end > (self.repeat or inf):
                raise ValueError(
                    f"repeat: is {self.repeat:g} s, but the scenario's {key} goes on until "
                    f"{end:g} s. Give `start` a date, and a longer `repeat` or none"
                )


def _parsed(start: object) -> datetime | time:
    if start == "now":
        return datetime.fromtimestamp(wall.time()).astimezone()
    if isinstance(start, str | date | time):
        text = str(start).strip()
        with suppress(ValueError):
            if text[4:5] == "-":
                return datetime.fromisoformat(text)
            hour, colon, rest = text.partition(":")
            if hour and colon:
                return time.fromisoformat(f"{hour:0>2}:{rest}")
    raise ValueError(
        'start: must be a time of day such as "00:00", a date and time such as '
        '"2027-01-04 00:00", or "now"'
    )


def _zone(name: str | None) -> ZoneInfo | None:
    try:
        return ZoneInfo(name) if name else None
    except (LookupError, ValueError, OSError):
        raise ValueError(
            f'time_zone: {name!r} is unknown; give a name such as "Europe/Berlin"'
        ) from None
