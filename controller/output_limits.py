"""Two ways to meet limits on the outputs at steady state."""

import numpy as np

from .arrays import Array, clip, dense
from .limits import InputLimits
from .qp import Polytope, minimise
from .settings import Multipliers, Settings


class OutputLimits:
    def __init__(self, settings: Settings) -> None:
        far = np.full(settings.outputs or 0, np.inf)
        self.low = -far if settings.y_min is None else settings.y_min
        self.high = far if settings.y_max is None else settings.y_max

    def force(self, lagrangian: Multipliers, multipliers: Array, y: Array) -> Array:
        """What the augmented Lagrangian adds to ∇ᵧΦ, which is also the multipliers' target.

        Each output has one multiplier: positive for its upper limit, negative for its lower.
        """
        shifted = y + multipliers / lagrangian.penalty
        return lagrangian.penalty * (shifted - clip(shifted, self.low, self.high))

    @staticmethod
    def ascend(lagrangian: Multipliers, multipliers: Array, force: Array) -> Array:
        moved = multipliers + lagrangian.step * (force - multipliers)
        return clip(moved, -lagrangian.cap, lagrangian.cap)

    def project(
        self, target: Array, at: Array, y: Array, sensitivity: Array, box: InputLimits | None
    ) -> Array:
        """The point nearest the target that meets all limits, with y linearised about `at`."""
        if target.ndim > 1:
            each = sensitivity if sensitivity.ndim == 3 else [sensitivity] * len(target)
            return np.array(
                [self.project(*run, box) for run in zip(target, at, y, each, strict=True)]
            )
        if not np.isfinite(target @ target + y @ y):
            return target
        far = np.full(len(at), np.inf)
        low, high = (-far, far) if box is None else (box.low - at, box.high - at)
        moves = Polytope(low, high, dense(sensitivity), self.low - y, self.high - y)
        return at + minimise(np.eye(len(at)), at - target, moves)[0]
