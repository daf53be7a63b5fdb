from functools import cache

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from flowjump.plants.differences import jacobian
from flowjump.plants.quadruple_tank import QuadrupleTank
from flowjump.plants.williams_otto import WilliamsOtto
from flowjump.scenarios import Scenario, run

NO_LOAD = np.zeros(2)


@pytest.mark.parametrize(
    ("setting", "volts", "levels", "sign"),
    [
        ("minimum-phase", 3.0, [12.4, 12.7, 1.8, 1.4], 1),
        ("non-minimum-phase", 3.15, [12.6, 13.0, 4.8, 4.9], -1),
    ],
)
def test_the_tank_has_johanssons_levels(setting, volts, levels, sign):
    tank, u = QuadrupleTank(setting), np.full(2, volts)
    assert tank.start(u, NO_LOAD) == pytest.approx(levels, abs=0.2)
    assert tank.derivative(tank.start(u, NO_LOAD), u, NO_LOAD) == pytest.approx(0, abs=1e-14)
    H = tank.sensitivity(u, NO_LOAD)
    assert jacobian(lambda v: tank.steady_output(v, NO_LOAD), u) == pytest.approx(H)
    assert np.sign(np.linalg.det(H)) == sign


def test_the_tank_follows_its_equations():
    def rates(t, h):
        out = np.array([0.071, 0.057, 0.071, 0.057]) * np.sqrt(2 * 981 * h)
        into = [0.7 * 3.33 * 4 + out[2], 0.6 * 3.35 * 2 + out[3], 0.4 * 3.35 * 2, 0.3 * 3.33 * 4]
        return (into - out) / [28, 32, 28, 32]

    start = np.array([12.4, 12.7, 1.8, 1.4])
    expected = solve_ivp(rates, (0, 60), start, rtol=1e-11, atol=1e-12).y[:, -1]
    assert QuadrupleTank().step(start, np.array([4.0, 2.0]), NO_LOAD, 60.0) == pytest.approx(
        expected, rel=1e-5
    )


@cache
def demo(setting):
    scenario = Scenario.load("quadruple-tank").replace({"plant.setting": setting})
    return run(scenario, transport="direct")


@pytest.mark.parametrize("setting", ["minimum-phase", "non-minimum-phase"])
def test_the_demo_ends_at_the_moved_optimum(setting):
    result = demo(setting)
    for name, arrays in result.trajectories.items():
        assert result.summary["runs"][name]["final_error"] < 0.15 * arrays["error"].max()
    assert np.linalg.norm(arrays["optimum"][-1] - arrays["optimum"][0]) > 0.3


def test_the_demo_recovers_from_its_leak_at_the_tanks_own_speed():
    result, recovered = demo("minimum-phase"), {}
    for name, arrays in result.trajectories.items():
        jump = np.linalg.norm(arrays["optimum"][-1] - arrays["optimum"][0])
        recovered[name] = arrays["t"][arrays["error"] > 0.01 * jump][-1] - 18000
    assert recovered["hhb"] <= 1000 < 9000 < recovered["hhb-without-model"]
    assert result.summary["runs"]["hhb"]["tail_error"] <= 0.0032
    # Johansson (2000) gives 90 s for its slowest time constant.
    assert result.summary["model"]["plant_settling_time"] == pytest.approx(4.6 * 90, rel=0.15)
    assert "own settling time" in result.html()


@pytest.mark.parametrize("u", [[4.0, 70.0], [7.0, 100.0], [4.0, 100.0]])
def test_the_reactor_keeps_its_mass_and_comes_to_rest(u):
    reactor, u, feed = WilliamsOtto(), np.array(u), np.array([1.8275])
    start, rest = reactor.start(np.array([5.5, 85.0]), feed), reactor.equilibrium(u, feed)
    expected = solve_ivp(
        lambda t, x: reactor.derivative(x, u, feed), (0, 200), start, rtol=1e-10, atol=1e-12
    )
    assert reactor.step(start, u, feed, 200.0) == pytest.approx(expected.y[:, -1], abs=2e-5)
    assert reactor.step(start, u, feed, 1e4) == pytest.approx(rest)
    assert rest.sum() == pytest.approx(1.0)


def test_the_best_profit_from_noisy_measurements_alone():
    scenario = Scenario.load("williams-otto")
    result = run(scenario, transport="direct")
    reactor = WilliamsOtto()
    for name, summary in result.summary["runs"].items():
        assert summary["optimum"] == pytest.approx([4.7875, 89.70], abs=5e-3)
        late = result.trajectories[name]["u"][-400:]
        assert reactor.steady_output(late, np.array([1.8275]))[:, 0].min() > 0.995 * 190.99


def test_the_constrained_profit():
    for summary in run("williams-otto-constrained", transport="direct").summary["runs"].values():
        assert summary["optimum"] == pytest.approx([4.3894, 80.50], abs=1e-2)
        assert summary["cost_final"] == pytest.approx(75.82, abs=0.01)
        assert summary["final_violation"] < 1e-5
