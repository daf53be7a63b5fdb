"""One node of a team: it takes the joint step for all inputs, and commands its own share."""

from typing import Self

import numpy as np
from msgspec.structs import replace

from ..algorithm import Algorithm, State
from ..arrays import Array, placed
from ..errors import FieldError
from ..limits import InputLimits
from ..sample import Sample, needed
from ..settings import Settings
from ..team import Relayed
from ..traits import Traits
from .layer import Layer, LayerState, Scaled, Signals


class JointState(LayerState, frozen=True):
    """The algorithm's position and velocity, and the command, as this node has them for all."""

    x: Array
    v: Array
    command: Array


class Membership(Layer[JointState], frozen=True):
    """Encloses the chain: `joined` widens a sample to all inputs, and `update` narrows the result.

    Lost samples let the nodes' copies of the joint state drift apart. So each draws its copy of the
    others' inputs towards those that are measured:

        x ← x + tracking·(u_measured − u_commanded)/scale

    At rest each copy is then the proximal point of the measured input, which is unique. All nodes
    rest only where that is the input itself: at an optimum, even if there are many.

    Attributes:
        relayed: how many of a sample's loads are not the model's own.
    """

    own: list[int]
    others: Array
    whole: Settings
    limits: InputLimits
    scaled: Scaled
    tracking: float
    relayed: int

    @classmethod
    def of(cls, settings: Settings, algorithm: Algorithm) -> Self | None:
        if not (settings.team and (place := settings.team.place)):
            return None
        if (
            settings.estimator
            or settings.multipliers
            or (settings.model and settings.model.learning)
        ):
            raise FieldError("team", "takes no estimator, no multipliers and no learning")
        whole = settings.joint()
        others = placed(np.zeros(len(place.own)), place.own, np.ones(whole.u0.shape[-1]))
        limits, scaled = InputLimits.or_infinite(whole), Scaled(algorithm, whole.scale)
        tracking, relayed = settings.team.tracking, Relayed.size(settings)
        return cls(place.own, others, whole, limits, scaled, tracking, relayed)

    @classmethod
    def declare(cls, settings: Settings, traits: Traits) -> Traits:
        if not settings.team:
            return traits
        loads = traits.loads + Relayed.size(settings)
        return replace(traits, needs_inputs=True, joint=True, loads=loads)

    def start(self) -> JointState:
        u0 = self.whole.u0
        return JointState(self.scaled.to_x(u0), np.zeros_like(u0), u0)

    def joined(self, state: JointState, signals: Signals) -> tuple[Signals, Array]:
        """The signals of an optimizer for all inputs, and the bounds that it must keep."""
        loads = needed(signals.sample.loads, "loads", "one of several nodes")
        told = Relayed.of(loads[..., -self.relayed :], len(self.others))
        low, high = (
            np.where(np.isnan(new) | (self.others == 0), old, new)
            for new, old in zip((told.low, told.high), self.limits[:2], strict=True)
        )
        # A batch carries a diverged run along.
        if loads.ndim == 1:
            told.check(low, high)
        held = (low == high) & (self.others > 0)
        drawn = self.tracking * (told.inputs - state.command)
        x = np.where(held, self.scaled.to_x(low), state.x + self.scaled.to_x(drawn))
        z = signals.state
        z = State(self._among(z.x, x), self._among(z.v, state.v * ~held), z.clock, z.mode)
        command = self._among(signals.command, np.where(held, low, state.command + drawn))
        sample = self._sample(signals, told, loads[..., : -self.relayed])
        return Signals(sample, z, z, command, command), np.array([low, high])

    def update(self, state: JointState, signals: Signals) -> tuple[JointState, Signals]:
        z, command = signals.state, signals.command
        own = z._replace(x=z.x.take(self.own, -1), v=z.v.take(self.own, -1))
        narrowed = replace(signals, state=own, command=command.take(self.own, -1))
        return JointState(z.x, z.v, command), narrowed

    def _sample(self, signals: Signals, told: Relayed, loads: Array) -> Sample:
        sample, size = signals.sample, len(self.others)
        state = [*self.own, *(size + i for i in self.own), 2 * size]
        errors = {
            channel: error if channel == "clock" else placed(error, state, np.zeros(2 * size + 1))
            for channel, error in (sample.errors or {}).items()
        }
        inputs = told.inputs if sample.inputs is None else self._among(sample.inputs, told.inputs)
        return replace(
            sample,
            gradient=self._among(needed(sample.gradient, "gradient", "each step"), told.gradient),
            inputs=inputs,
            sensitivity=told.sensitivity,
            errors=errors or None,
            loads=loads,
        )

    def _among(self, own: Array, whole: Array) -> Array:
        return placed(own, self.own, whole)
