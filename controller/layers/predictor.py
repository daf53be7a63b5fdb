"""Internal model control: the algorithm steps on a prediction of the steady state."""

from typing import Self

import numpy as np
from msgspec.structs import replace

from ..algorithm import Algorithm
from ..arrays import Array, times
from ..errors import FieldError
from ..settings import InternalModel, Settings
from ..traits import Traits
from ..transient import Transient, whole_samples
from .layer import Layer, LayerState, Scaled, Signals, SteadyPrediction


class Prediction(LayerState, frozen=True):
    """A bias is what the model does not explain of a measurement, through the filter.

    Attributes:
        inputs: those of the last sample.
        transient: the model's state.
        lead: by what part of a period the plant's clock is ahead of the model's.
        had_outputs: 1 if the last sample had outputs, and else 0.
    """

    inputs: Array
    transient: Array
    lead: Array
    gradient_bias: Array
    output_bias: Array
    had_outputs: Array


class Predictor(Layer[Prediction], frozen=True):
    """Replaces the sample by the one that the plant would give at rest under the probe point.

        bias = low-pass(y − y_model),    y_predicted = H·u_probe + bias

    Garcia and Morari (1982). With an exact model the algorithm sees a static plant. At rest the
    prediction equals the measurement, so a wrong model does not move the point of rest.

    An affine gradient is corrected to the predicted outputs, which lets a new set-point through at
    once. Any other, or one that comes without outputs, is itself predicted in the same way, so
    that whatever the model misses of it has to pass the filter. Where a sample brings the
    plant's present H, the predicted outputs move by that, since along a curved limit it may even
    change its sign.

    A restart changes nothing here: the model is stepped across the gap, by the samples' times.
    """

    model: InternalModel
    transient: Transient
    scaled: Scaled
    sensitivity: Array | None
    period: float
    log_decay: Array | float

    @classmethod
    def of(cls, settings: Settings, algorithm: Algorithm) -> Self | None:
        if (model := settings.model) is None:
            return None
        if settings.estimator:
            raise FieldError("model", "cannot be used with an estimator, which waits for the plant")
        log_decay = -1 / np.maximum(model.filter / settings.period, 1e-9)
        scaled, transient = Scaled(algorithm, settings.scale), Transient.of(model.response)
        return cls(model, transient, scaled, settings.sensitivity, settings.period, log_decay)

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
            history=traits.history + (0 if head is None else head.size),
        )

    def start(self) -> Prediction:
        """The first sample comes after an infinite time, so it sets the biases outright."""
        (y, u), zero = map(np.zeros, self.transient.gain.shape), np.zeros(1)
        return Prediction(u, self.transient.at_rest(), zero, u, y, zero)

    def update(self, state: Prediction, signals: Signals) -> tuple[Prediction, Signals]:
        sample, H = signals.sample, self.transient.gain
        u = signals.previous if sample.inputs is None else sample.inputs
        samples, lead = whole_samples(sample.elapsed, state.lead, self.period)
        transient = self.transient.after(state.transient, u - state.inputs, samples)
        decay = np.exp(samples * self.log_decay)

        probe = self.scaled.probe(signals.state)
        modelled = times(H, u) + self.transient.now(transient)

        gradient, steady = sample.total_gradient(self.sensitivity), times(H, probe)
        gradient_bias = _filtered(state.gradient_bias, gradient - self._slope(u, modelled), decay)
        output_bias, y, outputs = state.output_bias, sample.outputs, None
        if y is not None:
            if (unmodelled := self.model.unmodelled(sample.sensitivity)) is not None:
                output_bias = output_bias + times(unmodelled, u - state.inputs)
            output_bias = _filtered(output_bias, y - modelled, decay * state.had_outputs)
            outputs = steady + output_bias
            if unmodelled is not None:
                outputs = outputs + times(unmodelled, probe - u)
        if self.model.affine and y is not None:
            gradient = gradient + self._slope(probe - u, steady + output_bias - y)
        else:
            gradient = self._slope(probe, steady) + gradient_bias

        had_outputs = np.full(1, float(y is not None))
        state = Prediction(u, transient, lead, gradient_bias, output_bias, had_outputs)
        prediction = None
        if y is not None and outputs is not None:
            free = self.transient.now(transient)
            prediction = SteadyPrediction(
                probe, outputs, sample, u, y, modelled, free, samples, decay
            )
        sample = replace(
            sample, gradient=gradient, output_gradient=None, inputs=probe, outputs=outputs
        )
        return state, replace(signals, sample=sample, prediction=prediction)

    def _slope(self, u: Array, y: Array) -> Array:
        return times(self.model.per_input, u) + times(self.model.per_output, y)


def _filtered(bias: Array, innovation: Array, decay: Array) -> Array:
    return innovation + decay * (bias - innovation)
