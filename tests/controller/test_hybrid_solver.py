import matplotlib.figure
import numpy as np
import pytest

from flowjump.controller.hybrid import HybridArc, HybridSystem, Stop, check, solve

G = 9.81


def ball(restitution=0.8, **changes):
    data = {
        "flow_map": lambda t, x: [x[1], -G],
        "flow_set": lambda t, x: x[0],
        "jump_map": lambda t, x: [x[0], -restitution * x[1]],
        "jump_set": lambda t, x: -x,
    }
    return HybridSystem(**data | changes)


def impacts(count, height=1.0, restitution=0.8):
    fall = np.sqrt(2 * height / G)
    return fall * (1 + 2 * restitution * (1 - restitution ** np.arange(count)) / (1 - restitution))


@pytest.mark.parametrize("restitution", [0.01, 0.8, 0.97])
@pytest.mark.parametrize("priority", ["jump", "flow"])
def test_the_bouncing_ball_is_zeno_at_its_closed_form_times(restitution, priority):
    arc = solve(ball(restitution), [1.0, 0.0], (0, 100), priority=priority)
    assert arc.stop == Stop.ZENO
    assert arc.jump_times == pytest.approx(impacts(len(arc.jump_times), 1.0, restitution), abs=1e-8)
    assert arc.t[-1] == pytest.approx(
        np.sqrt(2 / G) * (1 + restitution) / (1 - restitution), rel=1e-7
    )


def test_a_ball_that_does_not_bounce_is_zeno_too():
    assert solve(ball(0.0), [1.0, 0.0], (0, 100)).stop == Stop.ZENO


def test_sets_may_be_true_and_false():
    system = ball(flow_set=lambda t, x: x[0] >= 0, jump_set=lambda t, x: x[0] <= 0 and x[1] <= 0)
    arc = solve(system, [1.0, 0.0], (0, 100), max_jumps=12)
    assert (arc.stop, arc.j[-1]) == (Stop.JUMPS, 12)
    assert arc.jump_times == pytest.approx(impacts(12), abs=1e-9)
    assert check(system, arc) == []


@pytest.mark.parametrize("scale", [1e6, 1.0, 1e-12, 1e-100])
def test_events_do_not_depend_on_the_scale(scale):
    # An oscillator beside a clock of size one, stopped each time that it passes half its start.
    system = HybridSystem(
        flow_map=lambda t, x: [x[1], -x[0], 1.0],
        jump_set=lambda t, x: [-x[1] - np.sqrt(3) * x[0], x[2] - 1e-3],
        jump_map=lambda t, x: [x[0], 0.0, 0.0],
    )
    arc = solve(system, [scale, 0.0, 0.0], (0, 42))
    assert arc.jump_times == pytest.approx(np.pi / 3 * np.arange(1, 41), abs=1e-7)


@pytest.mark.parametrize("width", [1e-2, 1e-5, 1e-9])
@pytest.mark.parametrize("shape", [np.abs, np.square])
def test_a_brief_visit_to_the_jump_set_is_found_inside_a_long_step(width, shape):
    system = HybridSystem(
        flow_map=lambda t, x: [1.0],
        jump_set=lambda t, x: shape(width) - shape(x[0] - 61.7),
        jump_map=lambda t, x: x + 10,
    )
    arc = solve(system, [0.0], (0, 100))
    assert arc.jump_times == pytest.approx([61.7 - width], abs=1e-10)
    assert len(arc.t) < 20


def test_a_kink_is_found_wherever_it_lies_in_a_step():
    for peak in np.linspace(20, 99, 24):
        system = HybridSystem(
            flow_map=lambda t, x: [1.0], jump_set=lambda t, x, peak=peak: 1e-3 - abs(x[0] - peak)
        )
        arc = solve(system, [0.0], (0, 100), max_jumps=1)
        assert arc.jump_times == pytest.approx([peak - 1e-3])


def test_a_near_miss_is_no_jump():
    system = HybridSystem(
        flow_map=lambda t, x: [x[1], -x[0]], jump_set=lambda t, x: x[0] - 1.000001
    )
    assert solve(system, [0.0, 1.0], (0, 30)).j[-1] == 0


def test_priority_decides_where_the_sets_overlap():
    timer = HybridSystem(
        flow_map=lambda t, x: [1.0],
        flow_set=lambda t, x: 3 - x,
        jump_set=lambda t, x: x - 2,
        jump_map=lambda t, x: [0.0],
    )
    assert solve(timer, [0.0], (0, 7)).flow_lengths == pytest.approx([2, 2, 2, 1])
    late = solve(timer, [0.0], (0, 7), priority="flow")
    assert late.flow_lengths == pytest.approx([3, 3, 1])
    assert check(timer, late, priority="flow") == []
    assert "misses a jump" in check(timer, late)[0]


@pytest.mark.parametrize(
    ("system", "stop", "time"),
    [
        (HybridSystem(flow_map=lambda t, x: -x), Stop.TIME, 5.0),
        (
            HybridSystem(flow_map=lambda t, x: x, flow_set=lambda t, x: 2 - x),
            Stop.LEFT_SETS,
            np.log(2),
        ),
        (HybridSystem(flow_map=lambda t, x: x, flow_set=lambda t, x: -x), Stop.LEFT_SETS, 0.0),
        (HybridSystem(flow_map=lambda t, x: x**2), Stop.BLOW_UP, 1.0),
        (HybridSystem(flow_map=lambda t, x: x**5), Stop.BLOW_UP, 0.25),
        (HybridSystem(flow_map=lambda t, x: x, jump_set=lambda t, x: x), Stop.ZENO, 0.0),
        (HybridSystem(flow_map=lambda t, x: np.sqrt(2 - t) + 0 * x), Stop.SOLVER_FAILURE, 2.0),
        (HybridSystem(flow_map=lambda t, x: -np.sign(x - 0.5)), Stop.SOLVER_FAILURE, 0.5),
    ],
)
def test_each_stop_has_its_cause(system, stop, time):
    arc = solve(system, [1.0], (0, 5))
    assert (arc.stop, arc.t[-1]) == (stop, pytest.approx(time, abs=1e-4))


def test_a_relay_without_hysteresis_is_zeno():
    relay = HybridSystem(
        flow_map=lambda t, x: [x[1], 0.0],
        flow_set=lambda t, x: -x[0] * x[1],
        jump_set=lambda t, x: x[0] * x[1],
        jump_map=lambda t, x: [x[0], -x[1]],
    )
    arc = solve(relay, [1.0, -1.0], (0, 5), priority="flow")
    assert (arc.stop, arc.t[-1]) == (Stop.ZENO, pytest.approx(1.0))


def test_a_force_that_starts_on_a_state_at_rest():
    def pulse(t, x):
        return [x[1], float(50 <= t < 50.001)]

    arc = solve(HybridSystem(flow_map=pulse, breaks=[50, 50.001]), [0.0, 0.0], (0, 100))
    assert arc.x[-1, 1] == pytest.approx(1e-3)
    arc = solve(HybridSystem(flow_map=lambda t, x: [x[1], float(t > 1)]), [0.0, 0.0], (0, 3))
    assert arc.x[-1] == pytest.approx([2.0, 2.0])


@pytest.mark.parametrize("method", ["DOP853", "RK45", "Radau"])
def test_a_state_that_converges_to_rounding_does_not_stall_it(method):
    system = HybridSystem(flow_map=lambda t, x: [x[1], -x[1] - (x[0] - np.pi)])
    arc = solve(system, [0.0, 0.0], (0, 200), method=method, rtol=1e-7)
    assert (arc.stop, arc.x[-1, 0]) == (Stop.TIME, pytest.approx(np.pi, abs=1e-12))


def test_dense_output_and_slices():
    arc, (first, second) = solve(ball(), [1.0, 0.0], (0, 2)), impacts(2)
    assert arc([0.1, 0.3]) == pytest.approx(
        np.array([[1 - G * t * t / 2, -G * t] for t in (0.1, 0.3)])
    )
    assert arc(arc.jump_times[0], j=0)[1] == pytest.approx(-G * first)
    assert arc(arc.jump_times[0])[1] == pytest.approx(0.8 * G * first)
    part = arc.restrict(t=(0.3, 0.9))
    assert (part.t[0], part.t[-1], part.jump_times) == (0.3, 0.9, pytest.approx([first]))
    assert part(0.7) == pytest.approx(arc(0.7))
    assert arc.restrict(j=(1, 1)).t[[0, -1]] == pytest.approx([first, second])
    with pytest.raises(ValueError, match="domain"):
        arc(0.1, j=1)


def test_the_checker_finds_each_kind_of_fault():
    arc = solve(ball(), [1.0, 0.0], (0, 2))
    assert check(ball(), arc) == []
    assert check(ball(), HybridArc(arc.t, arc.j, arc.x)) == []
    assert "but G gives" in check(ball(0.7), arc)[0]
    assert "but F leads to" in check(ball(flow_map=lambda t, x: [x[1], -9.8]), arc)[0]
    assert "outside C" in check(ball(flow_set=lambda t, x: x[0] - 0.1), arc)[0]
    assert "outside D" in check(ball(jump_set=lambda t, x: -x - 1), arc)[0]
    assert "neither" in check(ball(), HybridArc([0, 1], [0, 1], [[1, 0], [1, 0]]))[0]


def test_plots_draw_flows_and_jumps_apart():
    arc, axes = solve(ball(), [1.0, 0.0], (0, 2)), matplotlib.figure.Figure().subplots(3)
    flows, jumps = arc.plot_flows(1, axes[0]).lines
    assert np.nanmin(flows.get_ydata()) == pytest.approx(-np.sqrt(2 * G))
    assert np.unique(jumps.get_xdata())[:-1] == pytest.approx(arc.jump_times)
    assert np.nanmax(arc.plot_jumps(0, axes[1]).lines[0].get_xdata()) == arc.j[-1]
    assert np.nanmax(arc.plot_phase((0, 1), axes[2]).lines[0].get_xdata()) == 1.0


def test_bad_input_names_the_argument():
    with pytest.raises(ValueError, match="flow_map: returned the shape"):
        solve(HybridSystem(flow_map=lambda t, x: [1.0]), [0.0, 0.0], (0, 1))
    with pytest.raises(ValueError, match="priority"):
        solve(ball(), [1.0, 0.0], (0, 1), priority="flows")
