"""The manual's commands and examples run, and its tables are complete."""

import json
import re
import shlex
import socket
import subprocess
import sys
import tomllib
from contextlib import ExitStack
from pathlib import Path
from typing import get_args

import jsonschema
import msgspec
import pytest
import typer

from flowjump.bridge.protocol import messages
from flowjump.cli.app import app
from flowjump.controller import ALGORITHMS
from flowjump.controller.settings import (
    Coast,
    Governing,
    InternalModel,
    Learning,
    Loads,
    Overdrive,
    Response,
    Settings,
    Tiers,
)
from flowjump.scenarios import Result
from flowjump.scenarios.builtin import builtins
from flowjump.scenarios.spec.json_schema import json_schema
from simulated_time import SimulatedTime
from support import ROOT, SMALL, cli, direct, read_line, started

PAGES = {path.stem: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
TEXT = {name: path.read_text("utf-8") for name, path in PAGES.items()}
MANUAL = [name for name in PAGES if name != "README"]
BLOCK = re.compile(r"(?ms)^```(sh|python|toml)\n(.*?)^```")


def on_free_loopback_ports(text):
    with ExitStack() as stack:
        for port in ("5555", "5556", "5557", "5558", "9100"):
            free = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
            text = re.sub(rf":{port}\b", f":{free.getsockname()[1]}", text)
    return text.replace("0.0.0.0", "127.0.0.1")


def run_examples(page, cold=False):
    Path("examples").symlink_to(ROOT / "examples")
    with ExitStack() as background:
        for language, code in BLOCK.findall(on_free_loopback_ports(TEXT[page])):
            if language == "python":
                Path("example.py").write_text(code, "utf-8")
                assert subprocess.run([sys.executable, "example.py"]).returncode == 0
            elif language == "toml":
                Path("example.toml").write_text(code, "utf-8")
                cli("run", "example.toml", "--no-report")
            for program, *arguments in map(
                shlex.split, code.splitlines() if language == "sh" else []
            ):
                assert program == "flowjump"
                if arguments[-1] == "&":
                    node = background.enter_context(started(*arguments[:-1]))
                    assert "listening" in read_line(node.stderr)
                elif arguments[0] == "plant":
                    SimulatedTime().run(*arguments)
                else:
                    cli(*arguments, cold=cold)


@pytest.mark.parametrize("page", [name for name in MANUAL if BLOCK.search(TEXT[name])])
def test_examples_run(page):
    run_examples(page)


def test_the_readme_runs_and_its_stress_test_finds_the_known_figures():
    run_examples("README", cold=True)
    runs = Result.load("attacks").summary["runs"]
    assert [each["uniform"] for each in runs.values()] == [False, True, True]
    assert runs["hand-2"]["uniformity"]["verdict"].startswith("not falsified in")
    assert runs["hand-2"]["exact"] == {"value": pytest.approx(0.006772, rel=5e-4), "kind": "exact"}
    found = {attack["family"]: attack["error"] for attack in runs["hand-2"]["attacks"]}
    assert 0.95 * 0.006772 <= found["search"] <= runs["hand-2"]["exact"]["value"] * (1 + 1e-9)
    assert found["anti-damping"] / 0.006772 == pytest.approx(0.72, abs=0.005)
    assert found["bias"] == pytest.approx(0.004)
    assert runs["hand-2"]["margin"] == pytest.approx(0.01 / 6.772, rel=0.02)

    times = {
        row["clock"]: row["time"]
        for row in runs["nesterov"]["uniformity"]["table"]
        if row["radius"] == 1
    }
    assert times[1] < times[10] < 2000 and times[100] is None
    replayed = direct("attacks/worst-hand-2.toml")[0]
    assert replayed["tail_error"] == runs["hand-2"]["worst_error"]
    assert direct("attacks/witness-nesterov.toml")[0]["tail_error"] > 0.98


def test_the_own_plant_example_meets_its_expectation():
    assert (
        "met"
        in cli(
            "run", ROOT / "examples/own_plant.toml", "--transport", "direct", "--no-report"
        ).stdout
    )


@pytest.mark.parametrize("page", PAGES)
def test_links_commands_and_flags_exist(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", TEXT[page]):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text("utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
    commands = typer.main.get_command(app).commands
    flags = {
        flag
        for command in commands.values()
        for parameter in command.params
        for flag in parameter.opts
    }
    assert set(re.findall(r"`flowjump (\w+)", TEXT[page])) <= set(commands)
    assert set(re.findall(r"`(--[\w-]+)", TEXT[page])) <= flags | {"--help"}


def mentioned(*pages):
    return set(
        re.findall(
            r"[\w-]+", " ".join(re.findall(r"`([^`\n]+)`", " ".join(TEXT[page] for page in pages)))
        )
    )


def test_every_key_parameter_and_field_is_in_the_manual():
    schema = json_schema()
    tables = [
        schema,
        *schema["definitions"].values(),
        schema["properties"]["optimizers"]["additionalProperties"],
    ]
    keys = {key for table in tables for key in table["properties"]}
    types = {
        name for table in tables for name in table["properties"].get("type", {}).get("enum", [])
    }
    assert (keys | types) - mentioned("scenarios", "plants") == set()
    parameters = {field for kind in ALGORITHMS.values() for field in kind.__struct_fields__}
    assert {*ALGORITHMS, *parameters} - mentioned("algorithms") == set()
    wire = [*get_args(messages.Request), *get_args(messages.Reply), Settings]
    wire += [InternalModel, Response, Governing, Learning, Tiers, Overdrive, Coast, Loads]
    fields = {field.encode_name for kind in wire for field in msgspec.structs.fields(kind)}
    assert {*fields, *get_args(messages.Code)} - mentioned("protocol") == set()


def test_the_published_schema_is_current_and_tells_good_from_bad():
    schema = json.loads((ROOT / "docs/scenario.schema.json").read_text("utf-8"))
    assert schema == json.loads(cli("schema").stdout), (
        "run: flowjump schema > docs/scenario.schema.json"
    )
    jsonschema.Draft7Validator.check_schema(schema)
    validator = jsonschema.Draft7Validator(schema)
    for path in [*builtins().values(), *ROOT.glob("examples/*.toml")]:
        validator.validate(tomllib.loads(path.read_text("utf-8")))
    for old, new in (
        ("period = 0.1", "period = -1"),
        ("Q =", "P ="),
        ('"hhb"', '"hhb"\nt_max = 1'),
        ('"hhb"', '"hbb"'),
    ):
        assert not validator.is_valid(tomllib.loads(SMALL.replace(old, new)))
