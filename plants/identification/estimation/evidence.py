"""Whether a richer model explains more than noise would let it."""

import numpy as np
from scipy.special import chdtri

from ...differences import Array
from .regression import Estimate
from .residuals import FLOOR, Noise

# How often noise alone may earn a term its place, and what one term must then save in −2 log
# likelihood.
_CHANCE = 0.002
PRICE = float(chdtri(1, _CHANCE))
# A coupling is weak beside one that does so many times more to the output.
WEAK = 4.0


def beats_noise(change: Array, saved: float, noise: Noise, terms: int) -> bool:
    """Whether a fall in the squared error is more than the noise along that change explains."""
    along = noise.covariance(change[:, None]).item()
    return bool(saved * (change @ change) > chdtri(max(terms, 1), _CHANCE) * along)


def supported(rich: Estimate, plain: Estimate) -> bool:
    saved, terms = plain.loss - rich.loss, rich.size - plain.size
    spare = len(rich.residual) - rich.size
    # The test for white noise is cheap, and the easier one to pass.
    if spare <= 2 or saved * spare <= chdtri(max(terms, 1), _CHANCE) * rich.loss:
        return False
    # Noise that is already whitened cannot hide half of the error, whatever colour is left in it.
    if rich.data.colour and saved > max(rich.loss, FLOOR**2 * spare):
        return True
    return beats_noise(plain.residual - rich.residual, saved, rich.noise, terms)


def criterion(estimate: Estimate) -> float:
    """−2 log likelihood, with the price that a term must pay to be kept."""
    rows = len(estimate.residual)
    return float(rows * np.log(estimate.loss + rows * FLOOR**2) + PRICE * estimate.size)


def strong_inputs(estimate: Estimate) -> set[int]:
    effects = {j: estimate.effect(j) for j in estimate.structure.lags}
    return {j for j, effect in effects.items() if effect * WEAK >= max(effects.values())}


def pinned(estimate: Estimate, source: int) -> bool:
    """Whether a gain is four times its standard error, whatever its time constant may be."""
    columns = estimate.jacobian / (np.linalg.norm(estimate.jacobian, axis=0) + 1e-12)
    place = estimate.places[source].start
    others, own = np.delete(columns, place, axis=1), estimate.columns[:, place]
    own = own - others @ np.linalg.lstsq(others, own, rcond=1e-8)[0]
    error = np.sqrt(estimate.noise.covariance(own[:, None]).item())
    return bool(abs(estimate.gain(source)) * (own @ own) > 4 * error)
