"""What a linear model misses of a plant, estimated by Kalman filters from the plant's own moves.

With z the inputs in units of their ranges, each output's residual is taken to be

    y − y_model = θᵀ·lag(φ(z)) + Σₘ βₘᵀ·(lagₘ(z) − lag(z)) + γ·(y_model − H·u) + noise

θ corrects the steady-state map, in its level, slopes and curvature. The terms in β and γ vanish at
rest. They take up wrong dynamics, which would otherwise pass for wrong gains. A plant's pace
changes with its inputs, so each output has one filter for each of several lags, and these are
weighted by their likelihoods (Magill 1965).

An output's *swing* is how far the inputs' ranges move it, by the model. Times are in plant lags.
"""

from typing import NamedTuple, Self

import numpy as np
from msgspec import Struct

from ..arrays import TINY, Array, Mask, anywhere
from .basis import QuadraticBasis, quadratic_basis

# Each lag but the first is one filter's own, and a transient in the others.
_LAGS = np.array([0.0, 0.12, 0.35, 1.0, 2.5])
_OTHERS = np.array([np.delete(np.arange(len(_LAGS)), own) for own in range(1, len(_LAGS))])

# Prior standard deviations, in swings. That of γ is a pure number.
_SLOPE, _CURVATURE, _TRANSIENT, _FREE_RESPONSE = 0.3, 0.6, 0.3, 0.5
# What is left of a prior where the model has no coupling, or for each step to a longer lag.
_UNLIKELY = 0.3

# Each coefficient is a random walk. The level and the slopes hardly drift while predictions hold.
_LEVEL_DRIFT, _SLOPE_MEMORY = 1e-4, 1e4
# The ranges of travel over which the curvature and the dynamics are forgotten.
_REACH = 5.0
# A mean innovation beyond so many of its deviations shows that the plant has changed. The slopes
# are then taken to have changed by so many times as much, since an optimum hangs on them.
_SIGNIFICANT, _SLOPES_PER_LEVEL = 3.5, 30.0
# The times over which innovations, and likelihoods, are averaged.
_DRIFT_MEMORY, _EVIDENCE_MEMORY = 0.5, 20.0
# The noise that is assumed at least, in swings: always, since no model is exact, and at first,
# since a few differences may be small by chance.
_LEAST_NOISE, _FIRST_NOISE = 3e-4, 0.02


class Posterior(NamedTuple):
    """The axes are (..., output, filter, coefficient), or the first of those.

    Attributes:
        lagged: φ(z) through each of the lags, as (..., lag, term).
        evidence: each filter's recent log-likelihood, less that of the likeliest.
        innovation, drift: the last innovation, and its recent mean.
        unexplained: the recent peak of the square of that mean, beyond what noise explains.
        noise: the variance of the innovation's white part, from its successive differences.
        taken: the samples so far.
    """

    lagged: Array
    mean: Array
    covariance: Array
    evidence: Array
    innovation: Array
    drift: Array
    unexplained: Array
    noise: Array
    taken: Array

    @staticmethod
    def shapes(outputs: int, inputs: int) -> list[tuple[int, ...]]:
        """Of its fields, for one run."""
        steady = quadratic_basis(inputs).size
        mean = outputs, len(_OTHERS), steady + inputs * _OTHERS.shape[1] + 1
        return [(len(_LAGS), steady), mean, (*mean, mean[-1]), mean[:2], *[(outputs,)] * 4, (1,)]

    @property
    def weights(self) -> Array:
        likelihoods = np.exp(self.evidence)
        return np.asarray(likelihoods / likelihoods.sum(-1, keepdims=True))


class Observation(NamedTuple):
    """One sample.

    Attributes:
        z: the inputs that have held for so many `samples`.
        residual, free: y − y_model, and y_model − H·u.
        centre: where the plant now is. Coefficients wander about this point.
        travel: how far it has gone since the last sample.
        unseen: the runs whose recent inputs are not known.
        economic: from 0 to 1, how far the optimum depends on the gains. Where it does not, a failed
            prediction is put down to a load, which moves the level alone.
        read: 0 for an output that has no reading, and so teaches nothing.
    """

    z: Array
    samples: Array
    residual: Array
    free: Array
    centre: Array
    travel: Array
    unseen: Mask | bool
    economic: Array
    read: Array | float = 1.0


class FilterBank(Struct, frozen=True):
    """The filters of all outputs, which start from the model at the first sample.

    Attributes:
        lag: the plant's, in samples.
        steady, transient: the prior variances of θ, and of β and γ.
        by_time, by_travel, by_miss: the shares of θ's prior that a sample adds, a range of
            travel, and a squared prediction error of one swing.
    """

    basis: QuadraticBasis
    lag: float
    decays: Array
    swings: Array
    steady: Array
    transient: Array
    by_time: Array
    by_travel: Array
    by_miss: Array

    @classmethod
    def of(cls, gains: Array, lag: float) -> Self:
        """`gains` are for whole ranges of the inputs."""
        (p, n), swings = gains.shape, np.linalg.norm(gains, axis=1)
        basis, shares = quadratic_basis(n), np.abs(gains) / (np.abs(gains).max(1)[:, None] + TINY)
        # An input that acts on another output may well leave this one alone. One that acts on none
        # is more likely to be at a peak.
        relevance = np.maximum((shares + 1e-9) / (shares.max(axis=0) + 1e-9), _UNLIKELY)
        pairs = relevance[:, basis.first] * relevance[:, basis.second]
        steady = np.column_stack([np.ones(p), _SLOPE * relevance, _CURVATURE * pairs])
        # A filter hardly expects lags longer than its own, so the likeliest tells the plant's pace.
        beyond = np.maximum(_OTHERS - np.arange(1, len(_LAGS))[:, None], 0)[..., None]
        lags = _TRANSIENT * _UNLIKELY**beyond * (swings[:, None] * relevance)[:, None, None]
        transient = np.full((p, len(_OTHERS), n * _OTHERS.shape[1] + 1), _FREE_RESPONSE)
        transient[..., :-1] = lags.reshape(*lags.shape[:2], -1)
        walks = [
            (_LEVEL_DRIFT**2 / lag, 1 / _SLOPE_MEMORY / lag, 0.0),
            (0.0, 0.0, 1 / _REACH),
            (1.0, (_SLOPES_PER_LEVEL / _SLOPE) ** 2, 0.0),
        ]
        by_time, by_travel, by_miss = np.repeat(walks, [1, n, len(basis.first)], axis=1)
        decays = np.exp(-1 / (lag * _LAGS + 1e-9))[:, None]
        return cls(basis, lag, decays, swings, steady**2, transient**2, by_time, by_travel, by_miss)

    def updated(self, old: Posterior, seen: Observation) -> tuple[Posterior, Array]:
        """The estimate after one more sample, and that sample's regressors."""
        now, taken = self.basis.at(seen.z)[..., None, :], old.taken + np.ones_like(seen.samples)
        lagged = now + self.decays ** seen.samples[..., None] * (old.lagged - now)
        phi, mean = self._regressors(lagged, seen.free), old.mean
        read = np.asarray(seen.read)[..., None]
        innovation = (seen.residual[..., None] - np.vecdot(phi, mean)) * read
        if anywhere(fresh := (taken == 1) | seen.unseen):
            # What has happened unseen says nothing of the gains, so the level takes all of it.
            offset = innovation * fresh[..., None]
            mean = mean + offset[..., None] * np.eye(phi.shape[-1])[0]
            innovation = innovation - offset

        mixed, pace = np.vecdot(old.weights, innovation), 1 / (1 + _DRIFT_MEMORY * self.lag)
        scatter = (mixed - old.innovation) ** 2 / 2
        noise = old.noise + seen.read * np.maximum(1 / taken, 0.02) * (scatter - old.noise)
        white = noise + self.swings**2 * (_LEAST_NOISE**2 + (_FIRST_NOISE / taken) ** 2) + TINY
        drift = old.drift + seen.read * pace * (mixed - old.drift)
        miss = np.maximum(drift**2 - _SIGNIFICANT**2 * pace / (2 - pace) * white, 0.0) * seen.read
        covariance = self._forgotten(old.covariance, seen, taken == 1, pace * miss * seen.economic)
        # A load takes about a lag to show in full, and the level must follow it all the way.
        unexplained = np.maximum(miss, old.unexplained * np.exp(-seen.samples / self.lag))
        covariance[..., 0, 0] += (unexplained * (1 - 0.8 * seen.economic))[..., None]

        gain = np.matvec(covariance, phi) * read[..., None]
        deviation = np.sqrt(np.vecdot(phi, gain) + white[..., None])
        normalised, root = innovation / deviation, gain / deviation[..., None]
        covariance -= np.einsum("...i,...j->...ij", root, root)
        mean = mean + root * normalised[..., None]
        evidence = self._evidence(old.evidence, normalised, deviation)
        last = np.where(seen.read, mixed, old.innovation)
        new = Posterior(lagged, mean, covariance, evidence, last, drift, unexplained, noise, taken)
        return new, phi

    def _regressors(self, lagged: Array, free: Array) -> Array:
        size, n = self.basis.linear.shape
        inputs = lagged[..., 1 : 1 + n]
        transient = inputs.take(_OTHERS, -2) - inputs[..., 1:, None, :]
        phi = np.empty((*free.shape, len(_OTHERS), size + self.transient.shape[-1]))
        phi[..., :size] = lagged[..., None, 1:, :]
        phi[..., size:-1] = transient.reshape(*free.shape[:-1], 1, len(_OTHERS), -1)
        phi[..., -1] = free[..., None]
        return phi

    def _forgotten(self, old: Array, seen: Observation, first: Mask, miss: Array) -> Array:
        """Curvature is forgotten by travel, and the level and slopes by time and by failing."""
        size, swings2 = self.basis.size, self.swings[:, None] ** 2
        shares = np.minimum(first + seen.samples * self.by_time + seen.travel * self.by_travel, 1.0)
        failing = np.minimum(miss[..., None] * self.by_miss, swings2 + miss[..., None])
        added = self.steady * (swings2 * shares[..., None, :] + failing)
        shift = self.basis.about(seen.centre)[..., None, :, :]
        new = np.empty((*added.shape[:-1], *old.shape[-3:]))
        new[...] = old
        new[..., :size, :size] += ((shift * added[..., None, :]) @ shift.mT)[..., None, :, :]
        dynamics = np.minimum(first + seen.travel / _REACH, 1.0)[..., None, None] * self.transient
        np.einsum("...ii->...i", new)[..., size:] += dynamics
        return new

    def _evidence(self, old: Array, normalised: Array, deviation: Array) -> Array:
        """By Student's t, so that one outlier does not choose the lag, and bounded, to return."""
        misfit = np.log(deviation) + 2.5 * np.log1p(normalised**2 / 4)
        evidence = old * (1 - 1 / (_EVIDENCE_MEMORY * self.lag)) - misfit
        return np.asarray(np.maximum(evidence - evidence.max(-1, keepdims=True), -20.0))
