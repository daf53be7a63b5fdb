"""The steady-state gains H with which a loop forms its gradient."""

from collections.abc import Sequence

import numpy as np

from ....controller.arrays import Array, anywhere, compact, dense
from ...design.loop import Loop


class Sensitivity:
    """The H of each run: its own fixed one, or the model's at the operating point."""

    # A model that cannot batch is slow. Its H is renewed after a real move, or else now and then.
    _REAL_MOVE, _FINE_MOVE = 0.02, 1e-6
    _OLDEST = 20

    def __init__(self, loops: Sequence[Loop]) -> None:
        self._plant, self._spans = loops[0].task.nominal_plant, loops[0].task.spans()
        self._fixed = loops[0].sensitivity
        own = [H for loop in loops if (H := loop.sensitivity) is not None]
        if not all(np.array_equal(H, own[0]) for H in own):
            self._fixed = np.array([dense(H) for H in own])
        self._real_move = self._FINE_MOVE if loops[0].derivation.curved else self._REAL_MOVE
        self._ages = np.zeros(len(loops), dtype=int)
        self._anchors = np.full((len(loops), len(self._spans) + len(self._plant.loads)), np.inf)

    def at(self, u: Array, load: Array) -> Array:
        if self._fixed is not None:
            return self._fixed
        if self._plant.batched:
            return self._plant.sensitivity(u, load)
        loads = load + np.zeros((*u.shape[:-1], 1))
        places = np.atleast_2d(np.concatenate([u / self._spans, loads], axis=-1))
        moved = np.abs(places - self._anchors).max(axis=1)
        self._ages += 1
        if anywhere(
            due := (moved > self._real_move) | (moved > 1e-9) & (self._ages >= self._OLDEST)
        ):
            if u.ndim == 1:
                self._latest = compact(self._plant.sensitivity(u, load))
            elif due.all():
                self._latest = self._plant.sensitivity(u, loads)
            else:
                self._latest[due] = self._plant.sensitivity(u[due], loads[due])
            self._anchors[due], self._ages[due] = places[due], 0
        return self._latest
