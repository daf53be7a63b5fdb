"""Measured loads, outputs that coast and `rate_down`, through the gateway's cycle. y = 2u + w."""

import numpy as np
import pytest

from flowjump.scenarios import ScenarioError
from gateway_bench import LAG, Bench, Device, Kind, Plant
from gateway_support import TENTHS

MODEL = {"type": "transfer-function", "num": [[[2.0], [1.0]]], "den": [LAG, 1.0], "loads": ["w"]}
LOADS = {"loads": {"w": {"tag": "input:18"} | TENTHS}}


class Metered(Plant):
    meter = None

    def _value(self, tag):
        return (self.meter or self.load[0]) if tag.place == "loads.w" else super()._value(tag)


def started(monkeypatch, model, file=None, **keys):
    plant = Metered([Device(Kind(), 60.0)], [[2.0]], np.random.default_rng(0))
    own = {"model": MODEL | model, "optimizers": {"a": {"algorithm": "projection-qp"}}} | keys
    bench = Bench(monkeypatch, plant, [120.0], rate=None, file=file, **own)
    bench.scenario["plant"] = MODEL
    return bench.start(), plant


def test_a_load_is_answered_in_the_period_in_which_it_is_read(monkeypatch):
    gateway, plant = started(monkeypatch, {"measured": ["w"]}, LOADS)
    gateway.run(10)
    plant.load += 3.0
    assert gateway.period().commands == pytest.approx([58.5])
    plant.meter = "is offline"
    last = gateway.run(20)[-1]
    assert (last.status["w"], last.fault, plant.y) == ("bad", None, pytest.approx([120]))


@pytest.mark.parametrize(
    ("model", "file", "message"),
    [({"measured": ["w"]}, None, "loads.w: is missing"), ({}, LOADS, "loads: .* no `measured`")],
)
def test_the_tags_must_be_those_of_the_measured_loads(monkeypatch, model, file, message):
    with pytest.raises(ScenarioError, match=message):
        started(monkeypatch, model, file)


def test_a_bad_tag_is_predicted_and_then_a_fault_with_its_cause(monkeypatch):
    gateway, plant = started(monkeypatch, {"coast": 5.0, "overdrive": True})
    gateway.run(10)
    plant.sensor = "is offline"
    outcomes = gateway.run(6)
    assert [each.status["y1"] for each in outcomes] == ["predicted"] * 5 + ["bad"]
    assert [each.fault for each in outcomes] == [None] * 5 + ["outputs.y1: 'input:0' is offline"]


def test_a_register_falls_at_its_own_rate_and_to_safe_too(monkeypatch):
    limits = {"u_min": 0.0, "u_max": 100.0, "rate": 0.55, "rate_down": 10.0}
    gateway, plant = started(monkeypatch, {}, limits=limits)
    gateway.run(3)
    for load in (60.0, 0.0):
        plant.load[0] = load
        assert [each.fault for each in gateway.run(80) if each.fault] == []
    plant.sensor = "is offline"
    gateway.run(10)
    moves = [value - held for value, held in plant.devices[0].received]
    assert (min(moves), max(moves), plant.devices[0].register) == pytest.approx((-10, 0.5, 0))
