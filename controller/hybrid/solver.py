"""Solutions of hybrid systems, on SciPy's integrators."""

import warnings
from math import isfinite
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike
from scipy import integrate

from ..arrays import Array
from .arc import HybridArc, IntegrationStep, Piece, Stop
from .border import Border, event_beyond_rounding
from .events import RESOLUTION, Bracket, EventSearch
from .mistakes import Touch, mistakes_in_sets
from .stepper import Stepper, StopError
from .system import HybridSystem, Priority
from .zeno import ZenoWatch

Method = Literal["DOP853", "RK45", "Radau"]

_BLOWN_UP = 1e12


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

    It warns if a set is written with 0 and 1 for False and True, or has no thickness.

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

    run = _ArcBuilder(system, x, t_span, max_jumps, priority == "jump")
    stepper = Stepper(system, getattr(integrate, method), rtol, atol, max_step, max_steps, t_span)
    try:
        with np.errstate(all="ignore"):
            while True:
                run.advance(stepper)
    except StopError as end:
        arc = HybridArc(run.t, run.j, run.x)
        arc.stop, arc.message = end.args
        arc._pieces = run.pieces
    steps = (
        IntegrationStep(run.t[i - 1], run.t[i], piece)
        for i, piece in enumerate(run.pieces)
        if piece
    )
    if mistakes := mistakes_in_sets(system, arc, steps, run.touches):
        warnings.warn("\n".join(mistakes), stacklevel=2)
    return arc


class _ArcBuilder:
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
        self._zeno = ZenoWatch(system, t_span, max_jumps, jump_first)
        self._border: Border | None = None
        self.t, self.j, self.x = [float(self._start)], [0], [x]
        self.pieces: list[Piece | None] = [None]
        self.touches: list[Touch] = []

    def advance(self, stepper: Stepper) -> None:
        """One jump, or one flow and the jump that ends it."""
        t, x = self.t[-1], self.x[-1]
        if t >= self._end:
            raise StopError(Stop.TIME, f"reached t = {t:g}")
        jumps = self._system.in_jump_set(t, x)
        if jumps and self._jump_first:
            self._jump(None)
        elif self._system.in_flow_set(t, x) or self._return_to_flow_set(jumps):
            self._flow(stepper)
        elif jumps:
            self._jump(None)
        else:
            raise StopError(Stop.LEFT_SETS, f"at t = {t:g} the state is in neither C nor D")

    def _return_to_flow_set(self, can_jump: bool) -> bool:
        """Move into C, if only rounding made the last jump land outside it."""
        t, border = np.nextafter(self.t[-1], np.inf), self._border
        if border is None or (x := border.way_back(self._system, t, self.x[-1])) is None:
            return False
        if can_jump and border.blocks(self._system, t, x):
            return False
        # A row of its own, so that the jump's row stays exactly what G returned.
        self._append(t, self.j[-1], x, None)
        return True

    def _flow(self, stepper: Stepper) -> None:
        has_sets = self._system.flow_set is not None or self._system.jump_set is not None
        if self.t[-1] < self._end:
            stepper.restart(self.t[-1], self.x[-1])
        while self.t[-1] < self._end:
            t, x, piece = stepper.step()
            step = IntegrationStep(self.t[-1], t, piece)
            if has_sets and (jump := self._first_jump(step)):
                return self._end_flow(step, *jump)
            self._append(t, self.j[-1], x, piece)
        return None

    def _first_jump(self, step: IntegrationStep) -> tuple[float, Bracket] | None:
        """When the flow ends in D, and the event that ends it. It stops the arc outside D."""
        start = step.start
        while event := self._first_event(step, start):
            if (t := self._time_in_jump_set(step, *event)) is not None:
                return t, event
            before, after = event
            self._zeno.note_graze(after)
            if not (event := event_beyond_rounding(self._system, step, after, self._jump_first)):
                break
            if (t := self._time_in_jump_set(step, *event)) is not None:
                return t, event
            # It does leave C. If it was back inside meanwhile, that exit is another than this one.
            start = (after + event[0]) / 2
            if not self._system.in_flow_set(start, step.piece(np.array([start]))[:, 0]):
                self._append(before, self.j[-1], step.piece(np.array([before]))[:, 0], step.piece)
                raise StopError(Stop.LEFT_SETS, f"at t = {before:g} the state leaves C outside D")
        return None

    def _first_event(self, step: IntegrationStep, start: float) -> Bracket | None:
        def margins(t: Array) -> tuple[Array, Array | None]:
            # SciPy is much quicker with a single time if that is a number.
            x = step.piece(t).T if len(t) > 1 else step.piece(t[0])[None]
            jump = self._system.jump_margins(t, x) if self._jump_first else None
            return self._system.flow_margins(t, x), jump

        search = EventSearch(margins, start, step.end)
        event = search.first(start, step.end)
        for t in search.near_misses:
            self.touches.append(Touch(t, step))
        return event

    def _time_in_jump_set(self, step: IntegrationStep, before: float, after: float) -> float | None:
        # Where C ends and D begins on one border, rounding may leave a sliver between them.
        times = np.array([after, before, min(after + 10 * RESOLUTION * abs(after), self._end)])
        can_jump = self._system.jump_margins(times, step.piece(times).T).min(axis=1) >= 0
        t = float(times[np.argmax(can_jump)]) if can_jump.any() else None
        if not can_jump[2]:
            self.touches.append(Touch(before if t is None else t, step))
        return t

    def _end_flow(self, step: IntegrationStep, t: float, event: Bracket) -> None:
        system, (before, after) = self._system, event
        inside, x = step.piece(np.array([before, t])).T
        # A flow that grazes the border may be too short to change all that moves.
        moves = (x != self.x[-1]) | (np.ravel(system.flow_map(before, inside.copy())) != 0)
        border = Border(inside, x, max(after, t) - before, moves)
        # A state in D that grazes the border of C jumps where it is, gaining no speed by rounding.
        at_once = before == step.start and system.in_jump_set(before, inside)
        if not at_once or border.blocks(system, before, inside):
            self._border = border
            self._append(t, self.j[-1], x, step.piece)
        self._jump(step)

    def _jump(self, last_step: IntegrationStep | None) -> None:
        t = self.t[-1]
        if self.j[-1] < self._max_jumps:
            self._append(t, self.j[-1] + 1, self._system.jumped(t, self.x[-1]), None)
            if complaint := self._zeno.complaint(t, last_step):
                raise StopError(Stop.ZENO, complaint)
        if self.j[-1] >= self._max_jumps:
            raise StopError(Stop.JUMPS, f"reached j = {self.j[-1]}")

    def _append(self, t: float, j: int, x: Array, piece: Piece | None) -> None:
        if (t, j) == (self.t[-1], self.j[-1]):
            return
        size = np.abs(x).max()
        if isfinite(size):
            self.t.append(float(t))
            self.j.append(j)
            self.x.append(x)
            self.pieces.append(piece)
        if not size <= self._largest:
            raise StopError(Stop.BLOW_UP, f"the state's size reached {size:.3g} at t = {t:.9g}")
