"""A wheel and a git URL, in a new venv."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

from scrape import fetched
from support import ROOT


def call(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def pip(*arguments):
    call(sys.executable, "-m", "pip", "--python", "venv", *arguments)


def test_a_fresh_install_runs_from_a_folder_with_clashing_names(tmp_path):
    shutil.copytree(
        ROOT,
        "source",
        ignore=shutil.ignore_patterns(
            ".*", "*.egg-info", "__pycache__", "build", "site", "node_modules"
        ),
    )
    git = ("git", "-C", "source", "-c", "user.name=test", "-c", "user.email=test@example.org")
    for step in (("init",), ("add", "."), ("commit", "-m", "test")):
        call(*git, *step)
    call("git", "clone", "--bare", "source", "source.git")
    call(sys.executable, "-m", "build", "--wheel", "--outdir", "dist", "source")
    shutil.rmtree("source")
    call(sys.executable, "-m", "venv", "--without-pip", "venv")
    Path("work/scenarios").mkdir(parents=True)
    for name in ("controller.py", "bridge.py", "numpy.py", "scenarios/__init__.py"):
        Path("work", name).write_text("raise SystemExit('a file of the user was imported')")

    # Both declare the same dependencies, so the second keeps those that the first has brought.
    for target in (next(Path("dist").glob("*.whl")), f"git+{(tmp_path / 'source.git').as_uri()}"):
        pip("install", "--no-compile", "--constraint", ROOT / "constraints.txt", target)
        check_the_command(tmp_path / "venv/bin/flowjump")
        pip("uninstall", "--yes", "flowjump")
        shutil.rmtree("work/results")


def check_the_command(flowjump):
    summary = json.loads(call(flowjump, "run", "starter", "--json", cwd="work"))
    assert [run["status"] for run in summary["runs"].values()] == ["completed"] * 3
    assert Path("work/results/starter/report.html").stat().st_size > 10_000
    assert json.loads(call(flowjump, "sweep", "starter", "--workers", "2", "--json", cwd="work"))[
        "runs"
    ]

    serve = [flowjump, "serve", "--bind", "tcp://127.0.0.1:*", "--page", "127.0.0.1:0"]
    with subprocess.Popen(serve, cwd="work", stderr=subprocess.PIPE) as node:
        try:
            url = json.loads(node.stderr.readline())["page"]
            names = [path.name for path in (ROOT / "bridge/page/static").iterdir()]
            assert {fetched(url, f"/{name}").status for name in [*names, "plotly.min.js"]} == {200}
        finally:
            node.kill()

    missing = subprocess.run([flowjump, "run", "grid"], cwd="work", capture_output=True, text=True)
    assert (missing.returncode, len(missing.stderr.splitlines())) == (2, 1)
    assert "`grid` extra" in missing.stderr
