"""Limits, prices, switches and schedules on a running plant. Two inputs add up to y."""

import re
from datetime import datetime, time

import numpy as np
import pytest

from flowjump.bridge.gateway.schedule import ScenarioClock
from flowjump.bridge.gateway.schema import ScheduleSpec
from flowjump.scenarios import ScenarioError
from gateway_bench import Bench, Device, Kind, Plant
from gateway_support import TENTHS

A, B = "input:70", "input:72"
MODE, FAULT = "holding:92", "holding:93"
STATUS = {"status": {"mode": {"tag": MODE}, "fault": {"tag": FAULT}}}
MODEL = {"type": "transfer-function", "num": [[[1.0], [1.0]]], "den": [2.0, 1.0]}
# At rest uᵢ = (100 − y − rᵢ)/0.1, and y = u₁ + u₂.
COST = {"type": "quadratic", "Q": 1.0, "y_ref": 100.0, "R": 0.1}


def tag(address):
    return {"tag": address} | TENTHS


def optimum(*prices):
    return np.linalg.solve(np.ones((2, 2)) + 0.1 * np.eye(2), 100 - np.array(prices))


def unix(text):
    return datetime.fromisoformat(text).timestamp()


@pytest.fixture
def bench(monkeypatch):
    def build(file, panel=(), rate=2.0, inputs=None, **scenario):
        devices = [Device(Kind(), 50.0), Device(Kind(), 50.0)]
        plant = Plant(devices, [[1.0, 1.0]], np.random.default_rng(0))
        plant.panel = dict(panel)
        if inputs:
            own = {f"u{i + 1}": tag(f"holding:{20 + 2 * i}") | {"safe": 0.0} for i in range(2)}
            file = file | {"inputs": {name: own[name] | inputs.get(name, {}) for name in own}}
        keys = {"model": MODEL, "optimizers": {"a": {"algorithm": "hhb"}}} | scenario
        return Bench(monkeypatch, plant, [100.0], rate, file=file, **keys).start(), *devices

    return build


def faults(outcomes):
    return [outcome.fault for outcome in outcomes if outcome.fault]


def largest_move(device):
    return max(abs(value - before) for value, before in device.received)


@pytest.mark.parametrize("rate", [2.0, None])
def test_a_cap_is_reached_at_the_rate_limit_and_the_other_input_makes_up(bench, rate):
    gateway, first, second = bench({"limits": {"u_max": {"u1": tag(A)}}}, {A: 100.0}, rate)
    gateway.run(10)
    gateway.plant.panel[A] = 20.0
    outcomes = gateway.run(15)
    assert (first.register, outcomes[-1].status["u1"]) == (20.0, "high")
    outcomes += gateway.run(100)
    assert second.register == pytest.approx(80, abs=0.2)
    assert faults(outcomes) == []
    assert largest_move(first) <= 2.0 + 1e-9


def test_rounding_keeps_a_cap_that_lies_between_two_counts(bench):
    cap = {"tag": A, "type": "float32"}
    gateway, first, _ = bench({"limits": {"u_max": {"u1": cap}}}, {A: 45.08})
    gateway.run(30)
    assert first.register == 45.0


def test_a_tag_cannot_widen_the_scenarios_limit(bench):
    cost = {"type": "quadratic", "Q": 1.0, "y_ref": 400.0}
    gateway, first, _ = bench({"limits": {"u_max": {"u1": tag(A)}}}, {A: 150.0}, objective=cost)
    assert faults(gateway.run(60)) == []
    assert first.register == 100.0


def test_a_fault_still_obeys_a_cap_and_no_limit_keeps_an_input_from_safe(bench):
    limits = {"u_max": {"u1": tag(A)}, "u_min": {"u2": tag(B)}}
    gateway, first, second = bench({"limits": limits, "grace": 20}, {A: 100.0, B: 30.0})
    gateway.run(5)
    gateway.plant.sensor, gateway.plant.panel[A] = "is bad", 40.0
    gateway.run(15)
    assert (first.register, second.register) == (40.0, 50.0)
    gateway.run(40)
    assert (first.register, second.register) == (0.0, 0.0)
    gateway.plant.sensor = None
    assert faults(gateway.run(150)) == []
    assert (first.register, second.register) == pytest.approx((40, 60), abs=0.2)
    assert max(largest_move(first), largest_move(second)) <= 2.0 + 1e-9


def test_an_outputs_limit_follows_its_tag(bench):
    limits = {"u_min": 0.0, "u_max": 100.0, "rate": 2.0, "y_max": 150.0}
    gateway, *_ = bench({"limits": {"y_max": {"y1": tag(A)}}}, {A: 70.0}, limits=limits)
    for limit, expected in ((70.0, 70), (90.0, 90), (140.0, 100)):
        gateway.plant.panel[A] = limit
        assert faults(gateway.run(150)) == []
        assert gateway.plant.y == pytest.approx(expected, abs=0.5)


def test_crossed_or_bad_limits_leave_the_last_good_ones(bench):
    limits = {"u_min": {"u1": tag(A)}, "u_max": {"u1": tag(B)}}
    gateway, first, _ = bench({"limits": limits}, {A: 60.0, B: 40.0})
    assert (
        "limits.u_min.u1: 'input:70' is 60, above limits.u_max.u1 at 40" in gateway.period().fault
    )
    for panel in ({A: 10.0}, {A: 45.0}, {B: "is bad"}, {A: "is bad", B: 5.0}):
        gateway.plant.panel |= panel
        assert (faults(gateway.run(30)), first.register) == ([], 40.0)
    assert gateway.log == ["limit ignored"] * 2


@pytest.mark.parametrize("sign", [1, -1])
def test_a_price_moves_the_optimum(bench, sign):
    cost = COST | {"Q": sign * 1.0, "R": sign * 0.1, "maximize": sign < 0}
    gateway, *devices = bench({"prices": {"u1": tag(A)}}, {A: 0.0}, objective=cost)
    for price in (3.0, -2.0):
        gateway.plant.panel[A] = sign * price
        assert faults(gateway.run(200)) == []
        assert [each.register for each in devices] == pytest.approx(optimum(price, 0), abs=0.5)


def test_an_inputs_own_switch_takes_only_that_input(bench):
    gateway, first, second = bench(
        {}, {A: 1}, inputs={"u1": {"enable": {"tag": A, "type": "uint16"}}}
    )
    gateway.run(5)
    gateway.plant.panel[A] = 0
    first.set_by_hand(30.0)
    first.received.clear()
    last = gateway.run(100)[-1]
    assert (last.mode, last.status["u1"], first.received) == ("manual", "manual", [])
    assert second.register == pytest.approx(70, abs=0.2)
    gateway.plant.panel[A] = "is bad"
    assert gateway.period().fault == "inputs.u1.enable: 'input:70' is bad"
    gateway.plant.panel[A], gateway.plant.load = 1, np.array([-20.0])
    assert gateway.run(50)[-1].mode == "auto"
    assert first.register > 32 and largest_move(first) <= 2.0 + 1e-9


def test_the_plc_is_told_the_mode_and_what_is_at_fault(bench):
    file = STATUS | {"prices": {"u1": tag(A)}}
    gateway, first, _ = bench(file, {MODE: None, FAULT: None, A: "is bad"}, objective=COST)
    plant = gateway.plant

    def told():
        gateway.period()
        return plant.panel[MODE], plant.panel[FAULT]

    assert told() == (3, 8)
    plant.panel[A] = 0.0
    assert told() == (1, 0)
    plant.sensor = "is bad"
    assert told() == (3, 1)
    plant.sensor = None
    first.set_by_hand(10.0)
    assert told() == (3, 2)
    plant.enabled = 0
    assert told() == (2, 0)
    plant.enabled = 7
    assert told() == (3, 2 + 4)


def test_a_mode_that_nobody_hears_is_one_warning_and_no_fault(bench):
    gateway, *_ = bench(STATUS, {MODE: None, FAULT: None})
    write = gateway.plant.write
    gateway.plant.write = lambda values: (
        write(values) | {tag: "has no subscriber" for tag in values if tag.address == MODE}
    )
    assert (faults(gateway.run(5)), gateway.log) == ([], ["status not written"])


def test_a_days_tariff_and_cap_follow_the_local_clock(bench):
    hours = [0.0, 7 * 3600.0]
    gateway, *devices = bench(
        {"schedule": {"start": "00:00", "time_zone": "Asia/Kolkata"}},
        objective=COST | {"r": {"times": hours, "values": [[0.0, 3.0], [3.0, 0.0]]}},
        u0=[40.0, 50.0],
        limits={
            "u_min": 0.0,
            "u_max": {"times": hours, "values": [[40.0, 100.0], [100.0, 100.0]]},
            "rate": 2.0,
        },
    )
    night = [40, (100 - 3 - 40) / 1.1]
    for utc, expected in (("01:20", night), ("01:31", optimum(3, 0)), ("18:31", night)):
        gateway.epoch = unix(f"2027-01-04 {utc}Z") - gateway.wire.now
        assert faults(gateway.run(250)) == []
        assert [each.register for each in devices] == pytest.approx(expected, abs=0.5)
    assert largest_move(devices[0]) <= 2.0 + 1e-9


def test_without_a_start_a_schedule_stays_at_time_zero(bench):
    cost = COST | {"r": {"times": [0.0, 5.0], "values": [[0.0, 3.0], [3.0, 0.0]]}}
    gateway, *devices = bench({}, objective=cost)
    gateway.run(200)
    assert [each.register for each in devices] == pytest.approx(optimum(0, 3), abs=0.5)


def test_a_profile_that_has_run_out_is_said_to_once(bench):
    cost = COST | {"r": {"times": [0.0, 60.0], "values": [0.0, 1.0], "interpolation": "linear"}}
    gateway, *_ = bench({"schedule": {"start": "2027-01-04T00:00Z"}}, objective=cost)
    gateway.epoch = unix("2027-01-04T00:00Z") - gateway.wire.now
    gateway.run(30)
    assert (gateway.conditions.named(), gateway.log) == ({"prices": {"u1": 0.5, "u2": 0.5}}, [])
    gateway.run(60)
    assert gateway.log == ["warning"]


@pytest.mark.parametrize(
    ("keys", "utc", "hours"),
    [
        # Berlin's clocks go forward on 28 March 2027, and back on 31 October.
        ({"start": "00:00"}, "2027-03-27 06:00", 7),
        ({"start": "00:00"}, "2027-03-28 05:00", 7),
        ({"start": time(0)}, "2027-10-31 06:00", 7),
        ({"start": "6:00"}, "2027-01-04 04:00", 23),
        ({"start": "00:00", "repeat": 3600}, "2027-01-04 04:30", 0.5),
        ({"start": "2027-01-04", "repeat": 604800}, "2027-07-06 05:00", 31),
        ({"start": datetime(2027, 3, 28)}, "2027-03-28 05:00", 6),
    ],
)
def test_a_repeating_schedule_keeps_the_hour_of_the_day_in_summer_time(keys, utc, hours):
    clock = ScenarioClock.of(ScheduleSpec(time_zone="Europe/Berlin", **keys))
    assert clock.at(unix(f"{utc}Z")) == 3600 * hours


WEEK = {"objective": COST | {"r": {"times": [0.0, 432000.0], "values": [1.0, 2.0]}}}


@pytest.mark.parametrize(
    ("file", "scenario", "message"),
    [
        ({"schedule": {"start": "00:00"}}, {}, "schedule: the scenario has no schedule"),
        (
            {"schedule": {"start": "00:00"}},
            WEEK,
            "schedule.repeat: is 86400 s, but the scenario's r",
        ),
        ({"schedule": {"start": "00:00", "repeat": 604800}}, WEEK, "schedule.start: needs a date"),
        ({"schedule": {"start": "01/02/2027"}}, WEEK, "schedule.start: must be a time of day"),
        ({"schedule": {"start": ":"}}, WEEK, "schedule.start: must be a time of day"),
        ({"schedule": {"start": "6:30 PM"}}, WEEK, "schedule.start: must be a time of day"),
        ({"schedule": {"start": 600}}, WEEK, "schedule.start: must be a time of day"),
        ({"schedule": {"start": "2027-01-04", "time_zone": "CEST"}}, WEEK, "'CEST' is unknown"),
        ({"schedule": {"start": "2027-01-04T00:00Z", "time_zone": "UTC"}}, WEEK, "leave it out"),
        ({"limits": {"y_max": {"y1": tag(A)}}}, {}, "an output that the scenario limits"),
        ({"limits": {"u_max": {"y1": tag(A)}}}, {}, "limits.u_max: a tag can move the limit"),
        ({"limits": {"u_max": {"u1": tag(A) | {"scale": np.inf}}}}, {}, "must be a finite number"),
        ({"prices": {"gas": tag(A)}}, {}, "unknown variable 'gas'"),
        ({"status": {"mode": {"tag": "holding:20"}}}, {}, "overlaps status.mode"),
    ],
)
def test_a_mistake_is_named(bench, file, scenario, message):
    with pytest.raises(ScenarioError, match=re.escape(message)):
        bench(file, **scenario)
