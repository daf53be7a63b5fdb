"""The data of a hybrid system."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array

Function = Callable[[Any, Array], ArrayLike]
Priority = Literal["jump", "flow"]


@dataclass(frozen=True, kw_only=True)
class HybridSystem:
    """ẋ = F(t, x) while x is in C, and x⁺ = G(t, x) when x is in D.

    A set is a function that returns one or more margins, all of them zero or more inside it.
    True and False serve too, but only margins warn the solver that a border is near.

    Attributes:
        flow_map: F.
        jump_map: G.
        flow_set: C; by default everywhere.
        jump_set: D; by default nowhere.
        breaks: times at which F is discontinuous. No step crosses one.
        vectorized: the sets take t of shape (k,) with x of shape (k, n), which is much faster.
    """

    flow_map: Function
    jump_map: Function = lambda t, x: x
    flow_set: Function | None = None
    jump_set: Function | None = None
    breaks: Sequence[float] = ()
    vectorized: bool = False

    def flow_margins(self, t: Array, x: Array) -> Array:
        """One row of margins for each time and state."""
        return self._margins(self.flow_set, t, x, 1.0)

    def jump_margins(self, t: Array, x: Array) -> Array:
        """One row of margins for each time and state."""
        return self._margins(self.jump_set, t, x, -1.0)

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

    def _margins(self, function: Function | None, t: Array, x: Array, default: float) -> Array:
        if function is None:
            return np.full((len(t), 1), default)
        rows = function(t, x) if self.vectorized else [function(*p) for p in zip(t, x, strict=True)]
        margins = np.asarray(rows).reshape(len(t), -1)
        return 2.0 * margins - 1 if margins.dtype == bool else margins.astype(float, copy=False)
