"""Logs that were taken with a controller in automatic, and some that only look so."""

from itertools import product

import numpy as np
import pytest
from scipy import signal

from fit_support import controlled, fitted, logged, said, single

PLANT, ROWS = single(2.0, [30.0, 1.0], 5.0), 900
LOOPS = {
    "PI": {},
    "P": {"reset": np.inf},
    "a row late": {"late": 1},
    "rounded": {"digits": 1},
    "logged more slowly": {"every": 5},
}


def under_control(set_points, load, reset=30.0, late=0, every=1, digits=9):
    white, slow = np.random.default_rng(0).standard_normal((2, ROWS * every, 1))
    disturbance = 0.2 * white + load * signal.lfilter([0.141], [1, -0.99], slow, axis=0)
    set_points = np.repeat(set_points, len(white) // len(set_points))[:, None]
    return controlled(PLANT, 1.0, set_points, 0.75, reset, disturbance, late)[::every].round(digits)


@pytest.mark.parametrize(("loop", "load"), [*product(LOOPS, [2]), *product(list(LOOPS)[:-1], [0])])
def test_routine_data_give_no_model(loop, load):
    found = fitted(under_control([0.0], load, **LOOPS[loop]))
    assert said(found, "u0 answers y0") and said(found, "cannot give a model")
    assert found.model["uncertainty"] == {"gain": 0.9, "time": 0.9}


def test_mirrored_noise_that_a_static_plant_could_give_too_has_a_warning():
    assert said(fitted(under_control([0.0], 0, every=5)), "may be the controller's inverse")


@pytest.mark.parametrize("loop", LOOPS)
def test_a_moving_set_point_gives_the_plant(loop):
    found = fitted(under_control([0, 5, 0, -5, 0, 5.0], 0.5, **LOOPS[loop]))
    assert said(found, "moves of the set-point")
    assert abs(2 / found.gain.item() - 1) <= found.model["uncertainty"]["gain"] < 0.5
    assert found.model["delay"] == [[pytest.approx(5, abs=2)]]


@pytest.mark.parametrize(("lead", "lag"), [(0, 30), (10, 30), (45, 30), (1, 1)])
@pytest.mark.parametrize("kept", [0.0, 0.95])
def test_a_random_input_in_an_open_loop_is_no_feedback(lead, lag, kept):
    u = signal.lfilter([1], [1, -kept], np.random.default_rng(1).standard_normal(500))
    moves = [(k + 1, 0, move) for k, move in enumerate(np.diff(u))]
    found = fitted(logged(single(2.0, [lag, 1.0], lead=lead), np.arange(500.0), moves, noise=0.1))
    assert not said(found, "feedback") and found.gain.item() == pytest.approx(2, rel=0.1)
