from pathlib import Path

import control
import numpy as np
import pytest
from scipy.optimize import brentq

from flowjump.scenarios import Scenario, ScenarioError, run, solve
from support import cli, cli_json, direct, only

HEATER = """
from math import exp

class Heater:
    inputs = {"power": "kW"}
    outputs = {"temperature": "°C"}

    def __init__(self, gain):
        self.gain, self.temperature = gain, 0.0

    def step(self, u, dt):
        print("users' plants print")
        steady = 20 + self.gain * u[0]
        self.temperature = steady + (self.temperature - steady) * exp(-dt / 2)
        return self.temperature
"""
SCENARIO = """
duration = 100
period = 0.5
plant = { type = "python", source = "heater.py:Heater", arguments = { gain = 4.0 } }
objective = { type = "quadratic", Q = 1, y_ref = 60 }
optimizers.a.algorithm = "hhb"
optimizers.b.algorithm = "hhb"
"""


def write(code=HEATER):
    Path("model").mkdir()
    Path("model/heater.py").write_text(code, "utf-8")
    Path("model/s.toml").write_text(SCENARIO)
    return "model/s.toml"


def test_a_class_beside_the_scenario():
    summary = cli_json("run", write(), "--out", "out")
    assert summary["runs"]["a"]["u_final"] == pytest.approx([10.0], abs=1e-4)
    assert summary["runs"]["a"]["u_final"] == summary["runs"]["b"]["u_final"]
    assert summary["outputs"][0]["unit"] == "°C"
    assert np.load("out/trajectories/a.npz")["y"][0] == pytest.approx([20.0])


def test_a_class_that_integrates_is_refused():
    code = HEATER.replace('print("users\' plants print")', "return self.grow(u, dt)")
    code += "    def grow(self, u, dt):\n        self.temperature += dt * (u[0] + 1)\n"
    code += "        return self.temperature\n"
    with pytest.raises(ScenarioError, match="no steady state"):
        Scenario.load(write(code))


def test_an_error_in_the_class_names_its_line():
    stderr = cli("run", write(HEATER.replace("dt / 2", "dt / 0")), status=3).stderr
    assert "ZeroDivisionError" in stderr
    assert "heater.py, line 14" in stderr


def test_a_plant_that_fails_in_a_run_keeps_the_results_so_far():
    code = HEATER.replace('print("users\' plants print")', 'assert not 9 < u[0] < 9.9, "too hot"')
    code += "    def steady_state(self, u):\n        return 20 + self.gain * u\n"
    Path("s.toml").write_text(Path(write(code)).read_text().replace("heater.py", "model/heater.py"))
    summary = cli_json("run", "s.toml", status=3)
    assert "too hot (heater.py, line" in summary["runs"]["b"]["status"]
    assert summary["runs"]["b"]["steps"] > 2


def cubic(dt=0):
    def update(t, x, u, parameters):
        rate = -x - x**3 + u
        return x + dt * rate if dt else rate

    return control.nlsys(update, states=1, inputs=["flow"], outputs=["level"], dt=dt)


def on(plant):
    objective = {"type": "quadratic", "Q": 1.0, "R": 0.1, "y_ref": 1.0}
    return Scenario(
        duration=150,
        period=0.5,
        plant=plant,
        objective=objective,
        optimizers={"a": {"algorithm": "hhb"}},
    )


@pytest.mark.parametrize("dt", [0, 0.1])
def test_a_nonlinear_system_reaches_its_optimum(dt):
    level = brentq(lambda y: y - 1 + 0.1 * (y + y**3) * (1 + 3 * y * y), 0, 1)
    summary, _ = direct(on(cubic(dt)))
    assert summary["optimum"] == pytest.approx([level + level**3], abs=1e-7)
    assert summary["y_final"] == pytest.approx([level], abs=1e-4)


def test_a_nonlinear_system_matches_python_control():
    _, arrays = direct(on(cubic()).replace({"duration": 5}))
    x = [0.0]
    for u, y in zip(arrays["u"][1:], arrays["y"][1:], strict=True):
        x = control.input_output_response(
            cubic(), [0, 0.5], u[0], x, solve_ivp_kwargs={"rtol": 1e-10, "atol": 1e-12}
        ).states[:, -1]
        assert y == pytest.approx(x, abs=1e-7)


def test_a_nonlinear_system_in_continuous_time():
    scenario = on(cubic()).replace(
        {"duration": 5, "period": 0.005, "optimizers.a.gain": 0.3, "optimizers.a.damping": 1.0}
    )
    assert only(solve(scenario))[1]["y"] == pytest.approx(
        only(run(scenario, transport="direct"))[1]["y"], abs=2e-3
    )
