"""What a loop has lately done: its last period, its trends and its events.

The loop's thread writes it, and the page's threads read it. Neither takes a lock.
"""

import re
import secrets
import time
from collections import deque
from typing import NamedTuple, get_args

import numpy as np

from ...controller.arrays import Array, Mask
from ...controller.optimizer import Outlook
from .views import Caption, Detail, Happening, Headline, Holding, Kind, PredictedPaths

NO_OUTLOOK = "Not known: the optimizer took no step in the last period, or the loop is too large."

_ROWS, _EVENTS = 600, 50
# Of the outputs, and likewise of the inputs and of the loads.
_MOST_TRENDS = 16
# The seconds between rows are no fewer, so that a fast loop too shows ten minutes.
_LEAST_SPACING = 1.0
# In rows: a young trend is drawn as if it were this long. The forecast adds a share of that.
_LEAST_SPAN, _AHEAD = 60, 1 / 3
_NORMAL = ("auto", "good", "low", "high")
_STATUSES = {"low": "at its lower limit", "high": "at its upper limit"}


class Frame(NamedTuple):
    """One period. Its arrays are in the order of the captions, with NaN for what is not known."""

    mode: str
    fault: str | None
    statuses: list[str]
    values: Array
    commands: Array
    set_points: Array
    low: Array
    high: Array


class LoopHistory:
    """A row of the trend is the time, and then each array of a frame, as doubles.

    Attributes:
        identity: tells a page whether the rows that it has are of this trend.
    """

    def __init__(self, captions: list[Caption], period: float, advisory: bool = False) -> None:
        self.captions, self.identity = captions, secrets.token_hex(8)
        self._period, self._spacing = period, max(period, _LEAST_SPACING)
        self._indices: dict[Kind, list[int]] = {kind: [] for kind in get_args(Kind)}
        for i, caption in enumerate(captions):
            self._indices[caption.kind].append(i)
        self._trended = [i for own in self._indices.values() for i in own[:_MOST_TRENDS]]
        self._rows: deque[tuple[int, bytes]] = deque(maxlen=_ROWS)
        self._events: deque[Happening] = deque(maxlen=_EVENTS)
        self._last: Frame | None = None
        self._advisory = advisory
        self._t: float | None = None
        self._clock = self._due = 0.0

    @property
    def span(self) -> float:
        """The seconds that the trend looks back."""
        return max(len(self._rows), _LEAST_SPAN) * self._spacing

    @property
    def ahead(self) -> float:
        return _AHEAD * self.span

    @property
    def events(self) -> list[Happening]:
        return list(self._events.copy())

    def lined_up(
        self,
        outputs: Array | Mask | None,
        inputs: Array | Mask | None = None,
        loads: Array | Mask | None = None,
        cost: float | None = None,
    ) -> Array:
        """One array in the order of the captions, with NaN for what is not given."""
        whole = np.full(len(self.captions), np.nan)
        parts = None if cost is None else [cost], outputs, inputs, loads
        for own, part in zip(self._indices.values(), parts, strict=True):
            if own and part is not None and len(part) >= len(own):
                whole[own[0] : own[-1] + 1] = part[: len(own)]
        return whole

    def tick(self, t: float | None) -> bool:
        """Count a period, whose time may be unknown or have gone back. Return if a row is due."""
        if t is None or self._t is None or t <= self._t:
            self._clock += self._period
        else:
            # After a longer gap than the whole trend, the time would only cost the clock digits.
            self._clock += min(t - self._t, _ROWS * self._spacing)
        self._t = self._t + self._period if t is None and self._t is not None else t
        return self._clock >= self._due

    def add(self, frame: Frame) -> None:
        last, self._last, self._advisory = self._last, frame, self._advises(frame)
        if last is None or (last.mode, _gist(last.fault)) != (frame.mode, _gist(frame.fault)):
            text = f"Fault: {frame.fault}" if frame.fault else f"Mode: {frame.mode}"
            self._events.append(Happening(time.time(), text, frame.mode == "fault"))
        if last and last.statuses != frame.statuses:
            self._note_statuses(last.statuses, frame.statuses)
        if self._clock >= self._due:
            self._due = self._clock + self._spacing - self._period / 2
            row = np.append(self._clock, np.array(frame[3:])[:, self._trended]).astype("<f8")
            self._rows.append((self._rows[-1][0] + 1 if self._rows else 1, row.tobytes()))

    def rows_after(self, count: int) -> tuple[int, bytes]:
        """How many rows there have been, and those that came after so many."""
        rows = list(self._rows.copy())
        total = rows[-1][0] if rows else 0
        new = rows[max(len(rows) - (total - count), 0) :]
        return total, b"".join([row for _, row in new])

    def detail(
        self, headline: Headline, about: str, frame: Frame, outlook: Outlook | str
    ) -> Detail:
        """In place of an `outlook`, give the reason why there is none."""
        holding, settled, forecast = None, False, None
        if not isinstance(outlook, str):
            holding, settled = self._holding(outlook), outlook.settled
            forecast = self._forecast(outlook)
        return Detail(
            headline,
            about,
            self._advises(frame),
            self.captions,
            frame.statuses,
            frame.values.tolist(),
            frame.commands.tolist(),
            frame.set_points.tolist(),
            frame.low.tolist(),
            frame.high.tolist(),
            self._trended,
            self.span,
            holding,
            settled,
            outlook if isinstance(outlook, str) else "",
            forecast,
        )

    def _advises(self, frame: Frame) -> bool:
        return frame.mode == "advisory" or (frame.mode == "fault" and self._advisory)

    def _holding(self, outlook: Outlook) -> list[Holding]:
        prices = self.lined_up(outlook.output_prices, outlook.input_prices)
        active = np.flatnonzero(np.abs(prices) > 0).tolist()
        return [Holding(i, bool(prices[i] > 0), abs(float(prices[i]))) for i in active]

    def _forecast(self, outlook: Outlook) -> PredictedPaths | None:
        if outlook.ahead is None or outlook.path is None:
            return None
        paths = outlook.path.T[:_MOST_TRENDS].tolist()
        return PredictedPaths(
            outlook.ahead.tolist(), dict(zip(self._indices["output"], paths, strict=False))
        )

    def _note_statuses(self, before: list[str], after: list[str]) -> None:
        """A variable that has no reading in either period has not been seen to change."""
        for i in self._trended:
            if before[i] and after[i] and before[i] != after[i]:
                text = f"{self.captions[i].name} is {_STATUSES.get(after[i], after[i])}"
                self._events.append(Happening(time.time(), text, after[i] not in _NORMAL))


def _gist(fault: str | None) -> str | None:
    """A lasting fault is one event, though the readings and times in its words keep changing."""
    return fault and re.sub(r"(?<= )[-+]?\d[\d.e+-]*", "", fault)
