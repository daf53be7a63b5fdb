"""Several nodes on one plant: the settings of each, and what the plant's side relays to all.

Nodes never talk to each other. What they must agree on comes with each sample, among its `loads`.
"""

from typing import Any, NamedTuple, Self

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from .arrays import Array, clip, dense
from .errors import FieldError
from .settings import BY_INPUT, Place, Settings

# Loads are finite, so this stands for an infinite bound.
_FAR = 1e60


class Relayed(NamedTuple):
    """What a team is told of all the plant's inputs. These follow any measured loads, in order.

    Attributes:
        low, high: bounds in place of those in the settings, or else NaN. Both equal the input
            where it is held, so that the others make up for it.
        sensitivity: H at the operating point, if the team `follows` it.
    """

    inputs: Array
    gradient: Array
    low: Array
    high: Array
    sensitivity: Array | None

    def appended_to(self, loads: Array | None) -> Array:
        u, gradient, low, high, H = self
        vectors = u, gradient, clip(low, -_FAR, _FAR), clip(high, -_FAR, _FAR)
        flat = None if H is None else H.reshape(*H.shape[:-2], -1)
        parts = [part for part in (loads, *vectors, flat) if part is not None]
        runs = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        return np.concatenate([np.broadcast_to(p, (*runs, p.shape[-1])) for p in parts], axis=-1)

    def check(self, low: Array, high: Array) -> None:
        """Given the bounds that result from it. Raises FieldError."""
        readings = self.inputs, self.gradient, self.sensitivity
        if any(each is not None and np.isnan(each).any() for each in readings):
            raise FieldError("loads", "may have NaN only for a measured load or a relayed bound")
        if np.any((low > high) | (low == np.inf) | (high == -np.inf)):
            raise FieldError("loads", "relays bounds that leave an input no value")

    @staticmethod
    def size(settings: Settings) -> int:
        """How many numbers a node with these settings is sent."""
        if not (settings.team and settings.team.place):
            return 0
        rows = 4 + settings.team.follows * (settings.outputs or 0)
        return rows * int(settings.team.place.u0.shape[-1])

    @classmethod
    def of(cls, values: Array, inputs: int) -> Self:
        rows = values.reshape(*values.shape[:-1], -1, inputs)
        u, gradient, low, high = (rows[..., i, :] for i in range(4))
        low, high = np.where(low <= -_FAR, -np.inf, low), np.where(high >= _FAR, np.inf, high)
        return cls(u, gradient, low, high, rows[..., 4:, :] if rows.shape[-2] > 4 else None)


def share_of_settings(settings: Settings, own: NDArray[np.intp]) -> Settings:
    """Those of the node that commands these inputs."""
    whole = {name: getattr(settings, name) for name in BY_INPUT}
    changes: dict[str, Any] = {k: v[..., own] for k, v in whole.items() if v is not None}
    if settings.team:
        return replace(
            settings, **changes, team=replace(settings.team, place=Place(own.tolist(), **whole))
        )
    if settings.multipliers and len(own) < settings.u0.shape[-1]:
        changes["multipliers"] = replace(settings.multipliers, relayed=True)
    if settings.sensitivity is not None:
        changes["sensitivity"] = dense(settings.sensitivity)[:, own]
    if settings.hessian is not None:
        changes["hessian"] = dense(settings.hessian)[np.ix_(own, own)]
    if settings.start and settings.start.velocity is not None:
        changes["start"] = replace(settings.start, velocity=settings.start.velocity[..., own])
    return replace(settings, **changes)
