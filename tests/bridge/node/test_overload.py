"""A node under slow loops and floods. A gate makes a step slow, so that no test asserts a speed."""

import json
import threading
import time
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
import pytest
import zmq

from flowjump.bridge.client.connection import Dealer
from flowjump.bridge.logbook import Logbook
from flowjump.bridge.node.requests import Node
from flowjump.bridge.node.service.router import Router
from flowjump.bridge.node.service.schedule import SLOW, Schedule
from flowjump.bridge.node.service.serving import Service
from flowjump.bridge.node.storage.replay import replay_all
from flowjump.bridge.node.storage.store import Store
from flowjump.bridge.protocol.messages import (
    Close,
    Command,
    Measure,
    Open,
    Opened,
    Status,
    decode_reply,
    encode,
)
from flowjump.controller import ALGORITHMS
from flowjump.controller.settings import Settings
from support import read_line, serving, wait_for

ONE = np.ones(1)


def opening(name, algorithm="gradient-flow"):
    return Open(name, Settings(algorithm=algorithm, period=1.0, u0=0 * ONE))


def measure(name, seq):
    return Measure(name, seq, float(seq), ONE)


class Stop(threading.Event):
    """It tells when the node has seen it."""

    seen = False

    def is_set(self):
        self.seen = super().is_set()
        return self.seen


class Gated:
    """A node whose algorithm "gated" is slow, and does not finish a step while `gate` is shut."""

    def __init__(self, stack):
        self.gate, self.entered, self.stop = threading.Event(), threading.Event(), Stop()
        self.gate.set()

        def flow(algorithm, z, m):
            self.entered.set()
            time.sleep(3 * SLOW)
            assert self.gate.wait(60)
            return ALGORITHMS["gradient-flow"].flow(algorithm, z, m)

        catalogue = ALGORITHMS | {
            "gated": type("G", (ALGORITHMS["gradient-flow"],), {"flow": flow})
        }
        self.node, self._stack = Node(catalogue), stack
        self._context = stack.enter_context(zmq.Context())
        self._router = stack.enter_context(closing(Router("tcp://127.0.0.1:*")))
        thread = threading.Thread(target=self._serve)
        thread.start()
        for ending in (thread.join, self.stop.set, self.gate.set):
            stack.callback(ending)

    def _serve(self):
        with (
            closing(Store(Path("state"))) as store,
            closing(
                Service(self.node, self._router, store, Logbook(), idle=3600.0)
            ) as self.service,
        ):
            self.service.run(self.stop)

    def send(self, *requests):
        """Over a new connection. Returns what reads the next reply."""
        socket = self._stack.enter_context(self._context.socket(zmq.DEALER))
        socket.linger, socket.rcvtimeo = 0, 30_000
        socket.connect(self._router.endpoint)
        for request in requests:
            socket.send(encode(request))
        return lambda: decode_reply(socket.recv())

    def ask(self, request):
        return self.send(request)()

    def hold(self, name):
        """Open a slow loop, and leave it in the middle of its step 1."""
        self.ask(opening(name, "gated"))
        self.ask(measure(name, 0))
        self.gate.clear()
        self.entered.clear()
        reply = self.send(measure(name, 1))
        assert self.entered.wait(30)
        return reply

    def delivered(self, *requests):
        count = self.service.metrics.requests + len(requests)
        reply = self.send(*requests)
        wait_for(lambda: self.service.metrics.requests == count)
        return reply


@pytest.fixture
def gated():
    with ExitStack() as stack:
        yield Gated(stack)


def test_others_are_answered_during_a_slow_step_and_only_its_newest_measurement_waits(gated):
    first = gated.hold("slow")
    repeat = gated.delivered(measure("slow", 1))
    later = [gated.delivered(measure("slow", seq)) for seq in (2, 3, 4)]
    gated.ask(opening("quick"))
    assert [gated.ask(measure("quick", seq)).u[0] for seq in range(3)] == [-1, -2, -3]
    assert [loop.steps for loop in gated.ask(Status()).loops] == [1, 3]
    assert [(r.code, r.field, r.seq) for r in (later[0](), later[1]())] == [
        ("out-of-order", "seq", seq) for seq in (2, 3)
    ]
    gated.gate.set()
    assert [reply().u[0] for reply in (first, repeat, later[2])] == [-2, -2, -3]
    slow = next(replay_all(Path("state"), "slow", {"gated": ALGORITHMS["gradient-flow"]}))
    assert ([each.seq for each, _ in slow.steps], slow.first_mismatch) == ([0, 1, 4], None)


def test_a_loops_requests_keep_their_order_behind_its_slow_step(gated):
    first = gated.hold("slow")
    replies = gated.delivered(Close("slow"), opening("slow"), measure("slow", 0))
    gated.gate.set()
    assert first().u[0] == -2
    assert (replies().loop, replies().next_seq, replies().u[0]) == ("slow", 0, -1)


def test_a_step_that_has_begun_is_finished_when_the_node_stops(gated):
    reply = gated.hold("slow")
    gated.stop.set()
    wait_for(lambda: gated.stop.seen)
    gated.gate.set()
    assert reply().u[0] == -2


def add(schedule, *requests, sender=b"x"):
    for request in requests:
        schedule.add(sender, "", encode(request), request)


def test_a_quick_loop_loses_only_the_measurements_that_its_client_gave_up_on():
    schedule = Schedule()
    for seq, sender in enumerate([b"x", b"y", b"z", b"z", b"z"]):
        add(schedule, measure("a", seq), sender=sender)
    assert [ticket.request.seq for ticket in schedule.quick()] == [2, 3, 4]
    assert [outcome.error.seq for _, outcome in schedule.dropped] == [0, 1]


def test_slow_loops_take_turns_and_one_that_is_quick_again_is_treated_so():
    schedule, served = Schedule(), []
    for name in "abc":
        schedule.took(("", name), 1.0, worked=True)
    for seq in range(12):
        add(schedule, *(measure(name, seq) for name in "abc"))
        for key in list(schedule.running):
            schedule.took(key, 1.0, worked=True)
        served += [ticket.key[1] for ticket in schedule.slow(1)]
    assert "".join(served) == 4 * "abc"
    for _ in range(10):
        schedule.took(("", "a"), 0.0, worked=False)
    assert not schedule.has_quick()
    for _ in range(10):
        schedule.took(("", "a"), 0.0, worked=True)
    assert [ticket.key[1] for ticket in schedule.quick()] == ["a"]


def test_what_waits_is_bounded_in_number_and_in_bytes():
    schedule = Schedule()
    schedule.took(("", "a"), 1.0, worked=True)
    add(schedule, *(measure("a", 1000 - i) for i in range(100)))
    for name in "bcdef":
        schedule.add(b"x", "", bytes(15 * 2**20), opening(name))
    add(schedule, measure("small", 0))
    refused = [(outcome.error.loop, outcome.error.code) for _, outcome in schedule.dropped]
    assert refused == 84 * [("a", "full")] + [("e", "full"), ("f", "full")]


STUCK = """
import sys, time
from flowjump.controller import Algorithm

class Stuck(Algorithm, frozen=True):
    def flow(self, z, m):
        print("stuck", file=sys.stderr, flush=True)
        time.sleep(600)
"""


def peak_mib(node):
    status = Path(f"/proc/{node.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1024


def test_an_endless_message_is_cut_off_and_an_endless_step_does_not_prevent_a_stop():
    Path("stuck.py").write_text(STUCK)
    with (
        serving("--algorithm", "stuck.py:Stuck") as node,
        closing(Dealer(node.endpoint)) as plant,
        zmq.Context() as context,
        context.socket(zmq.DEALER) as raw,
        context.socket(zmq.DEALER) as hasty,
    ):
        plant.ask(opening("a"), Opened)
        before, frame = peak_mib(node), zmq.Frame(bytes(8 * 2**20))
        raw.linger = hasty.linger = 0
        raw.connect(node.endpoint)
        raw.send_multipart(128 * [frame], copy=False)
        events = (json.loads(read_line(node.stderr))["event"] for _ in range(2))
        assert list(events) == ["opened", "disconnected"]
        assert peak_mib(node) - before < 512
        assert plant.ask(measure("a", 0), Command).u[0] == -1

        plant.ask(opening("b", "Stuck"), Opened)
        hasty.connect(node.endpoint)
        hasty.send(encode(measure("b", 0)))
        wait_for(lambda: read_line(node.stderr) == "stuck\n")
        node.terminate()
        assert "abandoned" in node.communicate(timeout=30)[1]
    assert node.returncode == 0
