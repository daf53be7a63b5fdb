"""`learn` and `tiers` behind a node, on plants that the test simulates by their closed forms."""

import numpy as np
import pytest
from msgspec.structs import replace

from economic_plants import Hill, hill
from flowjump.bridge import Client, RefusedError
from support import cli_json, serving
from wire import Wire

PRICE = {"objective": {"q": [1.0]}}
# A loss of 3% of what can be gained from u = 20.
SUMMIT = pytest.approx(50, abs=30 * 0.03**0.5)


class Steering:
    def __init__(self):
        self.plant, self.commands = Hill(), [20.0]

    def run(self, client, steps, reading=lambda u, y: {"outputs": [y]}, by_hand=None):
        for _ in range(steps):
            u = self.commands[-1] if by_hand is None else by_hand(len(self.commands))
            (y,) = self.plant.step([u], 1.0, [0.0])
            own = reading(u, y) | {"inputs": [u], "manual": by_hand is not None}
            self.commands.append(client.step(len(self.commands), **own)[0])
        return self.commands[-1]


def test_what_it_has_learnt_survives_a_kill_bit_for_bit_and_can_be_read_out():
    keys, unbroken, broken = {"settings": hill().settings(), "timeout": 5}, Steering(), Steering()
    with serving() as node, Client(node.endpoint, "rig", **keys | PRICE) as loop:
        assert unbroken.run(loop, 200) == SUMMIT
    loop, endpoint = None, "tcp://127.0.0.1:*"
    for steps in (3, 27, 170):
        with serving("--state", "state", bind=endpoint) as node:
            loop, endpoint = loop or Client(node.endpoint, "rig", **keys | PRICE), node.endpoint
            u = broken.run(loop, steps)
            if steps == 170:
                (shown,) = cli_json("status", "--connect", endpoint)["loops"]
                loop.close()
    assert broken.commands == unbroken.commands
    assert shown["gains"] == [[pytest.approx((100 - 2 * u) / 25, abs=0.1)]]
    assert [each["identical"] for each in cli_json("replay", "state")["loops"]] == [True]


def test_a_client_with_a_formula_of_its_own_sends_its_partial_derivatives(monkeypatch):
    def reading(u, y):
        return {"outputs": [y], "gradient": [y / 200], "output_gradient": [u / 200 - 1]}

    settings = hill(objective=lambda u, y: -y[0] * (1 - u[0] / 200)).settings()
    loop = Wire(monkeypatch).client(settings=settings)
    assert Steering().run(loop, 300, reading) == pytest.approx(100 - 100 / np.sqrt(3), abs=2)
    with pytest.raises(RefusedError, match="needed for learning") as refused:
        loop.step(301, gradient=[1.0], outputs=[90.0])
    assert refused.value.field == "output_gradient"


def test_it_learns_from_what_an_operator_does(monkeypatch):
    wire, steering = Wire(monkeypatch), Steering()
    loop = wire.client(settings=hill().settings(), **PRICE)
    steering.run(loop, 150, by_hand=lambda t: [20.0, 45.0, 70.0, 55.0, 80.0, 80.0][t // 30])
    assert wire.state().gains == pytest.approx(np.array([[-2.4]]), abs=0.2)
    assert steering.run(loop, 200) == SUMMIT
    assert np.abs(np.diff(steering.commands[150:])).max() < 10


def test_a_bad_reading_teaches_it_nothing(monkeypatch):
    wire, steering = Wire(monkeypatch), Steering()
    loop = wire.client(settings=hill().settings(), raising=False, **PRICE)
    steering.run(loop, 15)
    gains = wire.state().gains
    steering.run(loop, 40, lambda u, y: {"outputs": [np.nan]})
    assert np.array_equal(wire.state().gains, gains)
    assert steering.run(loop, 300) == SUMMIT


@pytest.mark.parametrize("spike", [-1e4, -30.0, 30.0, 1e4])
def test_it_recovers_from_one_wild_reading(monkeypatch, spike):
    loop, steering = Wire(monkeypatch).client(settings=hill().settings(), **PRICE), Steering()
    steering.run(loop, 300)
    steering.run(loop, 1, lambda u, y: {"outputs": [y + spike]})
    assert steering.run(loop, 400) == SUMMIT


def test_new_limits_and_prices_take_effect(monkeypatch):
    loop, steering = Wire(monkeypatch).client(settings=hill().settings(), **PRICE), Steering()
    loop.limit(u_max=[35.0])
    assert steering.run(loop, 150) == pytest.approx(35)
    loop.limit(u_max=[100.0])
    loop.retarget(r=[0.8])
    assert steering.run(loop, 300) == pytest.approx(60, abs=3)


def test_in_advisory_mode_the_advice_stays_within_the_trust_region(monkeypatch):
    loop = Wire(monkeypatch).client(settings=hill().settings(), advisory=True, **PRICE)
    advice = [loop.step(t, outputs=[64.0], inputs=[20.0])[0] for t in range(300)]
    assert 20 < min(advice[5:]) <= max(advice) < 50


def test_broken_settings_are_refused_with_their_field(monkeypatch):
    tiers = [{"output": "yield", "above": 90.0, "price": -2.0}]
    good = hill(objective={"type": "quadratic", "q": 1.0, "maximize": True, "tiers": tiers})
    good, wire = good.settings(), Wire(monkeypatch)

    def learning(**changes):
        return {"model": replace(good.model, learning=replace(good.model.learning, **changes))}

    for field, changes in (
        ("model.learning.ranges", learning(ranges=np.zeros(1))),
        ("model.learning.cost_hessian", learning(cost_hessian=np.ones(1))),
        ("metric", {"metric": None}),
        ("metric", {"metric": -np.ones(1)}),
        ("tiers.prices", {"tiers": replace(good.tiers, prices=-np.ones(1))}),
        ("tiers.rows", {"tiers": replace(good.tiers, rows=np.ones((1, 2)))}),
    ):
        with pytest.raises(RefusedError) as refused:
            wire.client(settings=replace(good, **changes))
        assert (refused.value.code, refused.value.field) == ("invalid", field)
    loop, steering = wire.client(settings=good, **PRICE), Steering()
    assert steering.run(loop, 300) == pytest.approx(50 - np.sqrt(250), abs=0.3)
