"""How a prediction follows what its model does not explain."""

from typing import NamedTuple, Self

import numpy as np

from .arrays import TINY, Array


class BiasObserver(NamedTuple):
    """One update of a bias b that tends to a `final` value, as a load does behind a lag T.

        pending = b − final decays by T;    final += k₂·e,    b += k₁·e,    e = residual − b

    The gains put the poles at the filter's time constant τ, and at the shorter of τ and T. So with
    no lags, or a filter that is slower than they are, it is a first-order filter. Otherwise it
    reads the load's size from the residual's slope, and need not wait for the plant.

    Attributes:
        decay: what the first pole leaves of an error.
        lag: if there are lags, what they leave of `pending`, k₂ less that of the first-order
            filter, and 1 − k₁.
    """

    decay: Array
    lag: tuple[Array, Array, Array] | None = None

    @classmethod
    def of(cls, by_filter: Array, by_lag: Array, fading: Array) -> Self:
        """From the time since the last reading, in units of τ and of T. Zero corrects nothing."""
        decay, second = np.exp(-by_filter), np.maximum(by_filter, by_lag)
        ratio = np.expm1(-second) / (np.expm1(-by_lag) - TINY)
        return cls(decay, (fading, (1 - decay) * (ratio - 1), decay * np.exp(by_lag - second)))

    def for_matrices(self) -> "BiasObserver":
        """For a matrix of values at each output."""
        decay, *lag = (each[..., None, None] for each in (self.decay, *(self.lag or ())))
        return BiasObserver(decay, (lag[0], lag[1], lag[2]) if lag else None)

    def updated(self, final: Array, pending: Array, residual: Array) -> tuple[Array, Array]:
        if self.lag is None:
            return residual + self.decay * (final - residual), pending
        fading, slope, kept = self.lag
        innovation = residual - final - fading * pending
        final = final + (1 - self.decay + slope) * innovation
        return final, (residual - kept * innovation - final) * (fading > 0)
