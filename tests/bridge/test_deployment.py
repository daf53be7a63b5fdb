"""The compose file, and the clients in examples/."""

import json
import os
import re
import shlex
import socket
import subprocess
import sys
from contextlib import ExitStack
from itertools import count, islice
from pathlib import Path

import pytest
import yaml

from simulated_time import SimulatedTime
from support import FLOWJUMP, ROOT, cli, read_line, serving, started, tool


def test_the_compose_files_own_commands_run_as_local_processes():
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    # At this speed a plant outlasts the test, and so cannot end before its health is checked.
    local = {"LISTEN": "127.0.0.1", "NODE": "127.0.0.1", "PORT": str(port), "SPEED": "30"}
    environment = os.environ | {f"FLOWJUMP_{key}": value for key, value in local.items()}
    command = [tool("docker-compose"), "--file", ROOT / "docker-compose.yml", "config"]
    services = yaml.safe_load(
        subprocess.run(command, env=environment, capture_output=True, check=True).stdout
    )["services"]
    # The specification pulls a named image before it builds one, and the name may be a stranger's.
    assert [name for name in services if "image" in services[name]] == []
    environment["PATH"] = f"{Path(FLOWJUMP).parent}:{environment['PATH']}"

    def arguments(name):
        line = services[name]["command"]
        return shlex.split(line) if isinstance(line, str) else line

    def healthy(name):
        test = services[name]["healthcheck"]["test"]
        line = test if isinstance(test, str) else test[-1]
        return (
            subprocess.run(line, shell=True, env=environment, capture_output=True).returncode == 0
        )

    for _ in range(2):
        cli(*arguments("keys"))
    with ExitStack() as stack:
        node = stack.enter_context(started(*arguments("optimizer")))
        # Each check starts a process, so the node's log says when one is worth making.
        events = (json.loads(read_line(node.stderr)) for _ in count())
        assert (next(events)["event"], healthy("optimizer")) == ("listening", True)
        assert not healthy("tank")
        plants = {
            name: stack.enter_context(started(*arguments(name))) for name in ("tank", "reactor")
        }
        opened = (event["loop"] for event in events if event["event"] == "opened")
        assert {name: healthy(name) for name in islice(opened, 2)} == dict.fromkeys(plants, True)
        for plant in plants.values():
            plant.terminate()
            assert "hhb" in plant.communicate(timeout=60)[0]
        clock = SimulatedTime()
        summary = json.loads(clock.run(*arguments("tank"), "--json", "--no-report").stdout)
        node.terminate()
        assert node.wait(30) == 0
    assert clock.now == pytest.approx(36000 / 30)
    assert Path("results/quadruple-tank-plant/summary.json").exists()
    assert summary["runs"]["hhb"]["final_error"] < 0.1


def test_the_image_runs_as_a_user_who_owns_every_volume():
    dockerfile = (ROOT / "Dockerfile").read_text()
    mounts = set(re.findall(r":(/data/[\w/]+)", (ROOT / "docker-compose.yml").read_text()))
    assert mounts == set(re.findall(r"/data/[\w/]+", dockerfile))
    assert re.findall(r"(?m)^USER (.*)", dockerfile) == ["flowjump"]


def test_the_javascript_client():
    tool("npm")
    with serving() as node:
        command = [tool("node"), ROOT / "examples/javascript/client.mjs", node.endpoint]
        printed = subprocess.run(command, capture_output=True, check=True, timeout=60).stdout
    assert json.loads(printed) == pytest.approx([1.0, -2.0])


def test_the_tclab_example_reaches_both_set_points():
    with serving() as node:
        command = [sys.executable, ROOT / "examples/tclab_rig.py", node.endpoint]
        printed = subprocess.run(
            command, capture_output=True, check=True, timeout=120, text=True
        ).stdout
    temperatures = [
        [float(t) for t in pair] for pair in re.findall(r"([\d.]+) °C and ([\d.]+)", printed)
    ]
    assert temperatures[3] == pytest.approx([45, 35], abs=1.0)
    assert temperatures[7] == pytest.approx([50, 40], abs=1.0)
