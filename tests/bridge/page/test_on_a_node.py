"""The page of `serve`, as HTTP."""

import gzip
import signal
import socket
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

from flowjump.bridge import Client
from flowjump.bridge.page import site
from flowjump.bridge.page.views import Screen
from flowjump.bridge.web import Get
from scrape import fetched, state, variables
from support import cli, on_a_class, serving, started, wait_for

SETTINGS = {"algorithm": "gradient-flow", "period": 1.0, "u0": [0.0], "u_max": [1.0]}


@pytest.fixture(scope="module")
def node():
    with serving("--page", ":0") as node:
        node.url = node.hello["page"]
        yield node


def test_it_only_reads_and_serves_its_own_files_under_a_strict_policy(node):
    assert node.url.startswith("http://127.0.0.1:")
    assert {fetched(node.url, "/state", verb).status for verb in ("POST", "PUT", "DELETE")} == {501}
    assert fetched(node.url, "/site.py").status == 404
    policy = fetched(node.url, "/").headers["Content-Security-Policy"]
    assert "default-src 'none'" in policy and "unsafe" not in policy


def test_the_library_is_compressed_and_cached(node):
    plain = fetched(node.url, "/plotly.min.js")
    packed = fetched(node.url, "/plotly.min.js", Accept_Encoding="gzip, br")
    assert gzip.decompress(packed.body) == plain.body
    assert len(packed.body) < len(plain.body) / 2
    again = fetched(node.url, "/plotly.min.js", If_None_Match=packed.headers["ETag"])
    assert (again.status, again.body) == (304, b"")


def test_a_loop_without_names_shows_its_numbers_and_its_price_until_it_is_closed(node):
    with Client(node.endpoint, "rig", settings=SETTINGS, timeout=60) as client:
        assert state(node.url, loop="rig")["screen"]["loop"]["holding"] is None
        for t in range(3):
            client.step(t, gradient=[-3.0], cost=7.0)
        wait_for(lambda: state(node.url, loop="rig")["trend"]["count"] == 3)
        wait_for(lambda: state(node.url, loop="rig")["screen"]["loop"]["holding"])
        told = state(node.url, loop="rig", trend="of another", rows="²")
        loop, trend = told["screen"]["loop"], told["trend"]
        assert loop["holding"] == [{"variable": 1, "upper": True, "price": pytest.approx(3.0)}]
        u = variables(loop)["u[0]"]
        assert (u["commands"], u["high"], u["low"], u["statuses"]) == (1.0, 1.0, None, "high")
        assert loop["values"][0] == 7.0
        later = state(node.url, loop="rig", trend=trend["identity"], rows=trend["count"])
        assert trend["rows"] and not later["trend"]["rows"]
    wait_for(lambda: state(node.url, loop="rig")["screen"].get("notice"))


def test_more_loops_than_histories_are_all_listed_and_can_each_be_watched(node):
    with ExitStack() as stack:
        for i in range(40):
            client = Client(node.endpoint, f"many {i}", settings=SETTINGS, timeout=60)
            stack.enter_context(client).step(0.0, gradient=[1.0], outputs=np.ones(i + 1))
        wait_for(lambda: len(state(node.url)["screen"]["loops"]) == 40)
        assert state(node.url, loop="many 39")["trend"]["count"] == 0
        for t in (1.0, 2.0):
            client.step(t, gradient=[1.0], outputs=np.ones(40))
        wait_for(lambda: state(node.url, loop="many 39")["trend"]["count"] == 2)


def test_viewers_share_one_screen_and_none_is_made_for_nobody(monkeypatch):
    monkeypatch.setattr(site, "_FRESH", 1e6)
    asked = []

    def display(key):
        asked.append(key)
        return Screen("node", []), None

    answer = site.PageSite(display).answer
    assert asked == []
    assert len({answer(Get("/state", {"loop": "a"}, {})).body for _ in range(10)}) == 1
    assert asked == [("", "a")]


def test_a_bad_or_busy_address_is_named():
    def refusal(address):
        return cli("serve", "--bind", "tcp://127.0.0.1:*", "--page", address, status=2).stderr

    assert "--page: 'nowhere' is not HOST:PORT" in refusal("nowhere")
    # It is refused before any socket is made.
    assert "--page has no keys" in refusal("0.0.0.0:0")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        assert f"cannot serve the page at {address}" in refusal(address)


def test_ctrl_c_ends_a_node_that_is_still_loading_its_scenario():
    Path("plant.py").write_text("import time\n\nopen('loading', 'w')\ntime.sleep(1000)\n")
    Path("slow.toml").write_text(on_a_class("Plant"))
    with started("serve", "slow.toml", "--bind", "tcp://127.0.0.1:*") as node:
        wait_for(Path("loading").exists)
        node.send_signal(signal.SIGINT)
        assert node.wait(60) == 130
        assert "Traceback" not in node.stderr.read()
