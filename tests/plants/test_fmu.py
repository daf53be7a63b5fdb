import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from support import ROOT, cli, cli_json

MODEL = (ROOT / "scenarios/builtin/heated_tank.py").read_text()
SCENARIO = """
duration = 600
period = 5
u0 = 10
objective = { type = "quadratic", Q = 1, y_ref = 30 }
optimizers.a.algorithm = "hhb"

[plant]
type = "fmu"
file = "HeatedTank.fmu"
inputs = ["power"]
parameters = { mass = 10.0 }
"""


def build(version):
    model, builder = MODEL, "pythonfmu"
    if version == 3:
        model = (
            MODEL.replace("Fmi2", "Fmi3")
            .replace("Real", "Float64")
            .replace("pythonfmu", "pythonfmu3")
        )
        builder = "pythonfmu3"
    Path("model.py").write_text(model)
    subprocess.run([sys.executable, "-m", builder, "build", "-f", "model.py"], check=True)
    Path("model.py").unlink()
    Path("s.toml").write_text(SCENARIO)


@pytest.mark.parametrize("version", [2, 3])
def test_an_fmu_follows_its_closed_form(version):
    build(version)
    summary = cli_json("run", "s.toml", "--out", "out", cold=True)["runs"]["a"]
    assert summary["u_final"] == pytest.approx([30 * 4.18 * 0.5], rel=1e-4)
    arrays = np.load("out/trajectories/a.npz")
    steady, y = arrays["u"][1:] / (4.18 * 0.5), arrays["y"]
    assert y[1:] == pytest.approx(steady + (y[:-1] - steady) * np.exp(-5 * 0.5 / 10))


def test_bad_names_and_files():
    build(2)
    Path("typo.toml").write_text(SCENARIO.replace('"power"', '"powr"'))
    assert (
        "plant.inputs: the FMU has no real input 'powr'; did you mean 'power'?"
        in cli("run", "typo.toml", status=2).stderr
    )
    Path("HeatedTank.fmu").write_text("no archive")
    assert "plant.file: is not an FMU" in cli("run", "s.toml", status=2).stderr


def test_an_exception_in_a_script_is_quoted():
    Path("model.py").write_text(MODEL.replace("return True", "raise ValueError('100%s dry')"))
    Path("s.toml").write_text(SCENARIO.replace("HeatedTank.fmu", "model.py"))
    assert "100%s dry" in cli("run", "s.toml", status=3).stderr


def test_the_built_in_copies_with_its_model():
    cli("new", "mine.toml", "--from", "fmu")
    assert cli_json("run", "mine.toml", "--no-report")["runs"]["hhb"]["optimum"] == pytest.approx(
        [30 * 4.18 * 0.6]
    )
