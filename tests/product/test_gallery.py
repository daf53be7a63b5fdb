"""The gallery's commands give the figures that it quotes, and the optima that SciPy finds."""

import re
import runpy
import tomllib
from pathlib import Path

import numpy as np
import pandapower
import pandapower.networks
import pytest
from numpy.polynomial import Polynomial
from scipy.optimize import linprog, minimize

from flowjump.plants.gas_lift import _CURVES
from flowjump.scenarios import Result
from support import ROOT, cli, only, unstated

SCRIPT = runpy.run_path(str(ROOT / "examples/gallery/draw.py"))
PAGE = (ROOT / "docs/gallery.md").read_text("utf-8")
COMMANDS = {
    picture: scenario
    for scenario, picture in re.findall(r"flowjump run (\S+)\n```\s+!.*\(gallery/(.*)\.png\)", PAGE)
}


def example(name):
    """The result of the page's command. The script must be able to draw it."""
    Path("examples").symlink_to(ROOT / "examples")
    cli("run", COMMANDS[name], "--transport", "direct", "--out", "out", "--no-report")
    result = Result.load("out")
    SCRIPT["draw"](name, result, Path())
    assert Path(f"{name}.png").read_bytes().startswith(b"\x89PNG")
    return result


def test_the_script_runs_what_the_page_does():
    drawn = {name: ROOT / scenario for name, (scenario, _) in SCRIPT["GALLERY"].items()}
    assert drawn == {name: ROOT / scenario for name, scenario in COMMANDS.items()}


def test_the_reactor_learns_its_way_to_the_published_profit():
    learning, plain = example("reactor").trajectories.values()
    start, learnt = learning["y"][0, 0], learning["y"][-100:, 0].mean()
    assert learnt == pytest.approx(190.99, abs=0.2)
    assert list(plain["u"][-1]) == [4, 100]
    assert not unstated(
        "gallery", f"from {start:.0f} to {learnt:.1f}", f"ends at {plain['y'][-1, 0]:.0f}."
    )


def test_the_wells_share_their_gas_at_equal_slopes():
    wells = [Polynomial(curve[::-1]) for curve in _CURVES]
    best = minimize(
        lambda u: -sum(well(gas) for well, gas in zip(wells, u, strict=True)),
        np.full(5, 30.0),
        bounds=[(10, 80)] * 5,
        constraints={"type": "ineq", "fun": lambda u: 200 - u.sum()},
        tol=1e-12,
    )
    slopes = [well.deriv()(gas) for well, gas in zip(wells, best.x, strict=True)]
    result = example("wells")
    (supply,), arrays = result.summary["shadow_prices"], result.trajectories["hhb"]
    assert slopes == pytest.approx([supply["price"]] * 5, rel=1e-4)
    assert not unstated(
        "gallery",
        f"from {arrays['cost'][0]:.0f} to {arrays['cost'][-50:].mean():.1f}, "
        f"and the most that is possible is {-best.fun:.1f}",
        f"would lift {supply['price']:.2f} more oil",
        f"by up to {arrays['u'].sum(axis=1).max() - 200:.1f} on",
        f"can end {np.abs(arrays['u'][-50:].mean(axis=0) - best.x).max():.1f} from",
    )


def test_the_building_costs_what_a_linear_program_does():
    walls = 0.05 * np.array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]])
    losses, prices = np.array([0.10, 0.06, 0.12]), np.array([0.3, 0.1, 0.3])
    # At rest the heat is (walls + diag(losses))·y − losses·outdoors.
    rooms = linprog(prices @ (walls + np.diag(losses)), bounds=(20, 23)).x
    assert rooms == pytest.approx([20, 23, 20])
    weather = tomllib.loads((ROOT / COMMANDS["building"]).read_text("utf-8"))["plant"]["load"]
    outdoors = np.interp(np.arange(86400, 172800), weather["times"], weather["values"]).mean()
    least, thermostats = (
        24 * prices @ (walls @ y + losses * (y - outdoors)) for y in (rooms, np.full(3, 20))
    )
    summary, arrays = only(example("building"))
    bill = 24 * (arrays["u"][arrays["t"] > 86400] @ prices).mean()
    assert summary["verdict"] == "settled"
    assert bill == pytest.approx(least, rel=1e-3)
    assert np.abs(arrays["y"] - 21.5).max() < 1.5 + 0.02
    assert not unstated("gallery", f"costs €{bill:.1f}, against €{thermostats:.1f}", "0.02 K")


def test_the_feeders_nodes_reach_the_least_cost_of_pandapowers_power_flow():
    net = pandapower.networks.case33bw()
    net.load.scaling = 0.3
    pandapower.create_sgens(net, [5, 9, 13, 17, 21, 24, 29, 32], p_mw=0.6)
    most = 0.6 * np.tan(np.arccos(0.9))

    def voltages(q):
        net.sgen.q_mvar = q
        pandapower.runpp(net, numba=False, tolerance_mva=1e-10)
        return net.res_bus.vm_pu.to_numpy()

    def least_cost(start, free):
        bounds = [(-most, most) if i < free else (q, q) for i, q in enumerate(start)]
        limit = {"type": "ineq", "fun": lambda q: 1.05 - voltages(q)}
        options = {"eps": 1e-5, "ftol": 1e-6}
        return minimize(lambda q: q @ q, start, bounds=bounds, constraints=limit, options=options)

    summary, arrays = only(example("feeder"))
    clouded, cut_off, whole = arrays["u"][[29, 89, -1]]
    assert summary["verdict"] == "settled"
    assert cut_off[4:] == pytest.approx(clouded[4:], abs=1e-4)
    for q, free in ((cut_off, 4), (whole, 8)):
        assert voltages(q).max() == pytest.approx(1.05, abs=1e-5)
        assert q @ q == pytest.approx(least_cost(q, free).fun, rel=1e-3)
    without_node_2 = np.where(np.isin(range(8), (2, 3)), clouded, -most)
    assert not unstated(
        "gallery",
        f"voltage to {voltages(np.zeros(8)).max():.3f} p.u.",
        f"cost of {cut_off @ cut_off:.3f} Mvar²",
        f"falls to {whole @ whole:.3f}.",
        f"is {arrays['y'][30:].max() - 1.05:.3f} p.u. too high",
        f"no better than {voltages(without_node_2).max():.3f} p.u.",
    )


def test_the_heater_takes_the_surplus():
    _, arrays = only(example("zero-export"))
    surplus = np.array([1.7, 0.6, 2.4, -0.5, 3.5])
    heater, meter = (arrays[key][:-1].reshape(5, 120) for key in "uy")
    assert heater[:, -1] == pytest.approx(surplus.clip(0, 3), abs=1e-4)
    away = np.abs(meter - (surplus.clip(0, 3) - surplus)[:, None]) > 0.05
    slowest = np.flatnonzero(away.any(axis=0))[-1] + 1
    assert not unstated("gallery", "1.7, 0.6 and 2.4 kW", f"up to {slowest} s")


def test_the_attack_grows_as_the_balance_of_energy_says():
    result = example("attack")
    errors = {name: each["tail_error"] for name, each in result.summary["runs"].items()}
    # Over a cycle at ω = ½, the amplitude obeys A′ = 2ε/(πω) − 3A/(2t).
    growth = 8 * 1e-3 / (5 * np.pi)
    peaks = result.trajectories["nesterov"]["error"][1:].reshape(20, -1).max(axis=1)
    assert (peaks[19] - peaks[9]) / 1000 == pytest.approx(growth, rel=0.01)
    assert errors["nesterov"] == pytest.approx(2000 * growth, abs=0.005)
    assert errors["hand-1"] < 0.013
    assert errors["hand-2"] == pytest.approx(0.0049, abs=5e-5)
    assert not unstated(
        "gallery", f"is {2000 * growth:.2f} after", "within 0.013 of", "HAND-2 within 0.005"
    )
