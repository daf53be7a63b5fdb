"""What a node's journal keeps, and what `replay` makes of it."""

import csv
import re
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from msgspec.structs import replace

from flowjump.bridge.node.requests import Node
from flowjump.bridge.node.storage import journal, store
from flowjump.bridge.node.storage.replay import replay_all
from flowjump.bridge.protocol.messages import Close, Limits, Measure, Open, decode_reply, encode
from flowjump.controller import ALGORITHMS
from flowjump.controller.objectives import Quadratic
from flowjump.controller.settings import Estimator, Settings
from support import cli, cli_json

ONE = np.ones(1)
FLOW = Settings(algorithm="gradient-flow", period=1.0, gain=0.5, u0=0 * ONE)


def stored(*requests, owner="", folder="state"):
    """One life of a node, with one commit. Returns the last reply."""
    node = Node()
    with closing(store.Store(Path(folder))) as kept:
        for loop in kept.loops(closed=False):
            node.restore(loop.key, loop.opening, kept.progress(loop), 0.0, loop.left)
        outcomes = [node.handle(encode(request), owner) for request in requests]
        assert [outcome.error for outcome in outcomes[:-1] if outcome.error] == []
        kept.commit([outcome.change for outcome in outcomes if outcome.change])
    return decode_reply(outcomes[-1].reply)


def steps(name, seqs, n=1, **fields):
    return [Measure(name, k, float(k), np.full(n, np.sin(k)), **fields) for k in seqs]


def kept(name=None, folder="state"):
    replays = list(replay_all(Path(folder), name, ALGORITHMS))
    assert [replay.first_mismatch for replay in replays] == [None] * len(replays)
    return [(replay.loop, len(replay.steps)) for replay in replays]


def journal_bytes():
    with closing(sqlite3.connect("state/state.sqlite")) as db:
        return db.execute("SELECT sum(length(record)) FROM journal").fetchone()[0]


@pytest.fixture
def one_mib(monkeypatch):
    monkeypatch.setattr(journal, "JOURNAL_BYTES", 2**20)
    for module in (journal, store):
        monkeypatch.setattr(module, "SEGMENT_BYTES", 2**16)


def test_the_last_steps_are_kept_across_a_restart(monkeypatch):
    monkeypatch.setattr(journal, "JOURNAL_STEPS", 300)
    stored(Open("a", FLOW), *steps("a", range(730)))
    stored(*steps("a", range(730, 1050)))
    assert kept() == [("a", 350)]


def test_a_large_state_does_not_crowd_out_the_steps(one_mib):
    n = 40
    estimator = Estimator("step-test", np.ones(n), wait=0, average=1)
    settings = replace(FLOW, u0=np.zeros(n), sensitivity=np.eye(n), estimator=estimator)
    stored(Open("a", settings), *steps("a", range(301), n, inputs=np.zeros(n), outputs=np.ones(n)))
    assert kept() == [("a", 301)]


@pytest.mark.parametrize("lives", [1, 7])
def test_large_measurements_fill_the_bytes_and_no_more(one_mib, lives):
    """Each H has 28,800 bytes. The first hundred steps are small, to mislead an estimate."""
    n = 60
    stored(Open("a", replace(FLOW, u0=np.zeros(n))), *steps("a", range(101), n))
    for seqs in np.split(np.arange(101, 248), lives):
        stored(*steps("a", seqs.tolist(), n, sensitivity=np.eye(n)))
        assert 0.6 < journal_bytes() / 2**20 < 1.1
    assert journal_bytes() / 2**20 > 0.9
    assert 31 <= kept()[0][1] <= 39


def short_lived(*names):
    return [r for name in names for r in (Open(name, FLOW), *steps(name, [0]), Close(name))]


def test_the_loops_that_closed_last_are_kept(monkeypatch):
    monkeypatch.setattr(store, "CLOSED_LOOPS_KEPT", 3)
    stored(Open("production", FLOW), *steps("production", range(5)), *short_lived(*"abc"))
    stored(Close("production"))
    stored(*short_lived("d"))
    assert kept() == [("production", 5), ("c", 1), ("d", 1)]
    # Neither loops that never stepped nor those of another key push one out.
    stored(*[Open("idle", FLOW), Close("idle")] * 5)
    stored(*short_lived(*"wxyz"), owner="stranger")
    assert [name for name, _ in kept()] == ["production", *"cdxyz"]


def test_a_loop_that_was_left_can_be_replaced_after_a_restart():
    other = Open("a", replace(FLOW, gain=0.25))
    stored(Open("a", FLOW), *steps("a", range(3)), Close("a", keep=True), *steps("a", [3]))
    assert stored(other).code == "conflict"
    last = stored(*steps("a", [4])).u
    stored(Close("a", keep=True))
    assert stored(other).u == last
    assert stored(*steps("a", [5])).u == last - 0.25 * np.sin(5)
    assert kept() == [("a", 5), ("a", 1)]


def test_the_log_shrinks_once_a_reader_has_gone(monkeypatch):
    monkeypatch.setattr(store, "_LOG_BYTES", 2**20)
    node, n, log = Node(), 300, Path("state/state.sqlite-wal")
    requests = steps("a", range(14), n, sensitivity=np.eye(n))
    changes = (node.handle(encode(each)).change for each in requests)
    with closing(store.Store(Path("state"))) as state:
        state.commit([node.handle(encode(Open("a", replace(FLOW, u0=np.zeros(n))))).change])
        with closing(sqlite3.connect("state/state.sqlite")) as reader:
            reader.execute("BEGIN")
            reader.execute("SELECT * FROM loops").fetchall()
            state.commit([next(changes) for _ in range(12)])
        assert log.stat().st_size > 8e6
        for change in changes:
            state.commit([change])
        assert log.stat().st_size <= 2**20


def test_a_backup_of_a_running_node_resumes():
    node = Node()
    with closing(store.Store(Path("state"))) as state:
        requests = [Open("a", FLOW), *steps("a", range(3))]
        state.commit([node.handle(encode(request)).change for request in requests])
        Path("backup").mkdir()
        with closing(sqlite3.connect("state/state.sqlite")) as db:
            db.execute("VACUUM INTO 'backup/state.sqlite'")
    assert stored(*steps("a", [3]), folder="backup").u == pytest.approx(
        -np.sin([1, 2, 3]).sum() / 2
    )
    assert kept(folder="backup") == [("a", 4)]


def test_an_incident_is_replayed_and_reported():
    name, start = "<script>oven</script>", 1.7e9

    def step(seq, **fields):
        return Measure(name, seq, start + seq, outputs=seq * ONE, client=1.0, **fields)

    def tracking(seq):
        return Measure(name, seq, 0.0, inputs=ONE, max_deviation=0 * ONE, mode="fault", client=1.0)

    stored(
        Open(name, replace(FLOW, sensitivity=ONE), Quadratic(Q=ONE, y_ref=5 * ONE)),
        step(0),
        step(1, y_ref=7 * ONE),
        step(2, limits=Limits(u_max=6 * ONE)),
        step(3, inputs=2 * ONE, max_deviation=0 * ONE, mode="manual"),
        tracking(4),
        step(5, inputs=ONE, restart=True),
        tracking(6),
    )
    (loop,) = cli_json("replay", "state", "--csv", "a.csv", "--report", "a.html")["loops"]
    assert (loop["steps"], loop["from"], loop["to"]) == (7, start, start + 5)
    assert loop["identical"]
    with Path("a.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["signal"] == "command"]
    assert [float(row["value"]) for row in rows] == [2.5, 5.5, 6, 2, 1, 2, 1]
    assert [row["seq"] for row in rows if not row["time"]] == ["4", "6"]
    page = Path("a.html").read_text("utf-8")
    assert (page.count("<img"), page.count("<script")) == (3, 0)
    events = re.findall(r"[> ](\d)</td>\s*<td[^>]*>\1</td>\s*<td[^>]*>([^<]+)<", page)
    assert events == [
        ("1", "y_ref = [7]"),
        ("2", "u_max = [6]"),
        ("3", "the mode becomes manual"),
        ("4", "the mode becomes fault"),
        ("5", "the mode becomes auto; a start from rest"),
        ("6", "the mode becomes fault"),
    ]
    assert "never replaced" in cli("replay", "state", "--report", "a.html", status=2).stderr
