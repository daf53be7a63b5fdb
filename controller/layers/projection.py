"""Output limits, met at steady state by projecting each step on them."""

from typing import Self

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from ..algorithm import Algorithm, State
from ..arrays import TINY, Array, clip, dense, dot, norm, unit
from ..errors import FieldError
from ..limits import InputLimits
from ..qp import Polytope, nearest, row_noise
from ..sample import needed
from ..settings import Settings
from ..traits import Traits
from .layer import Scaled, Signals, Stateless


class Feasible(Struct, frozen=True):
    """The x that meet the input bounds, and the output limits as linearised about a sample."""

    scaled: Scaled
    box: InputLimits
    outputs: tuple[Array, Array]
    limits_outputs: bool
    sensitivity: Array | None
    noise: Array
    priority: Array | None

    @classmethod
    def of(cls, settings: Settings, algorithm: Algorithm) -> Self:
        box = InputLimits.or_infinite(settings).scaled(settings.scale)
        scaled = Scaled(algorithm, settings.scale)
        ranges = box.high - box.low
        reach = np.max(ranges, where=np.isfinite(ranges), initial=0.0) or 1.0
        outputs, noise = settings.output_range, row_noise(*settings.output_range, reach)
        limited, H = settings.limits_outputs, settings.sensitivity
        return cls(scaled, box, outputs, limited, H, noise, settings.priority)

    def moves(self, signals: Signals) -> Polytope:
        """From the x at which the sample was taken."""
        H = dense(signals.sample.sensitivity_or(self.sensitivity))
        at = self.scaled.position(signals)
        if self.scaled.scale is not None:
            H = H * self.scaled.scale
        y, (low, high) = needed(signals.sample.outputs, "outputs", "output limits"), self.outputs
        return Polytope(
            self.box.low - at, self.box.high - at, H, low - y, high - y, self.noise, self.priority
        )

    def box_moves(self, signals: Signals) -> Polytope:
        """The same within the input bounds alone, which needs no outputs."""
        at, none = self.scaled.position(signals), np.zeros(0)
        return Polytope(
            self.box.low - at, self.box.high - at, np.zeros((0, at.shape[-1])), none, none
        )

    def nearest(self, x: Array, signals: Signals) -> Array:
        if not self.limits_outputs:
            return clip(x, self.box.low, self.box.high)
        at = self.scaled.position(signals)
        return at + nearest(x - at, self.moves(signals))


class ProjectedGradient(Stateless, frozen=True):
    """Tells the algorithm the gradient mapping, (x − nearest(x − step·g))/step, in place of g.

    It vanishes at an optimum on a limit, where g does not, so guards and feedback laws
    work there as they do without limits.
    """

    feasible: Feasible
    step: float

    @classmethod
    def of(cls, settings: Settings, algorithm: Algorithm) -> Self | None:
        if settings.projection is None or algorithm.projected or settings.metric is not None:
            return None
        return cls(Feasible.of(settings, algorithm), settings.projection)

    def update(self, state: None, signals: Signals) -> tuple[None, Signals]:
        m = signals.measurement
        move = nearest(-self.step * m.gradient, self.feasible.moves(signals))
        return None, replace(signals, measurement=m._replace(gradient=move / -self.step))


class Projection(Stateless, frozen=True):
    """Ends the algorithm's step at the nearest point that meets all limits (Häberle et al. 2021).

        x⁺ = argmin ‖w − x_wanted‖  subject to  y_min ≤ y + H·(w − x) ≤ y_max,  w within its bounds

    Its momentum becomes that of the move which was really made.
    """

    feasible: Feasible

    @classmethod
    def of(cls, settings: Settings, algorithm: Algorithm) -> Self | None:
        if algorithm.projected or settings.projection:
            return cls(Feasible.of(settings, algorithm))
        if settings.limits_outputs and not settings.multipliers and settings.metric is None:
            raise FieldError("multipliers", "are needed for output limits, or else `projection`")
        return None

    @classmethod
    def declare(cls, settings: Settings, traits: Traits) -> Traits:
        if not settings.limits_outputs:
            return traits
        return replace(traits, needs_outputs=True, linear=False)

    def update(self, state: None, signals: Signals) -> tuple[None, Signals]:
        z, before = signals.state, signals.before.x
        x = self.feasible.nearest(z.x, signals)
        v = _braked(z, before, x) if z.v.any() else z.v
        z = State(self.feasible.scaled.algorithm.towards(before, x), v, z.clock, z.mode)
        return None, replace(signals, state=z, projected=x)


def _braked(z: State, before: Array, x: Array) -> Array:
    """The velocity, less the share of its outward part that ending at x has cut off.

    A limit that moves inwards stops the ball, but does not throw it.
    """
    outward, cut = unit(z.x - x), norm(z.x - x)
    share = cut / np.maximum(dot(z.x - before, outward), cut + TINY)
    return np.asarray(z.v - share * np.maximum(dot(z.v, outward), 0.0) * outward)
