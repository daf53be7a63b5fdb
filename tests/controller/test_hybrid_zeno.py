"""Jumps that pile up on a border that moves, or lies far from zero, are Zeno. No others are."""

from math import cos, sin, sqrt

import numpy as np
import pytest
from scipy.optimize import brentq

from flowjump.controller.hybrid import HybridSystem, Stop, check, solve

pytestmark = pytest.mark.filterwarnings("error")
both_priorities = pytest.mark.parametrize("priority", ["jump", "flow"])
G = 9.81


def ball_on(floor, speed, restitution, gravity=G, hole=0.0):
    """The floor's height and speed are functions of time. D begins `hole` below it."""
    return HybridSystem(
        flow_map=lambda t, x: [x[1], -gravity],
        flow_set=lambda t, x: x[0] - floor(t),
        jump_set=lambda t, x: [floor(t) - hole - x[0], speed(t) - x[1]],
        jump_map=lambda t, x: [x[0], x[1] + (1 + restitution) * (speed(t) - x[1])],
    )


def table(restitution, amplitude=0.05, rate=10.0, **keys):
    return ball_on(
        lambda t: amplitude * sin(rate * t),
        lambda t: amplitude * rate * cos(rate * t),
        restitution,
        **keys,
    )


def rest_time(height, gravity, restitution):
    return sqrt(2 * height / gravity) * (1 + restitution) / (1 - restitution)


def rest_time_on_table(height, restitution, amplitude=0.05, rate=10.0):
    """By the impact map, with the flights under 0.1 ms summed as a geometric series."""

    def gap(flight):
        lift = amplitude * (sin(rate * (t + flight)) - sin(rate * t))
        return height + speed * flight - G * flight**2 / 2 - lift

    t, speed, shortest = 0.0, 0.0, 1e-6
    while True:
        # The table never falls as fast as the ball, so the gap is concave and has one root.
        flight = brentq(gap, shortest, 2.0, xtol=1e-15)
        t, height = t + flight, 0.0
        own = amplitude * rate * cos(rate * t)
        speed = own + restitution * (own - speed + G * flight)
        flight = 2 * (speed - own) / (G - amplitude * rate**2 * sin(rate * t))
        if flight < 1e-4:
            return t + flight / (1 - restitution)


@pytest.mark.parametrize(
    ("height", "restitution", "priority"),
    [(1.0, 0.5, "jump"), (0.7, 0.5, "flow"), (0.5, 0.1, "jump")],
)
def test_a_ball_comes_to_rest_on_a_vibrating_table(height, restitution, priority):
    system = table(restitution)
    arc = solve(system, [height, 0.0], (0, 20), priority=priority)
    assert arc.stop == Stop.ZENO
    assert arc.t[-1] == pytest.approx(rest_time_on_table(height, restitution), abs=1e-6)
    assert check(system, arc, priority=priority) == []


@pytest.mark.parametrize(
    ("metre", "second", "offset", "start", "restitution"),
    [
        (1.0, 1.0, 0.0, 0.0, 0.8),
        (1e-6, 1e3, 1.3, 0.0, 0.5),
        (1e6, 1e-6, -7.0, -1.0, 0.3),
        (1e3, 1.0, 1e3, 0.0, 0.5),
        (1.0, 1 / 60, 0.0, 1e4, 0.5),
    ],
)
def test_a_ball_comes_to_rest_in_a_lift_in_any_units(metre, second, offset, start, restitution):
    # The lift starts down at 2 m/s, and brakes at 3 m/s².
    def floor(t):
        s = t / second - start
        return metre * (offset - 2 * s + 1.5 * s**2)

    def speed(t):
        return metre / second * (3 * (t / second - start) - 2)

    t0 = start * second
    system = ball_on(floor, speed, restitution, G * metre / second**2)
    arc = solve(system, [floor(t0) + metre, speed(t0)], (t0, t0 + 10 * second))
    assert arc.stop == Stop.ZENO
    assert (arc.t[-1] - t0) / second == pytest.approx(rest_time(1, G + 3, restitution), abs=1e-5)


def test_a_ball_stops_bouncing_on_a_slope_while_it_slides_down():
    normal = np.array([sin(0.4), cos(0.4)])
    slope = HybridSystem(
        flow_map=lambda t, x: [x[2], x[3], 0.0, -G],
        flow_set=lambda t, x: normal @ x[:2],
        jump_set=lambda t, x: [-normal @ x[:2], -normal @ x[2:]],
        jump_map=lambda t, x: [*x[:2], *(x[2:] - 1.5 * (normal @ x[2:]) * normal)],
    )
    arc = solve(slope, [0.0, 1.0, 0.0, 0.0], (0, 9))
    assert (arc.stop, arc.t[-1]) == (Stop.ZENO, pytest.approx(rest_time(1, G, 0.5), abs=1e-6))


@both_priorities
def test_a_ball_that_the_table_keeps_bouncing_is_not_zeno(priority):
    # It leaves at the speed that brings it back a period later, where the table makes up its loss.
    period, restitution, amplitude = 0.01, 0.5, 3e-5
    rate, speed = 2 * np.pi / period, G * period / 2
    start = np.arccos(speed * (1 - restitution) / (1 + restitution) / (amplitude * rate)) / rate
    x0 = [amplitude * sin(rate * start), speed]
    span = (start, start + 120.5 * period)
    arc = solve(table(restitution, amplitude, rate), x0, span, priority=priority)
    assert arc.stop == Stop.TIME
    assert arc.jump_times == pytest.approx(start + period * np.arange(1, 121), abs=1e-8)


@both_priorities
def test_flows_that_shrink_a_millionfold_and_no_further_are_not_zeno(priority):
    def left(t, x):
        return max(0.5 ** x[1], 1e-6) + sin(t) - x[0]

    timer = HybridSystem(
        flow_map=lambda t, x: [1 + cos(t), 0.0],
        flow_set=left,
        jump_set=lambda t, x: -left(t, x),
        jump_map=lambda t, x: [sin(t), x[1] + 1],
    )
    arc = solve(timer, [0.0, 0.0], (0, 9), priority=priority, max_jumps=40)
    assert arc.stop == Stop.JUMPS
    assert np.diff(arc.jump_times)[-15:] == pytest.approx(1e-6, rel=1e-3)


@both_priorities
def test_a_ball_that_really_falls_through_the_table_leaves_c(priority):
    arc = solve(table(0.5, hole=1e-10), [1.0, 0.0], (0, 20), priority=priority)
    impact = brentq(lambda t: 1 - G * t**2 / 2 - 0.05 * sin(10 * t), 0, 1)
    assert (arc.stop, arc.j[-1], arc.t[-1]) == (Stop.LEFT_SETS, 0, pytest.approx(impact))
