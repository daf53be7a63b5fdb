"""What a fit leaves over: white noise, plus a wander that forgets its past exponentially.

Neighbouring residuals are alike, so they hold less evidence than their number suggests. A fit also
absorbs the slow part of the noise. Restricted maximum likelihood allows for both.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.linalg.lapack import dpttrf, dtbtrs
from scipy.ndimage import binary_dilation

from ...differences import Array

# The wander's variance over the white noise's.
_RATIOS = np.geomspace(1e-2, 1e5, 11)
_MEMORIES = 13
# In −2 log likelihood, from the best.
_UNLIKELY = 8.0
# Of the output's spread. What a smaller residual shows is rounding, or of no use to a loop.
FLOOR = 1e-3


class Whitener:
    """Makes noise of one colour white, at uneven times, and keeps its variance."""

    def __init__(self, times: Array, memory: float, ratio: float) -> None:
        # Taking from each row what it keeps of the one before leaves a tridiagonal covariance.
        self._kept = kept = np.exp(-np.diff(times, prepend=-np.inf) / memory)
        variances, below, _ = dpttrf(1 + kept**2 + ratio * (1 - kept**2), -kept[1:])
        self._variances = variances / (1 + ratio)
        self._band = np.array([np.ones(len(times)), np.append(below, 0.0)], order="F")

    @property
    def log_determinant(self) -> float:
        return float(np.log(self._variances).sum())

    def __call__(self, columns: Array) -> Array:
        news = np.array(columns, order="F")
        news[1:] -= self._kept[1:, None] * columns[:-1]
        solved = dtbtrs(self._band, news, uplo="L", diag="U", overwrite_b=True)[0]
        return np.asarray(solved / np.sqrt(self._variances)[:, None])


class Noise(NamedTuple):
    """The variance of the white part, and of the wander of each memory, averaged by likelihood."""

    times: Array
    white: float
    wanders: dict[float, float]
    likeliest: tuple[float, float]

    @property
    def coloured(self) -> bool:
        """Whether the wander is enough to matter to a sum over all rows."""
        ones = np.ones((len(self.times), 1))
        return self.likeliest[1] > 0 and self.covariance(ones).item() > 3 * self.white * len(ones)

    def covariance(self, weights: Array) -> Array:
        """Of the sums of the noise that these columns weigh."""
        total = self.white * weights.T @ weights
        for memory, variance in self.wanders.items():
            if not variance:
                continue
            band = np.ones((2, len(self.times)), order="F")
            band[1, :-1] = -np.exp(-np.diff(self.times) / memory)
            past = weights.T @ dtbtrs(band, weights, uplo="L", diag="U")[0]
            total += variance * (past + past.T - weights.T @ weights)
        return np.asarray(total)


def estimate_noise(times: Array, residual: Array, fitted: Array) -> Noise:
    """`fitted` has a column for each direction in which the fit was free to follow the noise."""
    basis = orth(fitted / (np.linalg.norm(fitted, axis=0) + 1e-300), 1e-8)
    columns = np.asfortranarray(np.column_stack([basis, residual]))
    freedom = max(len(times) - basis.shape[1], 3)
    memories = np.geomspace(np.median(np.diff(times)), np.ptp(times), _MEMORIES).tolist()

    def tried(memory: float, ratio: float) -> tuple[float, float]:
        """−2 log likelihood, and the variance of the white part."""
        whiten = Whitener(times, memory, ratio)
        white = whiten(columns)
        gram = white.T @ white
        shown, along = gram[:-1, :-1], gram[:-1, -1]
        left = max(gram[-1, -1] - along @ np.linalg.solve(shown, along), 1e-30)
        score = whiten.log_determinant + np.linalg.slogdet(shown)[1] + freedom * np.log(left)
        return score, left / (freedom - 2) / (1 + ratio)

    # Before the data, white noise is as likely as all colours together, and a memory's chance falls
    # with its root, as by Jeffreys's prior for an autoregression.
    chances = np.power(memories, -0.5)
    priors = -2 * np.log(chances / chances.sum() / len(_RATIOS))

    # A coarse grid first, and then the neighbours of every colour that is likely.
    scores, whites = np.full((_MEMORIES, len(_RATIOS)), np.inf), np.zeros((_MEMORIES, len(_RATIOS)))
    wanted = np.zeros(scores.shape, bool)
    wanted[::3, 1::3] = True
    while wanted.any():
        for i, k in np.argwhere(wanted):
            scores[i, k], whites[i, k] = tried(memories[i], _RATIOS[k])
            scores[i, k] += priors[i]
        likely = scores < scores.min() + _UNLIKELY
        wanted = binary_dilation(likely, np.ones((3, 3))) & np.isinf(scores)

    plain, white = tried(memories[0], 0.0)
    best = min(plain, scores.min())
    share, shares = np.exp((best - plain) / 2), np.exp((best - scores) / 2)
    total = share + shares.sum()
    i, k = np.unravel_index(scores.argmin(), scores.shape)
    return Noise(
        times,
        max((share * white + (shares * whites).sum()) / total, FLOOR**2),
        dict(zip(memories, ((shares * whites) @ _RATIOS / total).tolist(), strict=True)),
        (memories[i], _RATIOS[k] * (best < plain)),
    )
