"""Servers, files and gateways for the tests in gateway/."""

import getpass
import ipaddress
import json
import os
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from pathlib import Path

import tomli_w
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from flowjump.bridge.gateway.running import run_gateway
from flowjump.scenarios.gateway import load_gateway
from support import ROOT, started, tool, wait_for

PASSWORD = "s3cret-word"
# The rate limit allows 2.55 a period, which is no whole number of tenths.
ROOM = 2.55
OVEN = {
    "duration": 10.0,
    "period": 0.05,
    "u0": [90.0],
    "plant": {"type": "static", "H": [[2.0]], "inputs": ["heater [%]"], "outputs": ["temperature"]},
    "objective": {"type": "quadratic", "Q": 1.0, "y_ref": [110.0]},
    "limits": {"u_min": 0.0, "u_max": 100.0, "rate": 51.0},
    "optimizers": {"flow": {"algorithm": "gradient-flow", "gain": 2.0}},
}
TENTHS = {"type": "int16", "scale": 0.1}
_NAMES = ("temperature", "enable", "target", "position", "heater", "fan", "beat")
TAGS = {
    "modbus": {
        name: {"tag": f"holding:{i}"} | ({} if name in ("enable", "beat") else TENTHS)
        for name, i in zip(_NAMES, (0, 1, 2, 3, 10, 11, 12), strict=True)
    },
    "opc.tcp": {name: {"tag": f"nsu=urn:plc;s={name}"} for name in _NAMES},
    "mqtt": {
        "temperature": {"tag": "plc/state", "key": "temperature"},
        "target": {"tag": "plc/state", "key": "target"},
        "heater": {"tag": "plc/set/heater", "read_back": {"tag": "plc/state", "key": "heater"}},
        "enable": {"tag": "plc/enable"},
        "beat": {"tag": "plc/set/beat"},
    },
}


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def gateway_file(url, oven=None, output=None, input=None, **keys):
    """The oven's two files. `output` and `input` add to the tags of its temperature and heater."""
    tags = TAGS.get(url.split(":")[0], TAGS["mqtt"])
    Path("oven.toml").write_text(tomli_w.dumps(OVEN | (oven or {})), "utf-8")
    file = {"format": 1, "scenario": "oven.toml", "server": url, "mode": "auto"}
    file["outputs"] = {"temperature": tags["temperature"] | (output or {})}
    file["inputs"] = {"heater": tags["heater"] | (input or {})}
    given = {key: value for key, value in (file | keys).items() if value is not None}
    Path("gateway.toml").write_text(tomli_w.dumps(given), "utf-8")
    return Path("gateway.toml")


def certificate(path):
    """A new self-signed certificate for 127.0.0.1, and its key."""
    key = rsa.generate_private_key(65537, 2048)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, path.name)])
    now, day = datetime.now(UTC), timedelta(days=1)
    names = [
        x509.IPAddress(ipaddress.ip_address("127.0.0.1")),
        x509.UniformResourceIdentifier(f"urn:{path.name}"),
    ]
    made = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
        .add_extension(x509.SubjectAlternativeName(names), critical=False)
        .sign(key, hashes.SHA256())
    )
    pem, files = serialization.Encoding.PEM, (Path(f"{path}.pem"), Path(f"{path}-key.pem"))
    files[0].write_bytes(made.public_bytes(pem))
    files[1].write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    return tuple(map(str, files))


class Broker:
    """mosquitto, with more lines for its configuration."""

    def __init__(self, port, *lines):
        settings = [
            f"user {getpass.getuser()}",
            f"listener {port} 127.0.0.1",
            "set_tcp_nodelay true",
        ]
        Path("broker.conf").write_text(
            "\n".join([*settings, *(lines or ["allow_anonymous true"]), ""])
        )
        with Path("broker.log").open("w") as log:
            self._process = subprocess.Popen([tool("mosquitto"), "-c", "broker.conf"], stderr=log)
        wait_for(lambda: " running" in Path("broker.log").read_text() or self._process.poll())
        assert self._process.poll() is None, Path("broker.log").read_text()

    def close(self):
        self._process.kill()
        self._process.wait()


class Plc:
    """gateway/plc.py as a process, with a broker if it needs one."""

    def __init__(self, protocol, **lasting):
        self.protocol, self._port, self._lasting = protocol, free_port(), lasting
        self.url, self.tags = f"{protocol}://127.0.0.1:{self._port}", TAGS[protocol]
        self.start()

    def start(self, **state):
        self._broker = Broker(self._port) if self.protocol == "mqtt" else None
        script, first = ROOT / "tests/bridge/gateway/plc.py", json.dumps(self._lasting | state)
        self.process = subprocess.Popen(
            [sys.executable, script, self.protocol, str(self._port), first],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        self.set()

    def close(self):
        if self._broker:
            self._broker.close()
        with self.process:
            self.process.kill()

    def set(self, **changes):
        print(json.dumps(changes), file=self.process.stdin, flush=True)
        return json.loads(self.process.stdout.readline())

    def __getitem__(self, name):
        return self.set()["state"][name]

    def writes(self, name=None):
        return [value for tag, value in self.set()["writes"] if name in (None, tag)]


class Running:
    """A gateway's process, and the log that it has written so far."""

    def __init__(self, process):
        self.process = process

    @property
    def log(self):
        text = Path("gateway.log").read_text()
        assert "Traceback" not in text and "error: " not in text, text
        return [json.loads(line) for line in text.split("\n")[:-1]]

    def until(self, mode, fault="", periods=1):
        """Wait for new periods in a row that have this mode, and these words in their fault."""
        seen = len(self.log)

        def found():
            last = [line for line in self.log[seen:] if line["event"] == "step"][-periods:]
            fits = [s["mode"] == mode and fault in s.get("fault", "") for s in last]
            return sum(fits) == periods and last[-1]

        try:
            return wait_for(found)
        except AssertionError as error:
            error.add_note(str(self.log[-4:]))
            raise


@contextmanager
def running(file, *arguments):
    with (
        Path("gateway.log").open("w") as log,
        started("gateway", file, *arguments, stderr=log) as process,
    ):
        yield Running(process)


def run(file, steps, remote=None):
    """In this process, which saves starting one. Returns the last period's fault."""
    return run_gateway(load_gateway(file), remote, steps, threading.Event())


@contextmanager
def in_thread(file, remote=None):
    """As `running`, but in this process."""
    stop, real = threading.Event(), os.dup(2)
    with Path("gateway.log").open("w") as log, ThreadPoolExecutor(1) as pool:
        os.dup2(log.fileno(), 2)
        try:
            ended = pool.submit(run_gateway, load_gateway(file), remote, None, stop)
            yield Running(None)
        finally:
            stop.set()
            pool.shutdown()
            os.dup2(real, 2)
            os.close(real)
        ended.result()


def assert_within_limits(start, commands, high=100.0):
    assert commands
    assert min(commands) >= 0 and max(commands) <= high
    assert max(abs(b - a) for a, b in pairwise([start, *commands])) <= ROOM + 1e-12
