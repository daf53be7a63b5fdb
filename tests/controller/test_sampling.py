"""The sampled algorithms against the papers' equations, integrated here with SciPy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from support import bowl, direct

CURVATURES = np.array([1.0, 6.0])
DURATION = 6.0


def ball(damping):
    return lambda t, x, v: (v, -damping(t, x, v) * v - CURVATURES * x)


def hand(t, x1, x2):
    """Poveda and Li's (8a), in their own coordinates."""
    return 2 / (1 + t) * (x2 - x1), -2 * 0.25 * (1 + t) * CURVATURES * x1


def uphill(t, x, v):
    return (CURVATURES * x) @ v if t > 0.01 else -1.0


HAND = {"c": 0.25, "t_min": 1.0, "t_max": 3.5}
# Parameters, the second coordinate's start, the flow, and the guard and jump if any.
CASES = {
    "gradient-flow": ({}, 0, lambda t, x, v: (-CURVATURES * x, v), None, None),
    "heavy-ball": ({"damping": 0.7}, 0, ball(lambda *_: 0.7), None, None),
    "nesterov-ode": ({"c": 0.25, "t0": 1.0}, 1, hand, None, None),
    "hand-1": (HAND | {"t_med": 3.5}, 1, hand, lambda t, *_: t - 2.5, lambda x1, x2: x2),
    "hand-2": (HAND, 1, hand, lambda t, *_: t - 2.5, lambda x1, x2: x1),
    "hhb": ({"damping": 0.3, "dwell": 0.01}, 0, ball(lambda *_: 0.3), uphill, lambda x, v: 0 * v),
    "hihb": (
        {"damping_low": 0.3, "damping_high": 2.0},
        0,
        ball(lambda t, x, v: 2.0 if uphill(1, x, v) > 0 else 0.3),
        None,
        None,
    ),
}


def reference(start, flow, guard, jump, times):
    def event(t, z):
        return guard(t, z[:2], z[2:]) if guard else -1.0

    event.terminal, event.direction = True, 1
    z, began, positions = (
        np.array([1, 1, start, start], dtype=float),
        0.0,
        np.empty((len(times), 2)),
    )
    while began < DURATION - 1e-9:
        leg = solve_ivp(
            lambda t, z: np.concatenate(flow(t, z[:2], z[2:])),
            (0, DURATION - began),
            z,
            events=event,
            dense_output=True,
            rtol=1e-9,
            atol=1e-12,
            max_step=0.02,
        )
        positions[times >= began] = leg.sol(times[times >= began] - began)[:2].T
        began, z = began + leg.t[-1], leg.y[:, -1]
        if jump:
            z[2:] = jump(z[:2], z[2:])
    return positions


@pytest.mark.parametrize("name", CASES)
def test_first_order_convergence(name):
    parameters, *equations = CASES[name]
    exact = reference(*equations, np.linspace(0, DURATION, 61))
    everies, errors = np.array([5, 20, 80]), []
    for every in everies:
        scenario = bowl(
            CURVATURES, name, parameters | {"gain": 1.0}, duration=DURATION, period=0.1 / every
        )
        errors.append(np.abs(direct(scenario)[1]["u"][::every] - exact).max())
    order = -np.polyfit(np.log(everies), np.log(errors), 1)[0]
    assert 0.8 < order < 1.3
    assert errors[-1] < 5e-3


def test_gain_rescales_time():
    slow = direct(bowl(CURVATURES, "hand-2", HAND | {"gain": 0.5}, period=0.2, duration=20.0))
    fast = direct(bowl(CURVATURES, "hand-2", HAND | {"gain": 1.0}))
    assert slow[1]["u"] == pytest.approx(fast[1]["u"])
    assert fast[0]["jump_times"] == pytest.approx([2.5, 5.0, 7.5])
    assert slow[0]["jump_times"] == pytest.approx([5.0, 10.0, 15.0])


@pytest.mark.parametrize(
    ("reset", "low", "high"), [("earliest", 1, 1), ("latest", 3, 3), ("random", 1, 3.1)]
)
def test_hand_1_resets_within_its_window(reset, low, high):
    parameters = {"gain": 1.0, "c": 0.25, "t_min": 1.0, "t_med": 2.0, "t_max": 4.0, "reset": reset}
    flows = np.diff(direct(bowl([1.0], "hand-1", parameters, duration=200.0))[0]["jump_times"])
    assert (flows.min(), flows.max()) == pytest.approx((low, high), abs=0.21)


@pytest.mark.parametrize(
    ("name", "beta_low"), [("polyak", 0.9), ("hhb-pol", 0.0), ("hihb-pol", 0.4)]
)
def test_polyak_variants_follow_law_15(name, beta_low):
    q, p, root, expected = np.ones(2), np.zeros(2), np.sqrt(0.05), []
    for _ in range(101):
        expected.append(q)
        p = (0.9 if CURVATURES * q @ p < 0 else beta_low) * p - root * CURVATURES * q
        q = q + root * p
    parameters = {"step": 0.05, "beta": 0.9} | (
        {"beta_low": beta_low} if name == "hihb-pol" else {}
    )
    assert direct(bowl(CURVATURES, name, parameters))[1]["u"] == pytest.approx(
        np.array(expected), abs=1e-12
    )


def test_nesterov_commands_its_look_ahead_point():
    before, q, expected = np.ones(2), np.ones(2), []
    for _ in range(101):
        expected.append(ahead := q + 0.9 * (q - before))
        before, q = q, ahead - 0.05 * CURVATURES * ahead
    commands = direct(bowl(CURVATURES, "nesterov", {"step": 0.05, "beta": 0.9}))[1]["u"]
    assert commands == pytest.approx(np.array(expected), abs=1e-12)


def test_hessian_damping_solves_its_second_order_equation():
    def flow(t, x, v):
        return v, -3 / (1 + t) * v - 0.4 * CURVATURES * v - CURVATURES * x

    exact = reference(0, flow, None, None, np.linspace(0, DURATION, 61))
    scenario = bowl(
        CURVATURES,
        "hessian-damping",
        {"gain": 1.0, "beta": 0.4, "t0": 1.0},
        duration=DURATION,
        period=0.002,
    )
    assert direct(scenario)[1]["u"][::50] == pytest.approx(exact, abs=5e-3)
