"""The plants that a model's `uncertainty` allows, with each input wrong in its own way."""

from itertools import product

import numpy as np

from ....controller.arrays import Array
from ...design.derivation.internal_model import ModelDesign
from ...design.loop import Loop
from ...design.mismatch import Factors, PlantFamily

# Each new gain costs a new optimum, so the factors are taken from a grid.
_LEVELS = np.linspace(-1, 1, 9)
_LEAST_FACTOR = 0.01


class UncertainPlants:
    """A box of factors: the gain, the time constants and the dead times of each input."""

    def __init__(self, loop: Loop, model: ModelDesign) -> None:
        self.family = PlantFamily(loop.task, model, loop.task.u0)
        gain, time = model.uncertainty.gain, model.uncertainty.time
        lags = np.full(loop.task.size, time * (model.settling_time > 0))
        waits = time * (model.step_response.dead_times > 0)
        self._widths: Array = np.array([0 * lags + gain, lags, waits])

    @property
    def empty(self) -> bool:
        return not self._widths.any()

    def corners(self, most: int, rng: np.random.Generator) -> list[Factors]:
        """All of them, or else those with every input wrong alike, and some at random."""
        free = self._widths > 0
        if 2 ** int(free.sum()) <= most:
            signs = np.zeros((2 ** int(free.sum()), *free.shape))
            signs[:, free] = list(product((-1, 1), repeat=int(free.sum())))
        else:
            signs = rng.choice([-1.0, 1.0], (most, *free.shape))
            signs[:8] = np.array(list(product((-1, 1), repeat=3)))[..., None]
        return list(dict.fromkeys(map(self._at, signs)))

    def near(self, factors: Factors | None, rng: np.random.Generator) -> Factors:
        """With a factor or a few drawn anew, mostly at either end. None is the model itself."""
        rows = np.ones(self._widths.shape) if factors is None else np.array(factors)
        levels = rng.choice(_LEVELS if rng.random() < 0.5 else _LEVELS[[0, -1]], rows.shape)
        free = np.flatnonzero(self._widths)
        chosen = rng.choice(free, rng.geometric(0.6))
        rows.flat[chosen] = np.array(self._at(levels)).flat[chosen]
        return Factors.of(rows)

    def _at(self, levels: Array) -> Factors:
        return Factors.of(np.maximum(np.round(1 + levels * self._widths, 12), _LEAST_FACTOR))
