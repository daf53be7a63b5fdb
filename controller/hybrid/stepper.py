"""Integrating F, step by step, with SciPy's integrators."""

from typing import Any

import numpy as np

from ..arrays import Array
from .arc import Piece, Stop
from .system import HybridSystem

_STALL_CHECK = 500
_NUDGE = 1e-8
_STEPS_PER_TOLERANCE = 4


class StopError(Exception):
    """Carries the cause and its message out from wherever it is found."""


class Stepper:
    """One integrator after another, each for a stretch without jumps or breaks."""

    def __init__(
        self,
        system: HybridSystem,
        method: Any,
        rtol: float,
        atol: float,
        max_step: float,
        max_steps: int,
        t_span: tuple[float, float],
    ) -> None:
        self._system, self._method, self._rtol, self._atol = system, method, rtol, atol
        self._max_step, self._max_steps, self._span = max_step, max_steps, t_span[1] - t_span[0]
        self._end, self._size = t_span[1], 1e-4 * self._span
        self._steps, self._checkpoint = 0, t_span[0]
        self._slowest = self._span / (20 * max(max_steps, 1))

    def restart(self, t: float, x: Array) -> None:
        self._flow, end = self._system.smooth_flow(t, self._end, len(x))
        self._integrator = self._method(
            self._flow,
            t,
            x,
            end,
            rtol=self._rtol,
            max_step=self._max_step,
            first_step=min(self._size, end - t),
        )
        self._nudge = _NUDGE * np.cos(2.4 * np.arange(len(x)))

    def step(self) -> tuple[float, Array, Piece]:
        integrator = self._integrator
        if integrator.status == "finished":
            self.restart(integrator.t, integrator.y)
            integrator = self._integrator
        if integrator.t_old is None or self._steps % _STEPS_PER_TOLERANCE == 0:
            self._renew_tolerance()
        if complaint := integrator.step():
            raise self._failure(complaint)
        if integrator.status == "running":
            self._size = integrator.step_size
        else:
            # A step that a break cut short is no sign of stalling.
            self._checkpoint -= self._slowest
        self._count(integrator.t)
        return integrator.t, integrator.y, integrator.dense_output()

    def _now(self) -> tuple[float, Array, Array]:
        t, x = self._integrator.t, self._integrator.y
        return t, x, np.array(self._flow(t, x), dtype=float)

    def _renew_tolerance(self) -> None:
        """No more than rounding forces, so that accuracy keeps up with a shrinking state."""
        t, x, rate = self._now()
        if not np.isfinite(rate).all():
            raise StopError(Stop.SOLVER_FAILURE, f"F is not finite at t = {t:g}")
        # Components at rest are left alone: they may be modes, which F compares exactly.
        nudged = np.asarray(self._flow(t, x + x * self._nudge * (rate != 0)))
        noise = np.abs(nudged - rate) * (100 * np.finfo(float).eps / _NUDGE * self._size)
        tolerance = np.fmax(noise, 1e-300) + self._atol
        if not x.all():
            # A component that is exactly zero has no scale yet, and borrows the smallest. If all
            # are zero, their travel in a step stands in for them.
            sizes = np.abs(x if x.any() else rate * self._size)
            tolerance[x == 0] += self._rtol * sizes[sizes > 0].min(initial=1e-3)
        # SciPy documents `atol` only as an argument. A new integrator would forget its step size.
        self._integrator.atol = tolerance

    def _count(self, t: float) -> None:
        self._steps += 1
        if self._steps % _STALL_CHECK:
            return
        stalled = (t - self._checkpoint) / _STALL_CHECK < self._slowest
        if stalled or self._steps >= self._max_steps:
            raise StopError(
                Stop.SOLVER_FAILURE,
                f"at t = {t:g} the steps are too short to reach the end in {self._max_steps} of "
                "them. If the state slides along a discontinuity of F, blend F across it. If the "
                'flow is stiff, use method="Radau". Otherwise raise max_steps',
            )
        self._checkpoint = t

    def _failure(self, complaint: str) -> StopError:
        t, x, rate = self._now()
        if x @ rate * 1e-9 * self._span > x @ x > 0:
            return StopError(Stop.BLOW_UP, f"the state escapes to infinity near t = {t:.9g}")
        return StopError(Stop.SOLVER_FAILURE, f"at t = {t:g}: {complaint}")
