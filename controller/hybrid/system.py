"""The data of a hybrid system."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..arrays import Array
from .margins import Function, all_at_once, point_by_point

Priority = Literal["jump", "flow"]

_INSIDE = np.ones((1, 1))


@dataclass(frozen=True, kw_only=True)
class HybridSystem:
    """ẋ = F(t, x) while x is in C, and x⁺ = G(t, x) when x is in D.

    A set is a function that returns one or more margins, all of them zero or more inside it.
    True and False serve too, alone or among margins, but give no sign that a border is near.

    Attributes:
        flow_map: F.
        jump_map: G. It is called once for each jump, and only on a state in D.
        flow_set: C; by default everywhere.
        jump_set: D; by default nowhere.
        breaks: the times at which F jumps, in any order. No step crosses one.
        vectorized: the sets take t of shape (k,) with x of shape (k, n), which is much faster.
    """

    flow_map: Function
    jump_map: Function = lambda t, x: x
    flow_set: Function | None = None
    jump_set: Function | None = None
    breaks: Sequence[float] | Array = ()
    vectorized: bool = False

    def __post_init__(self) -> None:
        try:
            listed = list(self.breaks) if isinstance(self.breaks, Iterable) else self.breaks
            times = np.unique(np.asarray(listed, dtype=float))
        except (TypeError, ValueError) as error:
            raise ValueError(f"breaks: must be a list of times ({error})") from None
        if np.isnan(times).any():
            raise ValueError("breaks: must be a list of times, but one is not a number")
        object.__setattr__(self, "breaks", tuple(times[np.isfinite(times)].tolist()))

    def smooth_flow(self, t: float, end: float, size: int) -> tuple[Function, float]:
        """F as it is from t to the next break or the end, and the time at which that comes."""
        flow_map = self.flow_map
        # With one state, F may return a plain number.
        flow: Function = flow_map if size > 1 else lambda s, x: np.ravel(flow_map(s, x))
        if not len(self.breaks):
            return flow, end
        passed = bisect_right(self.breaks, t)
        start = self.breaks[passed - 1] if passed else t
        end = min(end, self.breaks[passed]) if passed < len(self.breaks) else end
        # At a break itself, or a rounding error from it, F may have the other side's value.
        scale = max(abs(t), abs(end))
        inset = min(1e-11 * scale, max(1e-6 * (end - start), 1e-15 * scale), (end - start) / 2)
        earliest, latest = start + inset if passed else t, end - inset
        return lambda s, x: flow(earliest if s < earliest else min(s, latest), x), end

    def flow_margins(self, t: Array, x: Array) -> Array:
        """One row of margins for each time and state."""
        if self.flow_set is None:
            return _INSIDE.repeat(len(t), 0)
        return self.margins_of(self.flow_set, t, x)

    def jump_margins(self, t: Array, x: Array) -> Array:
        """One row of margins for each time and state."""
        if self.jump_set is None:
            return np.full((len(t), 1), -1.0)
        return self.margins_of(self.jump_set, t, x)

    def in_flow_set(self, t: float, x: Array) -> bool:
        return bool(self.flow_margins(np.array([t]), x[None]).min() >= 0)

    def in_jump_set(self, t: float, x: Array) -> bool:
        return bool(self.jump_margins(np.array([t]), x[None]).min() >= 0)

    def jumped(self, t: float, x: Array) -> Array:
        # A copy, since jump maps often work in place.
        after = np.array(self.jump_map(t, x.copy()), dtype=float, ndmin=1)
        if after.shape != x.shape:
            raise ValueError(f"jump_map: returned the shape {after.shape} instead of {x.shape}")
        return after

    def margins_of(self, function: Function, t: Array, x: Array) -> Array:
        return (all_at_once if self.vectorized else point_by_point)(function, t, x)


@dataclass(frozen=True, kw_only=True)
class TrustedSystem(HybridSystem):
    """A system that flowjump wrote. Its sets run a plant, so they are not probed for mistakes."""
