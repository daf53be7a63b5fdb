"""Finding the first value at which a loop fails, with as few batches as may be."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import islice
from math import ceil, log
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from ...design.loop import Loop
from ...simulation.batch import Outcome

# A margin is known well enough once its bracket is this narrow.
_CLOSE = 0.96
_FINE = 1.015
_MOST_REFINEMENTS = 4
_CONFIDENCE = 0.95
_PILOT_FROM = 100


class Trial(NamedTuple):
    """A run at one value. From a start that is not the scenario's, it need only `close_in`."""

    value: float
    loop: Loop
    close_in: bool = False

    def harm(self, outcome: Outcome) -> float:
        if self.close_in and outcome.closes_in:
            return 0.0
        # An unstable loop may not have had the time to leave the tolerance.
        return np.inf if self.loop.autonomous and outcome.grows else outcome.harm


@dataclass
class LineSearch:
    """Bisection with many cuts at once, since a batch of runs costs little more than one.

    Attributes:
        runs: the loops that must all stay within the tolerance at a value.
        points: the values to try next, in rising order.
        cuts: how many values to try inside a bracket.
        quantum: the step in which values differ in effect, if there is one.
        rounds: how often to cut a bracket, at most.
        curve: the worst lasting error at each value tried.
    """

    runs: Callable[[float], list[Loop]]
    points: list[float]
    cuts: int
    quantum: float = 0.0
    rounds: int = 3
    passed: float | None = None
    failed: float | None = None
    curve: dict[float, float] = field(default_factory=dict)
    _highest: float = np.inf

    def trials(self) -> list[Trial]:
        return [Trial(point, loop) for point in self.points for loop in self.runs(point)]

    def learn(self, harms: Iterable[tuple[float, float]], tolerance: float) -> None:
        """Take the harm at each value, and choose the next points."""
        for value, harm in harms:
            self.curve[value] = max(self.curve.get(value, 0.0), np.inf if np.isnan(harm) else harm)
        self.failed = min((v for v, harm in self.curve.items() if harm > tolerance), default=None)
        below = (v for v in self.curve if self.failed is None or v < self.failed)
        self.passed = max(below, default=None)
        self.points = [] if self.passed is None else self._next(self.passed)

    def reopen(self, point: float, failure: tuple[float, float]) -> None:
        """A value has failed after all. Forget what passed above this point, and search to it."""
        kept = {v: harm for v, harm in self.curve.items() if not point < v < failure[0]}
        self.curve, self.points, self.rounds = kept | dict([failure]), [point], 2
        self._highest = point

    def summary(self) -> dict[str, Any]:
        return {"passed": self.passed, "failed": self.failed, "curve": sorted(self.curve.items())}

    def _next(self, passed: float) -> list[float]:
        if (
            self.failed is None
            or passed >= min(_CLOSE * self.failed, self._highest)
            or not self.rounds
        ):
            return []
        self.rounds -= 1
        inside = rounded(np.linspace(passed, self.failed, self.cuts + 2)[1:-1], self.quantum)
        return [point for point in inside if passed < point < self.failed]


@dataclass(kw_only=True)
class GridRefinement(LineSearch):
    """A line search for a quantity in which a loop can fail in a band, and work again beyond it.

    It refines a grid below the first failure, until a refinement finds no further one.

    Attributes:
        grid: the most values in one refinement.
        variant: a further trial at a value, which differs at random from any before.
        variants: how many of those go with each refinement.
    """

    grid: int
    variant: Callable[[float], Trial] | None = None
    variants: int = 0
    _refinements: int = 0
    _refined: float = np.inf

    def trials(self) -> list[Trial]:
        fresh = [point for point in self.points if point not in self.curve]
        trials = [Trial(point, loop) for point in fresh for loop in self.runs(point)]
        if self.variant and self._refinements:
            places = len(self.points) * np.linspace(0, 1, self.variants, endpoint=False) ** 3
            trials += [self.variant(self.points[-1 - int(place)]) for place in places]
        return trials

    def _next(self, passed: float) -> list[float]:
        lowest = min((value for value in self.curve if value > 0), default=0.0)
        if passed >= self._refined or self._refinements == _MOST_REFINEMENTS or not lowest:
            return super()._next(passed)
        top = passed
        if self.failed and not self._refinements:
            # The first refinement also finds out where in the bracket failure begins.
            top = self.failed
        self._refined, self._refinements = top, self._refinements + 1
        depth = max(log(top / lowest), 0.0) if top else 0.0
        count = min(self.grid, ceil(depth / log(_FINE)))
        # Failures gather below the first one, so the grid is finest there. Each grid is offset.
        places = ((np.arange(count) + 0.618 * self._refinements % 1) / max(count, 1)) ** 1.5
        grid = rounded([passed, *top * np.exp(-depth * places)], self.quantum)
        return [value for value in grid if self.failed is None or value < self.failed]


@dataclass(kw_only=True)
class MonteCarloSearch(LineSearch):
    """A line search for a quantity that acts by chance. It steps down until many seeds all pass.

    Attributes:
        seeds: how many. `runs` gives a value's first few.
    """

    seeds: int
    _draws: int = 0

    def trials(self) -> list[Trial]:
        if not self._draws:
            return super().trials()
        firsts = ((point, self.runs(point)[0]) for point in self.points)
        return [
            Trial(point, replace(loop, seed=loop.seed + i))
            for point, loop in firsts
            for i in range(self._draws)
        ]

    def summary(self) -> dict[str, Any]:
        """With this confidence, no greater share of all seeds than `failure_rate` fails at it."""
        rate = 1 - (1 - _CONFIDENCE) ** (1 / self.seeds)
        odds = {"seeds": self.seeds, "confidence": _CONFIDENCE, "failure_rate": rate}
        return super().summary() | (odds if self.passed else {})

    def _next(self, passed: float) -> list[float]:
        if self._draws == self.seeds and self.points == [passed]:
            return []
        if not self._draws and (inside := super()._next(passed)):
            return inside
        if not self._draws and self.seeds >= _PILOT_FROM:
            # A few seeds at each of the last values spare most of the draws that would fail.
            self._draws = self.seeds // 10
            return sorted(value for value in self.curve if 0 < value <= passed)[-3:]
        self._draws = self.seeds
        return [passed] if passed else []


def rounded(values: Iterable[float], quantum: float) -> list[float]:
    """In rising order, and each once."""
    whole = (round(value / quantum) * quantum if quantum else value for value in values)
    return sorted({float(f"{value:.12g}") if quantum else float(value) for value in whole})


def advance_searches(
    run: Callable[[list[Loop]], Sequence[Outcome]],
    searches: Sequence[LineSearch],
    tolerance: float,
    beside: Sequence[Loop] = (),
) -> Sequence[Outcome]:
    """Try all searches' next points at once, with some other loops, whose outcomes it returns."""
    active = [(search, search.trials()) for search in searches if search.points]
    outcomes = run([*beside, *(trial.loop for _, own in active for trial in own)])
    rest = iter(outcomes[len(beside) :])
    for search, own in active:
        pairs = zip(own, islice(rest, len(own)), strict=True)
        search.learn([(trial.value, trial.harm(outcome)) for trial, outcome in pairs], tolerance)
    return outcomes[: len(beside)]


def run_searches(
    run: Callable[[list[Loop]], Sequence[Outcome]], searches: Sequence[LineSearch], tolerance: float
) -> None:
    while any(search.points for search in searches):
        advance_searches(run, searches, tolerance)
