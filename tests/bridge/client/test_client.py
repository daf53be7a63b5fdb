"""`Client`, against one real node on loopback."""

import signal
from contextlib import contextmanager

import numpy as np
import psutil
import pytest

from flowjump.bridge import Client, RefusedError
from support import cli_json, serving, wait_for

SLOW = {
    "algorithm": "gradient-flow",
    "period": 0.1,
    "u0": [50.0],
    "u_min": [0.0],
    "u_max": [100.0],
    "rate": [1.0],
}


@pytest.fixture(scope="module")
def node():
    with serving() as node:
        yield node


@pytest.fixture
def loop(node):
    with Client(node.endpoint, "rig", settings=SLOW, timeout=5) as loop:
        yield loop


@contextmanager
def outage(node, loop):
    node.send_signal(signal.SIGSTOP)
    # A busy node may still answer once before the signal takes effect.
    wait_for(lambda: psutil.Process(node.pid).status() == psutil.STATUS_STOPPED)
    loop._timeout = 0.02
    try:
        yield
    finally:
        node.send_signal(signal.SIGCONT)
        loop._timeout = 5


def test_the_rate_limit_counts_from_the_inputs_at_a_start_from_rest(loop):
    assert loop.step(0.0, gradient=[-9.0], inputs=[10.0]) == pytest.approx([10.1])
    # In an ordinary step a stray reading moves nothing.
    assert loop.step(0.1, gradient=[-9.0], inputs=[13.0]) == pytest.approx([10.2])
    assert loop.step(60.0, gradient=[-9.0], inputs=[80.0]) == pytest.approx([80.1])
    assert loop.step(60.1, gradient=[-9.0]) == pytest.approx([80.2])


def test_a_silent_start_from_rest_holds_the_inputs_and_does_not_drift(node, loop):
    with outage(node, loop):
        assert loop.step(0.0, gradient=[0.0], inputs=[10.0]) == [10.0]
        assert loop.step(0.1, gradient=[0.0], inputs=[10.5]) == [10.0]
    assert loop.step(0.2, gradient=[0.0], inputs=[20.0]) == [20.0]


def test_a_bad_time_or_input_is_refused_even_in_an_outage(node, loop):
    with outage(node, loop):
        for t, inputs in ((np.nan, None), (np.inf, None), (0.0, [np.nan]), (0.0, [1.0, 2.0])):
            with pytest.raises(RefusedError, match="must"):
                loop.step(t, gradient=[9.0], inputs=inputs)
    assert loop.fault.startswith("inputs")
    assert loop.step(0.0, gradient=[9.0]) == pytest.approx([49.9])
    assert loop.fault is None


def test_two_clients_of_one_name_never_get_each_others_command(node, loop):
    with Client(node.endpoint, "rig", settings=SLOW, timeout=5) as twin:
        twin.step(0.0, gradient=[9.0])
        with pytest.raises(RefusedError, match="another client"):
            loop.step(0.0, gradient=[-9.0])
        assert loop.command == [50.0]


def test_a_refused_set_point_is_dropped(loop):
    loop.retarget(y_ref=[1.0])
    with pytest.raises(RefusedError, match="quadratic objective"):
        loop.step(0.0, gradient=[9.0])
    assert loop.step(0.0, gradient=[9.0]) == pytest.approx([49.9])


def test_a_good_set_point_outlives_other_refusals(node):
    settings, objective = SLOW | {"sensitivity": [1.0]}, {"Q": [1.0], "y_ref": [0.0]}
    with Client(node.endpoint, "rig", settings=settings, objective=objective, timeout=5) as loop:
        loop.retarget(y_ref=[70.0])
        with pytest.raises(RefusedError, match="outputs"):
            loop.step(0.0, outputs=[np.nan])
        assert loop.step(0.0, outputs=[50.0]) == pytest.approx([50.1])
        loop.retarget(y_ref=[1.0, 2.0])
        with pytest.raises(RefusedError, match="y_ref"):
            loop.step(0.1, outputs=[50.0])
        # Once the node has lost the loop, only the client knows the set-point.
        Client(node.endpoint, "rig", settings=settings, objective=objective).close()
        assert loop.step(0.1, outputs=[50.0]) == pytest.approx([50.2])


def test_closing_twice_is_harmless(node, loop):
    loop.close()
    assert cli_json("status", "--connect", node.endpoint)["loops"] == []
    # The name is free, and a second close must not end the loop of whoever has taken it.
    with Client(node.endpoint, "rig", settings=SLOW, timeout=5) as successor:
        successor.step(0.0, gradient=[9.0])
        loop.close()
        (left,) = cli_json("status", "--connect", node.endpoint)["loops"]
    assert left["steps"] == 1


@pytest.mark.parametrize(
    ("measured", "field"),
    [
        ({}, "gradient"),
        ({"gradient": [np.nan]}, "gradient"),
        ({"gradient": [1.0], "cost": np.inf}, "cost"),
        ({"gradient": [1.0], "inputs": [1.0, 2.0]}, "inputs"),
        ({"gradient": [1.0], "output_gradient": [1.0]}, "sensitivity"),
    ],
)
def test_a_refusal_names_its_field(loop, measured, field):
    with pytest.raises(RefusedError) as refused:
        loop.step(0.0, **measured)
    assert (refused.value.code, refused.value.field) == ("invalid", field)


def test_settings_may_hold_numpy_scalars(node):
    settings = SLOW | {
        "algorithm": "heavy-ball",
        "parameters": {"damping": np.int64(0)},
        "period": np.float64(0.1),
        "maximize": np.True_,
    }
    with Client(node.endpoint, "rig", settings=settings, timeout=5) as loop:
        assert loop.step(0.0, gradient=[1.0]) == pytest.approx([50.01])


def test_a_late_reply_gets_a_grace_before_the_safe_command(node):
    with Client(node.endpoint, "rig", settings=SLOW, timeout=5, safe=[0]) as loop:
        loop.step(0.0, gradient=[0.0])
        with outage(node, loop):
            commands = [loop.step(k / 10, gradient=[0.0])[0] for k in range(1, 6)]
    assert commands == pytest.approx([50, 50, 50, 49.9, 49.8])


def test_the_loop_outlives_an_exception_in_the_program(node):
    with (
        pytest.raises(RefusedError),
        Client(node.endpoint, "rig", settings=SLOW, timeout=5) as loop,
    ):
        for k in range(20):
            loop.step(k / 10, gradient=[9.0 if k < 10 else np.nan])
    with Client(node.endpoint, "rig", settings=SLOW, timeout=5) as loop:
        assert loop.step(2.0, gradient=[9.0]) == pytest.approx([48.9])
