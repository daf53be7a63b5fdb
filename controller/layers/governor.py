"""The way to the algorithm's command: within the output limits, and with `overdrive` sooner."""

from typing import Self

import numpy as np
from msgspec.structs import replace

from ..algorithm import Algorithm
from ..arrays import Array, anywhere, clip
from ..errors import FieldError
from ..limits import InputLimits
from ..planning.horizon import Horizon, Indices, looks
from ..planning.overdrive import Course, Overdriver
from ..qp import Polytope, nearest
from ..sample import Sample
from ..settings import InternalModel, Settings
from ..traits import Traits
from ..transient import Transient, whole_samples
from .layer import Layer, LayerState, Signals, SteadyPrediction

_PATIENCE = 2.0
# In units of an output's slack.
_HARMLESS = 1e-6


class GovernorState(LayerState, frozen=True):
    """The model under the commands as they were sent, so that those in flight count too.

    `waited` is for how many horizons the command has left some output outside its limits, and
    `moves` are the later ones of its plan.
    """

    command: Array
    transient: Array
    lead: Array
    waited: Array
    moves: Array


class Governor(Layer[GovernorState], frozen=True):
    """Plans the moves to the wanted input, and commands the first. By default there is only one:

        min ‖u − u_wanted‖  subject to  y_min ≤ y_free(k) + S(k)·(u − u_last) ≤ y_max  for all k

    y_free is the free response, and S the step response, k samples ahead.
    This is a command governor (Garone, Di Cairano and Kolmanovsky 2017). One that makes a mere
    share of the move would creep along a limit, where this one steps back from it to get ahead.
    An `Overdriver` plans several moves.

    An output that is past its limit already may go no further. But one that first answers the
    wrong way could then never return, so after two horizons outside it gets more and more room.
    On a restart it follows the command to the input that the plant has.

    Attributes:
        horizon, of_loads: the outputs that it watches, under the inputs and the measured loads.
        steps: S, as (time, output, input).
    """

    model: InternalModel
    period: float
    samples: int
    scale: Array
    inputs: InputLimits
    low: Array
    high: Array
    slack: Array
    horizon: Horizon
    of_loads: Horizon | None
    steps: Array
    overdriver: Overdriver | None

    @classmethod
    def of(cls, settings: Settings, algorithm: Algorithm) -> Self | None:
        model, (low, high) = settings.model, settings.output_range
        if not (model and model.governor and (settings.limits_outputs or model.overdrive)):
            return None
        samples, inputs = model.governor.horizon, InputLimits.or_infinite(settings)
        scale = np.ones(len(inputs.low)) if settings.scale is None else settings.scale
        finite, overdriver = np.isfinite(low) | np.isfinite(high), None
        if model.overdrive:
            overdriver = Overdriver.of(settings, scale, np.flatnonzero(finite))
            horizon, ahead = overdriver.plan.blocks[:2]
        else:
            # While all limits are lifted it watches any one output, to keep its model in step.
            limited: Indices = np.flatnonzero(finite) if finite.any() else np.zeros(1, np.intp)
            ahead = looks(samples)
            horizon = Horizon.of(Transient.of(model.response), limited, ahead)
        watched, loads = horizon.outputs, model.loads
        return cls(
            model,
            settings.period,
            samples,
            scale,
            inputs,
            low[watched],
            high[watched],
            model.governor.slack[watched],
            horizon,
            Horizon.of(Transient.of(loads.response), watched, ahead) if loads else None,
            horizon.steps(),
            overdriver,
        )

    @classmethod
    def declare(cls, settings: Settings, traits: Traits) -> Traits:
        if not ((model := settings.model) and model.overdrive):
            return traits
        ratios = model.overdrive.lags / np.maximum(model.filters, settings.period)
        return replace(traits, overdrive=float(np.max(ratios, initial=1.0)), linear=False)

    def start(self) -> GovernorState:
        zero = np.zeros(1)
        moves = np.zeros(len(self.overdriver.plan.hessian)) if self.overdriver else zero
        return GovernorState(0 * self.scale, self.horizon.transient.at_rest(), zero, zero, moves)

    def update(self, state: GovernorState, signals: Signals) -> tuple[GovernorState, Signals]:
        last = signals.previous
        samples, lead = whole_samples(signals.sample.elapsed, state.lead, self.period)
        transient = self.horizon.transient.after(state.transient, last - state.command, samples)
        state = replace(state, command=last, transient=transient, lead=lead)
        if (prediction := signals.prediction) is None:
            if not self.overdriver or len(self.overdriver.limited):
                raise FieldError("outputs", "is needed for output limits")
            return replace(state, moves=0 * state.moves), signals
        plan = self._overdriven if self.overdriver else self._governed
        state, command = plan(state, signals, prediction)
        return state, replace(signals, command=command)

    def _governed(
        self, state: GovernorState, signals: Signals, prediction: SteadyPrediction
    ) -> tuple[GovernorState, Array]:
        last, wanted, steps = signals.previous, signals.command, self._steps(signals.sample)
        held, goal = self._at_rest(signals, prediction, steps, last)
        waited, grace = self._patience(state.waited, held)
        state, move = replace(state, waited=waited), (wanted - last) / self.scale
        rows = steps * (self.scale / self.slack[:, None])
        rows = rows.reshape(*steps.shape[:-3], -1, len(self.scale))
        # Most runs of a batch are soon at rest, and a move so small needs no look ahead.
        if not anywhere(moving := np.vecdot(np.abs(move), np.abs(rows).max(axis=-2)) > _HARMLESS):
            return state, wanted

        def own(values: Array, axes: int = 1) -> Array:
            return values[moving] if moving.ndim and values.ndim > axes else values

        load = signals.load and own(signals.load.transient)
        distances, grace = self._distances(own(state.transient), load), own(grace)
        # Where the limits cannot be met, the projection's goal lies outside them.
        ceiling = own(np.maximum(self.high, np.maximum(held, goal)) - held)
        floor = own(np.minimum(self.low, np.minimum(held, goal)) - held)
        rise = self._room(ceiling, np.maximum(grace, 0.0), distances)
        fall = self._room(-floor, np.maximum(-grace, 0.0), -distances)
        seconds = self.inputs.allowance(signals.sample, self.period)
        low, high = (self.inputs.enforce(last + far, last, seconds) for far in (-np.inf, np.inf))
        within = Polytope(own(low), own(high), own(rows, 2), -fall, rise)
        command = wanted.copy()
        command[moving] = self._nearest(own(last), own(wanted), within)
        return state, command

    def _overdriven(
        self, state: GovernorState, signals: Signals, prediction: SteadyPrediction
    ) -> tuple[GovernorState, Array]:
        assert self.overdriver and signals.wanted is not None
        target = clip(signals.wanted, self.inputs.low, self.inputs.high)
        distances = self._distances(state.transient, signals.load and signals.load.transient)
        pending = self.overdriver.plan.blocks.remains * prediction.pending[..., None, :]
        distances, last = distances[..., :-1, :] + pending, signals.previous
        waited, room = state.waited, None
        if len(self.overdriver.limited):
            steady, goal = self._at_rest(signals, prediction, self._steps(signals.sample), target)
            now = steady + np.matvec(self.steps[-1], last - target) + distances[..., 0, :]
            waited, grace = self._patience(waited, now)
            room = np.minimum(self.low, goal) - steady, np.maximum(self.high, goal) - steady, grace
        seconds = self.inputs.allowance(signals.sample, self.period)
        course = Course(target, last, seconds, distances, state.moves, room)
        command, moves = self.overdriver.planned(course)
        return replace(state, waited=waited, moves=moves), command

    def _distances(self, transient: Array, of_loads: Array | None) -> Array:
        distances = self.horizon.distances(transient)
        if self.of_loads and of_loads is not None:
            return distances + self.of_loads.distances(of_loads)
        return distances

    def _at_rest(
        self, signals: Signals, prediction: SteadyPrediction, steps: Array, u: Array
    ) -> tuple[Array, Array]:
        """The outputs under this input, and under the one that the projection has found."""
        probe, y = prediction.inputs, prediction.outputs.take(self.horizon.outputs, -1)
        projected = u if signals.projected is None else signals.projected * self.scale
        own, goal = (y + np.matvec(steps[..., -1, :, :], each - probe) for each in (u, projected))
        return own, goal

    def _patience(self, waited: Array, outputs: Array) -> tuple[Array, Array]:
        """For how long these have lain outside, and how much further they may therefore go."""
        excess = outputs - clip(outputs, self.low, self.high)
        waited = (waited + 1 / self.samples) * (abs(excess) > self.slack).any(-1, keepdims=True)
        return waited, np.maximum(waited - _PATIENCE, 0.0) * excess

    def _steps(self, sample: Sample) -> Array:
        if (unmodelled := self.model.unmodelled(sample.sensitivity)) is None:
            return self.steps
        return self.steps + unmodelled.take(self.horizon.outputs, -2)[..., None, :, :]

    def _room(self, steady: Array, grace: Array, distances: Array) -> Array:
        """How far a move may push each output one way at each time, in units of its slack."""
        # Flat, since NumPy is slow to broadcast over a short last axis.
        outputs = np.arange(len(self.slack) * len(self.steps)) % len(self.slack)
        room = (steady + grace + self.slack).take(outputs, -1)
        room -= distances.reshape(room.shape)
        np.maximum(room, 0.0, out=room)
        # Slack at steady state would add up, move after move.
        room[..., -len(self.slack) :] = steady
        room /= self.slack[outputs]
        return room

    def _nearest(self, last: Array, wanted: Array, within: Polytope) -> Array:
        """The bounds in `within` are on the command, and its rows on the scaled move."""
        (low, high, rows, fall, rise, *_), scale = within, self.scale
        effect = np.matvec(rows, move := (wanted - last) / scale)
        blocked = np.maximum(effect - rise, fall - effect).max(axis=-1, keepdims=True) > _HARMLESS
        if not anywhere(blocked):
            return wanted
        within = within._replace(lower=(low - last) / scale, upper=(high - last) / scale)
        allowed = last + scale * nearest(move * blocked, within)
        return np.where(blocked, clip(allowed, low, high), wanted)
