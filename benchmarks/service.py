"""One node with CURVE and state, and 200 loops at 10 Hz.

They run alone, under ten open pages, flat out, and beside a slow loop.
"""

import json
import multiprocessing
import subprocess
import sys
import tempfile
import threading
import time
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlencode

import numpy as np
import psutil
import zmq

from flowjump.bridge import Client
from flowjump.bridge.protocol import security
from flowjump.bridge.protocol.messages import Command, Measure, Open, decode_reply, encode
from flowjump.controller.settings import Settings

LOOPS, PERIOD, PACED_SECONDS, MESSAGES = 200, 0.1, 30, 1_000_000
PAGES = 10
SETTINGS = Settings(
    algorithm="hand-2",
    parameters={"c": 0.25, "t_min": 1.0, "t_max": 12.0},
    period=PERIOD,
    u0=np.ones(10),
)


class Plants:
    """Each loop has a connection of its own, and waits for each reply."""

    def __init__(self, endpoint: str, folder: Path) -> None:
        self._sockets, self._poller = [], zmq.Poller()
        for i in range(LOOPS):
            socket = zmq.Context.instance().socket(zmq.DEALER)
            socket.linger, socket.rcvtimeo = 0, 10_000
            socket.curve_publickey, socket.curve_secretkey = security.read_pair(
                folder / "plant.key_secret"
            )
            socket.curve_serverkey = security.read_public(folder / "node.key")
            socket.connect(endpoint)
            socket.send(encode(Open(str(i), SETTINGS)))
            socket.recv()
            self._sockets.append(socket)
        self._steps, self._rng = [0] * LOOPS, np.random.default_rng(0)

    def send(self, i: int) -> None:
        step, self._steps[i] = self._steps[i], self._steps[i] + 1
        self._sockets[i].send(
            encode(Measure(str(i), step, step * PERIOD, self._rng.standard_normal(10)))
        )

    def receive(self, i: int) -> None:
        reply = decode_reply(self._sockets[i].recv())
        assert isinstance(reply, Command) and reply.seq == self._steps[i] - 1, reply

    def paced(self) -> np.ndarray:
        """Each latency, counted from when its measurement was due, so that a backlog shows."""
        total, began = round(LOOPS * PACED_SECONDS / PERIOD), time.perf_counter()
        due, waiting, latencies = began + PERIOD / LOOPS * np.arange(total), {}, []
        sent = 0
        while len(latencies) < total:
            assert time.perf_counter() < began + 3 * PACED_SECONDS, "the node fell behind"
            while (
                sent < total
                and due[sent] <= time.perf_counter()
                and self._sockets[sent % LOOPS] not in waiting
            ):
                self.send(sent % LOOPS)
                waiting[self._sockets[sent % LOOPS]] = sent
                self._poller.register(self._sockets[sent % LOOPS], zmq.POLLIN)
                sent += 1
            for socket, _ in self._poller.poll(1):
                self._poller.unregister(socket)
                self.receive((index := waiting.pop(socket)) % LOOPS)
                latencies.append(time.perf_counter() - due[index])
        return np.array(latencies)

    def flat_out(self, messages: int) -> None:
        for _ in range(messages // LOOPS):
            for action in (self.send, self.receive):
                for i in range(LOOPS):
                    action(i)


def overload(endpoint: str, folder: Path, stop: threading.Event) -> None:
    """A loop of 500 inputs, whose steps take longer than its period."""
    n = 500
    settings = Settings(
        algorithm="projection-qp",
        parameters={"step": 1.0, "relaxation": 1.0},
        period=PERIOD / 2,
        u0=np.zeros(n),
        sensitivity=np.eye(n) + 0.01 * np.random.default_rng(0).random((n, n)),
        y_max=np.ones(n),
    )
    keys = {"key": folder / "plant.key_secret", "server_key": folder / "node.key"}
    with Client(endpoint, "slow", settings=settings, **keys) as loop:
        while not stop.wait(settings.period / 2):
            loop.step(time.monotonic(), gradient=np.full(n, -5.0), outputs=np.zeros(n))


def watch(url: str, owner: str, ready, stop) -> None:
    """Ask as browsers do, each once a second: one for the list, and each other for a loop."""
    links = [HTTPConnection(url.removeprefix("http://"), timeout=10) for _ in range(PAGES)]
    queries = [{}, *({"loop": str(20 * i), "owner": owner} for i in range(1, PAGES))]
    while not stop.is_set():
        for link, query in zip(links, queries, strict=True):
            link.request("GET", f"/state?{urlencode(query)}")
            state = json.load(link.getresponse())
            assert state["screen"]["loop" if query else "loops"]
            if trend := state["trend"]:
                query |= {"trend": trend["identity"], "rows": trend["count"]}
            time.sleep(1 / PAGES)
        ready.set()


def watched(plants: Plants, url: str, owner: str) -> np.ndarray:
    """The pages have a process of their own, or their work would count in the latencies."""
    context = multiprocessing.get_context("spawn")
    ready, stop = context.Event(), context.Event()
    viewers = context.Process(target=watch, args=(url, owner, ready, stop))
    viewers.start()
    try:
        assert ready.wait(60), "the pages did not open"
        latencies = plants.paced()
    finally:
        stop.set()
        viewers.join()
    assert viewers.exitcode == 0, "a page failed"
    return latencies


def show(load: str, latencies: np.ndarray) -> None:
    median, p99, worst = np.quantile(1000 * latencies, [0.5, 0.99, 1.0])
    print(
        f"{load}: {len(latencies)} answered, {np.sum(latencies > PERIOD)} later than a period; "
        f"median {median:.1f} ms, 99% {p99:.1f} ms, worst {worst:.1f} ms",
        flush=True,
    )


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for name in ("node", "plant"):
            security.generate(folder / name)
        options = "--bind tcp://127.0.0.1:* --state state --key node.key_secret --allow plant.key"
        options += " --page 127.0.0.1:0"
        command = [Path(sys.executable).with_name("flowjump"), "serve", *options.split()]
        with subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE) as node:
            try:
                hello, process = json.loads(node.stderr.readline()), psutil.Process(node.pid)
                endpoint, owner = hello["endpoint"], security.read_public(folder / "plant.key")
                # A full pipe would stop the node at its next line of log.
                threading.Thread(target=node.stderr.read, daemon=True).start()
                plants = Plants(endpoint, folder)
                show("alone", plants.paced())
                show(f"with {PAGES} open pages", watched(plants, hello["page"], owner.decode()))
                for part in range(1, 6):
                    began, spent = time.perf_counter(), sum(process.cpu_times()[:2])
                    plants.flat_out(MESSAGES // 5)
                    rate = MESSAGES / 5 / (time.perf_counter() - began)
                    each = (sum(process.cpu_times()[:2]) - spent) / (MESSAGES / 5)
                    print(
                        f"{part * MESSAGES // 5:9,} more, at {rate:,.0f}/s and {1e6 * each:.0f} µs "
                        f"of its processor time each: {process.memory_info().rss / 2**20:.1f} MiB",
                        flush=True,
                    )
                stop = threading.Event()
                slow = threading.Thread(target=overload, args=(endpoint, folder, stop))
                slow.start()
                try:
                    show("beside a slow loop", plants.paced())
                finally:
                    stop.set()
                    slow.join()
            finally:
                node.terminate()


if __name__ == "__main__":
    main()
