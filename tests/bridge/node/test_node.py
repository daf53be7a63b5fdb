"""The protocol's state machine. Requests are built here as docs/protocol.md describes them."""

import gc
import struct
import tracemalloc

import msgspec
import numpy as np
import pytest

from flowjump.bridge.node.capacity import Capacity
from flowjump.bridge.node.requests import Node
from flowjump.bridge.protocol.messages import MAX_MESSAGE_BYTES, encode
from flowjump.controller import ALGORITHMS
from flowjump.scenarios.pinning import pinned_optimizers
from support import lagged


def doubles(*numbers):
    return struct.pack(f"<{len(numbers)}d", *numbers)


SETTINGS = {
    "algorithm": "gradient-flow",
    "period": 0.5,
    "u0": doubles(1, 2),
    "u_min": doubles(-1, -1),
}
OPEN = {"version": 1, "type": "open", "loop": "a", "settings": SETTINGS}


def measure(seq, **fields):
    return {
        "version": 1,
        "type": "measure",
        "loop": "a",
        "seq": seq,
        "t": seq / 2,
        "gradient": doubles(1, 1),
    } | fields


def ask(node, request, owner=""):
    data = request if isinstance(request, bytes) else msgspec.msgpack.encode(request)
    return msgspec.msgpack.decode(node.handle(data, owner).reply)


def state(node):
    return {key: encode((entry.opening, entry.progress)) for key, entry in node.loops.items()}


@pytest.fixture
def node():
    node = Node()
    ask(node, OPEN)
    ask(node, measure(5))
    return node


def test_a_step_on_the_wire():
    node = Node()
    assert ask(node, OPEN)["u"] == doubles(1, 2)
    assert ask(node, measure(0)) == {
        "type": "command",
        "version": 1,
        "loop": "a",
        "seq": 0,
        "u": doubles(0.5, 1.5),
    }


def test_repeated_requests_get_the_same_reply_and_take_no_step(node):
    first, before = ask(node, measure(6)), state(node)
    assert ask(node, measure(6)) == first
    assert ask(node, OPEN)["next_seq"] == 7
    assert state(node) == before


def opening(**changes):
    return OPEN | {"loop": "b", "settings": SETTINGS | changes}


BAD = {
    "empty": (b"", "malformed"),
    "pickle": (b"\x80\x04\x95\x05\x00\x00\x00\x00\x00\x00\x00\x8c\x01a\x94.", "malformed"),
    "deep": (b"\x82\xa7version\x01\xa1x" + b"\x91" * 100_000, "malformed"),
    "huge": (b"\0" * (MAX_MESSAGE_BYTES + 1), "oversized"),
    "newer": (measure(6, version=2) | {"seq": "x"}, "version"),
    "no version": ({"type": "status"}, "malformed"),
    "unknown field": (measure(6, gradeint=b""), "malformed"),
    "list for array": (measure(6, gradient=[1.0, 1.0]), "malformed"),
    "odd bytes": (measure(6, gradient=b"123"), "malformed"),
    "wrong size": (measure(6, gradient=doubles(1)), "invalid"),
    "nan": (measure(6, gradient=doubles(1, np.nan)), "invalid"),
    "near overflow": (measure(6, gradient=doubles(1, 1e308)), "invalid"),
    "infinite time": (measure(6, t=np.inf), "invalid"),
    "no gradient": (measure(6, gradient=None), "invalid"),
    "set-point without objective": (measure(6, y_ref=doubles(1)), "invalid"),
    "old": (measure(4), "out-of-order"),
    "back in time": (measure(6, t=0.0), "out-of-order"),
    "no such loop": (measure(6, loop="b"), "unknown-loop"),
    "other settings": (opening(period=1.0) | {"loop": "a"}, "conflict"),
    "code by name": (opening(algorithm="os.py:system"), "invalid"),
    "missing parameter": (opening(algorithm="hhb"), "invalid"),
    "too many inputs": (opening(u0=doubles(*[0] * 2001), u_min=None), "invalid"),
    "crossed limits": (opening(u_max=doubles(-2, 5)), "invalid"),
    "long name": (OPEN | {"loop": "x" * 129}, "malformed"),
}


@pytest.mark.parametrize("case", BAD)
def test_a_bad_message_gets_its_error_and_changes_nothing(node, case):
    before, (request, code) = state(node), BAD[case]
    assert ask(node, request)["code"] == code
    assert state(node) == before


def test_a_loop_belongs_to_its_owner(node):
    before = state(node)
    assert ask(node, measure(5), "stranger")["code"] == "unknown-loop"
    assert ask(node, {"version": 1, "type": "status"}, "stranger")["loops"] == []
    ask(node, {"version": 1, "type": "close", "loop": "a"}, "stranger")
    assert state(node) == before
    assert ask(node, OPEN, "stranger")["next_seq"] == 0


def test_loops_are_limited_in_number_and_idle_time():
    node = Node(capacity=Capacity(loops=1))
    ask(node, OPEN)
    assert ask(node, opening())["code"] == "full"
    assert node.expire(now=60.0, idle=60.0) == []
    assert node.expire(now=61.0, idle=60.0, busy={("", "a")}) == []
    assert len(node.expire(now=61.0, idle=60.0)) == 1
    assert ask(node, opening())["type"] == "opened"


def test_an_hourly_loop_outlives_an_hour_of_silence():
    node = Node()
    ask(node, opening(period=3600))
    assert node.expire(now=5 * 3600.0, idle=3600.0) == []
    assert len(node.expire(now=5.1 * 3600.0, idle=3600.0)) == 1


def large(name, n=200, **fields):
    settings = {"u0": bytes(8 * n), "u_min": None, "sensitivity": [bytes(8 * n)] * n}
    return OPEN | {"loop": name, "settings": SETTINGS | settings} | fields


def test_memory_is_granted_to_each_key_and_to_all():
    """Each H has 320,000 bytes."""
    node = Node(capacity=Capacity(memory=1.3e6), quota=Capacity(loops=3, memory=0.9e6))

    def answers(owner, *requests):
        return [ask(node, request, owner).get("code") for request in requests]

    assert answers("alice", large("a"), large("b"), large("c")) == [None, None, "full"]
    assert answers("alice", opening() | {"loop": "x"}, OPEN | {"loop": "y"}) == [None, "full"]
    assert answers("bob", large("a"), large("b")) == [None, "full"]
    assert answers("bob", OPEN | {"loop": "text", "optimizer": "x" * 10**6}) == ["full"]
    # A loop is rejoined, or replaced within its own room, however full the node is.
    before = state(node)
    assert answers("alice", large("a"), large("a", 300, replace=True)) == [None, "full"]
    assert state(node) == before
    assert answers("alice", large("a", 199, replace=True)) == [None]
    assert answers("alice", {"version": 1, "type": "close", "loop": "a"}) == [None]
    assert answers("bob", large("b")) == [None]


@pytest.mark.parametrize(
    "keys",
    [
        {
            "algorithm": "projection-qp",
            "parameters": {"step": 1.0, "relaxation": 1.0},
            "y_max": bytes(8 * 60),
        },
        *(
            {"estimator": {"method": name, "dither": doubles(*[1] * 60), "wait": 0, "average": 1}}
            for name in ("step-test", "least-squares", "extremum-seeking")
        ),
    ],
)
def test_a_loop_holds_no_more_memory_than_it_is_charged(keys):
    def held_after_a_cycle(name):
        request = large(name, 60)
        ask(node, request | {"settings": request["settings"] | keys})
        u = zeros = bytes(8 * 60)
        for seq in range(3):
            fields = {"gradient": zeros, "inputs": u, "outputs": zeros, "cost": 1.0}
            u = ask(node, measure(seq, loop=name, **fields))["u"]
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    node = Node()
    held_after_a_cycle("imports")
    tracemalloc.start()
    try:
        held = held_after_a_cycle("a")
    finally:
        tracemalloc.stop()
    assert held <= node.loops["", "a"].size <= 4 * held


@pytest.mark.parametrize(
    "filling",
    [
        b"\xdd" + (10**6).to_bytes(4) + b"\x80" * 10**6,
        b"\x91\xdd" + (10**6).to_bytes(4) + b"\x90" * 10**6,
        b"\xdf" + (10**5).to_bytes(4) + b"".join(b"\xa5%05d\x80" % i for i in range(10**5)),
    ],
    ids=["maps", "arrays", "keys"],
)
def test_a_message_of_empty_containers_is_refused_unbuilt(node, filling):
    data = msgspec.msgpack.encode(measure(6, gradient=msgspec.Raw(filling)))
    tracemalloc.start()
    reply, peak = ask(node, data), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (reply["code"], "$.gradient" in reply["message"]) == ("malformed", True)
    assert peak < 10 * len(data)


def test_nil_stands_for_any_optional_field():
    optional = ("gain", "maximize", "parameters", "secant", "coordinated", "scale")
    settings = SETTINGS | dict.fromkeys(optional) | {"sensitivity": doubles(1, 1)}
    request = OPEN | {"settings": settings, "objective": {"constant": None}, "replace": None}
    node = Node()
    assert ask(node, request)["type"] == "opened"
    assert ask(node, measure(0, restart=None, mode=None))["u"] == doubles(0.5, 1.5)
    assert ask(node, measure(1, t=None))["code"] == "malformed"


def test_a_malformed_request_is_named_where_it_can_be(node):
    reply = ask(node, measure(6, extra=1))
    assert (reply["code"], reply["loop"], reply["seq"]) == ("malformed", "a", 6)
    assert "loop" not in ask(node, measure(6, loop=7))


def test_a_replaced_loops_last_step_is_not_repeated(node):
    ask(node, opening(period=1.0) | {"loop": "a", "replace": True})
    assert ask(node, measure(5))["code"] == "out-of-order"


def test_the_node_forms_the_gradient_and_keeps_a_new_set_point():
    node, H = Node(), [doubles(2, 0), doubles(1, 1)]
    ask(
        node,
        OPEN
        | {
            "settings": SETTINGS | {"sensitivity": H, "u_min": None},
            "objective": {"Q": doubles(1, 1)},
        },
    )
    outputs = {"gradient": None, "outputs": doubles(1, 1)}
    assert ask(node, measure(0, **outputs))["u"] == doubles(1 - 1.5, 2 - 0.5)
    held = ask(node, measure(1, **outputs, y_ref=doubles(1, 1)))["u"]
    assert held == ask(node, measure(2, **outputs))["u"] == doubles(-0.5, 1.5)


def test_samples_that_come_early_cannot_outrun_the_rate_limit():
    node = Node()
    ask(node, OPEN | {"settings": SETTINGS | {"rate": doubles(0.1, 0.1)}})
    for seq in range(11):
        u = np.frombuffer(ask(node, measure(seq, t=seq / 100))["u"])
    assert u == pytest.approx(np.array([1, 2]) - 0.1 * (0.5 + 0.1))


def test_pinned_limits_cannot_be_overridden():
    scenario = lagged(limits={"u_max": 0.5})
    node = Node(pinned=pinned_optimizers(scenario, {}))
    loose = msgspec.msgpack.decode(encode(lagged().settings()))
    assert ask(node, OPEN | {"settings": loose})["code"] == "forbidden"
    assert ask(node, OPEN | {"settings": None, "optimizer": "b"})["code"] == "forbidden"
    assert ask(node, OPEN | {"settings": None})["settings"]["u_max"] == doubles(0.5, 0.5)
    assert ask(node, measure(0, errors={"flow": doubles(9, 9, 9, 9, 0)}))["code"] == "forbidden"
    assert ask(node, measure(0, gradient=doubles(-1e9, -1e9), inputs=doubles(7, 7)))[
        "u"
    ] == doubles(0.5, 0.5)


def corrupted(message, rng):
    data = bytearray(msgspec.msgpack.encode(message))
    for _ in range(rng.integers(1, 4)):
        place = rng.integers(len(data))
        data[place : place + rng.integers(0, 3)] = rng.bytes(rng.integers(0, 3))
    return bytes(data)


def scrambled(value, rng):
    odd = [
        None,
        -1,
        0,
        2**63,
        1e308,
        -1e-320,
        np.nan,
        True,
        "",
        "hhb",
        b"",
        doubles(np.inf, 0),
        doubles(1e99, -1e99),
        doubles(3),
        [],
        [doubles(1, 2)] * 2,
        {},
    ]
    if isinstance(value, dict):
        return {key: scrambled(entry, rng) for key, entry in value.items()}
    return odd[rng.integers(len(odd))] if rng.random() < 0.04 else value


@pytest.mark.parametrize("seed", range(4))
def test_fuzzing_one_loop_never_disturbs_another(seed):
    rng, node, calm = np.random.default_rng(seed), Node(), Node()
    for each in (node, calm):
        ask(each, OPEN, "neighbour")
    keys = [
        {},
        {"limits": {"y_max": 0.5, "rate": 1.0}},
        {"gradient": {"type": "least-squares", "wait": 0.0}},
        {"gradient": {"type": "extremum-seeking", "wait": 0.0}},
    ][seed]
    settings = [
        msgspec.msgpack.decode(encode(lagged(name, **keys).settings())) for name in ALGORITHMS
    ]
    steps = 0
    for seq in range(2500):
        request = measure(
            seq,
            **dict.fromkeys(
                ("gradient", "inputs", "outputs", "output_gradient"),
                rng.standard_normal(2).tobytes(),
            ),
            cost=1.0,
        )
        if seq % 25 < 3:
            request = OPEN | {"settings": settings[seq // 25 % len(settings)]}
        if seq % 25 == 24:
            ask(node, {"version": 1, "type": "close", "loop": "a"})
        before = state(node)
        reply = ask(
            node, corrupted(request, rng) if rng.random() < 0.3 else scrambled(request, rng)
        )
        if reply["type"] == "error":
            assert reply["code"] != "internal", reply
            assert state(node) == before
        elif reply["type"] == "command":
            steps += 1
            assert np.isfinite(np.frombuffer(reply["u"])).all()
        if seq % 10 == 0:
            assert ask(node, measure(seq), "neighbour") == ask(calm, measure(seq), "neighbour")
    assert steps > 100
