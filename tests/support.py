"""Builders and process helpers that the tests share."""

import json
import os
import select
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager
from decimal import Decimal
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from flowjump.scenarios import Scenario, run
from flowjump.scenarios.lab.runner.campaign import Resources, campaign
from flowjump.scenarios.lab.ugas.uniformity import uniformity
from flowjump.scenarios.scenario import plan_of
from forked import forked

ROOT = Path(__file__).parent.parent
FLOWJUMP = str(Path(sys.executable).with_name("flowjump"))

A = np.array([[-2.0, 1.0], [0.0, -3.0]])
B = np.array([[2.0, 0.0], [1.0, 1.5]])
H = -np.linalg.solve(A, B)
Y_REF = np.array([1.0, -0.5])
OPTIMUM = np.linalg.solve(H.T @ H + 0.1 * np.eye(2), H.T @ Y_REF)
COLUMN_GAINS = np.array([[12.8, -18.9], [6.6, -19.4]])
PROFIT = {
    "objective": {"type": "quadratic", "r": [0.2, 1.0]},
    "limits": {"u_min": -0.5, "u_max": 0.5, "y_min": -0.5, "y_max": 0.5},
}
NOISE = [{"on": "output", "type": "uniform", "bound": 1e-3}]
BAD_LINK = {"delay": 0.1, "jitter": 0.35, "loss": 0.2, "duplicate": 0.2, "outages": [[5.0, 8.0]]}

SMALL = """\
format = 1
duration = 5.0
period = 0.1
u0 = [1.0, -1.0]

[plant]
type = "static"
H = [[1.0, 0.5], [0.0, 2.0]]

[objective]
type = "quadratic"
Q = 1.0

[optimizers.a]
algorithm = "hhb"
"""


def on_a_class(name):
    """SMALL, with the class of that name in plant.py as its plant."""
    static = '"static"\nH = [[1.0, 0.5], [0.0, 2.0]]'
    return SMALL.replace(static, f'"python"\nsource = "plant.py:{name}"')


def seeds(quick, soak):
    """The seeds below `soak`, as parameters. Only `make soak` runs those from `quick` on."""
    return [
        pytest.param(seed, marks=pytest.mark.quick_seed if seed < quick else pytest.mark.soak)
        for seed in range(soak)
    ]


def unstated(page, *phrases):
    """Those of the phrases that a page of the manual lacks, wherever its lines break."""
    text = " ".join((ROOT / "docs" / f"{page}.md").read_text("utf-8").split())
    return [phrase for phrase in phrases if phrase not in text]


def last_digits_off(page, row):
    """The most by which a row's figures differ from those on a page, in units of the last digit.

    It is for figures that depend on how the processor rounds. The first cell finds the page's row,
    and counts must agree exactly.
    """
    label, *found = row.strip("| ").split(" | ")
    lines = (ROOT / "docs" / f"{page}.md").read_text("utf-8").splitlines()
    stated = next(line for line in lines if line.startswith(f"| {label} |")).split("|")[2:-1]
    off = []
    for pair in zip(found, stated, strict=True):
        ours, theirs = (Decimal(cell.strip(" %")) for cell in pair)
        places = -ours.as_tuple().exponent
        assert places or ours == theirs, f"{label}: counted {ours}, but the page says {theirs}"
        off.append(abs(ours - theirs) * 10**places)
    return max(off)


def optimizers(*names, **keys):
    return {name: {"algorithm": name, **keys} for name in names}


def lagged(algorithm="hhb", parameters=None, **keys):
    """Two inputs on a stable linear plant, whose optimum is OPTIMUM."""
    defaults = {
        "duration": 30.0,
        "period": 0.1,
        "plant": {"type": "state-space", "A": A, "B": B},
        "objective": {"type": "quadratic", "Q": 1.0, "R": 0.1, "y_ref": Y_REF},
        "optimizers": {"a": {"algorithm": algorithm, **(parameters or {})}},
    }
    return Scenario(**defaults | keys)


def bowl(curvatures, algorithm="hhb", parameters=None, **keys):
    """½uᵀ·diag(curvatures)·u on y = u, from all ones."""
    defaults = {
        "duration": 10.0,
        "period": 0.1,
        "u0": np.ones(len(curvatures)),
        "objective": {"type": "quadratic", "Q": curvatures},
        "optimizers": {"a": {"algorithm": algorithm, **(parameters or {})}},
    }
    return Scenario(**defaults | keys)


def lags(gains, times, delays, damping=0.0):
    """A table of first-order lags, or of second-order ones where they have a damping ratio."""
    den = [
        [[T * T, 2 * zeta * T, 1.0] if zeta else [T, 1.0] for T, zeta in zip(*row, strict=True)]
        for row in zip(times, np.broadcast_to(damping, np.shape(times)), strict=True)
    ]
    num = np.asarray(gains, float)[..., None]
    return {"type": "transfer-function", "num": num, "den": den, "delay": delays}


def wood_berry(gain=1.0, time=1.0, delay=1.0):
    """Wood and Berry's (1973) column, with factors on its entries. It settles to 1% in 100."""
    return lags(
        gain * COLUMN_GAINS,
        time * np.array([[16.7, 21.0], [10.9, 14.4]]),
        delay * np.array([[1.0, 3.0], [7.0, 3.0]]),
    )


ROOM = {"type": "transfer-function", "num": [4.0], "den": [10800, 1], "delay": 480, "offset": 5}


def room(y_ref=21.0, algorithm="hhb", **keys):
    """It lags by three hours, rests at 17 °C, and is overdriven."""
    defaults = {
        "duration": 90_000.0,
        "period": 60.0,
        "u0": [3.0],
        "model": ROOM | {"overdrive": True},
        "objective": {"type": "quadratic", "Q": 1.0, "y_ref": y_ref},
        "limits": {"u_min": 0.0, "u_max": 6.0},
        "optimizers": {"a": {"algorithm": algorithm}},
    }
    return Scenario(**defaults | keys)


def column(algorithm="hhb", parameters=None, **keys):
    """With the published model, which is the plant too unless another is given."""
    defaults = {
        "duration": 400.0,
        "period": 1.0,
        "model": wood_berry(),
        "objective": {"type": "quadratic", "Q": 1.0, "y_ref": [1.0, 0.0]},
        "optimizers": {"a": {"algorithm": algorithm, **(parameters or {})}},
    }
    return Scenario(**defaults | keys)


def loop_of(scenario):
    return plan_of(scenario).loop()


def only(result):
    """The summary and the trajectory of a result's one run."""
    ((name, summary),) = result.summary["runs"].items()
    return summary, result.trajectories[name]


def direct(scenario):
    return only(run(scenario, transport="direct"))


def ugas(scenario):
    with campaign(plan_of(scenario), Resources(workers=1)) as runs:
        return uniformity(runs, loop_of(scenario), 1.0)


def cli(*arguments, status=0, timeout=None, cold=False):
    """`cold` starts the installed program itself, to try its imports and its exit as well."""
    launch = partial(subprocess.run, capture_output=True, text=True) if cold else forked
    done = launch([FLOWJUMP, *map(str, arguments)], timeout=timeout)
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == status, done.stdout + done.stderr
    return done


def cli_json(*arguments, **options):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads(cli(*arguments, "--json", **options).stdout, parse_constant=refuse)


@contextmanager
def started(*arguments, **options):
    """The command as a process, which is ended on leaving."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([FLOWJUMP, *map(str, arguments)], **pipes | options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def serving(*arguments, bind="tcp://127.0.0.1:*", **options):
    """A node that is listening. Its first log line is in `hello`."""
    with started("serve", "--bind", bind, *arguments, **options) as node:
        while True:
            assert select.select([node.stderr], [], [], 60)[0], "the node did not start"
            node.hello = json.loads(line := read_line(node.stderr))
            assert line.strip(), "the node ended"
            if node.hello["event"] == "listening":
                break
        node.endpoint = node.hello["endpoint"]
        yield node


def read_line(pipe):
    """Without buffering, which would hide the next line from `select`."""
    line = b""
    while not line.endswith(b"\n") and (byte := os.read(pipe.fileno(), 1)):
        line += byte
    return line.decode()


def wait_for(condition, seconds=60):
    end = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < end, "it did not happen in time"
        time.sleep(0.02)
    return value


def tool(name):
    """The path of a program that .ci/run installs."""
    path = shutil.which(name)
    if path is None and not os.environ.get("CI"):
        pytest.skip(f"{name} is not installed")
    assert path, f"{name} is not installed"
    return path
