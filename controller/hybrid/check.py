"""Testing an arc against the definition of a solution."""

import numpy as np
from scipy.integrate import solve_ivp

from ..arrays import Array
from .arc import HybridArc
from .system import HybridSystem, Priority

_LOOKS = 200


def check(
    system: HybridSystem, arc: HybridArc, *, priority: Priority = "jump", rtol: float = 1e-6
) -> list[str]:
    """The ways in which an arc, from any solver, fails to be a solution. Empty if there are none.

    Each step is integrated afresh, by another method, and looked at in many places.

    Args:
        system: the data (C, F, D, G).
        arc: the arc, which may be built from plain arrays.
        priority: with "jump", flowing through D is a fault too.
        rtol: the error allowed in a state, relative to each component's size during the step.
    """
    faults = []
    for i in range(len(arc.t) - 1):
        (start, end), (before, after) = arc.t[i : i + 2], arc.x[i : i + 2]
        jumps = arc.j[i + 1] - arc.j[i]
        if jumps == 1 and end == start:
            found = _jump_faults(system, start, before, after, rtol)
        elif jumps == 0 and end >= start:
            found = _flow_faults(system, start, end, before, after, priority, rtol)
        else:
            found = ["the next point neither flows nor jumps from this one"]
        faults += [f"at (t, j) = ({start:.9g}, {arc.j[i]}): {fault}" for fault in found]
    return faults


def _jump_faults(system: HybridSystem, t: float, x: Array, after: Array, rtol: float) -> list[str]:
    # A state on the border may lie a moment's flow to either side of it.
    moments = 1e-9 * max(abs(t), 1e-3) * np.array([0.0, 1.0, -1.0])
    nearby = x + moments[:, None] * np.asarray(system.flow_map(t, x.copy()))
    faults = []
    if not (system.jump_margins(t + moments, nearby).min(axis=1) >= 0).any():
        faults.append("it jumps from outside D")
    expected = system.jumped(t, x)
    if np.any(np.abs(after - expected) > rtol * np.maximum(np.abs(x), np.abs(expected))):
        faults.append(f"it jumps to {after}, but G gives {expected}")
    return faults


def _flow_faults(
    system: HybridSystem,
    start: float,
    end: float,
    x: Array,
    after: Array,
    priority: Priority,
    rtol: float,
) -> list[str]:
    if end - start <= 1e-9 * abs(end):
        return []
    size = np.maximum(np.abs(x), np.abs(after))
    atol = 1e-4 * rtol * np.where(size > 0, size, size.max() or 1.0)
    times = np.linspace(start, end, _LOOKS + 1)
    redone = solve_ivp(system.flow_map, (start, end), x, "RK45", times, rtol=1e-4 * rtol, atol=atol)
    if not redone.success:
        return [f"F cannot be integrated from here: {redone.message}"]
    faults = []
    if np.any(np.abs(redone.y[:, -1] - after) > rtol * np.abs(redone.y).max(axis=1) + atol):
        faults.append(f"it flows to {after}, but F leads to {redone.y[:, -1]}")
    # The ends may lie on a border, so only the inside counts.
    inside, states = times[1:-1], redone.y.T[1:-1]
    if (outside := system.flow_margins(inside, states).min(axis=1) < 0).any():
        faults.append(f"it flows outside C at t = {inside[outside][0]:.9g}")
    if (
        priority == "jump"
        and (missed := system.jump_margins(inside, states).min(axis=1) >= 0).any()
    ):
        faults.append(f"it misses a jump at t = {inside[missed][0]:.9g}")
    return faults
