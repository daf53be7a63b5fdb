"""A gateway's loop, as the operator's page shows it.

The readings and the fault are the gateway's own, so they show whatever becomes of its node. Only
the outlook is the node's, and a thread asks for it over a connection of its own.
"""

import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from math import inf, nan

import numpy as np

from ...controller.arrays import Array
from ...controller.optimizer import Outlook
from ..client.connection import Connection
from ..client.session import Session
from ..logbook import Logbook
from ..page.history import NO_OUTLOOK, Frame, LoopHistory
from ..page.views import LoopKey, Screen, captions_of, headline, logged_events
from ..protocol.messages import Explain, Explained, Names, PeerError, names_in
from .cycle import CycleReport
from .joining import Remote
from .scanner import Scan
from .task import Goal
from .wiring import Wiring

# In seconds: the least between two questions, the wait for an answer, and how long after its last
# request a page counts as open.
_PAUSE, _DEADLINE, _WATCHED = 0.9, 1.0, 5.0


class GatewayDisplay:
    """`record` is for the loop's thread, and `screen` for one of the page's at a time."""

    def __init__(self, wiring: Wiring, logbook: Logbook) -> None:
        task = self._task = wiring.task
        names = names_in(task.settings) or Names(task.inputs, task.outputs, task.loads)
        captions = captions_of(names, task.settings.maximize)
        self._history, self._logbook = (
            LoopHistory(captions, wiring.period, wiring.advisory),
            logbook,
        )
        self._name, self._period = wiring.path.stem, wiring.period
        self._about = f"{task.optimizer} on {wiring.server.url}, every {wiring.period:g} s"
        self._weighted = {
            key: np.isin(task.names(key), task.adjustable(key)) for key in ("y_ref", "u_ref")
        }
        # Each with the time of the period that it is about.
        self._last: tuple[float, Frame] | None = None
        self._outlook: tuple[float, Outlook | str] = -inf, NO_OUTLOOK
        self._viewed, self._due = -inf, threading.Event()

    @contextmanager
    def explained_by(self, node: Remote, session: Session) -> Iterator[None]:
        ended = threading.Event()
        thread = threading.Thread(target=self._inquire, args=(node, session, ended), daemon=True)
        thread.start()
        try:
            yield
        finally:
            ended.set()
            self._due.set()
            thread.join()

    def record(
        self, t: float, scan: Scan, goal: Goal, session: Session, outcome: CycleReport
    ) -> None:
        history, lined_up, now = self._history, self._history.lined_up, time.monotonic()
        (y_min, y_max), limits = session.output_range, session.limits
        frame = Frame(
            outcome.mode,
            outcome.fault,
            ["", *(outcome.status[caption.name] for caption in history.captions[1:])],
            lined_up(scan.outputs, scan.inputs, scan.loads, outcome.cost),
            lined_up(None, outcome.commands),
            lined_up(self._set_points(goal, "y_ref"), self._set_points(goal, "u_ref")),
            lined_up(y_min, limits.low),
            lined_up(y_max, limits.high),
        )
        history.tick(t)
        history.add(frame)
        self._last = now, frame
        # Just after a step, the node has the most time before the next.
        if now - self._viewed < _WATCHED and now - self._outlook[0] > _PAUSE:
            self._due.set()

    def screen(self, _: LoopKey | None) -> tuple[Screen, LoopHistory | None]:
        now = self._viewed = time.monotonic()
        events = logged_events(self._logbook.recent) + self._history.events
        if self._last is None:
            return Screen("gateway", events, notice="Starting: waiting for the plant."), None
        (stepped, frame), (explained, outlook) = self._last, self._outlook
        # A slow loop's first viewer need not wait for its next period.
        if explained < stepped and stepped + self._period - now > _DEADLINE:
            self._due.set()
        if stepped - explained > self._period + _WATCHED:
            outlook = "Asking the optimizer."
        line = headline(("", self._name), frame.mode, frame.fault, now - stepped, self._period)
        detail = self._history.detail(line, self._about, frame, outlook)
        return Screen("gateway", events, loop=detail), self._history

    def _set_points(self, goal: Goal, key: str) -> Array | None:
        weighted = self._weighted[key]
        return np.where(weighted, self._task.vector(goal, key), nan) if weighted.any() else None

    def _inquire(self, node: Remote, session: Session, ended: threading.Event) -> None:
        with closing(node.dealer()) as link:
            while self._due.wait():
                self._due.clear()
                if ended.is_set() or self._last is None:
                    return
                self._outlook = self._last[0], self._asked(link, session)

    def _asked(self, link: Connection, session: Session) -> Outlook | str:
        if not session.explains:
            return "Not known: the node is of an earlier release, which does not tell."
        if session.locked_out:
            return NO_OUTLOOK
        try:
            reply = link.ask(Explain(session.loop, self._history.ahead), Explained, _DEADLINE)
        except PeerError as error:
            return f"Not known: {error}."
        return reply.outlook or NO_OUTLOOK
