"""Which states of a beam go on: the extreme ones."""

import numpy as np
from numpy.typing import NDArray

from ....controller.algorithm import State
from ....controller.arrays import TINY, Array

_MOST_COLUMNS = 12
# A clock and the outputs tell states apart, but are not what an attack is after.
_MINOR = 1 / 3


class Survivors:
    """Keeps the states that lie furthest along random directions.

    Those are the corners of a convex hull, but resets leave hollows in the reachable set. So the
    places that remain go to large states that are far from all that were kept.

    Args:
        restless: to draw the directions afresh each time, and to prize a clock that runs long.
            Otherwise they drift slowly. Neither way is the better on every loop.
    """

    def __init__(self, count: int, rng: np.random.Generator, restless: bool) -> None:
        self._count, self._rng, self._restless = count, rng, restless
        self._directions: Array | None = None
        self._projections: dict[int, Array] = {}

    def among(self, gap: Array, states: list[State], y: Array) -> NDArray[np.intp]:
        """The rows to keep, given u − u*, each node's state and the outputs."""
        clock = np.hstack([z.clock + 0 * gap[:, :1] for z in states])
        if not self._restless:
            clock = np.log(np.abs(clock) + 1e-3 * np.abs(clock).max() + TINY)
        features = np.hstack(
            [
                self._normalised(gap),
                self._normalised(np.hstack([z.v for z in states])),
                *(_MINOR * self._normalised(own - own.mean(axis=0)) for own in (clock, y)),
            ]
        )
        along = self._turned(features.shape[1]).astype("f4") @ features.T.astype("f4")
        furthest = np.vecdot(features[:, : gap.shape[1]], features[:, : gap.shape[1]]).argmax()
        return _filled(np.unique([furthest, *along.argmax(axis=1)]), features, self._count)

    def _normalised(self, block: Array) -> Array:
        """Without units, and in few columns."""
        if (columns := block.shape[1]) > _MOST_COLUMNS:
            if columns not in self._projections:
                self._projections[columns] = self._rng.standard_normal((columns, _MOST_COLUMNS))
            block = block @ self._projections[columns]
        block = np.nan_to_num(block, nan=0.0, posinf=0.0, neginf=0.0)
        return np.asarray(block / np.sqrt(np.vecdot(block, block).mean() + TINY))

    def _turned(self, size: int) -> Array:
        fresh: Array = self._rng.standard_normal((self._count - 1, size))
        if self._directions is not None and not self._restless:
            fresh = 0.99 * self._directions + np.sqrt(1 - 0.99**2) * fresh
        self._directions = fresh
        return fresh


def _filled(kept: NDArray[np.intp], features: Array, count: int) -> NDArray[np.intp]:
    """Farthest-point sampling of the whitened features, weighted by their size."""
    spreads, axes = np.linalg.eigh(features.T @ features / len(features))
    points = features @ (axes / np.sqrt(np.abs(spreads) + 0.01 * spreads.mean() + TINY))
    size, one = np.vecdot(points, points)[:, None], np.ones((len(points), 1))
    # With these, a weighted squared distance is one dot product.
    weight = (size / (size.max() + TINY)) ** 3
    left = np.asfortranarray(weight * np.hstack([size, one, -2 * points]), dtype="f4")
    right = np.hstack([one, size, points]).astype("f4")
    rows, distances = kept.tolist(), (right[kept] @ left.T).min(axis=0)
    while len(rows) < count:
        rows.append(row := distances.argmax())
        np.minimum(distances, left @ right[row], out=distances)
    return np.array(rows)
