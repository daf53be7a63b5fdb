"""Flow maps that jump in time, and those of one state."""

import numpy as np
import pytest

from flowjump.controller.hybrid import HybridArc, HybridSystem, Stop, check, solve

OPENS = np.arange(0, 100, 20.0)
LEVEL = np.exp(-3) + np.sum((1 - np.exp(-0.03)) / 0.03 * np.exp(-0.03 * (99 - OPENS)))


def tank(fed=lambda t: t % 20 < 1, **changes):
    data = {"flow_map": lambda t, x: [fed(t) - 0.03 * x[0], 1.0], "breaks": [*OPENS, *OPENS + 1]}
    return HybridSystem(**data | changes)


@pytest.mark.parametrize(
    "system",
    [
        tank(),
        tank(lambda t: 0 < t % 20 <= 1),
        tank(breaks=np.array([OPENS + 1, OPENS])),
        tank(breaks={-5, *OPENS, *OPENS + 1, *np.nextafter(OPENS, 200), 100, np.inf}),
        tank(jump_set=lambda t, x: x[1] - 7, jump_map=lambda t, x: [x[0], 0.0]),
    ],
)
def test_no_pulse_between_breaks_is_skipped(system):
    arc = solve(system, [1.0, 0.0], (0, 100))
    assert arc.x[-1, 0] == pytest.approx(LEVEL, rel=1e-9)
    assert len(arc.t) < 70


def test_the_checker_heeds_breaks_too():
    assert check(tank(), HybridArc([0, 100], [0, 0], [[1, 0], [LEVEL, 100]])) == []
    unfed = HybridArc([2, 39], [0, 0], [[1, 0], [np.exp(-0.03 * 37), 37]])
    assert "but F leads to" in check(tank(), unfed)[0]


def test_a_burst_of_breaks_is_no_stall():
    edges = np.arange(601) * 1e-6
    system = HybridSystem(flow_map=lambda t, x: float(t < 6e-4 and t % 2e-6 < 1e-6), breaks=edges)
    arc = solve(system, 0.0, (0, 1000), method="RK45")
    assert (arc.stop, arc.x[-1, 0]) == (Stop.TIME, pytest.approx(3e-4))


def test_a_late_clock_does_not_blur_a_break():
    start = 1.7e9
    ramp = HybridSystem(flow_map=lambda t, x: (t - start) * (t < start + 1), breaks=[start + 1])
    assert solve(ramp, 0.0, (start, start + 3), rtol=1e-6).x[-1] == pytest.approx([0.5], rel=1e-5)


@pytest.mark.parametrize("breaks", [[1, np.nan], ["soon"], lambda t: t])
def test_breaks_must_be_times(breaks):
    with pytest.raises(ValueError, match="breaks: must be a list of times"):
        tank(breaks=breaks)


@pytest.mark.parametrize("method", ["DOP853", "RK45", "Radau"])
@pytest.mark.parametrize("scale", [1.0, 1e-20])
def test_a_scalar_f_works_from_zero(method, scale):
    system = HybridSystem(flow_map=lambda t, x: scale * np.cos(t))
    arc = solve(system, 0, (0, 2), method=method, rtol=1e-8)
    assert arc.x[-1] / scale == pytest.approx([np.sin(2)], rel=1e-7)
    assert check(system, arc) == []
