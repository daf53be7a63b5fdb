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


class Compose:
    """The file's services, on free ports of this machine."""

    def __init__(self, speed):
        local = {"LISTEN": "127.0.0.1", "NODE": "127.0.0.1", "SPEED": str(speed)}
        with ExitStack() as stack:
            for key in ("PORT", "PUMP_1_PORT", "PUMP_2_PORT"):
                free = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
                local[key] = str(free.getsockname()[1])
        self._env = os.environ | {f"FLOWJUMP_{key}": value for key, value in local.items()}
        command = [tool("docker-compose"), "--file", ROOT / "docker-compose.yml", "config"]
        self.services = yaml.safe_load(
            subprocess.run(command, env=self._env, capture_output=True, check=True).stdout
        )["services"]
        self._env["PATH"] = f"{Path(FLOWJUMP).parent}:{self._env['PATH']}"

    def arguments(self, name):
        line = self.services[name]["command"]
        return shlex.split(line) if isinstance(line, str) else line

    def healthy(self, name):
        test = self.services[name]["healthcheck"]["test"]
        line = test if isinstance(test, str) else test[-1]
        return subprocess.run(line, shell=True, env=self._env, capture_output=True).returncode == 0


def test_the_compose_files_own_commands_run_as_local_processes():
    # At this speed a plant outlasts the test, and so cannot end before its health is checked.
    compose = Compose(speed=30)
    arguments, healthy = compose.arguments, compose.healthy
    # The specification pulls a named image before it builds one, and the name may be a stranger's.
    assert [name for name, service in compose.services.items() if "image" in service] == []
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


def test_a_pump_of_the_compose_file_is_killed_and_rejoins():
    compose = Compose(speed=120)

    def up(name):
        return stack.enter_context(started(*compose.arguments(name)))

    def logs(process, words):
        while not re.search(words, line := read_line(process.stderr)):
            assert line, "it ended"

    cli(*compose.arguments("keys"))
    with ExitStack() as stack:
        first, second = up("pump-1"), up("pump-2")
        for node in first, second:
            logs(node, "listening")
        plant = up("levels")
        logs(second, "opened")
        assert compose.healthy("pump-1")
        first.kill()
        logs(plant, "node 1 at .* has been lost")
        assert compose.healthy("levels")
        assert json.loads(read_line(up("pump-1").stderr))["loops"] == 1
        logs(plant, "node 1 at .* is back")
        plant.terminate()
        assert re.search("node 1 at .* came back at", plant.communicate(timeout=60)[0])


def test_each_container_has_the_files_that_it_names_and_no_other_secret():
    services = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
    for name in services.keys() - {"keys"}:
        words = f"{services[name]['command']} {services[name]['healthcheck']['test']}"
        named = re.findall(r"(?<= )(keys/[\w-]+|state[\w-]*)", words)
        mounted = [volume.split(":")[1] for volume in services[name]["volumes"]]
        assert {f"/data/{folder}" for folder in named} == set(mounted)
        assert len(set(re.findall(r"\S+_secret", words))) == 1


def test_the_image_runs_as_a_user_who_owns_every_volume():
    dockerfile = (ROOT / "Dockerfile").read_text()
    mounts = set(re.findall(r":(/data/[\w/-]+)", (ROOT / "docker-compose.yml").read_text()))
    assert mounts == set(re.findall(r"/data/[\w/-]+", dockerfile))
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
