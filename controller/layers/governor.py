"""Output limits, kept on the way to the optimum too."""

from typing import Self

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from ..algorithm import Algorithm
from ..arrays import Array, anywhere, clip
from ..errors import FieldError
from ..limits import InputLimits
from ..qp import Polytope, nearest
from ..sample import Sample
from ..settings import InternalModel, Settings
from ..transient import Transient, whole_samples
from .layer import Layer, LayerState, Signals

# It looks at each of the next so many samples, and at up to so many more, evenly spaced.
_NEAR, _FAR = 32, 96
_PATIENCE = 2.0


class GovernorState(LayerState, frozen=True):
    """The model under the commands as they were sent, so that those in flight count too.

    `waited` is for how many horizons the command has left some output outside its limits.
    """

    command: Array
    transient: Array
    lead: Array
    waited: Array


class Governor(Layer[GovernorState], frozen=True):
    """Commands the input nearest the wanted one that takes no predicted output past its limit.

        min ‖u − u_wanted‖  subject to  y_min ≤ y_free(k) + S(k)·(u − u_last) ≤ y_max  for all k

    y_free is the free response, and S the step response, k samples ahead.
    This is a command governor (Garone, Di Cairano and Kolmanovsky 2017). One that makes a mere
    share of the move would creep along a limit, where this one steps back from it to get ahead.

    An output that is past its limit already may go no further. But one that first answers the
    wrong way could then never return, so after two horizons outside it gets more and more room.
    On a restart it follows the command to the input that the plant has.

    Attributes:
        queued, of_tail: where in the model's state the free response's first rows are, and how
            the others follow from its tail. A last block of zeros stands for the steady state.
        steps: S, as (time, output, input).
    """

    model: InternalModel
    transient: Transient
    period: float
    horizon: int
    scale: Array
    inputs: InputLimits
    limited: NDArray[np.intp]
    low: Array
    high: Array
    slack: Array
    queued: NDArray[np.intp]
    of_tail: Array
    steps: Array

    @classmethod
    def of(cls, settings: Settings, algorithm: Algorithm) -> Self | None:
        model, (low, high) = settings.model, settings.output_range
        if model is None or model.governor is None or not settings.limits_outputs:
            return None
        # While all limits are lifted it watches any one output, to keep its model in step.
        finite = np.isfinite(low) | np.isfinite(high)
        limited = np.flatnonzero(finite) if finite.any() else np.zeros(1, np.intp)
        transient, horizon = Transient.of(model.response), model.governor.horizon
        queued, of_tail = _prediction_rows(transient, limited, horizon)
        responses = np.vstack([transient.B[queued], of_tail @ transient.B[transient.queued :]])
        return cls(
            model,
            transient,
            settings.period,
            horizon,
            np.ones(responses.shape[1]) if settings.scale is None else settings.scale,
            InputLimits.or_infinite(settings),
            limited,
            low[limited],
            high[limited],
            model.governor.slack[limited],
            queued,
            of_tail,
            transient.gain[limited] + responses.reshape(-1, len(limited), responses.shape[1]),
        )

    def start(self) -> GovernorState:
        zero = np.zeros(1)
        return GovernorState(0 * self.scale, self.transient.at_rest(), zero, zero)

    def update(self, state: GovernorState, signals: Signals) -> tuple[GovernorState, Signals]:
        sample, last = signals.sample, signals.previous
        samples, lead = whole_samples(sample.elapsed, state.lead, self.period)
        transient = self.transient.after(state.transient, last - state.command, samples)
        steps = self._steps(sample)

        if signals.prediction is None:
            raise FieldError("outputs", "is needed for output limits")
        probe, y = signals.prediction.inputs, signals.prediction.outputs.take(self.limited, -1)
        target = last if signals.projected is None else signals.projected * self.scale
        held, goal = (y + np.matvec(steps[..., -1, :, :], u - probe) for u in (last, target))
        excess = held - clip(held, self.low, self.high)
        waited = (state.waited + 1 / self.horizon) * (abs(excess) > self.slack).any(
            -1, keepdims=True
        )
        grace = np.maximum(waited - _PATIENCE, 0.0) * excess
        # Where the limits cannot be met, the projection's goal lies outside them.
        ceiling = np.maximum(self.high, np.maximum(held, goal)) - held
        floor = np.minimum(self.low, np.minimum(held, goal)) - held
        distances = self._distances(transient)
        rise = self._room(ceiling, np.maximum(grace, 0.0), distances)
        fall = self._room(-floor, np.maximum(-grace, 0.0), -distances)

        command = self._nearest(signals, steps, rise, fall)
        return GovernorState(last, transient, lead, waited), replace(signals, command=command)

    def _steps(self, sample: Sample) -> Array:
        if (unmodelled := self.model.unmodelled(sample.sensitivity)) is None:
            return self.steps
        return self.steps + unmodelled.take(self.limited, -2)[..., None, :, :]

    def _distances(self, transient: Array) -> Array:
        """Of the outputs from their steady state if the command is held, as (time, output)."""
        later = np.matvec(self.of_tail, transient[..., self.transient.queued :])
        distances = np.concatenate([transient.take(self.queued, -1), later], axis=-1)
        return distances.reshape(*transient.shape[:-1], *self.steps.shape[:2])

    def _room(self, steady: Array, grace: Array, distances: Array) -> Array:
        """How far a move may push each output one way at each time, in units of its slack."""
        room = np.maximum((steady + grace + self.slack)[..., None, :] - distances, 0.0)
        # Slack at steady state would add up, move after move.
        room[..., -1, :] = steady
        return np.asarray(room / self.slack).reshape(*steady.shape[:-1], -1)

    def _nearest(self, signals: Signals, steps: Array, rise: Array, fall: Array) -> Array:
        last, wanted, scale = signals.previous, signals.command, self.scale
        rows = (steps * (scale / self.slack[:, None])).reshape(*steps.shape[:-3], -1, len(scale))
        move = (wanted - last) / scale
        effect = np.matvec(rows, move)
        blocked = (np.maximum(effect - rise, -effect - fall) > 1e-6).any(axis=-1, keepdims=True)
        if not anywhere(blocked):
            return wanted
        seconds = self.inputs.allowance(signals.sample, self.period)
        low, high = (self.inputs.enforce(last + far, last, seconds) for far in (-np.inf, np.inf))
        within = Polytope((low - last) / scale, (high - last) / scale, rows, -fall, rise)
        allowed = last + scale * nearest(move * blocked, within)
        return np.where(blocked, clip(allowed, low, high), wanted)


def _prediction_rows(
    transient: Transient, limited: NDArray[np.intp], horizon: int
) -> tuple[NDArray[np.intp], Array]:
    outputs, stride = len(transient.gain), -(-horizon // _FAR)
    depth = transient.queued // outputs
    ahead = np.union1d(
        np.arange(1, min(horizon, _NEAR) + 1), np.arange(stride, horizon + stride, stride)
    )
    queued = (outputs * ahead[ahead < depth, None] + limited).ravel()
    rows, row = [], transient.C[limited]
    gaps = np.diff(ahead[ahead >= depth], prepend=depth).tolist()
    leaps = {gap: np.linalg.matrix_power(transient.A, gap) for gap in set(gaps)}
    for gap in gaps:
        rows.append(row := row @ leaps[gap])
    return queued, np.vstack([*rows, 0 * row])
