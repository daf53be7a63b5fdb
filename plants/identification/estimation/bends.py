"""A static nonlinearity in an output or an input: how large it is, and what it could explain."""

import numpy as np

from ...differences import Array
from .evidence import PRICE, beats_noise
from .held import Held
from .regression import Estimate
from .residuals import estimate_noise


def curvature(estimate: Estimate) -> tuple[float, Array]:
    """By what share the gains differ from their mean at the ends of the range that was tested.

    It is the larger of a bend in the output and one in an input, or 0 without evidence of either.
    What that bend adds to the output comes with it.
    """
    found = [(0.0, np.zeros(len(estimate.residual)))]
    for new in _bends(estimate).T:
        change = (share := new @ estimate.residual / (new @ new)) * new
        free = np.column_stack([estimate.tangents, new])
        noise = estimate_noise(estimate.data.times, estimate.residual - change, free)
        found += [(float(abs(share)), change)] * beats_noise(change, change @ change, noise, 1)
    return max(found, key=lambda each: each[0])


def mimics_a_bend(rich: Estimate, plain: Estimate) -> bool:
    """Whether a nonlinearity would leave the richer model little to add.

    In a short test, a gain that differs up and down passes for a slow zero, with any gain at all.
    """

    def left(estimate: Estimate) -> float:
        bends, residual = _bends(estimate), estimate.residual
        return float(((residual - bends @ np.linalg.lstsq(bends, residual)[0]) ** 2).sum())

    before, after = left(plain), left(rich)
    return before - after < max((plain.loss - rich.loss) / 5, PRICE * after / len(rich.residual))


def _bends(estimate: Estimate) -> Array:
    """What the estimate cannot follow of each. Its coefficient is the share that the gains vary."""
    data, lags = estimate.data, estimate.structure.lags
    if not lags:
        return np.zeros((len(data.times), 0))
    total = np.sum([estimate.response(j) for j in lags], axis=0)
    half = np.ptp(total) / 2 + 1e-12
    across = (total - total.min()) / half - 1
    bends = [half * across**2 / 2, half * across**3 * 2 / 3]
    strongest = max(map(estimate.effect, lags))
    for j, lag in lags.items():
        u = data.inputs[j]
        if estimate.effect(j) > strongest / 2:
            squared = Held(u.times, (u.levels - u.levels.min() - 0.5) ** 2)
            terms = np.array(lag.responses(squared, data.times))
            bends.append(estimate.coefficients[estimate.terms(j)] @ terms)
    tangents, columns = estimate.tangents, data.weighed(bends)
    news = columns - tangents @ (tangents.T @ columns)
    # An input with two levels cannot show a bend, even if it flickers about them.
    shown = (news**2).mean(axis=0) > 3e-3 * data.weighed([total]).var() + 1e-12
    return np.asarray(news[:, shown])
