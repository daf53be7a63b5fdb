"""The set-points, prices and limits in force: the scenario's by the clock, and then the tags'."""

import time
from collections.abc import Sequence
from math import inf, isnan, nan

import numpy as np
from msgspec.structs import replace

from ...controller.arrays import Array, clip
from ..client.supervision.causes import joined
from ..logbook import Logbook
from .points import TagValue
from .task import BOUNDS, Goal
from .wiring import Wiring


class Conditions:
    """An operator's slip must not trip the loop, so a tag's last good value stays in force.

    Attributes:
        goal: what is in force.
        trouble: why some tag has had no good value yet.
        driven: the keys of those that a tag or a schedule may change.
    """

    def __init__(self, wiring: Wiring, logbook: Logbook) -> None:
        self._task, self._clock, self._log = wiring.task, wiring.clock, logbook.write
        self._tags = wiring.conditions
        self._at = {(tag.key, tag.entry): k for k, tag in enumerate(self._tags)}
        self._good, self._ignored = [nan] * len(self._tags), set[int]()
        self._end = max(self._task.ends.values(), default=inf)
        self.goal, self.driven = self._task.at(0.0), wiring.driven
        self.trouble: str | None = None

    def update(self, values: Sequence[TagValue]) -> None:
        self.trouble = joined(*map(self._take, range(len(values)), self._uncrossed(values)))
        scheduled = self._task.at(self._scenario_time())
        vectors = {tag.key: self._task.vector(scheduled, tag.key).copy() for tag in self._tags}
        for (_, key, i, _), value in zip(self._tags, self._good, strict=True):
            if not isnan(value):
                vectors[key][i] = value
        bounds = dict(scheduled.bounds)
        for key in vectors.keys() & BOUNDS:
            # The scenario's limits are the engineer's, within which the operator's may move.
            band = (scheduled.bounds[f"{key[0]}_{side}"] for side in ("min", "max"))
            bounds[key] = clip(vectors.pop(key), *band)
        self.goal = Goal(replace(scheduled.objective, **vectors), bounds, scheduled.sensitivity)

    def limits(self) -> dict[str, Array]:
        """Those that the node must be told of."""
        return {key: self.goal.bounds[key] for key in BOUNDS if key in self.driven}

    def named(self) -> dict[str, dict[str, float]]:
        """What a tag or a schedule has set, under "set_points", "prices", "u_max" and so on."""
        tagged = {(key, i): self._good[k] for (key, i), k in self._at.items()}
        found: dict[str, dict[str, float]] = {}
        for key in self.driven:
            table = key if key in BOUNDS else "set_points" if "ref" in key else "prices"
            values = self._task.vector(self.goal, key)
            for i, name in enumerate(self._task.names(key)):
                if (key, i) in tagged or key in self._task.ends:
                    unset = isnan(tagged.get((key, i), 0.0))
                    found.setdefault(table, {})[name] = nan if unset else values[i]
        return found

    def _scenario_time(self) -> float:
        if self._clock is None:
            return 0.0
        t = self._clock.at(time.time())
        if t > self._end and not self._clock.repeat:
            self._end = inf
            message = "the scenario's schedules and profiles have ended, and keep their last values"
            self._log("warning", "warning", message=message)
        return t

    def _uncrossed(self, values: Sequence[TagValue]) -> list[TagValue]:
        """Where a lower limit would lie above its upper one, either may be the slip."""
        checked, new = list(values), np.array([value.number for value in values])
        new = np.where(np.isnan(new), self._good, new)
        for (key, i), low in self._at.items():
            high = self._at.get((key.replace("min", "max"), i), low)
            if new[low] > new[high]:
                lower, upper = (self._tags[k].point.tag for k in (low, high))
                cause = lower.says(f"is {new[low]:g}, above {upper.place} at {new[high]:g}")
                checked[low] = checked[high] = TagValue(trouble=cause)
        return checked

    def _take(self, k: int, value: TagValue) -> str | None:
        if not value.trouble:
            self._good[k] = value.number
            self._ignored.discard(k)
        elif isnan(self._good[k]):
            return value.trouble
        elif k not in self._ignored:
            self._ignored.add(k)
            event = f"{self._tags[k].kind} ignored"
            self._log(event, "warning", message=value.trouble, kept=self._good[k])
        return None
