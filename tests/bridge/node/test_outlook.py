"""What a node says of a step: the shadow prices against closed forms, and the predicted path."""

import numpy as np
import pytest

from flowjump.bridge import RefusedError
from flowjump.bridge.node.requests import Node
from flowjump.bridge.protocol.messages import Explain, Explained
from flowjump.scenarios import Scenario, run
from flowjump.scenarios.pinning import pinned_optimizers
from wire import Wire

H = np.array([[2.0, 1.0], [1.0, 3.0]])
LAG = 3.0


class Rig:
    """y = H·u behind a lag, in units that are `u`, `y` and `cost` times as small."""

    def __init__(self, monkeypatch, objective, limits, model, u=1.0, y=1.0, cost=1.0, **optimizer):
        u, y = u * np.ones(2), y * np.ones(2)
        self.H, self.decay = y[:, None] * H / u, np.exp(-1 / LAG)
        plant = {"type": "transfer-function", "num": self.H[..., None], "den": [LAG, 1.0]}
        factors = {"Q": cost / y**2, "R": cost / u**2, "q": cost / y, "r": cost / u}
        factors |= {"y_ref": y, "u_ref": u, "u_min": u, "u_max": u, "y_min": y, "y_max": y}

        def scaled(table):
            return {k: factors[k] * v if k in factors else v for k, v in table.items()}

        scenario = Scenario(
            duration=1000.0,
            period=1.0,
            u0=[0.0, 0.0],
            **{"model" if model else "plant": plant | (model if isinstance(model, dict) else {})},
            objective={"type": "quadratic"} | scaled(objective),
            limits=scaled(limits),
            optimizers={"a": {"algorithm": "gradient-flow"} | optimizer},
        )
        self.wire = Wire(monkeypatch, pinned=pinned_optimizers(scenario, {}))
        self.client, self.t, self.u, self.y = self.wire.client(), 0.0, np.zeros(2), np.zeros(2)

    def run(self, steps, **options):
        for _ in range(steps):
            self.u = self.client.step(self.t, outputs=self.y, inputs=self.u, **options)
            self.wait()
        return self.outlook()

    def wait(self):
        self.t, self.y = self.t + 1, self.H @ self.u + self.decay * (self.y - self.H @ self.u)

    def outlook(self):
        return self.wire.ask(Explain("rig", 32.0), Explained).outlook


UNITS = [{}, {"u": np.array([1e3, 1e-2]), "y": np.array([1e-3, 1e4]), "cost": 1e5}]
LOOPS = [{"model": False}, {"model": True}, {"model": True, "algorithm": "hhb"}]
BOX = {"u_min": -1.0, "u_max": 1.0}


def in_plain_units(outlook, u=1.0, y=1.0, cost=1.0):
    return np.append(outlook.input_prices * u, outlook.output_prices * y) / cost


@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize("loop", LOOPS)
def test_input_bounds_are_worth_the_slope_of_the_cost(monkeypatch, loop, units):
    """½‖u − (3, −1.5)‖² rests at (1, −1), where its slopes are −2 and 0.5."""
    rig = Rig(monkeypatch, {"R": 1.0, "u_ref": np.array([3.0, -1.5])}, BOX, **loop, **units)
    outlook = rig.run(100)
    assert in_plain_units(outlook, **units) == pytest.approx([2.0, -0.5, 0.0, 0.0], rel=1e-6)
    assert outlook.settled


@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize("loop", LOOPS)
def test_an_output_limit_and_a_bound_share_the_slope(monkeypatch, loop, units):
    """½‖u − (3, 2)‖² under u₁ ≤ 1 and u₁ + 3u₂ ≤ 2.5 rests at (1, 0.5): 3μ = 1.5, ν + μ = 2."""
    objective, limits = {"R": 1.0, "u_ref": np.array([3.0, 2.0])}, {"y_max": np.array([9.0, 2.5])}
    outlook = Rig(monkeypatch, objective, BOX | limits, **loop, **units).run(900)
    assert in_plain_units(outlook, **units) == pytest.approx([1.5, 0.0, 0.0, 0.5], rel=1e-2)
    assert outlook.settled


@pytest.mark.parametrize("model", [False, True, {"learn": True}])
def test_a_profit_at_a_vertex_has_the_duals_of_its_linear_program(monkeypatch, model):
    """The profit 4u₁ + 7u₂ is 1·y₁ + 2·y₂."""
    objective = {"r": np.array([4.0, 7.0]), "maximize": True}
    outlook = Rig(monkeypatch, objective, BOX | {"y_max": 1.0}, model).run(600)
    assert in_plain_units(outlook) == pytest.approx([0.0, 0.0, 1.0, 2.0], rel=0.05)


def test_a_limit_that_the_operator_has_tightened_is_the_one_that_is_priced(monkeypatch):
    rig = Rig(monkeypatch, {"R": 1.0, "u_ref": np.array([0.8, 0.0])}, BOX, model=True)
    assert not rig.run(100).input_prices.any()
    rig.client.limit(u_max=[0.5, 1.0])
    assert rig.run(100).input_prices == pytest.approx([0.3, 0.0])


def test_an_input_in_manual_has_no_price_and_takes_no_share(monkeypatch):
    """With u₂ held at 0, u₁ alone meets y₁ = 2u₁ ≤ 1, where the slope is −2.5."""
    objective = {"R": 1.0, "u_ref": np.array([3.0, 2.0])}
    outlook = Rig(monkeypatch, objective, BOX | {"y_max": 1.0}, True).run(300, manual=[0, 1])
    assert in_plain_units(outlook) == pytest.approx([0.0, 0.0, 1.25, 0.0], rel=1e-3)


def test_a_tier_above_its_threshold_counts_and_one_on_it_is_no_limit(monkeypatch):
    """The profit 3u₁ + 4u₂ pays 0.5 for y₁ > 0 and 9 for y₂ > 2.5, where u₁ = 1 and μ = 3.5/3."""
    tiers = [
        {"output": "y1", "above": 0.0, "price": 0.5},
        {"output": "y2", "above": 2.5, "price": 9.0},
    ]
    objective = {"r": np.array([-3.0, -4.0]), "tiers": tiers}
    outlook = Rig(monkeypatch, objective, BOX, model=True).run(300)
    assert in_plain_units(outlook) == pytest.approx([2 - 3.5 / 3, 0.0, 0.0, 0.0], rel=1e-3)
    assert outlook.settled


def test_on_its_way_a_loop_says_that_it_has_not_settled(monkeypatch):
    objective = {"R": 1.0, "u_ref": np.array([3.0, 0.9])}
    assert not Rig(monkeypatch, objective, BOX | {"rate": 0.01}, model=False).run(3).settled


@pytest.mark.parametrize("model", [True, {"overdrive": True}])
def test_the_predicted_path_is_what_the_plant_does_if_the_command_holds(monkeypatch, model):
    rig = Rig(monkeypatch, {"Q": 1.0, "y_ref": np.array([1.0, 2.0])}, BOX, model)
    outlook, path = rig.run(3), []
    for _ in range(32):
        path.append(rig.y)
        rig.wait()
    assert outlook.ahead.tolist() == list(range(33))
    assert np.ptp(path, axis=0).min() > 0.01
    assert outlook.path[1:] == pytest.approx(np.array([*path, rig.H @ rig.u]), abs=1e-6)


def test_without_a_model_there_is_no_path_and_without_a_step_no_outlook(monkeypatch):
    rig = Rig(monkeypatch, {"Q": 1.0}, BOX, model=False)
    assert rig.outlook() is None
    assert rig.run(2).path is None
    assert rig.run(1, manual=True) is None
    with pytest.raises(RefusedError, match="no loop 'other'"):
        rig.wire.ask(Explain("other"), Explained)


def test_asking_changes_no_command(monkeypatch):
    commands = []
    for steps in ([30], [1] * 30):
        rig = Rig(monkeypatch, {"q": 1.0}, BOX | {"y_min": -1.0}, {"learn": True})
        assert all(rig.run(each) for each in steps)
        commands.append(rig.u.tolist())
    assert commands[0] == commands[1]


def test_each_node_of_a_team_prices_its_own_inputs_and_the_shared_limit(monkeypatch):
    """The problem of the test above in which a limit and a bound share the slope."""
    entries, accept = {}, Node.accept

    def noted(node, proposal):
        if (change := proposal.change) and change.measure:
            entries[change.after.opening.settings.team.place.own[0]] = change.after
        return accept(node, proposal)

    monkeypatch.setattr(Node, "accept", noted)
    scenario = Scenario(
        duration=150.0,
        period=1.0,
        model={"type": "transfer-function", "num": H[..., None], "den": [LAG, 1.0]},
        objective={"type": "quadratic", "R": 1.0, "u_ref": [3.0, 2.0]},
        limits=BOX | {"y_max": [9.0, 2.5]},
        optimizers={"a": {"algorithm": "hhb", "nodes": [{"inputs": ["u1"]}, {"inputs": ["u2"]}]}},
    )
    run(scenario, transport="direct")
    for own, price in enumerate([1.5, 0.0]):
        outlook = entries[own].outlook(10.0)
        assert in_plain_units(outlook) == pytest.approx([price, 0.0, 0.5], rel=1e-2)
        assert outlook.path[-1] == pytest.approx([2.5, 2.5], rel=1e-2)
