from copy import deepcopy
from functools import cache

import numpy as np
import pandapower
import pandapower.networks
import pytest
from msgspec.structs import replace

from flowjump.plants import PlantError
from flowjump.scenarios import Scenario, ScenarioError, run
from flowjump.scenarios.simulation.batch import Watch, simulate
from support import direct, loop_of, optimizers

pytestmark = pytest.mark.filterwarnings("ignore")
# pandapower takes a second to read it.
published_case33 = cache(pandapower.networks.case33bw)


def case33():
    net = deepcopy(published_case33())
    net.load.scaling = 0.3
    pandapower.create_sgens(net, [5, 9, 13, 17, 21, 24, 29, 32], p_mw=0.6)
    return net


def oberrhein():
    net = pandapower.networks.mv_oberrhein("generation")
    net.sgen.p_mw, net.sgen.scaling, net.ext_grid.vm_pu = 2 * net.sgen.p_mw, 1.0, 1.01
    return net


def solved(net, q):
    net.sgen.q_mvar = q
    pandapower.runpp(net, numba=False)
    return net


def measurements(arrays, best):
    """How many it takes to stay within 1% of the cost and 1e-4 p.u. of the limit."""
    outside = (np.abs(arrays["cost"] / best - 1) > 0.01) | (arrays["y"].max(axis=1) > 1.0501)
    return np.flatnonzero(outside)[-1] + 1


@pytest.mark.parametrize(
    ("name", "network", "uncontrolled", "best"),
    [("grid", case33, 1.0840, 0.2451), ("oberrhein", oberrhein, 1.0576, 0.02475)],
)
def test_volt_var_control(name, network, uncontrolled, best):
    result, net = run(name, transport="direct"), network()
    assert all(expectation["met"] for expectation in result.summary["expectations"])
    for summary in result.summary["runs"].values():
        assert solved(net, summary["u_final"]).res_bus.vm_pu.max() <= 1.05 + 1e-4
        assert np.square(summary["optimum"]).sum() == pytest.approx(best, rel=5e-4)
    assert result.trajectories["qp"]["y"][0].max() == pytest.approx(uncontrolled, abs=1e-4)
    counts = {run: measurements(arrays, best) for run, arrays in result.trajectories.items()}
    assert counts["qp"] <= 5
    assert counts["hhb-nes"] <= counts["gradient"] / 4


def from_file(net, **plant):
    pandapower.to_json(net, "net.json")
    keys = {
        "plant": {"type": "grid", "network": "net.json", **plant},
        "optimizers": optimizers("projection-qp"),
    }
    return Scenario(
        duration=25,
        period=1,
        objective={"type": "quadratic", "R": 2.0},
        limits={"y_min": 0.95, "y_max": 1.05},
        **keys,
    )


def test_curtailment_meets_line_transformer_and_inverter_limits():
    net = pandapower.networks.create_cigre_network_mv(with_der="pv_wind")
    net.load.scaling, net.sgen.p_mw = 0.05, 3 * net.sgen.p_mw
    summary, _ = direct(
        from_file(
            net,
            curtailment=True,
            max_line_loading=60,
            max_transformer_loading=7.5,
            inverter_rating=0.95,
        )
    )
    q, curtailed = np.split(np.array(summary["u_final"]), 2)
    peak = net.sgen.p_mw.to_numpy(copy=True)
    assert solved(net, 0.0).res_line.loading_percent.max() > 90
    net.sgen.p_mw = peak - curtailed
    solved(net, q)
    assert net.res_line.loading_percent.max() < 60.01
    assert net.res_trafo.loading_percent.max() == pytest.approx(7.5, abs=0.05)
    assert net.res_bus.vm_pu.max() < 1.0501
    assert np.all(np.hypot(peak - curtailed, q) <= 0.95 * peak + 1e-6)


def test_a_network_with_a_voltage_controlled_generator_uses_pandapower():
    net = case33()
    net.sgen = net.sgen.iloc[[2, 3]]
    net.sgen.p_mw = 1.0
    pandapower.create_gen(net, 24, p_mw=0.2, vm_pu=1.0)
    summary, _ = direct(from_file(net))
    assert solved(net, 0.0).res_bus.vm_pu.max() > 1.06
    assert solved(net, summary["u_final"]).res_bus.vm_pu.max() == pytest.approx(1.05, abs=1e-5)


def test_a_power_flow_that_does_not_converge_is_a_named_failure():
    collapse = {"times": [0, 10], "values": [[1, 1], [100, 1]]}
    summary, _ = direct(from_file(case33(), load=collapse))
    assert summary["status"].startswith(
        "plant failed: at t = 10 s, the power flow did not converge"
    )
    with pytest.raises(PlantError, match="did not converge"):
        from_file(case33(), load_scaling=100)


def test_bad_networks_are_named():
    scenario = Scenario.load("grid")
    with pytest.raises(ScenarioError, match=r"plant\.network: .*did you mean 'case33bw'"):
        scenario.replace({"plant.network": "case33"})
    with pytest.raises(ScenarioError, match="no bus with the index 99"):
        scenario.replace({"plant.add_generators": [{"buses": [99], "p_mw": 1}]})


def test_a_day_on_a_feeder():
    result = run("feeder-day", transport="direct")
    assert result.trajectories["hhb-nes"]["y_uncontrolled"].max() > 1.08
    assert all(arrays["y"].max() < 1.06 for arrays in result.trajectories.values())
    assert "without control" in result.html()


def test_a_transformer_comes_to_rest_at_its_rating():
    net = pandapower.create_empty_network()
    high, low = pandapower.create_bus(net, 20), pandapower.create_bus(net, 0.4)
    pandapower.create_ext_grid(net, high)
    pandapower.create_transformer(net, high, low, "0.4 MVA 20/0.4 kV")
    pandapower.create_load(net, low, 0.1, 0.04)
    for _ in range(2):
        pandapower.create_sgen(net, low, 0.5)
    pandapower.to_json(net, "net.json")
    plant = {"type": "grid", "network": "net.json", "curtailment": True, "power_factor": 0.7}
    scenario = Scenario(
        duration=60,
        period=1,
        plant=plant | {"max_transformer_loading": 100},
        objective={"type": "quadratic", "R": [0.1, 0.1, 1.0, 1.0]},
        optimizers={"qp": {"algorithm": "projection-qp"}},
    )
    summary, arrays = direct(scenario)
    assert arrays["y"][-30:, -1] == pytest.approx(100.0, abs=1e-4)
    assert summary["tail_error"] < 1e-5


def test_runs_on_a_grid_share_their_power_flows_and_keep_their_bits():
    noise = [{"on": on, "type": "uniform", "bound": 0.01} for on in ("output", "plant")]
    loop = loop_of(Scenario.load("grid").replace({"duration": 40.0, "disturbances": noise}))
    loops = [
        replace(loop, seed=1),
        loop.faster(2),
        loop.undisturbed(),
        loop.undisturbed().faster(3),
    ]
    for own, together in zip(loops, simulate(loops, Watch()), strict=True):
        assert together.status == "completed"
        assert np.array_equal(together.envelope, simulate([own], Watch())[0].envelope, True)
