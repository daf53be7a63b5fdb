"""Internal model control: the algorithm steps on a prediction of the steady state."""

from typing import Self

import numpy as np
from msgspec.structs import replace

from ..algorithm import Algorithm
from ..arrays import Array, anywhere, times
from ..bias_observer import BiasObserver
from ..errors import FieldError
from ..planning.horizon import Horizon, Indices
from ..sample import Sample
from ..settings import InternalModel, Settings
from ..traits import Traits
from ..transient import Transient, whole_samples
from .layer import Layer, LayerState, Scaled, Signals, SteadyPrediction

_NEVER = 2.0**60


class Prediction(LayerState, frozen=True):
    """A bias is what the model does not explain of a measurement, through the filter.

    Attributes:
        inputs: those of the last sample.
        transient: the model's state.
        lead: by what part of a period the plant's clock is ahead of the model's.
        had_outputs: 1 if the last sample had outputs, and else 0.
        pending: how far the outputs' bias still is from `output_bias`, where it will end.
        missed: for each output, the samples that it has gone without a reading.
    """

    inputs: Array
    transient: Array
    lead: Array
    gradient_bias: Array
    output_bias: Array
    had_outputs: Array
    pending: Array
    missed: Array


class Predictor(Layer[Prediction], frozen=True):
    """Replaces the sample by the one that the plant would give at rest under the probe point.

        bias = low-pass(y − y_model),    y_predicted = H·u_probe + bias

    Garcia and Morari (1982). With an exact model the algorithm sees a static plant. At rest the
    prediction equals the measurement, so a wrong model does not move the point of rest.

    An affine gradient is corrected to the predicted outputs, which lets a new set-point through at
    once. Any other, or one that comes without outputs, is itself predicted in the same way, so
    that whatever the model misses of it has to pass the filter. Where a sample brings the
    plant's present H, the predicted outputs move by that, since along a curved limit it may even
    change its sign. An output that is `missing` leaves its bias as it is.

    A restart changes nothing here: the model is stepped across the gap, by the samples' times.

    Attributes:
        rate, rates, lag_rates: per sample, of the filter, of each output's own, and of its lag.
    """

    model: InternalModel
    transient: Transient
    scaled: Scaled
    sensitivity: Array | None
    period: float
    rate: Array | float
    rates: Array
    lag_rates: Array | None

    @classmethod
    def of(cls, settings: Settings, algorithm: Algorithm) -> Self | None:
        if (model := settings.model) is None:
            return None
        if settings.estimator:
            raise FieldError("model", "cannot be used with an estimator, which waits for the plant")
        period = settings.period
        rate, rates = (
            1 / np.maximum(each / period, 1e-9) for each in (model.filter, model.filters)
        )
        lag_rates = period / model.overdrive.lags if model.overdrive else None
        scaled, transient = Scaled(algorithm, settings.scale), Transient.of(model.response)
        return cls(model, transient, scaled, settings.sensitivity, period, rate, rates, lag_rates)

    @classmethod
    def declare(cls, settings: Settings, traits: Traits) -> Traits:
        if (model := settings.model) is None:
            return traits
        head = model.response.head
        return replace(
            traits,
            needs_inputs=True,
            needs_outputs=True,
            predicts=True,
            filter=model.filter,
            coast=model.coast and model.coast.seconds,
            history=traits.history + (0 if head is None else head.size),
        )

    def start(self) -> Prediction:
        """The first sample comes after an infinite time, so it sets the biases outright."""
        (y, u), zero = map(np.zeros, self.transient.gain.shape), np.zeros(1)
        missed = y + _NEVER * bool(self.model.coast)
        return Prediction(u, self.transient.at_rest(), zero, u, y, zero, y, missed)

    def update(self, state: Prediction, signals: Signals) -> tuple[Prediction, Signals]:
        sample, H = signals.sample, self.transient.gain
        u, y = signals.previous if sample.inputs is None else sample.inputs, sample.outputs
        samples, lead = whole_samples(sample.elapsed, state.lead, self.period)
        transient = self.transient.after(state.transient, u - state.inputs, samples)
        probe, free = self.scaled.probe(signals.state), self.transient.now(transient)
        modelled, steady = times(H, u) + free, times(H, probe)
        if load := signals.load:
            modelled, steady = modelled + load.now, steady + load.steady

        gradient, decay = sample.total_gradient(self.sensitivity), np.exp(samples * -self.rate)
        # Outputs that have filters of their own take their part of the gradient through those.
        apart = y is not None and bool(self.model.overdrive or self.model.coast)
        unexplained = gradient - self._slope(u, y if y is not None and apart else modelled)
        gradient_bias = unexplained + decay * (state.gradient_bias - unexplained)
        bias, pending, missed = state.output_bias, state.pending, state.missed
        outputs = prediction = None
        if y is not None:
            if (unmodelled := self.model.unmodelled(sample.sensitivity)) is not None:
                bias = bias + times(unmodelled, u - state.inputs)
            observer = BiasObserver(decay * state.had_outputs)
            if apart:
                observer, missed = self._observer(state, sample, samples)
            bias, pending = observer.updated(bias, pending, y - modelled)
            outputs = steady + bias
            if unmodelled is not None:
                outputs = outputs + times(unmodelled, probe - u)
            prediction = SteadyPrediction(
                probe, outputs, sample, u, y, modelled, free, samples, observer, pending
            )
        if self.model.affine and y is not None:
            gradient = gradient + self._slope(probe - u, steady + bias - y)
        else:
            gradient = self._slope(probe, steady + bias if apart else steady) + gradient_bias

        had_outputs = np.full(1, float(y is not None))
        state = Prediction(u, transient, lead, gradient_bias, bias, had_outputs, pending, missed)
        sample = replace(
            sample, gradient=gradient, output_gradient=None, inputs=probe, outputs=outputs
        )
        return state, replace(signals, sample=sample, prediction=prediction)

    def free_response(self, state: Prediction, signals: Signals, ahead: Indices) -> Array:
        assert signals.prediction
        model, command, prediction = self.transient, signals.command, signals.prediction
        horizon = Horizon.of(model, np.arange(len(model.gain)), ahead)
        path = horizon.distances(state.transient + times(model.B, command - state.inputs))
        if self.lag_rates is not None:
            path[:-1] += np.exp(-ahead[:, None] * self.lag_rates) * prediction.pending
        return path + times(signals.sample.sensitivity_or(model.gain), command - prediction.inputs)

    def _observer(
        self, state: Prediction, sample: Sample, samples: Array
    ) -> tuple[BiasObserver, Array]:
        """This sample's, with a filter for each output, and how long each has been missing."""
        since, rates, missed = samples + _NEVER * (1 - state.had_outputs), self.rates, state.missed
        if self.model.coast:
            missing = 0.0 if sample.missing is None else sample.missing
            if anywhere(unread := (missing > 0) & (missed >= _NEVER)):
                i = np.argwhere(unread)[0, -1]
                raise FieldError("outputs", f"entry {i} has had no reading yet, to coast from")
            since = since + missed
            # Between rare readings the loop is open, so no filter may be shorter than their gap.
            rates = np.where(
                (missed > 0) & (missed < _NEVER), np.minimum(rates, 1 / (missed + 1)), rates
            )
            since, missed = since * (1 - missing), (missed + samples) * missing
        if self.lag_rates is None:
            return BiasObserver(np.exp(-since * rates)), missed
        fading = np.exp(-samples * self.lag_rates)
        return BiasObserver.of(since * rates, since * self.lag_rates, fading), missed

    def _slope(self, u: Array, y: Array) -> Array:
        return times(self.model.per_input, u) + times(self.model.per_output, y)
