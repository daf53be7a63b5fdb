"""The gateway's real cycle on simulated devices, with no sockets and no wall clock."""

from collections import deque
from math import inf
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from flowjump.bridge.gateway.conditions import Conditions
from flowjump.bridge.gateway.cycle import Cycle
from flowjump.bridge.gateway.fieldbus.interface import BusError, Reading
from flowjump.bridge.gateway.fieldbus.raw_types import NUMBERS
from flowjump.bridge.gateway.joining import join
from flowjump.bridge.gateway.scanner import Scanner
from flowjump.bridge.gateway.servers import Servers
from flowjump.bridge.gateway.writer import Writer
from flowjump.bridge.protocol.messages import Report, Status
from flowjump.scenarios.gateway import load_gateway
from gateway_support import TENTHS, gateway_file
from wire import Wire

LAG = 2.0


class Kind(NamedTuple):
    """A healthy device. Its range is 0 to 100, and its times are in periods.

    Attributes:
        coarse: it rounds what it is sent to multiples of this.
        late: a write takes so long to reach its register.
        overheard: its register cannot be read, but what others write there is heard, as in MQTT.
        slew: the most that the actuator travels in a period.
        threshold: below this it stays off.
    """

    read_back: bool = False
    type: str = "int16"
    coarse: float = 0.0
    late: int = 0
    overheard: bool = False
    lag: float = 0.0
    slew: float = inf
    threshold: float = 0.0
    noise: float = 0.0


class Device:
    """A register and the actuator behind it.

    Attributes:
        troubles: of "busy", "unconfirmed", "silent", "no read-back", "frozen" and "jammed".
        received: each write, with what the register held as it came.
    """

    def __init__(self, kind, start):
        self.kind, self.troubles, self.received = kind, set(), []
        self.register, self._queue, self._news = start, deque(), False
        self.position = self._feedback = start * (start >= kind.threshold)

    def set_by_hand(self, value):
        self.register, self._queue, self._news = value, deque(), True

    def receive(self, value):
        if self.troubles & {"busy", "silent"}:
            return "was refused"
        self.received.append((value, self.register))
        coarse = self.kind.coarse
        self._queue.append([self.kind.late, round(value / coarse) * coarse if coarse else value])
        return "got no answer" if "unconfirmed" in self.troubles else None

    def reading(self, role, random):
        """A value, the words for why there is none, or None if there is no news."""
        if "silent" in self.troubles:
            return "is offline"
        if role == "read-back" and self.kind.read_back:
            noisy = self._feedback + self.kind.noise * random.normal()
            return -3276.8 if "no read-back" in self.troubles else noisy
        news, self._news = self._news, False
        return self.register if news or not self.kind.overheard else None

    def advance(self):
        while self._queue and self._queue[0][0] == 0:
            self.register = self._queue.popleft()[1]
        for write in self._queue:
            write[0] -= 1
        gap = self.register * (self.register >= self.kind.threshold) - self.position
        move = gap * -np.expm1(-1 / self.kind.lag) if self.kind.lag else gap
        if "jammed" not in self.troubles:
            self.position += np.clip(move, -self.kind.slew, self.kind.slew)
        if "frozen" not in self.troubles:
            self._feedback = self.position


class Plant:
    """Lags from the devices to the outputs, and the bus on which all of them are.

    Attributes:
        sensor: what the first output's tag gives in place of its value.
        panel: by address, what further tags hold, whether they are read or written.
    """

    def __init__(self, devices, gains, random):
        self.devices, self.gains, self._random = devices, np.array(gains), random
        self.load = np.zeros(len(self.gains))
        self.y = self._steady()
        self.enabled, self.reachable, self.sensor, self.beats = 1, True, None, 0
        self.tags, self.panel = [], {}

    def advance(self):
        for device in self.devices:
            device.advance()
        self.y = self.y - np.expm1(-1 / LAG) * (self._steady() - self.y)

    def connect(self):
        if not self.reachable:
            raise BusError("cannot connect")

    def disconnect(self):
        """There is no socket to close."""

    def number(self, tag):
        return NUMBERS[tag.type or "int16"]

    def exponent(self, tag):
        return 0

    def read(self):
        self.connect()
        values = {tag: self._value(tag) for tag in self.tags if not tag.written}
        return {tag: _raw(tag, value) for tag, value in values.items() if value is not None}

    def write(self, values):
        causes = {tag: self._store(tag, raw) for tag, raw in values.items()}
        return {tag: tag.says(cause) for tag, cause in causes.items() if cause}

    def _steady(self):
        return self.gains @ [device.position for device in self.devices] + self.load

    def _value(self, tag):
        if tag.address in self.panel:
            return self.panel[tag.address]
        if tag.role == "switch":
            return self.enabled
        i = int(tag.address.split(":")[1]) // 2 % 10
        if tag.role == "output":
            return self.y[i] if i or self.sensor is None else self.sensor
        return self.devices[i].reading(tag.role, self._random)

    def _store(self, tag, raw):
        if not self.reachable:
            return "may not have been delivered"
        if tag.address in self.panel:
            self.panel[tag.address] = raw
            return None
        if tag.role == "status":
            self.beats += 1
            return None
        device = self.devices[int(tag.address.split(":")[1]) // 2 % 10]
        return device.receive(raw / 10 if tag.type == "int16" else raw)


def _raw(tag, value):
    if isinstance(value, str):
        return Reading(trouble=value)
    return Reading(round(value * 10) if tag.type == "int16" else float(np.float32(value)))


class Bench:
    """A plant, a node, and a gateway that can be stopped and started again. A period is 1 s."""

    def __init__(self, monkeypatch, plant, target, rate=2.0, safe=0.0, file=None, **scenario):
        self.plant, self.wire, self.log = plant, Wire(monkeypatch), []
        clock = SimpleNamespace(monotonic=lambda: self.wire.now, time=lambda: self.unix_time)
        for module in ("servers", "conditions", "writer"):
            monkeypatch.setattr(f"flowjump.bridge.gateway.{module}.time", clock)
        self.epoch, shape = 1.8e9, plant.gains.shape
        self.scenario = {
            "duration": 10.0,
            "period": 1.0,
            "u0": [50.0] * shape[1],
            "plant": {
                "type": "transfer-function",
                "num": plant.gains[..., None].tolist(),
                "den": [LAG, 1.0],
            },
            "objective": {"type": "quadratic", "Q": 1.0, "y_ref": np.array(target).tolist()},
            "limits": {"u_min": 0.0, "u_max": 100.0} | ({"rate": rate} if rate else {}),
            "optimizers": {"a": {"algorithm": "gradient-flow", "gain": 0.05}},
        } | scenario
        self._file = {
            "enable": {"tag": "coil:0"},
            "heartbeat": {"tag": "holding:90"},
            "outputs": {f"y{i + 1}": _tag("input", 2 * i, "int16") for i in range(shape[0])},
            "inputs": {f"u{i + 1}": _input(i, d.kind, safe) for i, d in enumerate(plant.devices)},
        } | (file or {})
        self._cycle = self._scanner = self.session = None

    @property
    def unix_time(self):
        return self.epoch + self.wire.now

    def start(self):
        wiring = load_gateway(gateway_file("modbus://127.0.0.1:1", self.scenario, **self._file))
        (bus,) = wiring.buses
        self.plant.tags, self.plant.server = bus.tags, bus.server
        servers = Servers([self.plant], wiring.period)
        logbook = SimpleNamespace(write=lambda event, *_, **fields: self.log.append(event))
        node, self.conditions = join(wiring, self.wire, inf), Conditions(wiring, logbook)
        self._scanner, self.session = Scanner(wiring, servers), node.session
        self._cycle = Cycle(wiring, node, self.conditions, Writer(wiring, servers, logbook))
        return self

    def kill(self):
        self._cycle = self.session = None

    def period(self):
        """The gateway's outcome, if one is running."""
        self.wire.now += 1.0
        outcome = self._cycle and self._cycle.run(1.8e9 + self.wire.now, self._scanner.scan())
        self.plant.advance()
        return outcome

    def run(self, periods):
        return [self.period() for _ in range(periods)]

    def shown(self):
        """The loop, as `flowjump status` has it."""
        (loop,) = self.wire.ask(Status(), Report).loops
        return loop


def _tag(table, address, kind):
    return {"tag": f"{table}:{address}"} | (TENTHS if kind == "int16" else {"type": kind})


def _input(i, kind, safe):
    own = _tag("holding", 20 + 2 * i, kind.type) | ({} if safe is None else {"safe": safe})
    return own | ({"read_back": _tag("input", 40 + 2 * i, "int16")} if kind.read_back else {})
