"""An algorithm in a sampled loop: a measurement goes in, a command comes out."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from . import curvature, perturbation
from .algorithm import Algorithm, Measurement, State
from .algorithms import ALGORITHMS
from .algorithms.projection_qp import ProjectionQp
from .arrays import Array, Mask, anywhere, clip, compact, dense, transposed_times
from .estimators import probing
from .limits import InputLimits
from .names import unknown
from .output_limits import OutputLimits
from .sample import Notes, Sample, needed
from .settings import Settings

GAP = 10.5
"""After this many periods without a sample, an optimizer starts again from rest."""

_NO_ERRORS: Mapping[str, Array] = {}


class Memory(NamedTuple):
    """All that an optimizer carries from one sample to the next."""

    state: State
    command: Array
    estimator: Notes
    notes: Notes

    def where(self, mask: Mask, other: "Memory") -> "Memory":
        """This memory in the runs that the mask picks, and the other elsewhere."""
        return Memory(
            self.state.where(mask, other.state),
            np.where(mask, self.command, other.command),
            _choose(mask, self.estimator, other.estimator),
            _choose(mask, self.notes, other.notes),
        )


class Step(NamedTuple):
    """The outcome of a sample. `switching` is this node's share, if the nodes coordinate."""

    memory: Memory
    jumped: Mask | None
    switching: Array | None


class Optimizer:
    """A pure function from (memory, sample) to a `Step`, for one run or a batch.

    The algorithm works on x = u/scale. Around it are the layers that the settings ask for: an
    estimator, output limits, and input limits.
    """

    def __init__(self, settings: Settings, algorithm: Algorithm) -> None:
        self.settings = settings
        self.algorithm = algorithm
        self._estimator = probing(settings)
        self._scale = settings.scale
        self._limits = self._x_limits = InputLimits.of(settings)
        if self._limits and self._scale is not None:
            self._x_limits = self._limits.scaled(self._scale)
        self._outputs = OutputLimits(settings) if settings.limits_outputs else None
        self._samples = settings.estimator.samples_per_step if settings.estimator else 1
        self._h = settings.gain * settings.period * self._samples

    @classmethod
    def checked(
        cls, settings: Settings, catalogue: Mapping[str, type[Algorithm]] = ALGORITHMS
    ) -> "Optimizer":
        """An optimizer from settings that may be wrong. Raises ValueError, naming the field."""
        settings.check()
        if settings.algorithm not in catalogue:
            raise ValueError(unknown("algorithm", settings.algorithm, catalogue))
        algorithm = catalogue[settings.algorithm].from_parameters(settings.parameters)
        if algorithm.needs_curvature:
            needed(settings.hessian, "hessian", f"the feedback of {settings.algorithm}")
        projects = isinstance(algorithm, ProjectionQp)
        if settings.limits_outputs and not (projects or settings.multipliers):
            raise ValueError("multipliers: are needed for output limits")
        return cls(settings, algorithm)

    def start(self) -> Memory:
        u0 = self.settings.u0
        return Memory(State.at_rest(self._to_x(u0)), u0, {}, {})

    def step(self, memory: Memory, sample: Sample) -> Step:
        resumed = sample.elapsed > GAP * self.settings.period
        if resuming := anywhere(resumed):
            memory = self._at_applied_input(memory, sample, resumed)
        z, command, learnt, notes = memory
        ready = None
        if self._estimator:
            sample, ready, learnt = self._estimator.update(learnt, sample, self._probe(z))
        m, new_notes = self._measure(z, sample, notes)
        if resuming:
            z = self._fresh_state(z, m, sample).where(np.asarray(resumed), z)

        errors = sample.errors or _NO_ERRORS
        flowing, jumped = self._jump(z, m, errors)
        moved = self._advance(flowing, m, sample, errors)
        if ready is not None:
            moved, jumped = moved.where(ready, z), None if jumped is None else jumped & ready
            new_notes = _choose(ready, new_notes, notes)

        wanted = self._probe(perturbation.misread(moved, errors, "state") if errors else moved)
        if self._estimator:
            wanted = wanted + self._estimator.dither(learnt)
        if self._limits:
            wanted = self._limits.enforce(wanted, command, self._seconds(sample))
        share = self.algorithm.switching(flowing, m) if self.settings.coordinated else None
        if share is not None and jumped is not None:
            # The old sum is still on its way round, and must not reset the nodes a second time.
            share = np.where(jumped, 0.0, share)
        return Step(Memory(moved, wanted, learnt, new_notes), jumped, share)

    def _measure(self, z: State, sample: Sample, notes: Notes) -> tuple[Measurement, Notes]:
        gradient, notes = self._gradient(sample, notes)
        if self._scale is not None:
            gradient = gradient * self._scale
        free = self._x_limits.free_part(gradient, z.x) if self._x_limits else gradient
        hessian = self.settings.hessian
        if hessian is None:
            return Measurement(free, summed=sample.summed), notes
        if self.settings.secant:
            at = z.x if sample.inputs is None else self._to_x(sample.inputs)
            along, seen = curvature.from_secant(notes, at, gradient, np.abs(hessian).max())
            return Measurement(free, along, sample.summed), notes | seen
        return Measurement(free, curvature.from_hessian(hessian), sample.summed), notes

    def _gradient(self, sample: Sample, notes: Notes) -> tuple[Array, Notes]:
        """The gradient of the cost, or of the augmented Lagrangian, with respect to u."""
        gradient, pull = needed(sample.gradient, "gradient", "each step"), sample.output_gradient
        if self.settings.maximize:
            gradient, pull = -gradient, None if pull is None else -pull
        if self._outputs and (lagrangian := self.settings.multipliers):
            y = needed(sample.outputs, "outputs", "output limits")
            multipliers = notes.get("multipliers", np.zeros_like(y))
            force = self._outputs.force(lagrangian, multipliers, y)
            notes = notes | {"multipliers": self._outputs.ascend(lagrangian, multipliers, force)}
            pull = force if pull is None else pull + force
        if pull is None:
            return gradient, notes
        return gradient + transposed_times(self._sensitivity(sample), pull), notes

    def _jump(
        self, z: State, m: Measurement, errors: perturbation.Errors
    ) -> tuple[State, Mask | None]:
        guard = perturbation.guard(self.algorithm, z, m, errors)
        if guard is None or not anywhere(inside := guard > 0):
            return z, None
        jumped = np.asarray(inside.all(axis=-1, keepdims=True))
        if not anywhere(jumped):
            return z, None
        return perturbation.jump(self.algorithm, z, m, errors).where(jumped, z), jumped

    def _advance(
        self, z: State, m: Measurement, sample: Sample, errors: perturbation.Errors
    ) -> State:
        moved = perturbation.advance(self.algorithm, z, m, self._h, errors)
        if isinstance(self.algorithm, ProjectionQp):
            target = self._project(moved.x, z.x, sample)
            moved = moved._replace(x=target + (1 - self.algorithm.relaxation) * (z.x - target))
        if not self._x_limits:
            return moved
        return self._x_limits.confine(moved, z.x, self._samples * self._seconds(sample))

    def _project(self, target: Array, x: Array, sample: Sample) -> Array:
        box = self._x_limits
        if not self._outputs:
            return clip(target, box.low, box.high) if box else target
        sensitivity = self._sensitivity(sample)
        if self._scale is not None:
            sensitivity = compact(dense(sensitivity) * self._scale)
        at = x if sample.inputs is None else self._to_x(sample.inputs)
        y = needed(sample.outputs, "outputs", "output limits")
        return self._outputs.project(target, at, y, sensitivity, box)

    def _at_applied_input(self, memory: Memory, sample: Sample, resumed: Mask | bool) -> Memory:
        """During a gap the plant may have missed commands, or gone to a safe one."""
        if sample.inputs is None:
            return memory
        applied = sample.inputs
        if self._limits:
            applied = clip(applied, self._limits.low, self._limits.high)
        state = memory.state._replace(x=np.where(resumed, self._to_x(applied), memory.state.x))
        return memory._replace(state=state, command=np.where(resumed, applied, memory.command))

    def _fresh_state(self, z: State, m: Measurement, sample: Sample) -> State:
        fresh = self.algorithm.start(z.x, m)
        if (start := self.settings.start) is None:
            return fresh
        return start.imposed_on(fresh).where(np.isinf(sample.elapsed), fresh)

    def _sensitivity(self, sample: Sample) -> Array:
        given = self.settings.sensitivity if sample.sensitivity is None else sample.sensitivity
        return needed(given, "sensitivity", "the outputs' part in the gradient")

    def _seconds(self, sample: Sample) -> Array | float:
        """The time that a rate limit may use. Samples that come early get less."""
        if self.settings.rate is None:
            return self.settings.period
        seconds: Array = np.minimum(sample.elapsed * (1 + 1e-9), self.settings.period)
        return seconds

    def _probe(self, z: State) -> Array:
        x = self.algorithm.probe(z)
        return x if self._scale is None else x * self._scale

    def _to_x(self, u: Array) -> Array:
        return u if self._scale is None else u / self._scale


def _choose(mask: Mask, chosen: Notes, other: Notes) -> Notes:
    return {
        name: np.where(
            mask[..., None] if value.ndim > mask.ndim else mask, value, other.get(name, 0.0)
        )
        for name, value in chosen.items()
    }
