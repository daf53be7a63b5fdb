"""Going back, if the first journey ends worse than it began.

A plant may grow far slower than its model on the way. The loop then outruns it, and takes the
transient for the steady state. Only the measured cost shows that, once the plant has caught up.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Array, Mask, clip, dot, norm
from ..settings import Tiers
from .local_cost import LocalCost

# In lags: how long a journey is watched, and how long the way back and the wait there take.
_WATCHED, _RETREAT = 40.0, 8.0
# A loss counts from this share of what the inputs' ranges do to the cost, beyond the noise.
_LOSING = 0.1

SLOWING = 3.0
"""By this factor each retreat slows the learner's clock, twice at most."""


class Journey(NamedTuple):
    """Points hold the inputs and then the outputs.

    Attributes:
        home, recent: the point before the journey, and the present one. Both are smoothed.
        clock: the lags since it left home. It is zero until then, and negative on the way back.
        slowness: how many times longer than the model's the plant's lag is taken to be.
    """

    home: Array
    recent: Array
    clock: Array
    slowness: Array

    @property
    def retreating(self) -> Mask:
        return self.clock < 0


class Waypoint(NamedTuple):
    """One sample.

    Attributes:
        point, partials: (u, y) as measured, and the cost's slopes there.
        noise: the variances of the outputs, once they are smoothed.
        lags: the time since the last sample.
        moved: whether the inputs have gone further than probing takes them.
        void: whether home is no fair comparison, as after a restart, or for set-points.
    """

    point: Array
    partials: Array
    noise: Array
    lags: Array
    moved: Mask
    void: Mask


class Fallback(NamedTuple):
    """`low` and `high` are the limits of a point."""

    cost: LocalCost
    tiers: Tiers | None
    low: Array
    high: Array

    def updated(self, old: Journey, now: Waypoint) -> Journey:
        recent = now.point + np.exp(-now.lags) * (old.recent - now.point)
        if (old.clock > _WATCHED).all():
            return old._replace(recent=recent)
        losing = self._losing(old.home, recent, now)
        # It may cost more to keep a limit, and an operator may move an input anywhere.
        outside = np.abs(old.home - clip(old.home, self.low, self.high)) > 0.01 * self.cost.sizes
        void = (now.void | outside.any(-1, keepdims=True)) & (old.clock <= _WATCHED)
        arrived = old.retreating & (old.clock + now.lags >= 0)
        clock = (old.clock + now.lags * ((old.clock != 0) | now.moved)) * ~(void | arrived)
        fails = losing & (clock > 0) & (clock <= _WATCHED) & (old.slowness < SLOWING**2)
        # If going back has not restored the cost, a load was to blame.
        slowness = old.slowness * SLOWING ** (1.0 * fails - (arrived & losing))
        home = np.where(clock == 0, recent, old.home)
        return Journey(home, recent, np.where(fails, -_RETREAT, clock), slowness)

    def _losing(self, home: Array, recent: Array, now: Waypoint) -> Mask:
        slopes = now.partials + np.matvec(self.cost.hessian, (home + recent) / 2 - now.point)
        loss, outputs = dot(slopes, recent - home), slice(-now.noise.shape[-1], None)
        if self.tiers:
            ends = (self.tiers.cost(point[..., outputs]) for point in (recent, home))
            loss = loss + np.subtract(*ends)[..., None]
        scatter = np.sqrt(dot(slopes[..., outputs] ** 2, now.noise))
        return np.asarray(loss > _LOSING * norm(slopes * self.cost.sizes) + 6 * scatter)
