"""Testing an arc against the definition of a solution."""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np
from scipy.integrate import OdeSolution, solve_ivp

from ..arrays import Array, Mask
from .arc import HybridArc, IntegrationStep
from .border import rounding
from .events import EventSearch
from .mistakes import Touch, mistakes_in_sets
from .system import HybridSystem, Priority

_Test = Callable[[Array, Array], Mask]

_LOOKS = 200
_MOMENTS = np.append(0.0, np.outer([1e-6, 1e-4, 1e-2, 1.0], [1.0, -1.0]))


def check(
    system: HybridSystem, arc: HybridArc, *, priority: Priority = "jump", rtol: float = 1e-6
) -> list[str]:
    """The ways in which an arc, from any solver, fails to be a solution. Empty if there are none.

    Each step is integrated afresh, by another method, and looked at in many places. Sets that
    `solve` warns of come first in the list.

    Args:
        system: the data (C, F, D, G).
        arc: the arc, which may be built from plain arrays.
        priority: with "jump", flowing through D is a fault too.
        rtol: the error allowed in a state, relative to each component's size during the step.
    """
    faults, steps = [], []
    for i in range(len(arc.t) - 1):
        (start, end), (before, after) = arc.t[i : i + 2], arc.x[i : i + 2]
        jumps, found = arc.j[i + 1] - arc.j[i], []
        if jumps == 1 and end == start:
            found = _jump_faults(system, start, before, after, rtol)
        elif jumps != 0 or not end >= start:
            found = ["the next point neither flows nor jumps from this one"]
        elif end - start > 1e-9 * abs(end):
            size = np.maximum(np.abs(before), np.abs(after))
            atol = 1e-4 * rtol * np.where(size > 0, size, size.max() or 1.0)
            redone = _integrated(system, start, end, before, 1e-4 * rtol, atol)
            if isinstance(redone, str):
                found = [f"F cannot be integrated from here: {redone}"]
            else:
                steps.append(redone)
                found = _flow_faults(system, redone, after, priority, rtol, atol)
        faults += [f"at (t, j) = ({start:.9g}, {arc.j[i]}): {fault}" for fault in found]
    return mistakes_in_sets(system, arc, steps, _touches(system, arc, steps)) + faults


def _jump_faults(system: HybridSystem, t: float, x: Array, after: Array, rtol: float) -> list[str]:
    slack = np.zeros_like(x)
    if not system.in_jump_set(t, x):
        # A state on the border may lie a moment's flow outside D, where G means nothing.
        moment, rate = 1e-9 * max(abs(t), 1e-3), np.ravel(system.flow_map(t, x.copy()))
        times, nearby = t + moment * _MOMENTS, x + moment * np.outer(_MOMENTS, rate)
        within = system.jump_margins(times, nearby).min(axis=1) >= 0
        if not within.any():
            return ["it jumps from outside D"]
        t, x, slack = times[within][0], nearby[within][0], 2 * moment * np.abs(rate)
    expected = system.jumped(t, x)
    if np.any(np.abs(after - expected) > rtol * np.maximum(np.abs(x), np.abs(expected)) + slack):
        return [f"it jumps to {after}, but G gives {expected}"]
    return []


def _integrated(
    system: HybridSystem, start: float, end: float, x: Array, rtol: float, atol: Array
) -> IntegrationStep | str:
    """The flow from x, taken from break to break, or else why that fails."""
    times, pieces = [start], []
    while times[-1] < end:
        flow, until = system.smooth_flow(times[-1], end, len(x))
        part = solve_ivp(flow, (times[-1], until), x, dense_output=True, rtol=rtol, atol=atol)
        if not part.success:
            return str(part.message)
        times += part.t[1:].tolist()
        pieces += part.sol.interpolants
        x = part.y[:, -1]
    return IntegrationStep(start, end, OdeSolution(times, pieces))


def _flow_faults(
    system: HybridSystem,
    step: IntegrationStep,
    after: Array,
    priority: Priority,
    rtol: float,
    atol: Array,
) -> list[str]:
    times = np.linspace(step.start, step.end, _LOOKS + 1)
    redone = step.piece(times).T
    faults = []
    if np.any(np.abs(redone[-1] - after) > rtol * np.abs(redone).max(axis=0) + atol):
        faults.append(f"it flows to {after}, but F leads to {redone[-1]}")
    # The ends may lie on a border, so only the inside counts, and only beyond rounding.
    inside, states = times[1:-1], redone[1:-1]
    wrongs: dict[str, _Test] = {
        "flows outside C": lambda t, x: system.flow_margins(t, x).min(axis=1) < 0
    }
    if priority == "jump":
        wrongs["misses a jump"] = lambda t, x: system.jump_margins(t, x).min(axis=1) >= 0
    for fault, is_wrong in wrongs.items():
        suspects = is_wrong(inside, states)
        for t, x in zip(inside[suspects], states[suspects], strict=True):
            ticks, shifts = rounding(system, t, x)
            if is_wrong(t + ticks, x + shifts).all():
                faults.append(f"it {fault} at t = {t:.9g}")
                break
    return faults


def _touches(system: HybridSystem, arc: HybridArc, steps: list[IntegrationStep]) -> Iterator[Touch]:
    """The arc's end, where each step first leaves C or meets D, and where it all but does."""
    # A flow set with no thickness may end an arc before its first step, so F lends a direction.
    last, state = arc.t[-1], arc.x[-1]
    with suppress(Exception):  # F need not be defined where an arc ends.
        if (rate := np.ravel(system.flow_map(last, state.copy()))).any():
            ahead = last + (1e-3 * max(abs(last), np.abs(state).max() / np.abs(rate).max()) or 1.0)
            yield Touch(
                last, IntegrationStep(last, ahead, lambda t: (state + np.outer(t - last, rate)).T)
            )
    for step in steps:

        def margins(t: Array, step: IntegrationStep = step) -> tuple[Array, Array]:
            x = step.piece(t).T
            return system.flow_margins(t, x), system.jump_margins(t, x)

        # Integrated afresh, a flow that ends on a border may stop just short of it.
        end = step.end + 1e-6 * (step.end - step.start)
        search = EventSearch(margins, step.start, end)
        with suppress(Exception):  # A set need not be defined past the arc's end.
            event = search.first(step.start, end) or ()
            yield from (Touch(t, step) for t in (*search.near_misses, *event))
