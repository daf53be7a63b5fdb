"""How far the plant may differ from the model, with the optimizer held as it was designed."""

from collections.abc import Callable, Iterator
from copy import copy
from functools import partial
from itertools import product
from operator import sub, truediv
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from ....controller.arrays import Array
from ....plants.step_response import AS_IT_IS, Sampled, Timing
from ...design.derivation.internal_model import ModelDesign, as_response
from ...design.loop import Loop, Surrogate
from .line_search import GridRefinement, LineSearch
from .loop_margins import Effort, excited

_LARGEST_FACTOR = 10.0
_MOST_INPUTS_APART = 8


class Mismatch:
    """Loops whose plant is the model, changed.

    It is changed about the optimum, which therefore stays where it is: these loops try whether the
    optimizer gets there, and not how far a wrong H moves it.
    """

    def __init__(self, loop: Loop, model: ModelDesign) -> None:
        self.model, self.loop = model, excited(loop).undisturbed()
        goal, task = self.loop.optimum.first.u, self.loop.task
        assert goal is not None
        self._rest = goal, task.plant.steady_output(goal, task.load.at(0.0))
        self._sampled: dict[tuple[Timing, int], Sampled] = {}

    def changed(
        self, gain: float = 1.0, timing: Timing = AS_IT_IS, only: int | None = None
    ) -> Loop:
        """With every input's response changed, or only one's."""
        from scipy.linalg import block_diag

        # Tables of a few lengths, so that many runs can share a batch.
        longest = max(len(self._table(each, 0).head) for each in (timing, AS_IT_IS))
        rows = next(4**power for power in range(2, 32) if 4**power >= longest)
        old, new = self._table(AS_IT_IS, rows), self._table(timing, rows)
        chosen: Array = (
            np.ones(self.loop.task.size) if only is None else np.eye(self.loop.task.size)[only]
        )
        kept, taken = 1 - chosen, gain * chosen
        mixed = Sampled(
            old.gain * (kept + taken),
            old.head * kept + new.head * taken,
            block_diag(old.A, new.A),
            np.vstack([old.B * kept, new.B * taken]),
            np.hstack([old.C, new.C]),
        )
        return replace(self.loop, surrogate=Surrogate(as_response(mixed), *self._rest))

    def with_filter(self, seconds: float) -> "Mismatch":
        other = copy(self)
        other.loop = self.loop.with_filter(seconds)
        return other

    def corners(self) -> list[Loop]:
        """The eight of the model's uncertainty, with every entry wrong alike."""
        bounds = self.model.uncertainty
        return [
            self.changed(1 + a * bounds.gain, Timing(1 + b * bounds.time, 1 + c * bounds.time))
            for a, b, c in product((-1, 1), repeat=3)
        ]

    def _table(self, timing: Timing, rows: int) -> Sampled:
        if (timing, rows) not in self._sampled:
            self._sampled[timing, rows] = self.model.step_response.sampled(timing, rows)
        return self._sampled[timing, rows]


class Side(NamedTuple):
    """One end of one margin. `reading` turns a point of its search into the figure to report."""

    input: str | None
    quantity: str
    end: str
    search: LineSearch
    reading: Callable[[float], float]


def sides(mismatch: Mismatch, cuts: int, only: int | None = None) -> Iterator[Side]:
    """Factors on the gains and the time constants, and seconds more or less of dead time."""
    model, loop = mismatch.model, mismatch.loop
    name = None if only is None else loop.task.plant.inputs[only].name
    factors = np.geomspace(1, _LARGEST_FACTOR, cuts).tolist()
    longest = max(model.settling_time, 10 * loop.period)
    waits = model.step_response.dead_times
    least = float(waits.max() if only is None else waits[only])
    changes: dict[str, Callable[[float], Loop]] = {
        "gain": lambda factor: mismatch.changed(gain=factor, only=only),
        "time_constants": lambda factor: mismatch.changed(timing=Timing(lags=factor), only=only),
        "dead_time": lambda extra: mismatch.changed(timing=Timing(extra=extra), only=only),
    }
    less = np.unique(np.linspace(0, least, cuts)).tolist()
    more = [0.0, *np.geomspace(loop.period / 2, longest, cuts).tolist()]
    for quantity, end in product(changes, ("low", "high")):
        points = factors if quantity != "dead_time" else less if end == "low" else more
        reading: Callable[[float], float] = float
        if end == "low":
            reading = partial(sub, 0) if quantity == "dead_time" else partial(truediv, 1)
        runs = partial(_trial, changes[quantity], reading)
        search = LineSearch(runs, points, cuts, rounds=2)
        if (quantity, end) == ("gain", "high"):
            search = GridRefinement(runs, points, cuts, grid=2 * cuts)
        yield Side(name, quantity, end, search, reading)


def all_sides(mismatch: Mismatch) -> list[Side]:
    """For all inputs together, and then for each alone."""
    size, cuts = mismatch.loop.task.size, Effort.of(mismatch.loop).cuts
    apart = range(size) if 1 < size <= _MOST_INPUTS_APART else ()
    return [side for only in (None, *apart) for side in sides(mismatch, cuts, only)]


def summary(searched: list[Side]) -> list[dict[str, Any]]:
    rows: dict[str | None, dict[str, Any]] = {}
    for name, quantity, end, search, reading in searched:
        ends = rows.setdefault(name, {"input": name}).setdefault(quantity, {})
        ends[end] = {
            key: None if point is None else reading(point)
            for key, point in (("passed", search.passed), ("failed", search.failed))
        }
    return list(rows.values())


def _trial(
    change: Callable[[float], Loop], reading: Callable[[float], float], point: float
) -> list[Loop]:
    return [change(reading(point))]
