import numpy as np
import pytest
from msgspec.structs import replace

from flowjump.controller import ALGORITHMS
from flowjump.scenarios import Scenario
from flowjump.scenarios.lab.runner.campaign import Resources, campaign
from flowjump.scenarios.scenario import plan_of
from flowjump.scenarios.simulation.batch import Watch, simulate
from flowjump.scenarios.simulation.stacking import batch_key
from support import BAD_LINK, NOISE, PROFIT, column, direct, lagged, loop_of, wood_berry

DISTURBANCES = [
    *NOISE,
    {"on": "gradient", "type": "anti-damping", "bound": 0.01},
    {"on": "command", "type": "sine", "bound": 0.01},
    {"on": "state", "type": "uniform", "bound": 1e-3},
]
TIGHT = PROFIT["limits"] | {"y_min": 0.01}


def agree(scenarios):
    """One batch of the scenarios' loops gives each the bits of its own SimPy run."""
    loops = [loop_of(scenario) for scenario in scenarios]
    assert len({batch_key(loop) for loop in loops}) == 1
    outcomes = simulate(loops, Watch(tuple(range(loops[0].steps + 1))))
    for scenario, outcome in zip(scenarios, outcomes, strict=True):
        summary, arrays = direct(scenario)
        assert outcome.status == summary["status"] == "completed"
        assert outcome.commands.tobytes() == arrays["u"].tobytes()
        assert (outcome.metrics["jumps"], outcome.metrics["tail_error"]) == (
            summary["jumps"],
            summary["tail_error"],
        )


@pytest.mark.parametrize("name", ALGORITHMS)
def test_a_batch_agrees_with_simpy(name):
    base = lagged(
        name, duration=55.0, limits={"u_min": -0.9, "rate": 0.5}, disturbances=DISTURBANCES
    )
    # Another network gives other derived parameters, so those differ from run to run as well.
    agree(
        [
            base,
            base.replace({"network": BAD_LINK, "seed": 5}),
            base.replace({"network.loss": 0.7, "disturbances": NOISE}),
        ]
    )


@pytest.mark.parametrize(
    ("parameters", "keys"),
    [
        ({"penalty": 3.0}, {"limits": {"y_max": 0.5}}),
        ({"algorithm": "projection-qp"}, {"limits": {"y_max": 0.5}}),
        ({"algorithm": "structure-1", "curvature": "secant"}, {}),
        ({"algorithm": "hand-1", "reset": "random", "t_med": 2.0, "t_max": 5.0}, {}),
        ({}, {"gradient": {"type": "step-test", "wait": 2.0}}),
        ({}, {"gradient": {"type": "least-squares", "wait": 1.0}}),
        (
            {"penalty": 3.0},
            {"gradient": {"type": "extremum-seeking", "wait": 1.0}, "limits": {"y_max": 0.5}},
        ),
        ({"nodes": [{"inputs": ["u2"]}, {"inputs": ["u1"]}], "resets": "coordinated"}, {}),
    ],
)
def test_every_layer_batches(parameters, keys):
    base = lagged("hhb", parameters, disturbances=NOISE, network=BAD_LINK, **keys)
    agree([base, base.replace({"seed": 1}), base.replace({"seed": 2, "network.loss": 0.0})])


def test_runs_may_differ_in_their_orbits_and_share_a_link():
    orbit, base = {"on": "output", "type": "orbit", "bound": 0.01}, lagged(network=BAD_LINK)
    pushes = ([orbit | {"end": 4.0}], [], [orbit | {"grip": 5.0, "end": 9.0}], [*NOISE, orbit])
    agree([base.replace({"disturbances": each, "seed": i // 2}) for i, each in enumerate(pushes)])


def test_an_orbit_does_not_hasten_the_renewal_of_another_runs_sensitivity():
    base = Scenario.load("grid").replace({"optimizers": {"a": {"algorithm": "hhb"}}, "expect": {}})
    pushes = [{"on": "output", "type": kind, "bound": 1e-4} for kind in ("uniform", "orbit")]
    loop = loop_of(base.replace({"disturbances": pushes}))
    loops = [replace(loop, disturbances=(own,)) for own in loop.disturbances]
    alone = [simulate([own], Watch())[0].harm for own in loops]
    with campaign(plan_of(base), Resources(workers=1)) as runs:
        assert [outcome.harm for outcome in runs.run("both", loops)] == alone
    # As commit 40c2040 gives it.
    assert alone[1] == pytest.approx(0.00208293084, rel=1e-6)


def test_a_nonlinear_plant_batches():
    base = Scenario.load("quadruple-tank").replace(
        {"optimizers": {"a": {"algorithm": "hand-2", "predict": False}}, "period": 300.0}
    )
    agree([base, base.replace({"seed": 2, "optimizers.a.gain": 1e-4})])


def test_a_run_that_diverges_or_fails_spares_its_batch():
    def cost(u, y):
        assert abs(u[0]) < 1e3 or abs(u[0]) > 1e5, "out of range"
        return float(y @ y)

    loop = loop_of(lagged("gradient-flow", objective=cost, u0=[1.0, 1.0]))
    loops = [loop, loop.faster(1e12), loop.faster(1e5), replace(loop, seed=1)]
    outcomes = simulate(loops, Watch())
    assert [outcome.status for outcome in outcomes] == [
        "completed",
        "diverged",
        "failed",
        "completed",
    ]
    assert np.array_equal(outcomes[0].envelope, simulate([loop], Watch())[0].envelope)


@pytest.mark.parametrize("keys", [{}, PROFIT])
@pytest.mark.parametrize("name", ["hhb", "hhb-nes", "structure-1", "projection-qp"])
def test_a_predictor_over_a_bad_link(name, keys):
    link = {"delay": 1.0, "jitter": 2.5, "loss": 0.3, "duplicate": 0.2, "outages": [[20.0, 45.0]]}
    first = column(
        name,
        plant=wood_berry(1.2, 1.3, 1.3),
        duration=90.0,
        network=link,
        disturbances=NOISE,
        **keys,
    )
    agree([first.replace({"seed": i, "model.filter": 5.0 + i}) for i in range(3)])


@pytest.mark.parametrize(
    "keys", [{"model": None}, {}, {"model": wood_berry() | {"overdrive": True}}]
)
def test_nodes_with_shared_limits_that_are_cut_off_at_different_times(keys):
    def cut_off(start):
        link = {"delay": 0.5, "loss": 0.2, "outages": [[start, start + 20.0]]}
        return [{"inputs": ["u2"], "network": link}, {"inputs": ["u1"]}]

    keys = PROFIT | keys | {"plant": wood_berry(1.2), "duration": 50.0, "limits": TIGHT}
    first = column("hhb", {"nodes": cut_off(0.0)}, **keys)
    agree([first.replace({"optimizers.a.nodes": cut_off(start)}) for start in (0.0, 9.0, 60.0)])


def test_a_predictor_on_a_nonlinear_plant_with_output_limits():
    tank = Scenario.load("quadruple-tank").replace(
        {"optimizers": {"a": {"algorithm": "hhb"}}, "duration": 3000.0, "limits.y_max": 7.0}
    )
    agree([tank.replace({"seed": seed, "network.loss": 0.2}) for seed in range(3)])
