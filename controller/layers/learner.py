"""Modifier adaptation from transient measurements: the prediction gets the plant's own gains."""

from functools import partial
from math import prod
from typing import Self

import numpy as np
from msgspec.structs import astuple, replace

from ..algorithm import Algorithm
from ..arrays import Array, anywhere, clip, norm
from ..errors import FieldError
from ..learning.fallback import SLOWING, Fallback, Journey, Waypoint
from ..learning.filter_bank import FilterBank, Observation, Posterior
from ..learning.local_cost import Expansion, LocalCost, LocalModel
from ..learning.trust_region import RADIUS, Approach, Forecast
from ..limits import InputLimits
from ..sample import GAP, Sample, needed
from ..settings import Settings
from ..traits import Traits
from .layer import Layer, LayerState, Signals, SteadyPrediction

# In ranges. Moves within it are probing, and do not count as travel.
_BACKLASH = 0.03
# How far the trust region may get ahead of a plant that does not follow, as in advisory mode.
_LEAD = 2 * RADIUS


class Learnt(LayerState, frozen=True):
    """A `Posterior` and a `Journey`, field by field, and then the rest. All are flat, to be stored.

    Attributes:
        filtered, pending: the regressors, through the predictor's filter.
        centre, reference: the real inputs and the algorithm's, through the plant's lag.
        anchor: the centre, behind a backlash.
        economic: see `Expansion`.
        gains: H, as learnt at the algorithm's inputs.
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
    home: Array
    recent: Array
    clock: Array
    slowness: Array
    filtered: Array
    pending: Array
    centre: Array
    reference: Array
    anchor: Array
    economic: Array
    gains: Array


class Learner(Layer[Learnt], frozen=True):
    """Corrects the prediction, and its gains, by what a `FilterBank` has learnt.

        y_predicted += θᵀ·φ(z) − low-pass(the fitted residual),    H += θᵀ·∂φ/∂u

    The low-pass is the predictor's, so at rest the first correction vanishes, and an offset still
    enters through that filter alone. The cost's gradient is then formed at the predicted outputs.
    At rest it is the plant's own if H is (Marchetti, Chachuat and Bonvin 2009).

    The step is kept to a trust region, and near an output limit to a share of the room that is
    left. Both apply only as far as the optimum depends on the gains, so set-points lose no speed.

    Attributes:
        gains: the model's, for whole ranges of the inputs.
        shapes: of an estimate's fields.
    """

    bank: FilterBank
    cost: LocalCost
    gains: Array
    origin: Array
    ranges: Array
    inputs: InputLimits
    approach: Approach | None
    fallback: Fallback
    shapes: list[tuple[int, ...]]
    overdrives: bool

    @classmethod
    def of(cls, settings: Settings, algorithm: Algorithm) -> Self | None:
        if settings.model is None or (learning := settings.model.learning) is None:
            return None
        gains = settings.model.response.gain * learning.ranges
        bank = FilterBank.of(gains, learning.lag / settings.period)
        cost = LocalCost.of(learning.cost_hessian, np.append(learning.ranges, bank.swings))
        approach = (
            Approach(*settings.output_range, bank.swings) if settings.limits_outputs else None
        )
        inputs, shapes = InputLimits.or_infinite(settings), Posterior.shapes(*gains.shape)
        limits = map(np.append, inputs[:2], settings.output_range)
        fallback, ranges = Fallback(cost, settings.tiers, *limits), learning.ranges
        parts = bank, cost, gains, settings.u0, ranges, inputs, approach, fallback, shapes
        return cls(*parts, overdrives=settings.model.overdrive is not None)

    @classmethod
    def declare(cls, settings: Settings, traits: Traits) -> Traits:
        if settings.model is None or settings.model.learning is None:
            return traits
        size = sum(map(prod, Posterior.shapes(*settings.model.response.gain.shape)))
        history = traits.history + 10 * size
        return replace(traits, feedback="partials", learns=True, linear=False, history=history)

    def start(self) -> Learnt:
        estimate, z = [np.zeros(prod(shape)) for shape in self.shapes], 0 * self.ranges
        rest = [estimate[1], estimate[1], z, z, z, np.ones(1), (self.gains / self.ranges).ravel()]
        journey = Journey(0 * self.cost.sizes, 0 * self.cost.sizes, np.zeros(1), np.ones(1))
        return Learnt(*[*estimate, *journey, *rest])

    def readout(self, state: Learnt) -> dict[str, Array]:
        return {"gains": state.gains.reshape(self.gains.shape)}

    def update(self, state: Learnt, signals: Signals) -> tuple[Learnt, Signals]:
        if (prediction := signals.prediction) is None:
            raise FieldError("outputs", "is needed for learning")
        basis, ranges, runs = self.bank.basis, self.ranges, prediction.inputs.shape[:-1]
        seen, anchor = self._observed(state, prediction)
        restarting = np.zeros(1, bool) if signals.restarting is None else signals.restarting
        old = Posterior(*map(_unflattened, astuple(state), self.shapes))
        estimate, phi = self.bank.updated(old, seen)
        filtered, pending = (
            _unflattened(v, self.shapes[1]) for v in (state.filtered, state.pending)
        )
        filtered, pending = prediction.observer.for_matrices().updated(filtered, pending, phi)

        at, ahead, weights = (prediction.inputs - self.origin) / ranges, -filtered, estimate.weights
        pending = pending + 0 * filtered
        ahead[..., : basis.size] += basis.at(at)[..., None, None, :]
        # Overdrive would multiply the errors of what is learnt, which set-points can do without.
        share = state.economic if self.overdrives else np.ones(1)
        outputs = prediction.outputs + share * np.vecdot(weights, np.vecdot(ahead, estimate.mean))
        theta, slopes = np.vecmat(weights, estimate.mean[..., : basis.size]), basis.slopes(at)
        gains = self.gains + share[..., None] * (theta @ slopes)
        partials = _partials(prediction.sample)
        cost = self._expansion(prediction, partials, outputs, gains)
        journey = self._watched(state, prediction, partials, seen)

        radius, band, lead = RADIUS / cost.economic, None, at - seen.centre
        if self.approach:
            present = prediction.modelled + np.vecdot(weights, np.vecdot(phi, estimate.mean))
            variance = np.vecdot(weights, np.vecdot(ahead, np.matvec(estimate.covariance, ahead)))
            settled, deviation = outputs - np.matvec(gains, lead), np.sqrt(np.abs(variance))
            forecast = Forecast(present, settled, outputs, deviation, norm(lead))
            band, pace = self.approach.allowed(forecast, cost.economic)
            radius = radius * pace
        radius = radius * np.where(journey.retreating, SLOWING, 1.0)
        memory = np.exp(-seen.samples / self.bank.lag) * ~restarting
        slack = _LEAD / cost.economic
        behind = memory * (clip(state.reference, seen.centre - slack, seen.centre + slack) - at)
        trust = np.minimum(behind - radius, 0.0), np.maximum(behind + radius, 0.0)

        weighted = np.vecmat(cost.partials[..., len(ranges) :], theta)
        bend = norm(np.vecmat(weighted, basis.hessians.reshape(basis.size, -1)))
        uncertainty = partial(self._uncertainty, estimate, slopes, cost)
        local = LocalModel(
            ranges, cost.hessian, bend, cost.stake, trust, band, uncertainty, journey.slowness
        )

        H, gradient = gains / ranges, cost.gradient / ranges
        if anywhere(journey.retreating):
            back = (journey.home[..., : len(ranges)] - prediction.inputs) / ranges
            gradient = np.where(
                journey.retreating, -np.matvec(local.metric, back) / ranges, gradient
            )
        kept = (
            *estimate,
            *journey,
            filtered,
            pending,
            seen.centre,
            at + behind,
            anchor,
            cost.economic,
            H,
        )
        sample = replace(signals.sample, gradient=gradient, outputs=outputs, sensitivity=H)
        unexplained = prediction.pending - share * np.vecdot(
            weights, np.vecdot(pending, estimate.mean)
        )
        prediction = prediction._replace(outputs=outputs, pending=unexplained)
        signals = replace(signals, sample=sample, prediction=prediction, local=local)
        return Learnt(*(array.reshape(*runs, -1) for array in kept)), signals

    def _observed(self, state: Learnt, prediction: SteadyPrediction) -> tuple[Observation, Array]:
        """The sample as the filters take it, and the new anchor."""
        z = (prediction.applied - self.origin) / self.ranges
        samples = prediction.samples / state.slowness + np.zeros_like(z[..., :1])
        centre = z + np.exp(-samples / self.bank.lag) * (state.centre - z)
        anchor = clip(state.anchor, centre - _BACKLASH, centre + _BACKLASH)
        seen = Observation(
            z,
            samples,
            residual=prediction.measured - prediction.modelled,
            free=prediction.free,
            centre=centre,
            travel=norm(anchor - state.anchor),
            unseen=prediction.samples > GAP,
            economic=state.economic,
            read=1.0 if prediction.sample.missing is None else 1 - prediction.sample.missing,
        )
        return seen, anchor

    def _watched(
        self, state: Learnt, prediction: SteadyPrediction, partials: Array, seen: Observation
    ) -> Journey:
        now = Waypoint(
            np.concatenate([prediction.applied, prediction.measured], axis=-1),
            partials,
            noise=state.noise / self.bank.lag,
            lags=seen.samples / self.bank.lag,
            moved=seen.travel > 0,
            void=seen.unseen | (seen.economic < 0.5),
        )
        old = Journey(state.home, state.recent, state.clock + 0 * now.lags, state.slowness)
        return self.fallback.updated(old, now)

    def _expansion(
        self, prediction: SteadyPrediction, partials: Array, outputs: Array, gains: Array
    ) -> Expansion:
        u = prediction.inputs
        change = np.concatenate([u - prediction.applied, outputs - prediction.measured], axis=-1)
        box = (self.inputs.low - u) / self.ranges, (self.inputs.high - u) / self.ranges
        return self.cost.expanded(partials, change, gains, box)

    def _uncertainty(
        self, estimate: Posterior, slopes: Array, cost: Expansion, prices: Array
    ) -> Array:
        """The covariance of the Lagrangian's gradient in z, given the outputs' multipliers."""
        size, worth = self.bank.basis.size, cost.lasting[..., len(self.ranges) :] + prices
        weights = estimate.weights * worth[..., None] ** 2
        mixed = weights[..., None, None] * estimate.covariance[..., :size, :size]
        return np.asarray(slopes.mT @ mixed.sum(-3).sum(-3) @ slopes)


def _partials(sample: Sample) -> Array:
    purpose = "learning, with `gradient` for the cost's slope in the inputs alone"
    direct = needed(sample.gradient, "gradient", "learning")
    return np.concatenate([direct, needed(sample.output_gradient, "output_gradient", purpose)], -1)


def _unflattened(array: Array, shape: tuple[int, ...]) -> Array:
    return array.reshape(*array.shape[:-1], *shape)
