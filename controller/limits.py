"""Hard limits on the inputs, and their effect on an algorithm's momentum."""

from typing import NamedTuple, Self

import numpy as np

from .algorithm import State
from .arrays import Array, anywhere, clip
from .sample import Sample
from .settings import Settings


class InputLimits(NamedTuple):
    """Bounds, and the largest fall and rise a second as two rows. No limit is an infinite one."""

    low: Array
    high: Array
    rate: Array | None

    @classmethod
    def of(cls, settings: Settings) -> Self | None:
        if settings.u_min is settings.u_max is settings.rate is settings.rate_down is None:
            return None
        return cls.or_infinite(settings)

    @classmethod
    def or_infinite(cls, settings: Settings) -> Self:
        """As `of`, but also where nothing at all is limited."""
        far = np.full(settings.u0.shape[-1], np.inf)
        low = -far if settings.u_min is None else settings.u_min
        rate = None
        if settings.rate is not None or settings.rate_down is not None:
            rise = far if settings.rate is None else settings.rate
            rate = np.array([rise if settings.rate_down is None else settings.rate_down, rise])
        return cls(low, far if settings.u_max is None else settings.u_max, rate)

    def rates(self) -> Array:
        return np.full((2, self.low.shape[-1]), np.inf) if self.rate is None else self.rate

    def scaled(self, scale: Array | None) -> "InputLimits":
        if scale is None:
            return self
        rate = None if self.rate is None else self.rate / scale
        return InputLimits(self.low / scale, self.high / scale, rate)

    def allowance(self, sample: Sample, period: float) -> Array | float:
        """The seconds that the rate limit may use. Samples that come early get less."""
        if self.rate is None or sample.restart:
            return period
        return np.minimum(sample.elapsed * (1 + 1e-9), period)

    def enforce(self, wanted: Array, previous: Array, seconds: Array | float) -> Array:
        """The nearest point that can be reached from `previous` in so many seconds."""
        if self.rate is not None:
            fall, rise = self.rate
            wanted = clip(wanted, previous - fall * seconds, previous + rise * seconds)
        return clip(wanted, self.low, self.high)

    def free_part(self, gradient: Array, x: Array) -> Array:
        """The gradient without the entries that only push against a bound."""
        blocked = x == np.where(gradient > 0, self.low, self.high)
        return np.where(blocked, 0.0, gradient)

    def confine(self, z: State, previous: Array, seconds: Array | float) -> State:
        """A state that keeps only the share of its velocity that the limits let it use."""
        x = self.enforce(z.x, previous, seconds)
        held = x != z.x
        if not anywhere(held):
            return z
        wanted = z.x - previous
        share = np.divide(x - previous, wanted, out=np.zeros_like(x), where=held & (wanted != 0))
        return z._replace(x=x, v=np.where(held, clip(share, 0.0, 1.0) * z.v, z.v))
