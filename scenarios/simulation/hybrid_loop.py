"""Plant and algorithm together, unsampled, as one hybrid system."""

from typing import Any

import numpy as np

from ...controller import algorithms, perturbation
from ...controller.algorithm import Measurement, State
from ...controller.arrays import (
    TINY,
    Array,
    clip,
    dot,
    norm,
    times,
    transposed_times,
)
from ...controller.hybrid.margins import Function
from ...controller.hybrid.system import TrustedSystem
from ...controller.layers.curvature import Hessian
from ...controller.layers.multipliers import AugmentedLagrangian
from ...controller.limits import InputLimits
from ..design.disturbance_sites import placed
from ..design.loop import Loop
from ..spec.disturbances import OpenLoop, Waveform
from .affine_loop import AffineGradient


class HybridLoop:
    """The state is (x, v, clock, mode, resets so far, the plant's state, the multipliers)."""

    def __init__(self, loop: Loop) -> None:
        self._loop, self._task, self._plant = loop, loop.task, loop.task.plant
        self._algorithm, self._settings, self._n = loop.algorithm, loop.settings, loop.task.size
        self._scale, limits = loop.scale, InputLimits.of(loop.settings)
        self._limits = limits and limits.scaled(self._scale)
        self._outputs = AugmentedLagrangian.of(loop.settings, loop.algorithm)
        self._spans = self._task.spans() / loop.scale
        self._moving = {key[0] for key in self._task.moving_bounds}
        self._still = None if self._task.varies else self._task.at(0.0)
        self._waveforms: list[tuple[str, Array, Waveform]] = []
        breaks = [series.times for series in self._task.conditions.values()]
        for spec, touched, site in placed(loop):
            assert isinstance(spec, OpenLoop)
            spread = np.eye(len(loop.entry_names(spec.on)))[touched]
            self._waveforms.append((spec.on, spread, spec.waveform(site)))
            breaks.append(spec.breaks(site))

        self._affine = AffineGradient.of(loop)

        u0 = loop.settings.u0
        plant_state = self._plant.start(u0, self._task.load.at(0.0))
        self._plant_part = slice(2 * self._n + 3, 2 * self._n + 3 + len(plant_state))
        rest = np.concatenate(
            [[0.0], plant_state, np.zeros(len(self._plant.outputs) * bool(self._outputs))]
        )
        at_rest = State.at_rest(u0 / self._scale)
        z, m = self._sense(0.0, np.concatenate([*at_rest, rest]), {})[:2]
        z = self._algorithm.start(z.x, m)
        z = loop.settings.start.imposed_on(z) if loop.settings.start else z
        self.initial = np.concatenate([*z, rest])
        self._resets = self._algorithm.guard(z, m) is not None
        built_in = type(self._algorithm).__module__.startswith(algorithms.__name__)
        flow_map: Function = self._flow
        if self._affine and built_in:
            flow_map = self._affine.flow_map(self._algorithm, self._settings.gain)
        self.system = TrustedSystem(
            flow_map=flow_map,
            jump_map=self._jump,
            jump_set=self._jump_set if self._resets or self._limits else None,
            breaks=[t for t in np.concatenate(breaks).tolist() if t > 0],
            vectorized=loop.batched,
        )

    def observe(self, t: Array, states: Array) -> tuple[Array, Array]:
        """The commands and the true outputs, one row for each time."""
        if t.ndim and not self._plant.batched:
            rows = [self.observe(*point) for point in zip(t, states, strict=True)]
            return np.array([u for u, _ in rows]), np.array([y for _, y in rows])
        errors = self._errors(t)
        u = self._command(t, self.algorithm_state(states, t), errors)
        return u, self._plant.output(states[..., self._plant_part], *self._drive(t, u, errors))

    def resets(self, states: Array) -> Array:
        return states[..., 2 * self._n + 2]

    def algorithm_state(self, states: Array, t: Any = 0.0) -> State:
        n = self._n
        x = states[..., :n]
        if limits := self._limits_at(t):
            x = clip(x, limits.low, limits.high)
        clock, mode = states[..., 2 * n, None], states[..., 2 * n + 1, None]
        return State(x, states[..., n : 2 * n], clock, mode)

    def _limits_at(self, t: Any) -> InputLimits | None:
        """Of x, which is scaled."""
        if "u" not in self._moving:
            return self._limits
        return InputLimits(*self._task.bounds(t)[:2], None).scaled(self._scale)

    def _outputs_at(self, t: Any) -> AugmentedLagrangian | None:
        if self._outputs is None or "y" not in self._moving:
            return self._outputs
        return AugmentedLagrangian(self._outputs.multipliers, *self._task.bounds(t)[2:])

    def _saturated(self, t: Any, u: Array) -> Array:
        return clip(u, *self._task.bounds(t)[:2]) if self._limits else u

    def _errors(self, t: Any) -> dict[str, Array]:
        errors: dict[str, Array] = {}
        for channel, spread, waveform in self._waveforms:
            values = (waveform(np.atleast_1d(t)) @ spread).reshape(*np.shape(t), -1)
            errors[channel] = errors.get(channel, 0.0) + values
        return errors

    def _command(self, t: Any, z: State, errors: dict[str, Array]) -> Array:
        u = self._algorithm.probe(perturbation.misread(z, errors, "state"))
        return self._saturated(t, u * self._scale)

    def _drive(self, t: Any, u: Array, errors: dict[str, Array]) -> tuple[Array, Array]:
        """The input and the load that the plant really gets."""
        load = self._still.load if self._still else self._task.load.at(t)
        if "command" in errors:
            u = self._saturated(t, u + errors["command"])
        return u, load + errors["plant"] if "plant" in errors else load

    def _sense(
        self, t: Any, states: Array, errors: dict[str, Array]
    ) -> tuple[State, Measurement, Array, Array | None]:
        """The algorithm's state, its measurement, the command, and the multipliers' target."""
        z = self.algorithm_state(states, t)
        if self._affine:
            u = self._algorithm.probe(z)
            return z, Measurement(self._affine.at(u)), u, None
        load, objective = self._still or self._task.at(t)
        u = self._command(t, z, errors)
        y = self._plant.output(states[..., self._plant_part], *self._drive(t, u, errors))
        if "output" in errors:
            y = y + errors["output"]
        if (H := self._loop.sensitivity) is None:
            H = self._plant.sensitivity(u, load)
        gradient, force = self._task.sign * objective.gradient(u, y, H), None
        if outputs := self._outputs_at(t):
            force = outputs.force(states[..., self._plant_part.stop :], y)
            gradient = gradient + transposed_times(H, force)
        if "gradient" in errors:
            gradient = gradient + errors["gradient"]
        gradient = gradient * self._scale
        if limits := self._limits_at(t):
            gradient = limits.free_part(gradient, z.x)
        if self._settings.hessian is None:
            return z, Measurement(gradient), u, force
        along = Hessian(self._settings.hessian).along
        if self._settings.secant:
            along = self._exact_curvature(objective, u, y, H)
        return z, Measurement(gradient, along), u, force

    def _exact_curvature(self, objective: Any, u: Array, y: Array, H: Array) -> Any:
        """What a secant tends to as the period shrinks."""

        def along(v: Array) -> Array:
            v = v * self._scale
            reach = 1e-4 * np.maximum(norm(u), 1.0) / (norm(v) + 1e-150)
            du = reach * v
            dy = times(H, du)
            change = objective.gradient(u + du, y + dy, H) - objective.gradient(u - du, y - dy, H)
            return np.asarray(self._task.sign * dot(change, v) / (2 * reach))

        return along

    def _flow(self, t: float, state: Array) -> Array:
        errors = self._errors(t)
        z, m, u, force = self._sense(t, state, errors)
        n, rates = self._n, np.zeros(len(state))
        own = perturbation.flow(self._algorithm, z, m, errors)
        limits = self._limits_at(t)
        rates[:n] = -limits.free_part(-own.x, z.x) if limits else own.x
        rates[n : 2 * n], rates[2 * n : 2 * n + 1] = own.v, own.clock
        rates *= self._settings.gain
        if not self._affine and len(plant_state := state[self._plant_part]):
            rates[self._plant_part] = self._plant.derivative(
                plant_state, *self._drive(t, u, errors)
            )
        if force is not None and self._outputs:
            lagrangian = self._outputs.multipliers
            target = clip(force, -lagrangian.cap, lagrangian.cap)
            pace = lagrangian.step / self._settings.period
            rates[self._plant_part.stop :] = pace * (target - state[self._plant_part.stop :])
        return rates

    def _jump_set(self, t: Any, states: Array) -> Array:
        errors = self._errors(t)
        z, m = self._sense(t, states, errors)[:2]
        guard = perturbation.guard(self._algorithm, z, m, errors)
        if self._limits:
            # Hitting a bound stops that input, which is a jump but no reset.
            wall = self._impact(t, states).max(axis=-1, keepdims=True)
            guard = wall if guard is None else np.maximum(wall, guard.min(axis=-1, keepdims=True))
        assert guard is not None
        # As in the sampled loop the guard must be positive, so a ball at rest is not reset.
        return guard - TINY

    def _impact(self, t: Any, states: Array) -> Array:
        limits = self._limits_at(t)
        assert limits is not None
        x, v = states[..., : self._n], states[..., self._n : 2 * self._n]
        beyond = np.maximum(np.minimum(x - limits.high, v), np.minimum(limits.low - x, -v))
        # An input that rests on its bound is not about to hit it, however small the margin.
        impact = np.where(v == 0, -1.0, np.maximum(beyond, -1.0))
        if "u" not in self._moving:
            return impact
        # A bound that has stepped past an input takes it along, however that moves.
        passed = np.abs(x - clip(x, limits.low, limits.high)) > 1e-6 * self._spans
        return np.where(passed, 1.0, impact)

    def _jump(self, t: float, state: Array) -> Array:
        errors, rest = self._errors(t), state[2 * self._n + 2 :].copy()
        z, m = self._sense(t, state, errors)[:2]
        if self._limits and (hit := self._impact(t, state) > 0).any():
            return np.concatenate([*z._replace(v=np.where(hit, 0.0, z.v)), rest])
        rest[0] += 1
        return np.concatenate([*perturbation.jump(self._algorithm, z, m, errors), rest])
