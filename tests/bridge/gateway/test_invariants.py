"""What must hold whatever the devices, the network and the operator do, over random histories.

A history is a storm of troubles, then a lasting fault, and then a calm. It is judged by what the
registers received. docs/supervision.md numbers the promises.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pytest

from flowjump.bridge import Client, PeerError
from gateway_bench import Bench, Device, Kind, Plant
from gateway_support import TENTHS
from support import seeds

STORM, CALM = 300, 900
# With no rate limit, what counts as no jump; and the periods in which a trouble's effects pass.
RAMP, AFTERMATH = 2.0, 45
LIMIT = "input:70"
OF_A_DEVICE = ("busy", "unconfirmed", "silent", "no read-back", "frozen", "jammed")
SENSORS = {"bad quality": "is bad", "no value": -3276.8, "wire break": 3276.7}
SILENCES = ("gone", "request lost", "reply lost")
EVENTS = ("interlock", "restart", "node restart", "cap", "new design")
TROUBLES = (*OF_A_DEVICE, *SENSORS, *SILENCES, *EVENTS, "interlock", "held", "manual", "outage")


class Trouble(NamedTuple):
    kind: str
    start: int
    end: int
    input: int
    value: float


def any_kind(random, rate):
    def one_of(*values):
        return values[random.integers(len(values))]

    register = one_of({}, {}, {"type": "float32"}, {"coarse": one_of(0.5, 1.0)}, {"late": 2})
    if not rate and "late" in register:
        register = {}
    if random.random() < 0.35:
        return Kind(**register)
    actuator = one_of({}, {"lag": one_of(2.0, 6.0)}, {"slew": 1.0}, {"threshold": 15.0})
    if not register and random.random() < 0.3:
        register = {"overheard": True}
    return Kind(read_back=True, noise=one_of(0.0, 0.0, 0.2), **register, **actuator)


def any_troubles(random, size, calm):
    for _ in range(random.integers(3, 14) * (random.random() < 0.8)):
        kind, start = str(random.choice(TROUBLES)), int(random.integers(0, STORM - 60))
        length = 1 if kind in EVENTS else int(random.choice([1, 3, 8, 25, 60]))
        value = 0.0 if random.random() < 0.4 else float(random.integers(0, 81))
        yield Trouble(kind, start, start + length, int(random.integers(size)), value)
    yield Trouble(str(random.choice([*SENSORS, *SILENCES])), STORM, calm, 0, 0.0)
    # None of these may keep an input from `safe`.
    hindrance = str(random.choice(["frozen", "jammed", "restart", "node restart"]))
    start = STORM + int(random.integers(15))
    end = start + 1 if hindrance in EVENTS else calm
    yield Trouble(hindrance, start, end, int(random.integers(size)), 0.0)


class History:
    def __init__(self, seed, monkeypatch):
        self.random = random = np.random.default_rng(seed)
        size, self.rate = random.integers(1, 4), [None, 1.0, 2.5, 2.5][random.integers(4)]
        starts = random.integers(0, 70, size) * (random.random(size) < 0.7)
        self.devices = [Device(any_kind(random, self.rate), float(start)) for start in starts]
        gains = np.eye(size) + random.uniform(-0.15, 0.15, (size, size))
        self.plant, self.safe = Plant(self.devices, gains, random), float(random.choice([0, 20]))
        self.target = gains @ random.uniform(35, 65, size)
        # In some histories the operator moves the first input's upper limit at the panel.
        self.panel = np.random.default_rng([seed, 1]) if seed % 3 == 1 else None
        self.plant.panel[LIMIT] = 100.0
        file = self.panel and {"limits": {"u_max": {"u1": {"tag": LIMIT} | TENTHS}}}
        self.bench = Bench(monkeypatch, self.plant, self.target, self.rate, self.safe, file)
        self.rate_down = self.rate
        if self.rate and seed % 4 == 3:
            self.rate_down = self.bench.scenario["limits"]["rate_down"] = 4 * self.rate
        if random.random() < 0.5:
            self.bench.scenario["optimizers"] = {"a": {"algorithm": "hhb", "gain": 0.02}}
        # The time to cross the range. A register that is late must be waited for at each step.
        late = max(device.kind.late for device in self.devices)
        self.calm = STORM + 25 + round(85 / (self.rate or RAMP)) * (1 + late)
        self.troubles = list(any_troubles(random, size, self.calm))
        self.cap, self.down_until, self.last_trouble = 100.0, 0, -np.inf
        self.foreign, self.unseen = np.zeros(size, bool), np.ones(size, bool)
        self.outcome, self.written = None, [None] * size

    def period(self, k):
        now = [each for each in self.troubles if each.start <= k < each.end]
        self.kinds = kinds = {each.kind for each in now}
        self.last_trouble = k if kinds - {"restart", "node restart", "cap"} else self.last_trouble
        if k < STORM and k % 100 == 99:
            self.plant.load = self.random.uniform(-10, 10, len(self.devices))
        if self.panel and k % 37 == 0:
            self.plant.panel[LIMIT] = float(self.panel.integers(30, 90)) if k < STORM else 100.0
        self.disturb(k, now)
        self.restart(k)
        before, self.outcome = self.outcome, self.bench.period()
        for i, device in enumerate(self.devices):
            for value, held in device.received:
                self.judge_write(i, value, held)
            device.received.clear()
        if self.outcome:
            self.judge_fault(k, before)

    def disturb(self, k, now):
        plant, kinds = self.plant, self.kinds
        self.bench.wire.trouble = next((kind for kind in SILENCES if kind in kinds), None)
        plant.sensor = next((SENSORS[kind] for kind in SENSORS if kind in kinds), None)
        plant.enabled, plant.reachable = int("manual" not in kinds), "outage" not in kinds
        self.unseen |= bool(kinds & {"manual", "outage"})
        for i, device in enumerate(self.devices):
            own = [each for each in now if each.input == i]
            device.troubles = {each.kind for each in own}
            for kind, start, _, _, value in own:
                if kind in ("interlock", "held") or (kind == "manual" and k == start):
                    self.foreign[i] |= abs(value - device.register) > 5
                    device.set_by_hand(value)
        if "node restart" in kinds:
            self.bench.wire.restart_node(with_state=True)

    def restart(self, k):
        bench, kinds = self.bench, self.kinds
        if kinds & {"restart", "cap", "new design"} and not bench.wire.trouble:
            bench.kill()
            self.unseen[:], self.outcome = True, None
            if "new design" in kinds:
                bench.scenario["optimizers"]["a"]["gain"] *= 0.99
            if "cap" in kinds and not self.panel and bench.wire.node.loops and self.highest() < 85:
                (entry,) = bench.wire.node.loops.values()
                name, settings = entry.opening.loop, entry.opening.settings
                operator = Client("tcp://127.0.0.1:1", name, settings=settings, optimizer="a")
                operator.limit(u_max=[85.0] * len(self.devices))
                operator.leave()
                self.cap = 85.0
        if not bench.session:
            with suppress(PeerError):
                bench.start()

    def highest(self):
        return max(max(device.register, device.position) for device in self.devices)

    def judge_write(self, i, value, held):
        device, move = self.devices[i], abs(value - held)
        assert 0 <= value <= 100, "1: a bound is broken"
        assert value <= self.cap, "7: the operator's cap is gone"
        if i == 0 and value > self.plant.panel[LIMIT] and not self.unseen[i]:
            assert value <= max(held, self.written[i]), "1: it rises above the panel's limit"
        assert self.plant.enabled, "2: it writes in manual"
        # A register that cannot be read is known only by where its actuator is.
        guessed = device.kind.overheard and self.unseen[i]
        rate = self.rate if value > held else self.rate_down
        if rate and not guessed:
            assert move <= rate + 1e-5, f"1: a write moves {held} to {value}"
        if self.foreign[i] and not guessed:
            assert move <= (rate or RAMP) + 1e-5, f"2: {held} is overwritten with {value}"
        blind = device.kind.read_back and "no read-back" in device.troubles
        if (self.plant.sensor is not None or blind) and not (guessed or device.kind.late):
            away = abs(value - self.safe) - abs(held - self.safe)
            held_on = value == self.written[i]
            assert held_on or away <= device.kind.coarse + 1e-5, (
                "4: it steers by a disowned reading"
            )
        self.foreign[i], self.unseen[i], self.written[i] = False, False, value

    def judge_fault(self, k, before):
        outcome, wire = self.outcome, self.bench.wire
        if k > self.last_trouble + AFTERMATH:
            assert not outcome.fault, f"5: a healthy plant is at fault: {outcome.fault}"
        if self.plant.sensor is not None and self.plant.reachable:
            assert "outputs.y1" in (outcome.fault or ""), "6: a bad sensor does not show"
            assert outcome.status["y1"] == "bad", "4: a disowned reading is believed"
        assert outcome.fault or not (wire.trouble or "outage" in self.kinds), "6: no fault shows"
        # A write fails after the period's step, and so reaches the node in the next.
        if not wire.trouble and outcome.fault and before and before.fault == outcome.fault:
            shown = self.bench.shown()
            assert (shown.mode, shown.fault) == ("fault", outcome.fault), "6: the node hides it"

    def judge_safe(self):
        for device in self.devices:
            assert device.register == self.safe, f"3: a register ends at {device.register}"

    def recovered(self):
        return not self.outcome.fault and np.abs(self.plant.y - self.target).max() < 1.0


@pytest.mark.parametrize("seed", seeds(20, 500))
def test_the_seven_invariants(seed, monkeypatch):
    history = History(seed, monkeypatch)
    for k in range(history.calm + CALM):
        try:
            history.period(k)
            if k == history.calm - 1:
                history.judge_safe()
        except AssertionError as error:
            near = [each for each in history.troubles if each.start <= k < each.end + AFTERMATH]
            error.add_note(f"in period {k}, after {near}, on {[d.kind for d in history.devices]}")
            raise
        if k > history.calm + 2 * AFTERMATH and history.recovered():
            return
    pytest.fail(f"it ends at {history.plant.y}, not {history.target}: {history.outcome.fault}")
