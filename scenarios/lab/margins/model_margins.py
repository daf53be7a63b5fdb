"""How far the plant may differ from the model, with the optimizer held as it was designed."""

from collections.abc import Callable, Iterator
from copy import copy
from functools import cached_property, partial
from itertools import pairwise, product
from operator import sub, truediv
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from ....controller.arrays import TINY, Array, dense
from ....controller.settings import Response
from ....plants.step_response import AS_IT_IS, Timing
from ...design.analysis.optimum import Optimum
from ...design.derivation.internal_model import ModelDesign
from ...design.loop import Loop
from ...design.mismatch import ChangedModels, Mismatched
from ...design.task.control_task import ControlTask
from ...design.task.steady_state import FirstPoint
from .line_search import GridRefinement, LineSearch
from .loop_margins import Effort, excited

_LARGEST_FACTOR = 10.0
_MOST_INPUTS_APART = 8
_FREQUENCIES = 1000
_GAIN_STEP, _MOST_BETWEEN = 0.5, 16


class ChangedPlants:
    """Loops whose plant is the model, changed.

    It is changed about a point at which the optimizer rests, and errors are taken from there. So
    these loops try whether the optimizer gets there, and not how far a wrong H moves that point.
    """

    def __init__(self, loop: Loop, model: ModelDesign) -> None:
        self.model, self._models = model, ChangedModels(model.step_response)
        self.loop = loop = excited(loop).undisturbed()
        self._rest = _rest(loop.task, loop.optimum)
        if loop.sensitivity is not None:
            believed = self._task(Response(dense(loop.sensitivity)))
            if (optimum := Optimum(FirstPoint.of(believed))).first.u is not None:
                self.loop, self._rest = replace(loop, optimum=optimum), _rest(believed, optimum)

    def changed(
        self, gain: float = 1.0, timing: Timing = AS_IT_IS, only: int | None = None
    ) -> Loop:
        """With every input's response changed, or only one's."""
        chosen = [only in (None, i) for i in range(self.loop.task.size)]
        term = np.where(chosen, gain, 1.0), [timing if each else AS_IT_IS for each in chosen]
        return replace(self.loop, task=self._task(self._models.response(term)))

    def with_filter(self, seconds: float) -> "ChangedPlants":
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

    @cached_property
    def steepness(self) -> tuple[float, float]:
        """The most that the loop gain moves: by log factor on the times, and by second of delay.

        Near a resonance it moves fast, and a loop may fail in a narrow band. Under internal model
        control the loop gain is F·G(0)⁻¹·(G̃ − G), with the filter F, the model G and the plant G̃.
        """
        loop, sampled = self.loop, self.model.step_response.sampled()
        longest = max(self.model.settling_time / loop.period, 1.0)
        angles = np.geomspace(0.3 / longest, np.pi, _FREQUENCIES)
        G = sampled.spectrum(np.exp(1j * angles)) * loop.scale
        sizes = np.abs(G).max(axis=(0, 2))[:, None] + TINY
        filtered = np.hypot(1, angles * loop.traits.filter / loop.period)[:, None, None]
        gains = np.linalg.pinv(sampled.gain * loop.scale / sizes, 0.01) @ (G / sizes) / filtered
        by_factor = np.abs(np.diff(gains, axis=0)).max() / np.log(angles[1] / angles[0])
        return float(by_factor), float((np.abs(gains).T * angles).max() / loop.period)

    def _task(self, response: Response) -> ControlTask:
        task, (u, y) = self.loop.task, self._rest
        return task.on_plant(Mismatched(task.nominal_plant, u, response, rest=y))


def _rest(task: ControlTask, optimum: Optimum) -> tuple[Array, Array]:
    goal = optimum.first.u
    assert goal is not None
    return goal, task.plant.steady_output(goal, task.load.at(0.0))


class Side(NamedTuple):
    """One end of one margin. `reading` turns a point of its search into the figure to report."""

    input: str | None
    quantity: str
    end: str
    search: LineSearch
    reading: Callable[[float], float]


def sides(plants: ChangedPlants, cuts: int, only: int | None = None) -> Iterator[Side]:
    """Factors on the gains and the time constants, and seconds more or less of dead time."""
    model, loop = plants.model, plants.loop
    name = None if only is None else loop.task.plant.inputs[only].name
    by_factor, by_second = plants.steepness
    factors = np.geomspace(1, _LARGEST_FACTOR, cuts)
    longest = max(model.settling_time, 10 * loop.period)
    waits = model.step_response.dead_times
    least = float(waits.max() if only is None else waits[only])
    changes: dict[str, Callable[[float], Loop]] = {
        "gain": lambda factor: plants.changed(gain=factor, only=only),
        "time_constants": lambda factor: plants.changed(timing=Timing(lags=factor), only=only),
        "dead_time": lambda extra: plants.changed(timing=Timing(extra=extra), only=only),
    }
    lags = np.exp(_filled(np.log(factors), by_factor))
    more = np.append(0.0, np.geomspace(loop.period / 2, longest, cuts))
    grids = {
        "gain": (factors, factors),
        "time_constants": (lags, lags),
        "dead_time": (_filled(np.linspace(0, least, cuts), by_second), _filled(more, by_second)),
    }
    for quantity, end in product(changes, ("low", "high")):
        points = grids[quantity][end == "high"].tolist()
        reading: Callable[[float], float] = float
        if end == "low":
            reading = partial(sub, 0) if quantity == "dead_time" else partial(truediv, 1)
        runs = partial(_trial, changes[quantity], reading)
        search = LineSearch(runs, points, cuts, rounds=2)
        if (quantity, end) == ("gain", "high"):
            search = GridRefinement(runs, points, cuts, grid=2 * cuts)
        yield Side(name, quantity, end, search, reading)


def all_sides(plants: ChangedPlants) -> list[Side]:
    """For all inputs together, and then for each alone."""
    size, cuts = plants.loop.task.size, Effort.of(plants.loop).cuts
    apart = range(size) if 1 < size <= _MOST_INPUTS_APART else ()
    return [side for only in (None, *apart) for side in sides(plants, cuts, only)]


def summary(searched: list[Side]) -> list[dict[str, Any]]:
    rows: dict[str | None, dict[str, Any]] = {}
    for name, quantity, end, search, reading in searched:
        ends = rows.setdefault(name, {"input": name}).setdefault(quantity, {})
        ends[end] = {
            key: None if point is None else reading(point)
            for key, point in (("passed", search.passed), ("failed", search.failed))
        }
    return list(rows.values())


def _filled(points: Array, steepness: float) -> Array:
    """With more wherever the loop gain would move too far from one to the next, within reason."""
    counts = np.clip(np.ceil(np.diff(points) * steepness / _GAIN_STEP), 1, _MOST_BETWEEN)
    gaps = zip(pairwise(points), counts.astype(int), strict=True)
    return np.unique(np.concatenate([np.linspace(*ends, count + 1) for ends, count in gaps]))


def _trial(
    change: Callable[[float], Loop], reading: Callable[[float], float], point: float
) -> list[Loop]:
    return [change(reading(point))]
