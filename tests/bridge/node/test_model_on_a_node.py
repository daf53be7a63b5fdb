"""A predictor behind a real node, on a plant that the test simulates by its closed form."""

import numpy as np
import pytest
from msgspec.structs import replace

from flowjump.bridge import Client, RefusedError
from flowjump.scenarios import Scenario
from support import COLUMN_GAINS, PROFIT, cli_json, column, serving

TIMES, DELAYS = np.array([[16.7, 21.0], [10.9, 14.4]]), np.array([[1.0, 3.0], [7.0, 3.0]])
BEST = np.linalg.solve(1.2 * COLUMN_GAINS, [1.0, 0.0])


def outputs(commands):
    """Of a column 20% stronger and 30% slower than the model, one period after the last command."""
    steps = np.diff(np.reshape(commands, (-1, 2)), axis=0, prepend=0)
    since = np.maximum(np.arange(len(steps), 0, -1)[:, None, None] - 1.3 * DELAYS, 0)
    return np.einsum("kij,kj->i", 1.2 * COLUMN_GAINS * -np.expm1(-since / (1.3 * TIMES)), steps)


def steer(client, commands, steps, gradient=False):
    for _ in range(steps):
        y = outputs(commands)
        measured = {"gradient": COLUMN_GAINS.T @ (y - [1, 0])} if gradient else {"outputs": y}
        commands.append(client.step(len(commands), **measured))
        assert client.fault is None
    return commands


@pytest.mark.parametrize("gradient", [False, True])
def test_a_client_that_sends_only_outputs_or_only_a_gradient(gradient):
    with (
        serving("column") as node,
        Client(node.endpoint, "rig", optimizer="hhb", timeout=5) as loop,
    ):
        late = np.array(steer(loop, [], 300, gradient)[250:])
    assert np.linalg.norm(late - BEST, axis=1).max() < 0.01 * np.linalg.norm(BEST)


def test_the_predictor_and_the_governor_survive_a_kill_bit_for_bit():
    keys = {"settings": column(**PROFIT).settings(), "objective": {"r": [0.2, 1.0]}, "timeout": 5}
    with serving() as node, Client(node.endpoint, "rig", **keys) as loop:
        unbroken = steer(loop, [], 60)
    commands, loop, endpoint = [], None, "tcp://127.0.0.1:*"
    for steps in (3, 17, 40):
        with serving("--state", "state", bind=endpoint) as node:
            loop, endpoint = loop or Client(node.endpoint, "rig", **keys), node.endpoint
            steer(loop, commands, steps)
            if len(commands) == 60:
                loop.close()
    assert np.array_equal(commands, unbroken)
    assert [
        (each["steps"], each["identical"]) for each in cli_json("replay", "state")["loops"]
    ] == [(60, True)]


def test_the_starter_still_takes_only_a_gradient():
    assert Scenario.load("starter").settings().model is None
    with serving("starter") as node, Client(node.endpoint, "rig", timeout=5) as loop:
        assert np.all(loop.step(0.0, gradient=[-1.0, -1.0]) > 20.0)


def test_a_broken_model_is_refused_with_its_field():
    good = column(**PROFIT).settings()
    model, response = good.model, good.model.response
    broken = {
        "model.response.gain": {"response": replace(response, gain=response.gain[:, :1])},
        "model.response.head": {"response": replace(response, head=response.head[1:])},
        "model.response.A": {"response": replace(response, A=2 * response.A)},
        "model.response.B": {"response": replace(response, B=np.nan * response.B)},
        "model.response": {"response": replace(response, C=None)},
        "model.filter": {"filter": np.inf},
        "model.per_output": {"per_output": np.ones(3)},
        "model.governor.slack": {"governor": replace(model.governor, slack=np.zeros(2))},
    }
    with serving() as node:
        for field, changes in broken.items():
            with pytest.raises(RefusedError) as refused:
                Client(
                    node.endpoint, "rig", settings=replace(good, model=replace(model, **changes))
                )
            assert (refused.value.code, refused.value.field) == ("invalid", field)
