"""The ways of writing a set: those that work, and those that earn a warning."""

import numpy as np
import pytest

from flowjump.controller.hybrid import HybridArc, HybridSystem, Stop, check, solve

pytestmark = pytest.mark.filterwarnings("error")


def timer(jump_set=None, **changes):
    """A clock beside a mode, which the first jump turns from 0 to 1."""
    data = {"flow_map": lambda t, x: [1.0, 0.0], "jump_map": lambda t, x: [0.0, 1.0]}
    return HybridSystem(jump_set=jump_set, **data | changes)


def solved(system):
    return solve(system, [0.3, 0.0], (0.3, 5), max_jumps=9)


def assert_one_complaint(system, words):
    with pytest.warns(UserWarning, match=words) as caught:
        arc = solved(system)
    assert [warning.filename for warning in caught] == [__file__]
    assert check(system, HybridArc(arc.t, arc.j, arc.x))[0] in str(caught[0].message)


@pytest.mark.parametrize(
    "jump_set",
    [
        lambda t, x: [x[1] == 0, x[0] - 2],
        lambda t, x: (x[0] - 2, bool(x[1] == 0), 1),
        lambda t, x: [x[1:] == 0, x[0] - 2],
        lambda t, x: np.array([x[1] == 0, x[0] - 2], dtype=object),
        lambda t, x: x[1] == 0 and x[0] - 2,
        lambda t, x: [x[0] - 2, 1.0] if x[1] == 0 else False,
        lambda t, x: [-abs(x[1]), x[0] - 2],
        lambda t, x: [x[1], -x[1], x[0] - 2],
        lambda t, x: [0 if x[1] < 0.5 else -1, min(x[0] - 2, 0)],
        lambda t, x: [x[1] == 0, np.floor(x[0]) == 2],
        lambda t, x: [x[1] == 0, max(2 - x[0], 0) == 0],
        lambda t, x: [x[1] == 0, x[0] - 2, 2 + 1e-9 - x[0]],
        lambda t, x: {0: x[0] - 2, 1: -1}[x[1]],
    ],
)
def test_an_honest_set_works_with_no_warning(jump_set):
    system = timer(jump_set, flow_set=lambda t, x: [x[1], 1 - x[1], 1])
    arc = solved(system)
    assert (arc.stop, arc.jump_times) == (Stop.TIME, pytest.approx([2.0], abs=1e-10))
    assert check(system, arc) == []


@pytest.mark.parametrize(
    "jump_set",
    [
        lambda t, x: [x[:, 1] == 0, x[:, 0] - 2],
        lambda t, x: [x[:, 1] == 0, x[:, 0] - 2, True],
        lambda t, x: [[mode == 0, clock - 2] for clock, mode in x],
    ],
)
def test_a_vectorized_set_may_be_a_list_of_columns_or_of_rows(jump_set):
    assert solved(timer(jump_set, vectorized=True)).jump_times == pytest.approx([2.0])


def test_a_vectorized_array_with_its_axes_swapped_is_refused():
    with pytest.raises(ValueError, match="one row for each"):
        solved(timer(lambda t, x: x.T - 2, vectorized=True))


@pytest.mark.parametrize(
    ("name", "function"),
    [
        ("jump_set", lambda t, x: int(x[0] >= 2)),
        ("jump_set", lambda t, x: 1.0 if t > 100 else 0.0),
        ("jump_set", lambda t, x: np.array([x[1] == 0, x[0] - 2])),
        ("jump_set", lambda t, x: 0),
        ("flow_set", lambda t, x: np.float32(x[0] <= 2)),
    ],
)
def test_an_indicator_of_0_and_1_is_told_to_use_true_and_false(name, function):
    assert_one_complaint(timer(**{name: function}), f"{name}: .* Return True and False")


@pytest.mark.parametrize(
    "jump_set",
    [
        lambda t, x: x[0] == 2,
        lambda t, x: t == np.e,
        lambda t, x: x[1] == 0 and np.linalg.norm(x) ** 2 == 2,
        lambda t, x: x[0] % 1.1 == 0,
        lambda t, x: np.isclose(x[0], 2),
        lambda t, x: -abs(x[0] - 2),
        lambda t, x: -((x[0] ** 2 - 2) ** 2),
        lambda t, x: [x[0] - 2, 2 - x[0]],
    ],
)
def test_a_jump_set_with_no_thickness_is_told_to_be_an_inequality(jump_set):
    assert_one_complaint(timer(jump_set), "jump_set: has no thickness.* Write an inequality")


@pytest.mark.parametrize(
    "jump_set", [lambda t, x: x[0] ** 2 == 2, lambda t, x: -abs(x[0] ** 2 - 2)]
)
def test_so_is_one_on_the_border_of_the_flow_set(jump_set):
    system = timer(jump_set, flow_set=lambda t, x: 2 - x[0] ** 2)
    assert_one_complaint(system, "jump_set: has no thickness")


def test_a_flow_set_with_no_thickness_is_named_too():
    system = timer(flow_map=lambda t, x: [-x[1], x[0]], flow_set=lambda t, x: -abs(x @ x - 0.09))
    assert_one_complaint(system, "flow_set: has no thickness")


def test_two_mistakes_make_one_warning():
    system = timer(lambda t, x: x[0] == 2, flow_set=lambda t, x: int(x[0] < 3))
    assert_one_complaint(system, "flow_set: .*\njump_set: ")


@pytest.mark.parametrize(
    "jump_set",
    [lambda t, x: x[0] >= 100, lambda t, x: x[0] == 100, lambda t, x: x[1] == 1 and x[0] == 2],
)
def test_a_set_that_is_never_met_is_no_mistake(jump_set):
    assert solved(timer(jump_set)).j[-1] == 0
