"""Solutions of hybrid systems, on SciPy's integrators."""

from bisect import bisect_right
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike
from scipy import integrate

from ..arrays import Array
from .arc import HybridArc, Piece, Stop
from .events import RESOLUTION, Bracket, EventSearch
from .system import HybridSystem, Priority
from .zeno import ZenoWatch

Method = Literal["DOP853", "RK45", "Radau"]

_BLOWN_UP = 1e12
_STALL_CHECK = 500
_NUDGE = 1e-8
_STEPS_PER_TOLERANCE = 4


def solve(
    system: HybridSystem,
    x0: ArrayLike,
    t_span: tuple[float, float],
    *,
    max_jumps: int = 100_000,
    priority: Priority = "jump",
    method: Method = "DOP853",
    rtol: float = 1e-9,
    atol: float = 0.0,
    max_step: float = np.inf,
    max_steps: int = 200_000,
) -> HybridArc:
    """A solution from x0. Its `stop` says why it ends.

    Args:
        system: the data (C, F, D, G).
        x0: the state at (t_span[0], 0).
        t_span: the first and the last time.
        max_jumps: the most jumps.
        priority: what to do in both C and D.
        method: SciPy's integrator; "Radau" for stiff flows.
        rtol: the error allowed in a step, relative to each component.
        atol: an absolute error on top. None is needed: rounding noise is measured and allowed for.
        max_step: the longest step. Sets that return True and False may need one.
        max_steps: the most steps.
    """
    x = np.array(x0, dtype=float, ndmin=1)
    if x.ndim != 1 or not np.isfinite(x).all():
        raise ValueError("x0: must be a vector of finite numbers")
    if not (np.isfinite(t_span).all() and t_span[0] <= t_span[1]):
        raise ValueError("t_span: must be two finite times, in order")
    for name, value, kind in (("priority", priority, Priority), ("method", method, Method)):
        if value not in get_args(kind):
            raise ValueError(f"{name}: must be one of {get_args(kind)}")
    if (shape := np.atleast_1d(system.flow_map(t_span[0], x.copy())).shape) != x.shape:
        raise ValueError(f"flow_map: returned the shape {shape} instead of {x.shape}")

    run = _Run(system, x, t_span, max_jumps, priority == "jump")
    stepper = _Stepper(system, getattr(integrate, method), rtol, atol, max_step, max_steps, t_span)
    try:
        with np.errstate(all="ignore"):
            while True:
                run.advance(stepper)
    except _StopError as end:
        arc = HybridArc(run.t, run.j, run.x)
        arc.stop, arc.message = end.args
        arc._pieces = run.pieces
        return arc


class _StopError(Exception):
    """Carries the cause and its message out from wherever it is found."""


class _Stepper:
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
        self._ends = sorted({b for b in system.breaks if b < t_span[1]} | {t_span[1]})
        self._size = 1e-4 * self._span
        self._steps, self._checkpoint = 0, t_span[0]

    def restart(self, t: float, x: Array) -> None:
        end = self._ends[bisect_right(self._ends, t)]
        # At a break itself F already has its next value, which this stretch must not see.
        latest = end - 1e-11 * abs(end) if self._system.breaks else end
        flow_map = self._system.flow_map
        self._flow = (lambda s, y: flow_map(min(s, latest), y)) if latest < end else flow_map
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
        self._count(integrator.t)
        return integrator.t, integrator.y, integrator.dense_output()

    def _renew_tolerance(self) -> None:
        """No more than rounding forces, so that accuracy keeps up with a shrinking state."""
        t, x, rate = self._integrator.t, self._integrator.y, self._integrator.f
        if not np.isfinite(rate).all():
            raise _StopError(Stop.SOLVER_FAILURE, f"F is not finite at t = {t:g}")
        # Components at rest are left alone: they may be modes, which F compares exactly.
        nudged = np.asarray(self._flow(t, x + x * self._nudge * (rate != 0)))
        noise = np.abs(nudged - rate) * (100 * np.finfo(float).eps / _NUDGE * self._size)
        tolerance = np.fmax(noise, 1e-300) + self._atol
        if not x.all():
            # A component that is exactly zero has no scale yet, and borrows the smallest.
            tolerance[x == 0] += self._rtol * np.abs(x[x != 0]).min(initial=1e-3)
        self._integrator.atol = tolerance

    def _count(self, t: float) -> None:
        self._steps += 1
        if self._steps % _STALL_CHECK:
            return
        stalled = (t - self._checkpoint) / _STALL_CHECK < self._span / (20 * self._max_steps)
        if stalled or self._steps >= self._max_steps:
            raise _StopError(
                Stop.SOLVER_FAILURE,
                f"at t = {t:g} the steps are too short to reach the end in {self._max_steps} of "
                "them. If the state slides along a discontinuity of F, blend F across it. If the "
                'flow is stiff, use method="Radau". Otherwise raise max_steps',
            )
        self._checkpoint = t

    def _failure(self, complaint: str) -> _StopError:
        t, x, rate = self._integrator.t, self._integrator.y, self._integrator.f
        if x @ rate * 1e-9 * self._span > x @ x > 0:
            return _StopError(Stop.BLOW_UP, f"the state escapes to infinity near t = {t:.9g}")
        return _StopError(Stop.SOLVER_FAILURE, f"at t = {t:g}: {complaint}")


class _Run:
    """An arc under construction."""

    def __init__(
        self,
        system: HybridSystem,
        x: Array,
        t_span: tuple[float, float],
        max_jumps: int,
        jump_first: bool,
    ) -> None:
        self._system, self._max_jumps, self._jump_first = system, max_jumps, jump_first
        self._start, self._end = t_span
        self._largest = _BLOWN_UP * max(1.0, np.abs(x).max())
        self._zeno = ZenoWatch(self._start, max_jumps)
        self.t, self.j, self.x = [float(self._start)], [0], [x]
        self.pieces: list[Piece | None] = [None]

    def advance(self, stepper: _Stepper) -> None:
        """One jump, or one flow and the jump that ends it."""
        t, x = self.t[-1], self.x[-1]
        if t >= self._end:
            raise _StopError(Stop.TIME, f"reached t = {t:g}")
        flows, jumps = self._system.in_flow_set(t, x), self._system.in_jump_set(t, x)
        if jumps and (self._jump_first or not flows):
            self._jump(self._system.jumped(t, x), flowed=False)
        elif flows:
            self._flow(stepper)
        else:
            raise _StopError(Stop.LEFT_SETS, f"at t = {t:g} the state is in neither C nor D")

    def _flow(self, stepper: _Stepper) -> None:
        stepper.restart(self.t[-1], self.x[-1])
        while self.t[-1] < self._end:
            t, x, piece = stepper.step()
            if event := self._first_event(piece, self.t[-1], t):
                return self._end_flow(piece, *event)
            self._append(t, self.j[-1], x, piece)
        return None

    def _first_event(self, piece: Piece, start: float, end: float) -> Bracket | None:
        def margins(t: Array) -> tuple[Array, Array | None]:
            x = piece(t).T
            jump = self._system.jump_margins(t, x) if self._jump_first else None
            return self._system.flow_margins(t, x), jump

        return EventSearch(margins, start, end).first(start, end)

    def _end_flow(self, piece: Piece, before: float, after: float) -> None:
        system = self._system
        # Where C ends and D begins on one border, rounding may leave a sliver between them.
        times = np.array([after, before, after + 10 * RESOLUTION * abs(after)])
        states = piece(times).T
        if not (system.jump_margins(times, states).min(axis=1) >= 0).any():
            self._append(before, self.j[-1], states[1], piece)
            raise _StopError(Stop.LEFT_SETS, f"at t = {before:g} the state leaves C outside D")
        # The two sides of the border differ by rounding alone. Jump from one that lands in C.
        side, landed = 0, system.jumped(after, states[0])
        if not system.in_flow_set(after, landed):
            other = system.jumped(before, states[1])
            side, landed = (1, other) if system.in_flow_set(before, other) else (side, landed)
        self._append(times[side], self.j[-1], states[side], piece)
        self._jump(landed, flowed=True)

    def _jump(self, landed: Array, flowed: bool) -> None:
        t = self.t[-1]
        if self.j[-1] >= self._max_jumps:
            raise _StopError(Stop.JUMPS, f"reached j = {self.j[-1]}")
        self._append(t, self.j[-1] + 1, landed, None)
        if complaint := self._zeno.complaint(t, flowed):
            raise _StopError(Stop.ZENO, complaint)
        if self.j[-1] >= self._max_jumps:
            raise _StopError(Stop.JUMPS, f"reached j = {self.j[-1]}")

    def _append(self, t: float, j: int, x: Array, piece: Piece | None) -> None:
        if (t, j) == (self.t[-1], self.j[-1]):
            return
        size = np.abs(x).max()
        if np.isfinite(size):
            self.t.append(float(t))
            self.j.append(j)
            self.x.append(x)
            self.pieces.append(piece)
        if not size <= self._largest:
            raise _StopError(Stop.BLOW_UP, f"the state's size reached {size:.3g} at t = {t:.9g}")
