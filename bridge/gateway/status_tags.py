"""What a gateway tells the PLC of itself: a heartbeat, its mode, and what is at fault."""

from enum import IntFlag

from ..logbook import Logbook
from .fieldbus.interface import Tag, TagError
from .fieldbus.raw_types import Number
from .servers import Servers
from .wiring import Wiring

_MODES = {"stopped": 0, "auto": 1, "manual": 2, "fault": 3}
# Whatever its type, a heartbeat stays within what a PLC's INT holds.
_LAST_BEAT = 2**15 - 1


class FaultCode(IntFlag):
    OUTPUT = 1
    INPUT = 2
    SWITCH = 4
    CONDITION = 8
    SERVER = 16
    OTHER = 32


class StatusTags:
    """Each is written in every period, so that a PLC that has restarted has them again at once."""

    def __init__(self, wiring: Wiring, servers: Servers, logbook: Logbook) -> None:
        self._wiring, self._servers, self._log = wiring, servers, logbook.write
        self._beat, self._refused = 0, set[Tag]()
        self._tags = [tag for tag in (wiring.heartbeat, wiring.mode, wiring.fault) if tag]
        if wiring.mode:
            require_modes(wiring.mode, servers.number(wiring.mode))

    def write(self, mode: str, fault: FaultCode, beating: bool) -> str | None:
        """Returns why the heartbeat may not have arrived. The others only inform, and so warn."""
        wiring, servers, values = self._wiring, self._servers, dict[Tag, float]()
        if (beat := wiring.heartbeat) and beating:
            values[beat] = (self._beat + 1) % (int(min(servers.number(beat).most, _LAST_BEAT)) + 1)
        if wiring.mode:
            values[wiring.mode] = _MODES[mode]
        if wiring.fault:
            values[wiring.fault] = min(int(fault), servers.number(wiring.fault).most)
        values = {tag: raw for tag, raw in values.items() if servers.ready(tag)}
        servers.write(values)
        failures = servers.failures(self._tags)
        if beat in values and beat not in failures:
            self._beat = int(values[beat])
        for tag in failures.keys() - self._refused - {beat}:
            self._log("status not written", "warning", message=failures[tag])
        self._refused = set(failures)
        return failures.get(beat) if beat else None


def require_modes(tag: Tag, number: Number) -> None:
    if number.most < max(_MODES.values()):
        raise TagError(tag, "is one bit, which cannot tell four modes apart")
