"""The client through random mixes of a plant's troubles, with restarts of both sides."""

from collections import Counter
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pytest

from flowjump.bridge import PeerError, RefusedError
from flowjump.scenarios import Scenario
from support import lags, seeds
from wire import Wire

LOW, HIGH, RATE, LAG = 0.0, 100.0, 2.0, 2.0
STORM, CALM = 400, 900
SILENCES = ("gone", "request lost", "reply lost")
LASTING = (*SILENCES, "dead sensor", "dead read-back", "milliseconds", "stopped clock")
TROUBLES = (*LASTING, "manual", "some manual", "stuck", "moved by hand", "pause", "wild stamp")
EVENTS = ("clock back", "node restart", "node amnesia", "crash", "exception", "intruder", "limit")


class Trouble(NamedTuple):
    kind: str
    start: int
    end: int
    inputs: np.ndarray
    value: np.ndarray


def troubles(random, size):
    for _ in range(random.integers(4, 16)):
        kind, start = random.choice(TROUBLES + EVENTS), int(random.integers(5, STORM - 60))
        length = 1 if kind in (*EVENTS, "wild stamp") else random.choice([1, 3, 8, 25, 60])
        some = np.arange(size) == random.integers(size)
        # For one sample, a move that nobody announces cannot be told from a stray reading.
        length = max(length, 3) if kind == "moved by hand" else length
        picked = np.ones(size, bool) if kind == "manual" else some
        yield Trouble(str(kind), start, start + int(length), picked, random.uniform(LOW, 80, size))


class Day:
    """A plant of first-order lags, its operator, and the program that runs the client."""

    def __init__(self, random, wire):
        self.random, self.wire, size = random, wire, random.integers(1, 4)
        self.gains = np.eye(size) + random.uniform(-0.2, 0.2, (size, size))
        self.best, self.applied = random.uniform(25, 75, size), np.full(size, 10.0)
        self.y, self.high = self.gains @ self.applied, np.full(size, HIGH)
        self.options = {
            "settings": self.settings(size),
            "objective": {"Q": np.ones(size), "y_ref": self.y},
            "safe": [np.zeros(size), None][random.integers(2)],
            "raising": random.random() < 0.5,
        }
        self.client, self.offset, self.t = wire.client(**self.options), 1.8e9, 0.0
        self.client.retarget(y_ref=self.gains @ self.best)
        self.troubles = list(troubles(random, size))
        self.lasted, self.strained = Counter(), np.zeros(size)
        self.ignored = np.full(size, np.nan)

    def settings(self, size):
        lagging = lags(self.gains, np.full((size, size), LAG), np.zeros((size, size)))
        source = [{}, {"model": lagging}, {"gradient": {"type": "step-test"}}]
        return Scenario(
            duration=CALM,
            period=1.0,
            u0=self.applied,
            plant=lagging,
            objective={"type": "quadratic", "Q": 1.0, "y_ref": self.gains @ self.best},
            limits={"u_min": LOW, "u_max": HIGH, "rate": RATE},
            optimizers={
                "a": {"algorithm": self.random.choice(["gradient-flow", "hhb", "hand-2"]).item()}
            },
            **source[self.random.integers(3)],
        ).settings()

    def period(self, k):
        now = [each for each in self.troubles if each.start <= k < each.end]
        kinds = {each.kind for each in now}
        self.wire.trouble = next((kind for kind in SILENCES if kind in kinds), None)
        self.happen(kinds, now)
        manual, deaf = np.zeros((2, len(self.applied)), bool)
        for kind, start, _, inputs, value in now:
            by_hand = kind in ("manual", "some manual", "moved by hand")
            if by_hand and k == start:
                self.applied = np.where(inputs, value, self.applied)
                self.ignored[inputs] = np.nan
            manual |= inputs & kind.endswith("manual")
            deaf |= inputs & (by_hand or kind == "stuck")
        if self.client and "pause" not in kinds:
            command = self.step(k, kinds, manual)
            self.check(command, kinds, manual, deaf)
            self.applied = np.where(deaf, self.applied, command)
        self.y = self.y - np.expm1(-1 / LAG) * (self.gains @ self.applied - self.y)

    def happen(self, kinds, now):
        self.offset -= 3600 * ("clock back" in kinds)
        if kinds & {"node restart", "node amnesia"}:
            self.wire.restart_node(with_state="node amnesia" not in kinds)
        if "exception" in kinds and self.client:
            with suppress(KeyError), self.client:
                raise KeyError
        if kinds & {"crash", "exception"}:
            self.client = None
            self.lasted, self.strained = Counter(), 0
        if "intruder" in kinds:
            with suppress(PeerError):
                self.wire.client(**self.options).step(0.0, outputs=self.y + 50)
        if not self.client:
            with suppress(PeerError):
                self.client, self.high = self.wire.client(**self.options), None
                if "y_ref" not in self.client.adjustments:
                    self.client.retarget(y_ref=self.gains @ self.best)
                self.high = self.client.adjustments.get("u_max", np.full(len(self.y), HIGH))
        if "limit" in kinds and self.client:
            # Above wherever the plant may be, since a bound and the rate limit could not both hold.
            self.high = np.minimum(self.high, np.maximum(self.applied + RATE, 85.0))
            self.client.limit(u_max=self.high)

    def step(self, k, kinds, manual):
        if "stopped clock" not in kinds:
            self.t = (self.offset + k) * (1000 if "milliseconds" in kinds else 1)
        with suppress(RefusedError):
            self.client.step(
                self.t + 1e6 * ("wild stamp" in kinds),
                outputs=self.y + (np.nan if "dead sensor" in kinds else 0),
                inputs=self.applied + (np.nan if "dead read-back" in kinds else 0),
                manual=manual,
            )
        return self.client.command

    def check(self, command, kinds, manual, deaf):
        blind = "dead read-back" in kinds
        assert np.all((command >= LOW) & (command <= self.high) | manual), "a bound is broken"
        # An actuator that was stuck catches up with its command once it is free.
        moves = np.fmin(np.abs(command - self.applied), np.abs(command - self.ignored))
        smooth = moves <= RATE * (1 + 1e-6)
        if not blind:
            assert np.array_equal(command[manual], self.applied[manual]), "it does not track"
            assert np.all(smooth | deaf), "the rate limit is broken"
        self.ignored = np.where(deaf & smooth, command, np.nan)
        self.lasted = Counter({kind: self.lasted[kind] + 1 for kind in kinds & set(LASTING)})
        ignored = deaf & ~manual & (np.abs(command - self.applied) > RATE / 2)
        self.strained = (self.strained + 1) * (ignored & (not blind))
        # The lower half of the range might be a dead zone, which the command must cross first.
        strained = self.strained - (self.applied < HIGH / 2) * HIGH / 2 / RATE
        if not manual.all() and max([0, *self.lasted.values(), *strained]) > 15:
            assert self.client.fault, "a lasting trouble does not show"


def live_through(seed, monkeypatch):
    day = Day(np.random.default_rng(seed), Wire(monkeypatch))
    for k in range(STORM + CALM):
        try:
            day.period(k)
        except AssertionError as error:
            near = [each[:3] for each in day.troubles if each.start <= k < each.end + 15]
            raise AssertionError(f"{str(error).splitlines()[0]} at {k}, after {near}") from error
        arrived = np.abs(day.y - day.gains @ day.best).max() < 0.01
        if k > STORM and arrived and day.client.fault is None:
            return
    raise AssertionError(f"it ends at {day.applied}, not {day.best}: {day.client.fault}")


@pytest.mark.parametrize("seed", seeds(12, 300))
def test_limits_hold_troubles_show_and_the_loop_recovers(seed, monkeypatch):
    live_through(seed, monkeypatch)
