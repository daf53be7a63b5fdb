"""What an operator sees of a node: Prometheus metrics and a health check."""

import time
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator
from itertools import accumulate
from math import inf
from typing import get_args

import prometheus_client as prometheus
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from ...protocol.messages import Mode
from ...web import Get, HttpReply
from ..requests import Node

_STALLED_AFTER = 5.0
_BUCKETS = (2e-4, 5e-4, 1e-3, 2e-3, 5e-3, 0.01, 0.02, 0.05, 0.1, 0.5, inf)
# Of a loop's inputs, and of its active limits. Each is a series that Prometheus has to store.
_MOST_SERIES = 32


class Metrics(Collector):
    """Plain numbers, written by one thread and read at a scrape, so that a step takes no lock."""

    def __init__(self, node: Node) -> None:
        self.requests, self.errors = 0, Counter[str]()
        self.heartbeat = time.monotonic()
        self._node, self._batches, self._seconds = node, [0] * len(_BUCKETS), 0.0
        self._registry = prometheus.CollectorRegistry()
        self._registry.register(self)
        prometheus.ProcessCollector(registry=self._registry)

    def observe(self, seconds: float) -> None:
        self._batches[bisect_left(_BUCKETS, seconds)] += 1
        self._seconds += seconds

    def health(self) -> tuple[int, str]:
        if time.monotonic() - self.heartbeat > _STALLED_AFTER:
            return 503, "the node has stopped answering"
        return (503, trouble) if (trouble := self._node.trouble) else (200, "ok")

    def answer(self, request: Get) -> HttpReply:
        status, text = 404, "try /metrics or /health"
        if request.path == "/health":
            status, text = self.health()
        elif request.path == "/metrics":
            status, text = 200, prometheus.generate_latest(self._registry).decode()
        return HttpReply(status, "text/plain; version=0.0.4; charset=utf-8", text.encode())

    def collect(self) -> Iterator[prometheus.Metric]:
        yield CounterMetricFamily("flowjump_requests", "Requests", self.requests)
        errors = CounterMetricFamily("flowjump_errors", "Requests refused", labels=["code"])
        for code, count in dict(self.errors).items():
            errors.add_metric([code], count)
        yield errors
        yield HistogramMetricFamily(
            "flowjump_batch_seconds",
            "Time from taking a batch of requests to sending its last reply",
            list(zip(map(floatToGoString, _BUCKETS), accumulate(self._batches), strict=True)),
            self._seconds,
        )
        yield from self._of_loops()

    def _of_loops(self) -> Iterator[prometheus.Metric]:
        def gauge(name: str, meaning: str, *labels: str) -> GaugeMetricFamily:
            return GaugeMetricFamily(
                f"flowjump_loop_{name}", meaning, labels=["owner", "loop", *labels]
            )

        loops, now = self._node.loops.copy(), time.monotonic()
        yield GaugeMetricFamily("flowjump_loops", "Open loops", len(loops))
        held = sum(entry.size for entry in loops.values())
        yield GaugeMetricFamily("flowjump_loops_bytes", "Their share of the memory budget", held)
        mode = gauge("mode", "1 for the mode of the last step", "mode")
        fault = gauge("fault", "1 for the cause of the last step's fault", "cause")
        command = gauge("command", "The last command", "input")
        cost = gauge("cost", "The cost at the last step")
        active = gauge("active_limit", "1 for each limit that has been reached", "limit")
        idle = gauge("idle_seconds", "Time since the last step")
        for key, entry in loops.items():
            state = entry.loop.state_of(entry.progress)
            for each in get_args(Mode):
                mode.add_metric([*key, each], each == state.mode)
            if state.fault:
                fault.add_metric([*key, state.fault], 1)
            for i, value in enumerate(state.command[:_MOST_SERIES]):
                command.add_metric([*key, str(i)], value)
            if state.cost is not None:
                cost.add_metric(key, state.cost)
            for limit in state.active[:_MOST_SERIES]:
                active.add_metric([*key, limit], 1)
            idle.add_metric(key, now - entry.last_heard)
        yield from (mode, fault, command, cost, active, idle)
