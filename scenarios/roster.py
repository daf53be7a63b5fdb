"""A loop's running nodes: whether they are there when a run begins, and what became of them."""

import logging
import threading
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress

import numpy as np

from ..bridge.client.connection import Dealer
from ..bridge.protocol.messages import PeerError, Report, Status
from .design.loop import Loop
from .endpoints import RunningNode
from .simulation.recording.outage_log import OutageLog
from .simulation.recording.recorder import Record
from .spec.errors import at

# Seconds, for a node that has no reason to need longer.
_PROMPT = 1.0

_log = logging.getLogger("flowjump")


class Roster:
    """Each attribute maps a node's index, and lacks those that have no endpoint.

    Args:
        deadline: the seconds after which a silent node counts as dead.
        brief: as for `OutageLog`.
    """

    def __init__(
        self, loop: Loop, remotes: Sequence[RunningNode | None], deadline: float, brief: int = 0
    ) -> None:
        self._loop, self._deadline = loop, deadline
        self.remotes = {i: remote for i, remote in enumerate(remotes) if remote}
        self.dealers: dict[int, Dealer] = {}
        self.logs: dict[int, OutageLog] = {}
        self._instances: dict[int, float | None] = {}
        with ExitStack() as stack:
            for i, remote in self.remotes.items():
                name = f"node {i + 1}" if len(remotes) > 1 else ""
                with at(name):
                    dealer = Dealer(**remote._asdict(), deadline=deadline)
                self.dealers[i] = stack.enter_context(closing(dealer))
                self.logs[i] = OutageLog(f"{name or 'the node'} at {remote.endpoint}", brief)
            self.close = stack.pop_all().close

    def roll_call(self) -> list[str | None]:
        """For each of the loop's nodes, why it cannot be reached, or None."""
        failures: list[str | None] = [None] * len(self._loop.parts)
        for i, dealer in self.dealers.items():
            # Once one has failed, the others are only asked in order to name them too.
            seconds = min(self._deadline, _PROMPT) if any(failures) else self._deadline
            # It may still be starting, but a mistyped endpoint should show at once.
            hint = threading.Timer(
                _PROMPT, _log.warning, ("waiting up to %g s for %s", seconds, self.logs[i].node)
            )
            try:
                if seconds > _PROMPT:
                    hint.start()
                self._instances[i] = dealer.ask(Status(), Report, seconds).instance
            except PeerError as error:
                failures[i] = str(error)
            finally:
                hint.cancel()
        return failures

    def added_to(self, record: Record) -> Record:
        """The record of a run that has ended, with the story of each node."""
        if len(self._loop.parts) == 1 and not any(log.troubled for log in self.logs.values()):
            # A run on a single node has the same summary wherever that node is.
            return record
        for i, first in self._instances.items():
            with suppress(PeerError):
                last = self.dealers[i].ask(Status(), Report, _PROMPT).instance
                self.logs[i].restarted = last != first
        names = np.array(self._loop.entry_names("command"), dtype=object)
        nodes = [
            {
                "node": i + 1,
                "endpoint": remote.endpoint,
                "inputs": names[self._loop.parts[i].inputs].tolist(),
                **self.logs[i].summary(),
            }
            for i, remote in self.remotes.items()
        ]
        record.summary["warnings"] += filter(None, (log.warning() for log in self.logs.values()))
        return record._replace(summary=record.summary | {"nodes": nodes}) if nodes else record
