"""Each trouble of a device, alone. y = 2u, and a command may move by 2.5 a period."""

import numpy as np
import pytest

from flowjump.bridge import Client
from gateway_bench import Bench, Device, Kind, Plant

SLOW_VALVE = Kind(read_back=True, slew=0.5)


@pytest.fixture
def bench(monkeypatch):
    def build(*kinds, start=60.0, target=120.0, rate=2.5, **options):
        devices = [Device(kind, start) for kind in kinds or [Kind()]]
        plant = Plant(devices, [[2.0 / len(devices)] * len(devices)], np.random.default_rng(0))
        return Bench(monkeypatch, plant, [target], rate, **options).start(), *devices

    return build


def writes(device):
    values = [value for value, _ in device.received]
    device.received.clear()
    return values


def faults(outcomes):
    return [outcome.fault for outcome in outcomes if outcome.fault]


@pytest.mark.parametrize(("rate", "step"), [(2.5, 2.5), (None, 2.0)])
@pytest.mark.parametrize("kind", [Kind(), SLOW_VALVE, SLOW_VALVE._replace(overheard=True)])
def test_after_an_interlock_it_ramps_from_what_that_left(bench, kind, rate, step):
    gateway, valve = bench(kind, rate=rate)
    gateway.run(20)
    writes(valve)
    valve.set_by_hand(0.0)
    first, *rest = gateway.run(30)
    assert first.fault == "inputs.u1: 'holding:20' was set to 0 by something else"
    assert (first.commands, first.status["u1"], faults(rest)) == (None, "manual", [])
    assert 0 < np.diff([0.0, *writes(valve)]).max() <= step + 1e-9


def test_one_busy_reply_leaves_a_slow_valves_register_where_it_was(bench):
    gateway, valve = bench(SLOW_VALVE, start=30.0)
    gateway.run(8)
    valve.troubles = {"busy"}
    assert gateway.period().fault == "inputs.u1: 'holding:20' was refused"
    valve.troubles = set()
    gateway.run(1)
    assert gateway.shown().fault == "inputs.u1: 'holding:20' was refused"
    gateway.run(3)
    assert np.abs(np.diff([30.0, *writes(valve)])).max() == 2.5


@pytest.mark.parametrize(
    ("kind", "troubles"),
    [
        (Kind(coarse=1.0), set()),
        (Kind(coarse=2.0), set()),
        (SLOW_VALVE, {"frozen"}),
        (SLOW_VALVE, {"jammed"}),
        (SLOW_VALVE, {"no read-back"}),
    ],
)
def test_nothing_stops_an_input_on_its_way_to_safe(bench, kind, troubles):
    gateway, valve = bench(kind)
    gateway.run(5)
    gateway.plant.sensor, valve.troubles = "is bad", troubles
    gateway.run(12)
    gateway.start().run(30)
    assert valve.register == 0.0


def test_a_lost_input_stops_only_itself(bench):
    gateway, first, second = bench(Kind(), Kind(), start=40.0, target=100.0)
    gateway.run(100)
    first.troubles, gateway.plant.load = {"silent"}, np.array([-20.0])
    last = gateway.run(200)[-1]
    assert last.status == {"u1": "lost", "u2": "auto", "y1": "good"}
    assert (first.register, second.register) == pytest.approx((50, 70), abs=0.2)


def test_an_input_that_cannot_be_read_back_goes_safe_alone(bench):
    gateway, first, second = bench(Kind(read_back=True), Kind(), start=40.0, target=80.0)
    gateway.run(5)
    first.troubles = {"no read-back"}
    gateway.run(200)
    assert (first.register, second.register) == pytest.approx((0, 80), abs=0.2)


@pytest.mark.parametrize("rate", [1.0, None])
@pytest.mark.parametrize(
    "kind",
    [
        Kind(coarse=1.0),
        Kind(late=3),
        Kind(read_back=True, threshold=15.0, noise=0.2),
        Kind(read_back=True, slew=0.2),
        Kind(read_back=True, lag=30.0, noise=0.3),
    ],
)
def test_a_healthy_device_is_never_at_fault(bench, kind, rate):
    model = {"type": "transfer-function", "num": [2.0], "den": [2.0, 1.0]}
    gateway, _ = bench(
        kind, start=0.0, rate=rate, model=model, optimizers={"a": {"algorithm": "hhb"}}
    )
    assert faults(gateway.run(500)) == []
    assert gateway.plant.y == pytest.approx(120, abs=0.5)


def test_with_no_rate_limit_a_register_may_round_away_the_ramp(bench):
    gateway, valve = bench(Kind(coarse=5.0), start=40.0, rate=None)
    gateway.run(100)
    assert (valve.register, faults(gateway.run(50))) == (60.0, [])


@pytest.mark.parametrize("target", [120.0, 120.07, 120.1])
def test_a_steady_plant_gets_no_writes_even_between_two_counts(bench, target):
    gateway, valve = bench(start=40.0, target=target)
    gateway.run(150)
    writes(valve)
    assert {outcome.mode for outcome in gateway.run(300)} == {"auto"}
    assert writes(valve) == []
    assert valve.register == pytest.approx(target / 2, abs=0.1)


def test_refresh_writes_an_unchanged_command_again_but_not_in_manual(bench):
    gateway, valve = bench(file={"refresh": 10.0})
    gateway.run(31)
    assert writes(valve) == [60.0] * 4
    gateway.plant.enabled = 0
    gateway.run(30)
    assert writes(valve) == []


def test_an_inputs_own_refresh_leaves_the_others_alone(bench):
    tags = [{"tag": f"holding:{n}", "type": "int16", "scale": 0.1} for n in (20, 22)]
    inputs = {"u1": tags[0] | {"refresh": 0.5}, "u2": tags[1]}
    gateway, first, second = bench(Kind(), Kind(), file={"inputs": inputs})
    gateway.run(5)
    assert (len(writes(first)), len(writes(second))) == (5, 1)


@pytest.mark.parametrize(
    ("value", "keys", "believed"),
    [
        (-3276.8, {}, False),
        (3276.7, {}, False),
        (3276.7, {"min": 0.0}, False),
        (3276.7, {"max": 3276.7}, True),
        (3276.6, {}, True),
        (3276.7, {"scale": -0.1, "max": 0.0}, False),
    ],
)
def test_the_end_of_a_type_is_a_sentinel_unless_the_range_includes_it(bench, value, keys, believed):
    outputs = {"y1": {"tag": "input:0", "type": "int16", "scale": 0.1} | keys}
    gateway, _ = bench(file={"outputs": outputs})
    gateway.plant.sensor = value
    assert ("the end of its type" not in (gateway.period().fault or "")) == believed


def test_a_write_only_register_may_read_as_a_sentinel(bench):
    gateway, valve = bench(Kind(read_back=True), start=50.0)
    reading = valve.reading
    valve.reading = lambda role, random: -3276.8 if role == "register" else reading(role, random)
    assert faults(gateway.run(3)) == []
    assert writes(valve)[0] == pytest.approx(52.0, abs=0.5)


def test_a_heartbeat_that_is_refused_is_a_fault_that_stops_nothing(bench):
    gateway, valve = bench(start=40.0)
    write = gateway.plant.write
    gateway.plant.write = lambda values: (
        write(values) | {tag: "no beat" for tag in values if tag.role == "status"}
    )
    assert faults(gateway.run(3)) == ["no beat"] * 3
    assert (gateway.shown().fault, len(writes(valve))) == ("no beat", 3)
    gateway.plant.write = write
    assert gateway.run(2)[-1].mode == gateway.shown().mode == "auto"


def test_an_operators_cap_outlasts_a_restart_and_a_new_design(bench):
    gateway, valve = bench(start=40.0)
    gateway.kill()
    (entry,) = gateway.wire.node.loops.values()
    name, settings = entry.opening.loop, entry.opening.settings
    operator = Client("tcp://127.0.0.1:1", name, settings=settings, optimizer="a")
    operator.limit(u_max=[45.0])
    operator.leave()
    for gain in (0.05, 0.04):
        gateway.scenario["optimizers"]["a"]["gain"] = gain
        gateway.kill()
        gateway.run(11)
        assert gateway.start().run(30)[-1].status["u1"] == "high"
    assert max(writes(valve)) == 45.0


def test_the_scenarios_supervision_gives_safe_and_grace(bench):
    gateway, valve = bench(safe=None, supervision={"safe": [55.0], "grace": 6})
    gateway.plant.sensor = "is bad"
    gateway.run(6)
    assert writes(valve) == []
    gateway.run(6)
    assert writes(valve) == [57.5, 55.0]
