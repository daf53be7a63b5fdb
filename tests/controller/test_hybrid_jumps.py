"""G runs once a jump and only on D, and rounding at a border neither stops nor feeds an arc."""

from dataclasses import replace

import numpy as np
import pytest

from flowjump.controller.hybrid import HybridArc, HybridSystem, Stop, check, solve

pytestmark = pytest.mark.filterwarnings("error")
both_priorities = pytest.mark.parametrize("priority", ["jump", "flow"])
G = 9.81


def impacts(count, height=1.0, restitution=0.8):
    fall = np.sqrt(2 * height / G)
    return fall * (1 + 2 * restitution * (1 - restitution ** np.arange(count)) / (1 - restitution))


def ball(floor=0.0, restitution=0.8, **changes):
    data = {
        "flow_map": lambda t, x: [x[1], -G],
        "flow_set": lambda t, x: x[0] - floor,
        "jump_map": lambda t, x: [x[0], -restitution * x[1]],
        "jump_set": lambda t, x: [floor - x[0], -x[1]],
    }
    return HybridSystem(**data | changes)


def balls(count):
    """Heights, then speeds. A jump bounces one ball that is down, and fails if there is none."""

    def bounce(t, x):
        x[count + np.flatnonzero((x[:count] <= 0) & (x[count:] <= 0))[0]] *= -0.8
        return x

    return HybridSystem(
        flow_map=lambda t, x: np.append(x[count:], [-G] * count),
        flow_set=lambda t, x: x[:count],
        jump_map=bounce,
        jump_set=lambda t, x: np.minimum(-x[:count], -x[count:]).max(),
    )


def recorded(system):
    """The system, and a list that gains (t, x, G(t, x)) with each call of G."""
    calls = []

    def jump_map(t, x):
        calls.append((t, x.copy(), system.jump_map(t, x)))
        return calls[-1][2]

    return replace(system, jump_map=jump_map), calls


@both_priorities
@pytest.mark.parametrize(
    "system",
    [
        ball(),
        ball(flow_set=lambda t, x: x[0] > 0, jump_set=lambda t, x: x[0] <= 0 and x[1] < 0),
        ball(jump_map=lambda t, x: [3 * x[0], -0.8 * x[1]]),
    ],
)
def test_g_runs_once_a_jump_and_on_d_alone_in_solve_and_check(system, priority):
    system, calls = recorded(system)
    arc = solve(system, [1.0, 0.0], (0, 9), max_jumps=3, priority=priority)
    assert arc.jump_times == pytest.approx(impacts(3), abs=1e-10)
    rows = np.flatnonzero(np.diff(arc.j))
    assert np.array_equal([x for _, x, _ in calls], arc.x[rows])
    assert np.array_equal([landed for _, _, landed in calls], arc.x[rows + 1])
    assert check(system, arc, priority=priority) == []
    assert [x[0] <= 0 and x[1] < 0 for _, x, _ in calls] == [True] * 6


def test_g_does_not_run_for_a_jump_that_is_not_taken():
    system, calls = recorded(ball())
    assert (solve(system, [1.0, 0.0], (0, 9), max_jumps=0).stop, calls) == (Stop.JUMPS, [])


def test_the_checker_keeps_g_off_states_outside_d():
    system, calls = recorded(ball())
    (fault,) = check(system, HybridArc([1, 1], [0, 1], [[0.5, -1], [0.5, 0.8]]))
    assert "outside D" in fault
    assert calls == []
    assert check(system, HybridArc([1, 1], [0, 1], [[1e-13, -1], [1e-13, 0.8]])) == []
    assert [x[0] <= 0 for _, x, _ in calls] == [True]


@both_priorities
def test_a_random_jump_keeps_every_draw(priority):
    # Half of the draws land in D and outside C. Drawing again would favour the others.
    rng = np.random.default_rng(1)
    system = HybridSystem(
        flow_map=lambda t, x: 1.0,
        flow_set=lambda t, x: 1 - x,
        jump_set=lambda t, x: x - 1,
        jump_map=lambda t, x: rng.uniform(0, 2),
    )
    arc = solve(system, 0.0, (0, 100), max_jumps=20, priority=priority)
    draws = np.random.default_rng(1).uniform(0, 2, 20)
    assert np.array_equal(arc.x[1:, 0][np.diff(arc.j) > 0], draws)


@both_priorities
@pytest.mark.parametrize("heights", [[1.0, 1.7], [1.0] * 7])
def test_composed_balls_bounce_as_each_does_alone(heights, priority):
    count = len(heights)
    arc = solve(balls(count), heights + [0.0] * count, (0, 1.6), priority=priority)
    alone = np.sort(np.concatenate([impacts(5, height) for height in heights]))
    assert arc.stop == Stop.TIME
    assert arc.jump_times == pytest.approx(alone[alone < 1.6], abs=1e-10)


@both_priorities
@pytest.mark.parametrize("floor", [0.0, 0.3, 1000.0])
def test_a_ball_may_come_to_rest_on_its_floor(floor, priority):
    system = ball(
        flow_map=lambda t, x: [x[1], -G * x[2], 0.0],
        flow_set=lambda t, x: x[0] >= floor,
        jump_set=lambda t, x: [floor - x[0], x[2] == 1],
        jump_map=lambda t, x: [x[0], 0.0, 0.0],
    )
    arc = solve(system, [floor + 1, 0.0, 1.0], (0, 2), priority=priority)
    assert (arc.stop, arc.jump_times) == (Stop.TIME, pytest.approx(impacts(1)))
    assert check(system, arc, priority=priority) == []


def test_a_landing_that_is_really_outside_c_ends_the_arc():
    arc = solve(ball(jump_map=lambda t, x: [x[0] - 1e-9, -x[1]]), [1.0, 0.0], (0, 2))
    assert (arc.stop, arc.t[-1]) == (Stop.LEFT_SETS, pytest.approx(impacts(1)[0]))


def test_priority_decides_after_a_landing_in_both_sets():
    system = ball(jump_set=lambda t, x: -x[0])
    arc = solve(system, [1.0, 0.0], (0, 2), priority="flow")
    assert arc.jump_times == pytest.approx(impacts(3))
    arc = solve(system, [1.0, 0.0], (0, 2))
    assert (arc.stop, arc.t[-1]) == (Stop.ZENO, pytest.approx(impacts(1)[0]))
    assert 'priority="flow"' in arc.message


@both_priorities
@pytest.mark.parametrize(
    ("floor", "restitution", "start"), [(0, 0.8, 0), (0, 1.0, 0), (0, 0.97, 1e3), (1.3, 0.8, 0)]
)
def test_a_grazing_start_is_zeno(floor, restitution, start, priority):
    system = ball(floor, restitution, jump_set=lambda t, x: [floor - x[0], x[1] < 0])
    arc = solve(system, [floor, 0.0], (start, start + 10), priority=priority, max_jumps=50)
    assert (arc.stop, arc.t[-1]) == (Stop.ZENO, pytest.approx(start, abs=1e-6))


def test_a_ball_at_rest_on_its_floor_jumps_where_it_is():
    arc = solve(ball(), [0.0, 0.0], (0, 10), priority="flow")
    assert (arc.stop, arc.t[-1], arc.x.any()) == (Stop.ZENO, 0.0, False)


@both_priorities
def test_a_start_along_the_rim_of_a_round_table_is_zeno(priority):
    def reflect(t, x):
        place, velocity = x[:2], x[2:]
        return [*place, *(velocity - 2 * (velocity @ place) / (place @ place) * place)]

    table = HybridSystem(
        flow_map=lambda t, x: [x[2], x[3], 0.0, 0.0],
        flow_set=lambda t, x: 1 - x[:2] @ x[:2],
        jump_set=lambda t, x: [x[:2] @ x[:2] - 1, x[:2] @ x[2:] > 0],
        jump_map=reflect,
    )
    arc = solve(table, [1.0, 0.0, 0.0, 1.0], (0, 10), priority=priority, max_jumps=50)
    assert (arc.stop, arc.t[-1]) == (Stop.ZENO, pytest.approx(0, abs=1e-6))


def test_fast_jumps_early_in_a_long_span_are_not_zeno():
    timer = HybridSystem(
        flow_map=lambda t, x: 1.0, jump_set=lambda t, x: x - 1e-6, jump_map=lambda t, x: 0.0
    )
    arc = solve(timer, 0.0, (0, 1e6), max_jumps=8)
    assert (arc.stop, arc.jump_times) == (Stop.JUMPS, pytest.approx(1e-6 * np.arange(1, 9)))
