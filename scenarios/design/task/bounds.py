"""The bounds on the inputs and the outputs, which may change over time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....controller.arrays import Array, Mask
from ....plants.plant import Variable
from ...spec.schema import LimitsSpec
from ...spec.values import Reader, Series, Signal, Varying


class Bounds(NamedTuple):
    """Those in force at one time, or at each of several."""

    u_min: Array
    u_max: Array
    y_min: Array
    y_max: Array

    def violation(self, y: Array) -> Array:
        """How far the worst output lies outside its limits."""
        return np.maximum(self.excess(y), 0.0)

    def excess(self, y: Array) -> Array:
        """The same, but negative if all are inside."""
        return np.asarray(np.maximum(y - self.y_max, self.y_min - y).max(axis=-1))

    def inside(self, u: Array) -> Mask:
        """The inputs that no bound holds."""
        return (self.u_min < u) & (u < self.u_max)


class Band(NamedTuple):
    """The two bounds of the inputs, or of the outputs.

    Attributes:
        low, high: the widest that ever hold. They lie within the plant's own.
        moving: by their keys, the bounds that change.
    """

    low: Array
    high: Array
    moving: dict[str, Series]

    @classmethod
    def of(
        cls, letter: str, limits: LimitsSpec, variables: tuple[Variable, ...], read: Reader
    ) -> "Band":
        own_low, own_high = np.array([(v.low, v.high) for v in variables]).T
        # One number for all voltages is not meant for a line's loading, which has a rating.
        rated = (np.isfinite(own_low) | np.isfinite(own_high)) & (letter == "y")
        sides = {
            key: _series(key, getattr(limits, key), variables, own, rated, read)
            for key, own in ((f"{letter}_min", own_low), (f"{letter}_max", own_high))
        }
        lows, highs = (series.values for series in sides.values())
        band = cls(
            np.maximum(lows.min(axis=0), own_low),
            np.minimum(highs.max(axis=0), own_high),
            {key: series for key, series in sides.items() if series.varies},
        )
        band._require_room(letter, variables)
        return band

    def at(self, t: Array | float) -> tuple[Array, Array]:
        low, high = self.low, self.high
        for key, series in self.moving.items():
            if key.endswith("min"):
                low = np.maximum(series.at(t), self.low)
            else:
                high = np.minimum(series.at(t), self.high)
        return low, high

    def bounded(self) -> Mask:
        """The variables that have a bound at any time."""
        rows = [self.low, self.high, *(series.values for series in self.moving.values())]
        return np.asarray(np.isfinite(np.vstack(rows)).any(axis=0))

    def _require_room(self, letter: str, variables: tuple[Variable, ...]) -> None:
        corners = np.concatenate([[0.0], *(series.times for series in self.moving.values())])
        # A ramp may cross the other bound just before that one steps away.
        times = np.unique([corners, corners * (1 - 1e-9)])
        low, high, _ = np.broadcast_arrays(*self.at(times), times[:, None])
        for k, i in np.argwhere((low > high) | (low == np.inf) | (high == -np.inf)):
            raise ValueError(
                f"{letter}_min: no value of {variables[i].name} lies in "
                f"[{low[k, i]:g}, {high[k, i]:g}]" + f" at t = {times[k]:g} s" * bool(self.moving)
            )


def _series(
    key: str,
    value: Signal | None,
    variables: tuple[Variable, ...],
    own: Array,
    rated: Mask,
    read: Reader,
) -> Series:
    if value is None:
        return Series.constant(own)
    series = read.series(key, value, [variable.name for variable in variables])
    rows: Sequence[object] = (value.values if isinstance(value, Varying) else None) or [value]
    for_all = np.array([[isinstance(row, float)] for row in rows])
    values = np.where(for_all & rated, own, series.values)
    if series.linear and np.any((values != values[0]) & np.isinf(values).any(axis=0)):
        raise ValueError(f'{key}: cannot ramp to or from inf; set interpolation = "hold"')
    return series._replace(values=values)
