"""How far the truth may lie from an estimate, given the noise that it leaves."""

from typing import NamedTuple

import numpy as np

from ..differences import Array
from .lags import Lag
from .regression import Estimate
from .residuals import estimate_noise
from .selection import beats_noise


class Errors(NamedTuple):
    """Standard errors, by input, in the regression's units.

    Attributes:
        gains: for a coupling that was dropped, what it might be is added in.
        times: of the time constants and the dead time together, or of one alone if that is wider.
    """

    gains: dict[int, float]
    times: dict[int, float]


def errors(estimate: Estimate) -> Errors:
    """What was dropped is not known to be zero, so it is set free again for this."""
    data, lags = estimate.data, estimate.structure.lags
    delayed = {j: lag._replace(delay=lag.delay or 0.0) for j, lag in lags.items()}
    full = Estimate(data, estimate.structure._replace(lags=delayed))
    like = delayed[max(lags, key=estimate.effect)] if lags else Lag(1.0)
    dropped = [j for j in data.inputs if j not in lags]
    jacobian = full.jacobian
    if dropped:
        responses = [like.response(data.inputs[j], data.times) for j in dropped]
        jacobian = np.hstack([jacobian, data.weighed(responses)])

    # What the log cannot tell apart gets a huge variance here, where a pseudo-inverse gives none.
    sizes = np.linalg.norm(jacobian, axis=0) + 1e-12
    left, values, right = np.linalg.svd(jacobian / sizes, full_matrices=False)
    inverse = right.T / np.maximum(values, 1e-9) / sizes[:, None]
    shift = left.T @ full.residual
    covariance = estimate_noise(data.times, full.residual - left @ shift, left).covariance(left)

    def width(weights: Array) -> float:
        return float(np.sqrt(weights @ covariance @ weights))

    gains = {j: width(inverse[place.start]) for j, place in full.places.items()}
    for j, weights in zip(dropped, inverse[len(sizes) - len(dropped) :], strict=True):
        gains[j] = abs(weights @ shift) / 2 + width(weights)
    rows = dict(zip(full.structure.searched, inverse[len(full.coefficients) :], strict=False))
    times = {}
    for j, lag in lags.items():
        time, delay = rows[j, "time"], rows[j, "delay"]
        times[j] = width(time + delay)
        # A second time constant trades against the dead time at no cost, unless the lag rings.
        if lag.damping is None:
            times[j] = max(times[j], width(time), width(delay))
        elif lag.rings:
            relative = time / lag.time - rows[j, "damping"] / lag.damping
            times[j] = max(times[j], lag.natural_time * width(relative))
    return Errors(gains, times)


def curvature(estimate: Estimate) -> float:
    """By what share the gains differ from their mean at the ends of the range that was tested.

    It is the larger of a bend in the output and one in an input, or 0 without evidence of either.
    """
    data, lags = estimate.data, estimate.structure.lags
    if not lags:
        return 0.0
    responses = {j: lag.response(data.inputs[j], data.times) for j, lag in lags.items()}
    total = np.sum([estimate.gain(j) * response for j, response in responses.items()], axis=0)
    half = np.ptp(total) / 2 + 1e-12
    # Each column is scaled so that its coefficient is the share in question.
    across = (total - total.min()) / half - 1
    bends = [half * across**2 / 2, half * across**3 * 2 / 3]
    strongest = max(map(estimate.effect, lags))
    for j, lag in lags.items():
        u = data.inputs[j]
        if estimate.effect(j) > strongest / 2:
            squared = u._replace(levels=(u.levels - u.levels.min() - 0.5) ** 2)
            bends.append(estimate.gain(j) * lag.response(squared, data.times))
    jacobian, columns = estimate.jacobian, data.weighed(bends)
    jacobian = jacobian / (np.linalg.norm(jacobian, axis=0) + 1e-12)
    news = columns - jacobian @ np.linalg.lstsq(jacobian, columns, rcond=1e-8)[0]
    shares = [0.0]
    for new, column in zip(news.T, columns.T, strict=True):
        # An input with two levels cannot show a bend.
        if new @ new > 1e-4 * len(new) * column.var() + 1e-12:
            change = (share := new @ estimate.residual / (new @ new)) * new
            free = np.column_stack([jacobian, new])
            noise = estimate_noise(data.times, estimate.residual - change, free)
            shares += [abs(share)] * beats_noise(change, change @ change, noise, 1)
    return float(max(shares))
