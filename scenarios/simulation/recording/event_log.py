"""What a run's supervisors went through: each change of mode or of cause, and the time at fault."""

import re
from collections import deque
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from ....controller.arrays import Array
from ...design.loop import Loop

KEPT = 100
"""So many of the first events are kept, as many of the last, and as many with a new cause."""

_VARIABLE = re.compile(r"\b(inputs|outputs)\[(\d+)\]")
# A value that a cause quotes, but not the index that says which variable it is about.
_VALUE = re.compile(r"(?<![\w\[.])[-+]?\d+(\.\d+)?(e[-+]?\d+)?")


class Watched(Protocol):
    """A `Supervisor`, or the `Client` around one."""

    @property
    def mode(self) -> str: ...

    @property
    def fault(self) -> str | None: ...

    @property
    def answered(self) -> bool: ...


class EventLog:
    """Several nodes make one loop, which is at fault if any of them is."""

    def __init__(self, loop: Loop, stride: int) -> None:
        self._period, self._stride = loop.period, stride
        inputs, outputs = loop.entry_names("command"), loop.entry_names("output")
        self._names = [
            {"inputs": np.array(inputs, dtype=object)[part.inputs].tolist(), "outputs": outputs}
            for part in loop.parts
        ]
        self._early: list[dict[str, Any]] = []
        self._last: deque[dict[str, Any]] = deque(maxlen=KEPT)
        self._count = self._periods_at_fault = 0
        self._mode, self._kinds = "auto", ("",) * len(loop.parts)
        self._seen: set[tuple[str, ...]] = set()
        self._at_fault = np.zeros(loop.steps // stride + 2)

    def note(self, step: int, supervisors: Sequence[Watched]) -> None:
        faults = [each.fault or "" for each in supervisors]
        mode = "fault" if any(faults) else supervisors[0].mode
        if mode == "fault":
            self._periods_at_fault += 1
            self._at_fault[step // self._stride] = 1.0
        kinds = tuple(fault and _VALUE.sub("#", fault) for fault in faults)
        if (mode, kinds) == (self._mode, self._kinds):
            return
        self._mode, self._kinds, self._count = mode, kinds, self._count + 1
        event = {"time": step * self._period, "mode": mode, "cause": self._cause(faults)}
        self._last.append(event)
        # The chatter of a lossy link must not crowd out another fault.
        if new := kinds not in self._seen and len(self._seen) < KEPT:
            self._seen.add(kinds)
        if new or self._count <= KEPT:
            self._early.append(event)

    def summary(self) -> dict[str, Any]:
        kept = {event["time"]: event for event in (*self._early, *self._last)}
        return {
            "fault_time": self._periods_at_fault * self._period,
            "events": [kept[time] for time in sorted(kept)],
            "event_count": self._count,
        }

    def arrays(self, rows: int) -> dict[str, Array]:
        """No supervisor sees the last sample, so its row has the mode in which the run ends."""
        return {"at_fault": np.append(self._at_fault[: rows - 1], self._mode == "fault")}

    def _cause(self, faults: Sequence[str]) -> str | None:
        causes = [
            f"node {i + 1}: " * (len(faults) > 1) + _by_name(fault, self._names[i])
            for i, fault in enumerate(faults)
            if fault
        ]
        return "; ".join(causes) or None


def _by_name(cause: str, names: dict[str, list[str]]) -> str:
    def name(found: re.Match[str]) -> str:
        # A user's algorithm may raise with any text, and so with any index.
        own, i = names[found[1]], int(found[2])
        return own[i] if i < len(own) else found[0]

    return _VARIABLE.sub(name, cause)
