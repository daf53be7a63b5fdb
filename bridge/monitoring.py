"""What an operator sees of a node: logs, Prometheus metrics and a health check."""

import json
import sys
import threading
import time
from contextlib import suppress
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import prometheus_client as prometheus

_STALLED_AFTER = 5.0


def log(event: str, level: str = "info", **fields: object) -> None:
    """One JSON object a line, on standard error."""
    now = datetime.now(UTC).isoformat(timespec="milliseconds")
    # A full disk or a closed pipe must not stop the loops.
    with suppress(OSError):
        line = json.dumps({"time": now, "level": level, "event": event, **fields})
        print(line, file=sys.stderr, flush=True)


class Metrics:
    """No label holds a client's text, so clients can neither forge series nor multiply them."""

    def __init__(self) -> None:
        self._registry = registry = prometheus.CollectorRegistry()
        prometheus.ProcessCollector(registry=registry)
        self.requests = prometheus.Counter("flowjump_requests", "Requests", registry=registry)
        self.errors = prometheus.Counter(
            "flowjump_errors", "Requests refused", ["code"], registry=registry
        )
        self.loops = prometheus.Gauge("flowjump_loops", "Open loops", registry=registry)
        self.seconds = prometheus.Histogram(
            "flowjump_batch_seconds",
            "Time from taking a batch of requests to sending its last reply",
            buckets=(2e-4, 5e-4, 1e-3, 2e-3, 5e-3, 0.01, 0.02, 0.05, 0.1, 0.5),
            registry=registry,
        )
        self.heartbeat = time.monotonic()
        self.trouble: str | None = None

    def health(self) -> tuple[int, str]:
        if time.monotonic() - self.heartbeat > _STALLED_AFTER:
            return 503, "the node has stopped answering"
        return (503, self.trouble) if self.trouble else (200, "ok")

    def publish(self, host: str, port: int) -> ThreadingHTTPServer:
        """Serve /metrics and /health from a thread."""
        metrics = self

        class Handler(BaseHTTPRequestHandler):
            timeout = 5

            def do_GET(self) -> None:
                status, text = 404, "try /metrics or /health"
                if self.path == "/health":
                    status, text = metrics.health()
                elif self.path == "/metrics":
                    status, text = 200, prometheus.generate_latest(metrics._registry).decode()
                self.send_response(status)
                self.send_header("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
                self.end_headers()
                self.wfile.write(text.encode())

            def log_message(self, *_: object) -> None:
                """Scrapes are not events."""

        try:
            server = ThreadingHTTPServer((host, port), Handler)
        except (OSError, OverflowError) as error:
            raise ValueError(f"cannot serve metrics at {host}:{port}: {error}") from None
        threading.Thread(target=server.serve_forever, daemon=True).start()
        return server
