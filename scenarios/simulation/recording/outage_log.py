"""When a node on a real network was lost, and when it came back."""

import logging
from collections import deque
from typing import Any

from ....controller.names import listing
from .event_log import KEPT

_MOST_TOLD = 3

_log = logging.getLogger("flowjump")


class OutageLog:
    """One node's. An outage lasts from its first unanswered sample to its next answered one.

    Args:
        brief: so many unanswered samples in a row are only missed deadlines, and no outage.

    Attributes:
        node: how messages name it.
        restarted: whether another process has taken the node's place since the run began.
    """

    def __init__(self, node: str, brief: int) -> None:
        self.node, self._brief = node, brief
        self._outages: deque[dict[str, Any]] = deque(maxlen=KEPT)
        self._latest: dict[str, Any] = {}
        self._count = self._unanswered = self._in_a_row = 0
        self._last_missed: float | None = None
        self._forgotten: list[float] = []
        self.restarted = False

    @property
    def troubled(self) -> bool:
        """Whether the node has been lost, or has lost its loop."""
        return bool(self._outages or self._forgotten)

    def answered(self, t: float) -> None:
        if self._in_a_row > self._brief:
            self._latest["end"] = t
            _log.warning("%s is back at t = %g s", self.node, t)
        self._in_a_row = 0

    def missed(self, t: float, cause: str | None) -> None:
        if self._in_a_row and t == self._last_missed:
            return
        if not self._in_a_row:
            self._latest = {"start": t, "end": None}
        self._latest["cause"], self._last_missed = cause, t
        self._unanswered, self._in_a_row = self._unanswered + 1, self._in_a_row + 1
        if self._in_a_row == self._brief + 1:
            self._count += 1
            self._outages.append(self._latest)
            _log.warning("%s has been lost since t = %g s", self.node, self._latest["start"])

    def forgot(self, t: float) -> None:
        """The node no longer had the loop."""
        self._forgotten.append(t)

    def summary(self) -> dict[str, Any]:
        outages = list(self._outages)
        return {"unanswered": self._unanswered, "outages": outages, "restarted": self.restarted}

    def warning(self) -> str | None:
        """One sentence on what has happened to the node, if anything has."""
        spans = [
            f"at t = {each['start']:g} s and "
            + ("did not come back" if each["end"] is None else f"came back at {each['end']:g} s")
            for each in list(self._outages)[-_MOST_TOLD:]
        ]
        often = f"{self._count} times, most lately " * (self._count > _MOST_TOLD)
        story = [f"was lost {often}{', and again '.join(spans)}"] if spans else []
        if self._forgotten:
            times = listing(f"{t:g}" for t in self._forgotten)
            story.append(f"started again from rest at t = {times} s, since it had no stored state")
        elif self.restarted:
            story.append("was restarted during the run")
        return f"{self.node} {'. It '.join(story)}" if story else None
