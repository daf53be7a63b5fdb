"""How far the truth may lie from an estimate, given the noise that it leaves."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import approx_fprime, brentq
from scipy.special import ndtr, ndtri, softmax

from ...differences import Array
from .bends import curvature
from .lags import Lag
from .regression import Estimate
from .residuals import Noise, estimate_noise

# Before the data: the chance that a coupling has a slow tail, and its typical share of the gain.
_TAIL_CHANCE, _TAIL_SHARE = 0.3, 0.4
_RISK = 0.05


class Errors(NamedTuple):
    """Standard errors, by input, in the regression's units.

    Attributes:
        gains: with what a slow tail could add, or a coupling that was dropped could be.
        times: of the mean residence time, or of one of its parts if that is wider.
        curvature: by what share the gains vary over the range that was tested.
    """

    gains: dict[int, float]
    times: dict[int, float]
    curvature: float


def errors(estimate: Estimate) -> Errors:
    """What was dropped is not known to be zero, so it is set free again for this."""
    data, lags = estimate.data, estimate.structure.lags
    delayed = {
        j: lag if lag.feeds_through else lag._replace(delay=lag.delay or 0.0)
        for j, lag in lags.items()
    }
    full = Estimate(data, estimate.structure._replace(lags=delayed))
    like = lags[max(lags, key=estimate.effect)] if lags else Lag(1.0)
    dropped = [j for j in data.inputs if j not in lags]
    searched = [(j, name) for j, lag in delayed.items() for name in _resolved(lag)]
    jacobian = np.hstack([full.columns, full.slopes(searched)])
    if dropped:
        responses = [like.responses(data.inputs[j], data.times)[0] for j in dropped]
        jacobian = np.hstack([jacobian, data.weighed(responses)])

    # What the log cannot tell apart gets a huge variance here, where a pseudo-inverse gives none.
    sizes = np.linalg.norm(jacobian, axis=0) + 1e-12
    left, values, right = np.linalg.svd(jacobian / sizes, full_matrices=False)
    inverse = right.T / np.maximum(values, 1e-9) / sizes[:, None]
    shift = left.T @ full.residual
    noise = estimate_noise(data.times, full.residual - left @ shift, left)
    covariance = noise.covariance(left)

    def width(weights: Array) -> float:
        return float(np.sqrt(weights @ covariance @ weights))

    # A bend is in the uncertainty already, and is no sign of a tail besides.
    share, bend = curvature(estimate)
    gains, unexplained = {}, full.residual - bend
    for j, place in full.places.items():
        weights = inverse[place.start]
        gains[j] = _with_tails(full, j, unexplained, left, left @ weights, width(weights), noise)
    for j, weights in zip(dropped, inverse[len(sizes) - len(dropped) :], strict=True):
        gains[j] = abs(weights @ shift) / 2 + width(weights)
    rows = dict.fromkeys(full.structure.searched, np.zeros(len(values)))
    rows |= zip(searched, inverse[len(full.coefficients) :], strict=False)
    times = {}
    for j, lag in full.structure.lags.items():
        own = [inverse[full.terms(j)], *(rows[j, field] for field in lag.searched)]
        times[j] = width(_mean_time_slopes(lag, full.coefficients[full.terms(j)]) @ np.vstack(own))
        # A second time constant trades against the dead time at no cost, unless the lag rings.
        if lag.order == 1 and not lag.zeros:
            times[j] = max(times[j], width(rows[j, "time"]), width(rows[j, "delay"]))
        elif lag.damping and lag.rings:
            relative = rows[j, "time"] / lag.time - rows[j, "damping"] / lag.damping
            times[j] = max(times[j], lag.natural_time * width(relative))
    return Errors(gains, times, share)


def _resolved(lag: Lag) -> list[str]:
    """Its searched fields, without those that only trade times shorter than a row."""
    lost = set()
    if lag.zeros and lag.natural_time**2 < lag.time / 2 and lag.order == 2 and not lag.rings:
        lost |= {"delay", "damping"}
    if lag.branch and lag.branch.slowest < 0.5:
        lost |= {"delay", "branch_time", "branch_damping"}
    return [name for name in lag.searched if name not in lost]


def _with_tails(
    estimate: Estimate,
    source: int,
    residual: Array,
    tangents: Array,
    weights: Array,
    error: float,
    noise: Noise,
) -> float:
    """A gain's standard error, widened by the slow tails that the log cannot rule out.

    Each tail is a further first-order lag, and counts by its posterior probability: Bayesian model
    averaging. `weights` give the gain from the output.
    """
    data, lag = estimate.data, estimate.structure.lags[source]
    longest = data.longest(source)
    times = np.geomspace(min(2 * max(lag.slowest, 1.0), longest), longest, 8).tolist()
    u = data.inputs[source]
    tails = data.weighed([Lag(time, lag.delay).responses(u, data.times)[0] for time in times])
    news = tails - tangents @ (tangents.T @ tails)
    readers = news / ((news**2).sum(axis=0) + 1e-12)
    seen = residual @ readers
    variances = np.diag(noise.covariance(readers)) + 1e-300
    prior = (_TAIL_SHARE * estimate.gain(source)) ** 2
    believed = prior / (prior + variances)
    evidence = (believed * seen**2 / variances - np.log1p(prior / variances)) / 2
    chances = softmax([np.log1p(-_TAIL_CHANCE), *(evidence + np.log(_TAIL_CHANCE / len(times)))])
    # The other terms give way to a tail, so only a part of it is added to the gain.
    added = 1 - weights @ tails
    means = np.append(0.0, added * believed * seen)
    widths = np.hypot(error, np.append(0.0, added * np.sqrt(believed * variances))) + 1e-12

    def excess(reach: float) -> float:
        outside = ndtr((means - reach) / widths) + ndtr((-means - reach) / widths)
        return float(chances @ outside) - _RISK

    return float(brentq(excess, 0.0, (abs(means) + 3 * widths).max()) / ndtri(1 - _RISK / 2))


def _mean_time_slopes(lag: Lag, coefficients: Array) -> Array:
    """Of the mean residence time −G′(0)/G(0), along the coefficients and the searched fields."""

    def mean_time(point: Array) -> float:
        moved = lag._replace(**dict(zip(lag.searched, point[lag.terms :].tolist(), strict=True)))
        num, den = (np.append(0.0, p) for p in moved.polynomials(point[: lag.terms]))
        return float((moved.delay or 0.0) + den[-2] - num[-2] / (num[-1] or 1e-12))

    point = np.append(coefficients, [getattr(lag, field) for field in lag.searched])
    return np.atleast_1d(approx_fprime(point, mean_time))
