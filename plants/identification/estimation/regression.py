"""One output as a sum of lags, fitted by its simulation error.

Gains, zeros, the offset, unknown states and a drift enter linearly, so they are solved for at each
step, and only poles and dead times are searched: variable projection (Golub and Pereyra 1973).
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import accumulate, pairwise, starmap
from math import exp, log
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.optimize import least_squares

from ...differences import Array
from .held import Held
from .lags import Lag
from .residuals import Noise, Whitener, estimate_noise

# In the log's steps. A faster lag is over before the next row.
_SHORTEST = 0.05
_DAMPINGS = (0.01, 30.0)
_NUDGE = 1e-6
# Time scales are apart at this ratio.
APART = 10.0
MANY_STEPS = 40


class ModelStructure(NamedTuple):
    """The lag from each input that has one, and the times at which the state is unknown."""

    lags: Mapping[int, Lag]
    unsettled: frozenset[float] = frozenset()
    drifts: bool = False

    def having(self, source: int, lag: Lag | None) -> "ModelStructure":
        lags = {**self.lags, source: lag}
        return self._replace(lags={j: each for j, each in sorted(lags.items()) if each})

    @property
    def searched(self) -> list[tuple[int, str]]:
        """The inputs and the fields of their lags that enter nonlinearly."""
        return [(j, name) for j, lag in self.lags.items() for name in lag.searched]


@dataclass(frozen=True)
class LagRegression:
    """The data of one output. Time counts in the log's usual steps, and signals in their spreads.

    Attributes:
        inputs: those that moved, by their number.
        likely_delays: the longest dead time to try, for each input that has such a limit.
        slowest: the longest time constant to try, likewise.
        colour: the memory and the ratio of a noise for which the errors are whitened.
        feedback: an input answers an output, so what the same row shows is not the plant's doing.
    """

    times: Array
    output: Array
    inputs: Mapping[int, Held]
    likely_delays: Mapping[int, float]
    colour: tuple[float, float] | None = None
    feedback: bool = False
    slowest: Mapping[int, float] = field(default_factory=dict)

    @cached_property
    def _whitener(self) -> Whitener | None:
        return Whitener(self.times, *self.colour) if self.colour else None

    @property
    def plentiful(self) -> bool:
        """Whether every input has so many large moves that some evidence can be spared."""
        return not self.feedback and all(len(u.steps()) >= MANY_STEPS for u in self.inputs.values())

    def longest(self, source: int) -> float:
        """The longest time constant that the log can show: as long as it watched the input act."""
        return max(float(self.times[-1] - self.inputs[source].times[1]), 2.0)

    def quick(self, source: int) -> float:
        """The longest time constant that cannot pass for a drift."""
        return max(self.longest(source) / APART, 1.0)

    def latest(self, source: int) -> float:
        return self.likely_delays.get(source, self.longest(source))

    def weighed(self, columns: Sequence[Array] | Array) -> Array:
        stacked = np.asarray(columns).T
        # LAPACK writes out of bounds if it is given no columns.
        return self._whitener(stacked) if self._whitener and stacked.size else stacked

    @cached_property
    def target(self) -> Array:
        return self.weighed([self.output])[:, 0]

    def lag_columns(self, source: int, lag: Lag, unsettled: frozenset[float]) -> list[Array]:
        """Its terms' responses, and then its free responses."""
        columns = lag.responses(self.inputs[source], self.times)
        for start in sorted(unsettled):
            columns += lag.free_responses(start, self.times)
        return columns

    @cached_property
    def _recent_columns(self) -> Callable[[int, Lag, frozenset[float]], list[Array]]:
        """A search mostly moves one lag, and leaves the others as they were."""
        return lru_cache(3 * len(self.inputs))(self.lag_columns)

    def blocks(self, structure: ModelStructure) -> list[list[Array]]:
        """The columns of the offset and any drift, and then each lag's."""
        trend = [np.ones(len(self.times)), self.times - self.times[-1]][: 1 + structure.drifts]
        lags = structure.lags.items()
        return [trend, *(self._recent_columns(j, lag, structure.unsettled) for j, lag in lags)]

    def fit(
        self, start: ModelStructure, tolerance: float = 1e-4, only: int | None = None
    ) -> "Estimate":
        """The best times near those of `start`, for every input's lag or for `only` one's."""
        if not (searched := [each for each in start.searched if only in (None, each[0])]):
            return Estimate(self, start)
        # Dead times are searched in units of their lag, and the rest by their logarithms.
        units = {j: max(lag.natural_time or lag.time, 1.0) for j, lag in start.lags.items()}

        def coded(j: int, name: str, value: float) -> float:
            return value / units[j] if name == "delay" else log(value)

        ranges = [
            [coded(j, name, v) for v in (getattr(start.lags[j], name), *self._bounds(j, name))]
            for j, name in searched
        ]
        first, low, high = np.transpose(ranges)
        # SciPy's first step is as long as the starting point, so that is moved to ones.
        shift = np.clip(first, low, high) - 1
        latest: dict[bytes, Estimate] = {}

        def at(point: Array) -> Estimate:
            if (key := point.tobytes()) not in latest:
                lags = dict(start.lags)
                for (j, name), x in zip(searched, (point + shift).tolist(), strict=True):
                    value: Any = x * units[j] if name == "delay" else exp(x)
                    lags[j] = lags[j]._replace(**{name: value})
                latest.clear()
                latest[key] = Estimate(self, start._replace(lags=lags))
            return latest[key]

        def jacobian(point: Array) -> Array:
            estimate = at(point)
            scales = [
                units[j] if name == "delay" else getattr(estimate.structure.lags[j], name)
                for j, name in searched
            ]
            return -estimate.unexplained(estimate.slopes(searched) * scales)

        found = least_squares(
            lambda point: at(point).residual,
            np.clip(1.0, low - shift, high - shift),
            jacobian,
            bounds=(low - shift, high - shift),
            ftol=tolerance,
            xtol=1e-5,
            max_nfev=40,
        )
        return at(found.x)

    def _bounds(self, source: int, name: str) -> tuple[float, float]:
        if name == "delay":
            return 0.0, self.latest(source)
        if name.endswith("damping"):
            return _DAMPINGS
        return _SHORTEST, min(self.longest(source), self.slowest.get(source, np.inf))


class Estimate:
    """A structure with its best linear coefficients.

    Attributes:
        places: of each lag's columns.
    """

    def __init__(self, data: LagRegression, structure: ModelStructure) -> None:
        self.data, self.structure = data, structure
        blocks = data.blocks(structure)
        ends = accumulate(map(len, blocks))
        self.places = dict(zip(structure.lags, starmap(slice, pairwise(ends)), strict=True))
        self._unweighed = np.array([column for block in blocks for column in block])
        self.columns = data.weighed(self._unweighed)
        sizes = np.linalg.norm(self.columns, axis=0) + 1e-12
        left, values, right = np.linalg.svd(self.columns / sizes, full_matrices=False)
        rank = np.count_nonzero(values > 1e-6 * values[0])
        self._basis = left[:, :rank]
        self.coefficients = right[:rank].T @ (data.target @ self._basis / values[:rank]) / sizes
        self.residual = self.unexplained(data.target)
        self.loss = float(self.residual @ self.residual)

    def unexplained(self, columns: Array) -> Array:
        return np.asarray(columns - self._basis @ (self._basis.T @ columns))

    def gain(self, source: int) -> float:
        place = self.places.get(source)
        return float(self.coefficients[place.start]) if place else 0.0

    def terms(self, source: int) -> slice:
        """The place of a lag's own terms, without its free responses."""
        start = self.places[source].start
        return slice(start, start + self.structure.lags[source].terms)

    def response(self, source: int) -> Array:
        """What this input does to the output."""
        terms = self.terms(source)
        return np.asarray(self.coefficients[terms] @ self._unweighed[terms])

    def free_response(self, times: Array) -> Array:
        """From the states that were not at rest."""
        total = np.zeros(len(times))
        for j, lag in self.structure.lags.items():
            starts = sorted(self.structure.unsettled)
            if free := [each for start in starts for each in lag.free_responses(start, times)]:
                total += self.coefficients[self.places[j]][lag.terms :] @ np.array(free)
        return total

    def effect(self, source: int) -> float:
        """Its root-mean-square, without what an unknown state takes back."""
        place = self.places[source]
        net = self.coefficients[place] @ self._unweighed[place]
        return float(min(self.response(source).std(), net.std()))

    @property
    def size(self) -> int:
        return len(self.coefficients) + len(self.structure.searched)

    def slopes(self, searched: Sequence[tuple[int, str]]) -> Array:
        """Of the fitted curve along these fields of the lags."""
        slopes = np.zeros((len(self.residual), len(searched)))
        for k, (j, name) in enumerate(searched):
            lag, place = self.structure.lags[j], self.places[j]
            value = getattr(lag, name)
            nudge = _NUDGE * ((lag.natural_time or lag.time) if name == "delay" else value)
            if name.endswith("damping"):
                # Away from the double pole, across which the free responses change their form.
                nudge *= 10 if value >= 1 else -10
            moved = lag._replace(**{name: value + nudge})
            change = (
                self.data.lag_columns(j, moved, self.structure.unsettled) - self._unweighed[place]
            )
            slopes[:, k] = self.coefficients[place] @ change / nudge
        return self.data.weighed(slopes.T)

    @property
    def simulation_error(self) -> Array:
        """The residual before any whitening."""
        return np.asarray(self.data.output - self.coefficients @ self._unweighed)

    @cached_property
    def jacobian(self) -> Array:
        return np.hstack([self.columns, self.slopes(self.structure.searched)])

    @cached_property
    def tangents(self) -> Array:
        """An orthonormal basis of the directions in which the fitted curve can move."""
        return np.asarray(
            orth(self.jacobian / (np.linalg.norm(self.jacobian, axis=0) + 1e-12), 1e-8)
        )

    @cached_property
    def noise(self) -> Noise:
        return estimate_noise(self.data.times, self.residual, self.jacobian)
