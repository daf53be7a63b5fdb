"""Feedforward: what the measured loads do to the outputs, by the model."""

from typing import Self

import numpy as np
from msgspec.structs import replace

from ..algorithm import Algorithm
from ..arrays import Array
from ..planning.horizon import Horizon, Indices
from ..sample import needed
from ..settings import Settings
from ..traits import Traits
from ..transient import Transient, whole_samples
from .layer import Layer, LayerState, LoadEffect, Signals


class MeasuredLoads(LayerState, frozen=True):
    """Attributes:
    last, seen: each load's last good reading, and 1 once it has had one.
    total: how far each has moved since its first.
    transient, lead: the model's state just after the last sample's move, and its clock's.
    """

    last: Array
    seen: Array
    total: Array
    transient: Array
    lead: Array


class Feedforward(Layer[MeasuredLoads], frozen=True):
    """y_load = G_load(z)·w, where each reading of w holds until the next good one.

    Only changes count. What a load does at its first reading is part of the predictor's bias.
    """

    transient: Transient
    direct: Array
    period: float

    @classmethod
    def of(cls, settings: Settings, algorithm: Algorithm) -> Self | None:
        if settings.model is None or (loads := settings.model.loads) is None:
            return None
        return cls(Transient.of(loads.response), loads.direct, settings.period)

    @classmethod
    def declare(cls, settings: Settings, traits: Traits) -> Traits:
        if settings.model is None or (loads := settings.model.loads) is None:
            return traits
        head = 0 if loads.response.head is None else loads.response.head.size
        return replace(traits, loads=loads.direct.shape[1], history=traits.history + head)

    def start(self) -> MeasuredLoads:
        none = np.zeros(self.direct.shape[1])
        return MeasuredLoads(none, none, none, self.transient.at_rest(), np.zeros(1))

    def update(self, state: MeasuredLoads, signals: Signals) -> tuple[MeasuredLoads, Signals]:
        sample, gain = signals.sample, self.transient.gain
        read = (
            needed(sample.loads, "loads", "a model with `measured` loads")
            + 0 * signals.previous[..., :1]
        )
        good = ~np.isnan(read)
        last = np.where(good, read, state.last)
        move = (last - state.last) * state.seen
        samples, lead = whole_samples(sample.elapsed, state.lead, self.period)
        transient = self.transient.after(state.transient, 0 * move, samples)
        transient = transient + np.matvec(self.transient.B, move)
        total = state.total + move
        steady = np.matvec(gain, total)
        now = steady + self.transient.now(transient) + np.matvec(self.direct, move)
        state = MeasuredLoads(last, np.maximum(state.seen, good), total, transient, lead)
        return state, replace(signals, load=LoadEffect(now, steady, transient))

    def free_response(self, state: MeasuredLoads, signals: Signals, ahead: Indices) -> Array:
        outputs = np.arange(len(self.direct))
        return Horizon.of(self.transient, outputs, ahead).distances(state.transient)
