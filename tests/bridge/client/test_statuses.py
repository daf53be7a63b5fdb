"""Each variable's status, and how the others make up for an input that is out."""

from contextlib import suppress

import numpy as np
import pytest

from flowjump.bridge import RefusedError
from flowjump.bridge.node.hosted_loop import GradientModel
from flowjump.bridge.node.requests import Pinned
from flowjump.scenarios import Scenario
from wire import Wire

TWINS = {"type": "transfer-function", "num": [[[1.0], [1.0]]], "den": [3.0, 1.0]}
NAMES = {"inputs": ["east [W]", "west [W]"], "outputs": ["power [W]"]}


def twins(side="plant", **limits):
    return Scenario(
        duration=600,
        period=1,
        u0=[100.0, 100.0],
        objective={"type": "quadratic", "Q": 1, "y_ref": 600},
        optimizers={"o": {"algorithm": "hhb" if side == "model" else "gradient-flow"}},
        limits={"u_min": 0, "u_max": 1000, "rate": 20} | limits,
        **{side: TWINS | NAMES},
    ).settings()


class Inverters:
    """Two inverters are to give 600 W together."""

    def __init__(self, client):
        self.client, self.t, self.power, self.applied = client, 0, 200.0, np.full(2, 100.0)

    def run(self, periods, gives=(1, 1), reads=(1, 1), sensor=0.0, **given):
        for _ in range(periods):
            self.t += 1
            outputs, inputs = [self.power + sensor], self.applied * reads
            with suppress(RefusedError):
                self.client.step(self.t, outputs=outputs, inputs=inputs, **given)
            self.applied = self.client.command * gives
            self.power -= np.expm1(-1 / 3) * (self.applied.sum() - self.power)
        return self.client.status


@pytest.fixture
def inverters(monkeypatch):
    def build(settings=None, **options):
        cost = {"Q": [1.0], "y_ref": [600.0]}
        client = Wire(monkeypatch).client(settings=settings or twins(), objective=cost, **options)
        return Inverters(client)

    return build


def test_each_variable_has_a_status_under_its_name(inverters):
    rig = inverters()
    assert rig.run(100) == {"east": "auto", "west": "auto", "power": "good"}
    assert rig.run(1, manual=[True, False]) == {"east": "manual", "west": "auto", "power": "good"}
    assert rig.run(1, reads=(1, np.nan)) == {"east": "auto", "west": "lost", "power": "good"}
    assert rig.run(1, sensor=np.nan)["power"] == "bad"
    rig.client.limit(u_min=[0, 700], u_max=[0, 1000])
    assert rig.run(100)["west"] == "low"


def test_without_names_it_goes_by_index(monkeypatch):
    settings = {"algorithm": "gradient-flow", "period": 1.0, "u0": [0.0, 0.0], "u_max": [1.0, 9.0]}
    client = Wire(monkeypatch).client(settings=settings)
    client.step(0.0, gradient=[-2.0, -2.0], outputs=[5.0])
    assert client.status == {0: "high", 1: "auto", 2: "good"}


def test_a_pinned_node_tells_the_names(monkeypatch):
    client = Wire(monkeypatch, pinned={"o": Pinned(twins(), GradientModel(None))}).client()
    client.step(0.0, gradient=[0.0, 0.0], outputs=[5.0])
    assert list(client.status) == ["east", "west", "power"]


def test_noise_at_a_limit_does_not_flicker_the_status(inverters):
    rig, random = inverters(twins(y_max=500.0)), np.random.default_rng(0)
    rig.run(400)
    assert {rig.run(1, sensor=5 * random.normal())["power"] for _ in range(300)} == {"high"}
    rig.client.retarget(y_ref=[300.0])
    assert rig.run(200)["power"] == "good"


@pytest.mark.parametrize("side", ["plant", "model"])
@pytest.mark.parametrize(("reads", "status"), [(1, "stuck"), (np.nan, "lost")])
def test_one_inverter_makes_up_for_its_dead_twin(inverters, side, reads, status):
    rig = inverters(twins(side), safe=[0, 0])
    rig.run(200)
    assert rig.run(400, gives=(0, 1), reads=(reads, 1))["east"] == status
    assert rig.power == pytest.approx(600, abs=0.5)
    assert rig.client.fault.startswith("inputs[0]")
    assert rig.run(300)["east"] in ("auto", "low")
    assert (rig.power, rig.client.fault) == (pytest.approx(600, abs=0.5), None)


@pytest.mark.parametrize("need", [10.0, 20.0, 60.0])
@pytest.mark.parametrize(("lights", "least"), [(15.0, 15.0), (15.0, 30.0), (40.0, 40.0)])
def test_a_boiler_that_lights_above_a_threshold_is_not_blamed(monkeypatch, need, lights, least):
    settings = Scenario(
        duration=1000,
        period=1,
        u0=[0.0],
        model={"type": "transfer-function", "num": [1.0], "den": [60.0, 1.0]},
        objective={"type": "quadratic", "Q": 1, "y_ref": need},
        optimizers={"o": {"algorithm": "hhb"}},
        limits={"u_min": 0, "u_max": 100},
    ).settings()
    client = Wire(monkeypatch).client(settings=settings, objective={"Q": [1.0], "y_ref": [need]})
    flame, rooms = 0.0, [0.0]
    for t in range(3000):
        (command,) = client.step(t, outputs=rooms[-1:], inputs=[flame])
        assert client.fault is None
        flame = max(command, least) * (command >= lights)
        rooms.append(rooms[-1] - np.expm1(-1 / 60) * (flame - rooms[-1]))
    assert np.mean(rooms[1000:]) == pytest.approx(need, abs=0.5)
