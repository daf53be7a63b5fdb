"""One output as a sum of lags, fitted by its simulation error.

Gains, the offset, unknown states and a drift enter linearly, so they are solved for at each step,
and only the lags' times are searched: variable projection (Golub and Pereyra 1973).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import exp, log
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from ..differences import Array
from .lags import Held, Lag
from .residuals import Noise, Whitener, estimate_noise

# In the log's steps. A faster lag is over before the next row.
_SHORTEST = 0.05
_DAMPINGS = (0.03, 10.0)
_NUDGE = 1e-6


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
        return [
            (j, field)
            for j, lag in self.lags.items()
            for field, value in lag._asdict().items()
            if value is not None
        ]


@dataclass(frozen=True)
class LagRegression:
    """The data of one output. Time counts in the log's usual steps, and signals in their spreads.

    Attributes:
        inputs: those that moved, by their number.
        likely_delays: the longest dead time to try, for each input that has such a limit.
        colour: the memory and the ratio of a noise for which the errors are whitened.
    """

    times: Array
    output: Array
    inputs: Mapping[int, Held]
    likely_delays: Mapping[int, float]
    colour: tuple[float, float] | None = None

    @cached_property
    def _whitener(self) -> Whitener | None:
        return Whitener(self.times, *self.colour) if self.colour else None

    def longest(self, source: int) -> float:
        """The longest time constant that the log can show: as long as it watched the input act."""
        return max(float(self.times[-1] - self.inputs[source].times[1]), 2.0)

    def latest(self, source: int) -> float:
        return self.likely_delays.get(source, self.longest(source))

    def weighed(self, columns: Sequence[Array]) -> Array:
        stacked = np.array(columns).T
        return self._whitener(stacked) if self._whitener else stacked

    @cached_property
    def target(self) -> Array:
        return self.weighed([self.output])[:, 0]

    def columns(self, structure: ModelStructure) -> list[Array]:
        """The offset's, any drift's, and then each lag's, of which the first is its gain's."""
        columns: list[Array] = [np.ones(len(self.times))]
        if structure.drifts:
            columns.append(self.times - self.times[-1])
        for j, lag in structure.lags.items():
            columns += self.lag_columns(j, lag, structure)
        return columns

    def lag_columns(self, source: int, lag: Lag, structure: ModelStructure) -> list[Array]:
        columns = [lag.response(self.inputs[source], self.times)]
        for start in sorted(structure.unsettled):
            columns += lag.free_responses(start, self.times)
        return columns

    def fit(self, start: ModelStructure, tolerance: float = 1e-4) -> "Estimate":
        """The best times near those of `start`."""
        if not (searched := start.searched):
            return Estimate(self, start)
        # Dead times are searched in units of their lag, and the rest by their logarithms.
        units = {j: max(lag.time, lag.natural_time, 1.0) for j, lag in start.lags.items()}

        def coded(j: int, field: str, value: float) -> float:
            return value / units[j] if field == "delay" else log(value)

        ranges = [
            [coded(j, field, v) for v in (getattr(start.lags[j], field), *self._bounds(j, field))]
            for j, field in searched
        ]
        first, low, high = np.transpose(ranges)
        # SciPy's first step is as long as the starting point, so that is moved to ones.
        shift = np.clip(first, low, high) - 1
        latest: dict[bytes, Estimate] = {}

        def at(point: Array) -> Estimate:
            if (key := point.tobytes()) not in latest:
                lags = dict(start.lags)
                for (j, field), x in zip(searched, (point + shift).tolist(), strict=True):
                    value = x * units[j] if field == "delay" else exp(x)
                    lags[j] = lags[j]._replace(**{field: value})
                latest.clear()
                latest[key] = Estimate(self, start._replace(lags=lags))
            return latest[key]

        def jacobian(point: Array) -> Array:
            estimate = at(point)
            scales = [
                units[j] if field == "delay" else getattr(estimate.structure.lags[j], field)
                for j, field in searched
            ]
            return -estimate.unexplained(estimate.slopes * scales)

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

    def _bounds(self, source: int, field: str) -> tuple[float, float]:
        times = (_SHORTEST, self.longest(source))
        # An input may have moved up to a step before the row that shows it.
        return {"time": times, "delay": (-1.0, self.latest(source)), "damping": _DAMPINGS}[field]


class Estimate:
    """A structure with its best linear coefficients."""

    def __init__(self, data: LagRegression, structure: ModelStructure) -> None:
        self.data, self.structure = data, structure
        self.columns = data.weighed(data.columns(structure))
        sizes = np.linalg.norm(self.columns, axis=0) + 1e-12
        left, values, right = np.linalg.svd(self.columns / sizes, full_matrices=False)
        rank = np.count_nonzero(values > 1e-6 * values[0])
        self._basis = left[:, :rank]
        self.coefficients = right[:rank].T @ (data.target @ self._basis / values[:rank]) / sizes
        self.residual = self.unexplained(data.target)
        self.loss = float(self.residual @ self.residual)

    def unexplained(self, columns: Array) -> Array:
        return np.asarray(columns - self._basis @ (self._basis.T @ columns))

    @cached_property
    def places(self) -> dict[int, slice]:
        """Of each lag's columns."""
        places, end = {}, 1 + self.structure.drifts
        for j, lag in self.structure.lags.items():
            width = 1 + len(self.structure.unsettled) * sum(value is not None for value in lag)
            places[j], end = slice(end, end + width), end + width
        return places

    def gain(self, source: int) -> float:
        place = self.places.get(source)
        return float(self.coefficients[place.start]) if place else 0.0

    def effect(self, source: int) -> float:
        """How much of the output is this input's doing."""
        response = self.structure.lags[source].response(self.data.inputs[source], self.data.times)
        return abs(self.gain(source)) * float(response.std())

    @property
    def size(self) -> int:
        return len(self.coefficients) + len(self.structure.searched)

    @cached_property
    def slopes(self) -> Array:
        """Of the fitted curve along each searched parameter."""
        slopes = np.zeros((len(self.residual), len(self.structure.searched)))
        for k, (j, field) in enumerate(self.structure.searched):
            lag, place = self.structure.lags[j], self.places[j]
            value = getattr(lag, field)
            nudge = _NUDGE * (lag.time if field == "delay" else value)
            if field == "damping":
                # Away from the double pole, across which the free responses change their form.
                nudge *= 10 if value >= 1 else -10
            moved = self.data.lag_columns(j, lag._replace(**{field: value + nudge}), self.structure)
            change = self.data.weighed(moved) - self.columns[:, place]
            slopes[:, k] = change @ self.coefficients[place] / nudge
        return slopes

    @property
    def simulation_error(self) -> Array:
        """The residual before any whitening."""
        columns = np.array(self.data.columns(self.structure))
        return np.asarray(self.data.output - self.coefficients @ columns)

    @property
    def jacobian(self) -> Array:
        return np.hstack([self.columns, self.slopes])

    @cached_property
    def noise(self) -> Noise:
        return estimate_noise(self.data.times, self.residual, self.jacobian)
