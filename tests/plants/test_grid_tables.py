"""A network's own tables, against pandapower's power flow."""

import copy
import pickle
from functools import cache

import numpy as np
import pandapower
import pandapower.networks
import pytest
from power_grid_model import PowerGridModel
from power_grid_model.errors import IterationDiverge
from power_grid_model_io.converters import PandaPowerConverter

from flowjump.plants.grid import network
from flowjump.plants.grid.plant import Grid
from flowjump.scenarios import Scenario, ScenarioError
from flowjump.scenarios.scenario import plan_of
from support import direct

pytestmark = pytest.mark.filterwarnings("ignore")

SHARE = np.tan(np.arccos(0.9))


@cache
def _feeder():
    net = pandapower.create_empty_network()
    buses = [pandapower.create_bus(net, kv) for kv in (20, 0.4, 0.4, 0.4)]
    pandapower.create_ext_grid(net, buses[0])
    pandapower.create_transformer(net, *buses[:2], "0.4 MVA 20/0.4 kV")
    for start in buses[1:3]:
        pandapower.create_line(net, start, start + 1, 0.2, "NAYY 4x150 SE")
    pandapower.create_load(net, 2, 0.02, 0.005)
    pandapower.create_sgens(net, [1, 2, 3], 0.06)
    return net


def feeder(**columns):
    net = copy.deepcopy(_feeder())
    for name, values in columns.items():
        net.sgen[name] = values
    return net


def voltages(net):
    pandapower.runpp(net, numba=False)
    return net.res_bus.vm_pu.to_numpy(copy=True)


def scenario(net, y_max=1.1, **plant):
    pandapower.to_json(net, "net.json")
    return Scenario(
        duration=12,
        period=1,
        plant={"type": "grid", "network": "net.json", **plant},
        objective={"type": "quadratic", "R": 2.0},
        limits={"y_max": y_max},
        optimizers={"a": {"algorithm": "projection-qp"}},
    )


def grid(net, **keys):
    return Grid(net, power_factor=0.9, **keys)


def ranges(plant):
    return np.array([(v.low, v.high) for v in plant.inputs])


def of_every_kind(fast=True):
    net = feeder()
    pandapower.create_motor(net, 3, 0.01, 0.85, scaling=0.8)
    pandapower.create_asymmetric_load(net, 3, p_a_mw=0.01, p_b_mw=0.002, q_c_mvar=0.003)
    pandapower.create_asymmetric_sgen(net, 2, p_a_mw=0.005)
    pandapower.create_ward(net, 2, 0.01, 0.002, 0.004, 0.001)
    pandapower.create_storage(net, 3, 0.01, 1.0, q_mvar=0.004, scaling=0.5)
    if not fast:
        pandapower.create_impedance(net, 1, 2, 0.5, 0.5, 0.1)
    return net


@pytest.mark.parametrize("fast", [False, True])
def test_demand_and_solar_scale_alike_under_both_solvers(fast):
    net = of_every_kind(fast)
    plant = grid(net)
    assert plant.modelled == fast
    for table in (net.load, net.motor, net.asymmetric_load):
        table.scaling *= 3
    net.sgen.scaling = net.asymmetric_sgen.scaling = 0.4
    for each in (plant, pickle.loads(pickle.dumps(plant))):
        y = each.steady_output(np.zeros(3), np.array([3.0, 0.4]))
        assert y == pytest.approx(voltages(net), abs=2e-5)


def test_the_scalings_reach_every_table():
    net = of_every_kind()
    _, arrays = direct(scenario(net, load_scaling=2.0, generation_scaling=0.5))
    net.load.scaling = net.motor.scaling = net.asymmetric_load.scaling = 2.0
    net.sgen.scaling = net.asymmetric_sgen.scaling = 0.5
    assert arrays["y"][0] == pytest.approx(voltages(net), abs=2e-5)


def test_the_slack_may_be_a_generator():
    net = feeder()
    net.ext_grid.in_service = False
    pandapower.create_gen(net, 0, 0.0, slack=True)
    network.set_slack_voltage(net, 1.02)
    assert grid(net).steady_output(np.zeros(3), np.ones(2))[0] == pytest.approx(1.02)


def test_a_loop_keeps_to_what_the_table_allows():
    net = feeder(
        q_mvar=0.004, scaling=0.9, min_q_mvar=-0.005, max_q_mvar=0.005, controllable=[1, 0, 1]
    )
    posed = scenario(net, y_max=1.03, curtailment=True)
    summary, arrays = direct(posed)
    assert arrays["y"][0] == pytest.approx(voltages(net), abs=2e-5)
    assert np.all(arrays["u"][:, [1, 4]] == [0.004 * 0.9, 0.0])
    q, curtailed = np.reshape(summary["u_final"], (2, 3))
    assert q[2] == pytest.approx(-0.005)
    net.sgen.p_mw, net.sgen.q_mvar, net.sgen.scaling = 0.054 - curtailed, q, 1.0
    assert voltages(net).max() == pytest.approx(1.03, abs=2e-5)
    assert posed.warnings[0].startswith("static generator 1: not `controllable`")


@pytest.mark.parametrize(
    ("marks", "free"),
    [
        ([False, False, False], [True, True, True]),
        ([np.nan, None, np.nan], [True, True, True]),
        ([True, False, np.nan], [True, False, False]),
        ([np.nan, False, None], [True, False, True]),
    ],
)
def test_a_mark_counts_only_beside_a_different_one(marks, free):
    net = feeder(controllable=marks)
    assert (np.ptp(ranges(grid(net)), axis=1) > 0).tolist() == free
    network.add_generators(net, [3], 0.01)
    plant = grid(net, inverter_rating=0.9)
    assert (np.ptp(ranges(plant), axis=1) > 0).tolist() == [*free, True]
    assert len(plant.steady_output(np.zeros(4), np.ones(2))) == 4 + sum(free) + 1


def test_adding_generators_does_not_hide_that_the_others_are_steered():
    posed = scenario(feeder(controllable=False), add_generators=[{"buses": [2], "p_mw": 0.01}])
    assert "own static generators are steered too" in posed.warnings[0]


def test_a_slope_is_found_at_a_limit_that_pandapower_enforces():
    net = of_every_kind(fast=False)
    free = grid(net).sensitivity(np.zeros(3), np.ones(2))
    net.sgen["max_q_mvar"] = 0.0
    pandapower.set_user_pf_options(net, enforce_q_lims=True)
    assert grid(net).sensitivity(np.zeros(3), np.ones(2)) == pytest.approx(free)


def test_the_tightest_limit_holds():
    net = feeder(min_q_mvar=[-1, 0.04, np.nan], max_q_mvar=[0.01, 0.05, np.nan])
    net.sgen["sn_mva"], net.sgen["min_p_mw"] = [1, np.nan, 0.061], [0.02, 0.1, np.nan]
    plant = grid(net, curtailment=True)
    q = [(-0.06 * SHARE, 0.01), (0.04, 0.04), (-0.011, 0.011)]
    assert ranges(plant) == pytest.approx(np.array([*q, (0, 0.04), (0, 0), (0, 0.06)]))
    assert plant.remarks[0].startswith("static generator 2: sn_mva narrows")
    assert ranges(grid(net, inverter_rating=1.2))[2, 1] == pytest.approx(0.06 * SHARE)


def test_what_is_overruled_is_said():
    plant = grid(feeder(sn_mva=[0.06, 0.05, np.nan], q_mvar=[0, 0, 0.05]))
    assert ranges(plant)[:, 1] == pytest.approx(0.06 * SHARE)
    rating, preset = plant.remarks
    assert rating.startswith("static generators 0, 1: the active power alone reaches sn_mva")
    assert preset.startswith("static generator 2: q_mvar lies outside")


def test_a_compensator_has_its_own_range():
    net = feeder(p_mw=0.0, min_q_mvar=-0.02, max_q_mvar=0.03)
    plant, before = grid(net), voltages(net)
    assert ranges(plant).tolist() == [[-0.02, 0.03]] * 3
    net.sgen.loc[2, "q_mvar"] = 1e-4
    slope = plant.sensitivity(np.zeros(3), np.ones(2))[:, 2]
    assert slope == pytest.approx((voltages(net) - before) / 1e-4, abs=1e-3)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"min_q_mvar": [0, 1, 0], "max_q_mvar": 0.5}, "1: min_q_mvar exceeds max_q_mvar"),
        ({"p_mw": [0.1, 0.1, np.nan]}, "2: p_mw, q_mvar or scaling is missing"),
        ({"min_q_mvar": [0.02, 0, 0], "sn_mva": 0.061}, "0: sn_mva rules out"),
    ],
)
def test_a_contradictory_table_is_named(columns, message):
    with pytest.raises(ScenarioError, match=rf"plant\.network: static generator {message}"):
        scenario(feeder(**columns))


def test_a_network_as_simbench_writes_it():
    net = feeder(sn_mva=0.06, controllable=False, profile="PV5")
    net.trafo["vector_group"] = None
    net["profiles"] = {"renewables": net.sgen[["p_mw"]].copy()}
    for bus, closed in ((3, True), (4, True), (2, False)):
        new = pandapower.create_bus(net, 0.4)
        pandapower.create_switch(net, new, bus, "b", closed=closed)
        pandapower.create_load(net, new, 0.001)
    posed = scenario(net, y_max=1.04)
    assert plan_of(posed).task.plant.modelled
    summary, _ = direct(posed)
    assert summary["final_error"] < 1e-6
    net.sgen.q_mvar = summary["u_final"]
    assert np.nanmax(voltages(net)) == pytest.approx(1.04, abs=2e-5)


@pytest.mark.parametrize("changer", [None, "Ratio"])
def test_storage_switches_and_taps_keep_the_fast_solver(changer):
    net = feeder()
    net.trafo["tap_pos"], net.trafo["tap_changer_type"] = 1, changer
    busbar = pandapower.create_bus(net, 0.4)
    pandapower.create_switch(net, busbar, 3, "b")
    ring = pandapower.create_line(net, 1, busbar, 0.3, "NAYY 4x150 SE")
    pandapower.create_switch(net, busbar, ring, "l", closed=False)
    pandapower.create_storage(net, busbar, -0.03, 1.0, q_mvar=0.01, scaling=0.7)
    pandapower.create_storage(net, 2, 0.02, 1.0)
    pandapower.create_storage(net, 2, 0.05, 1.0, in_service=False)
    plant = grid(net, max_line_loading=100)
    assert plant.modelled
    assert any("tap_pos has no effect" in each for each in plant.remarks) == (changer is None)
    net.sgen.q_mvar = q = np.array([0.01, -0.02, 0.005])
    net.load.scaling = 1.5
    y = plant.steady_output(q, np.array([1.5, 1.0]))
    assert y[:5] == pytest.approx(voltages(net), abs=2e-5)
    assert y[5:] == pytest.approx(net.res_line.loading_percent.to_numpy(), abs=0.01)


def test_a_network_with_every_element_falls_back_with_a_remark():
    net = pandapower.networks.example_multivoltage()
    plant = grid(net)
    u0 = np.array([v.nominal for v in plant.inputs])
    assert plant.steady_output(u0, np.ones(2)) == pytest.approx(voltages(net), abs=1e-7)
    assert "so pandapower solves the power flow" in plant.remarks[-1]


def test_any_failure_of_the_converter_falls_back(monkeypatch):
    monkeypatch.setattr(PandaPowerConverter, "load_input_data", lambda *_: 1 / 0)
    (remark,) = grid(feeder()).remarks
    assert "cannot take this network (division by zero)" in remark


def test_only_pandapower_may_say_that_a_grid_has_collapsed(monkeypatch):
    def stall(*_, **__):
        raise IterationDiverge

    net = feeder()
    plant = grid(net)
    monkeypatch.setattr(PowerGridModel, "calculate_power_flow", stall)
    net.load.scaling = 2.0
    assert plant.steady_output(np.zeros(3), np.array([2.0, 1.0])) == pytest.approx(voltages(net))


def test_solvers_that_agree_only_by_chance_are_found_out():
    # pandapower lets a generator share the voltage dependence of a load at its bus.
    net = feeder()
    pandapower.create_load(net, 3, 0.0, const_z_p_percent=0, const_z_q_percent=100)
    (remark,) = grid(net).remarks
    assert "differs from pandapower" in remark


def test_controllers_that_do_not_run_are_mentioned():
    net = feeder()
    pandapower.control.DiscreteTapControl(net, 0, 0.99, 1.01)
    assert "controllers do not run" in grid(net).remarks[0]
