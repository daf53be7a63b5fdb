"""`learn` and `tiers` through the gateway's cycle, with registers that round to tenths."""

import numpy as np
import pytest

from economic_plants import HILL_MODEL
from flowjump.scenarios.gateway import load_gateway
from gateway_bench import Bench, Device, Kind, Plant
from gateway_support import TENTHS, gateway_file

MOST = {
    "objective": {"type": "quadratic", "q": 1.0, "maximize": True},
    "optimizers": {"a": {"algorithm": "hhb"}},
}


class Summit(Plant):
    def _steady(self):
        u = self.devices[0].position
        return np.array([u * (100 - u) / 25])


def scenario(**keys):
    return MOST | {"model": HILL_MODEL | {"den": [2.0, 1.0]}} | keys


@pytest.mark.parametrize("kind", [Kind(), Kind(read_back=True, lag=2.0, noise=0.1)])
def test_it_finds_the_summit_without_a_fault(monkeypatch, kind):
    plant = Summit([Device(kind, 20.0)], [[2.4]], np.random.default_rng(0))
    outcomes = Bench(monkeypatch, plant, [0.0], **scenario()).start().run(400)
    assert [each.fault for each in outcomes if each.fault] == []
    assert np.mean([each.commands for each in outcomes[-100:]]) == pytest.approx(50, abs=3)


def test_it_holds_an_output_on_a_tiers_threshold(monkeypatch):
    tiers = [{"output": "y1", "above": 84.0, "price": -2.0}]
    keys = scenario(objective=MOST["objective"] | {"tiers": tiers})
    plant = Summit([Device(Kind(), 20.0)], [[2.4]], np.random.default_rng(0))
    outcomes = Bench(monkeypatch, plant, [0.0], **keys).start().run(200)
    assert outcomes[-1].commands == pytest.approx([30], abs=0.3)


def test_without_learning_it_warns_of_an_optimum_far_outside_the_test():
    limits = {"limits": {"u_min": 0.0, "u_max": 100.0}, "duration": 10.0, "period": 1.0}
    limits |= {"u0": [20.0], "plant": {"type": "static", "H": 1.0}}
    tags = {
        "inputs": {"u1": {"tag": "holding:0"} | TENTHS},
        "outputs": {"y1": {"tag": "input:0"} | TENTHS},
    }
    keys = scenario(model=HILL_MODEL | {"learn": False}, **limits)
    (warning,) = load_gateway(gateway_file("modbus://127.0.0.1:1", keys, **tags)).task.warnings
    assert "learn = true" in warning
