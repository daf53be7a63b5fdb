"""A ball that circles the optimum meets no reset, so the plain heavy ball's closed forms hold."""

import numpy as np
import pytest

from flowjump.controller import ALGORITHMS
from flowjump.scenarios import ScenarioError, run, stress
from flowjump.scenarios.design.stability_limit import decay_per_sample
from support import bowl, direct, loop_of, only, ugas

BOUND = 1e-2
LATE = {"delay": 0.2}


def orbit(**keys):
    return [{"on": "gradient", "type": "orbit", "bound": BOUND, **keys}]


@pytest.mark.parametrize(
    ("curvatures", "parameters", "keys"),
    [
        ([1.0, 1.0], {}, {}),
        ([4.0, 9.0, 4.0], {}, {"plane": [[0, 0, 1], [1, 0, 1]]}),
        ([1.0, 1.0], {"gain": 0.5}, {"on": "output"}),
    ],
)
def test_an_orbit_reaches_the_bound_over_the_damping(curvatures, parameters, keys):
    parameters = {"gain": 1.0, "damping": 0.3} | parameters
    summary, _ = direct(
        bowl(curvatures, "hhb", parameters, duration=80.0, period=0.05, disturbances=orbit(**keys))
    )
    assert summary["tail_error"] == pytest.approx(BOUND / 0.3 / curvatures[0] ** 0.5, rel=0.03)


def test_an_orbit_lets_go_at_its_end():
    pushed = bowl([1.0, 1.0], duration=60.0, disturbances=orbit(end=20.0))
    error = direct(pushed)[1]["error"]
    assert error[90] > BOUND / 2 and error[-1] < 1e-9


@pytest.mark.parametrize(
    ("curvatures", "keys", "message"),
    [
        ([1.0], {}, "two inputs or more"),
        ([1.0, 1.0], {"plane": [[1, 1], [2, 2]]}, "zero or parallel"),
        ([1.0, 1.0], {"plane": [[1, 0, 0], [0, 1, 0]]}, r"plane\[0\]: needs 2 entries"),
    ],
)
def test_an_orbit_needs_a_plane(curvatures, keys, message):
    with pytest.raises(ScenarioError, match=r"disturbances\[0\].*" + message):
        bowl(curvatures, disturbances=orbit(**keys))


def test_stress_finds_the_orbit_and_the_margins_that_it_leaves():
    noise = [{"on": "gradient", "type": "uniform", "bound": BOUND}]
    parameters = {"gain": 1.0, "damping_low": 0.25, "damping_high": 3.0}
    result = stress(
        bowl([1.0, 1.0], "hihb", parameters, duration=60.0, disturbances=noise), workers=1
    )
    summary = only(result)[0]
    (found,) = (row["error"] for row in summary["attacks"] if row["family"] == "orbit")
    assert summary["worst_error"] >= found == pytest.approx(BOUND / 0.25, rel=0.03)
    assert 0.8 < summary["margin"] / (0.25 * result.summary["tolerance"]) < 1
    # A round trip of 0.2 s leaves some of the damping, and one of 0.3 s none.
    assert summary["margins"]["delay"]["passed"] <= 0.1
    result.save("out", report=False)
    assert (
        only(run("out/worst-a.toml", transport="direct"))[0]["tail_error"] == summary["worst_error"]
    )


@pytest.mark.parametrize(
    ("algorithm", "parameters", "keys"),
    [
        ("hhb", {"damping": 0.05}, {}),
        ("hhb", {"damping": 0.05}, {"network": {"delay": 0.05}}),
        ("hhb", {"damping": 0.38}, {}),
        ("hhb", {"damping": 0.05}, {"limits": {"u_min": -1.2, "u_max": 1.2}}),
        (
            "hhb",
            {"damping": 0.05},
            {"curvatures": [0.5, 1.0, 1.0, 2.0], "network": {"delay": 0.05}},
        ),
        ("hihb", {"damping_low": 0.05, "damping_high": 3.0}, {}),
        ("hhb-pol", {"step": 0.01, "beta": 0.99}, {}),
        ("gradient-restart", {"c": 0.25, "gain": 0.5}, {}),
    ],
    ids=["fast", "thin basin", "slow", "limits", "inner modes", "hihb", "iteration", "restart"],
)
def test_a_spiral_under_delay_falsifies_ugas(algorithm, parameters, keys):
    keys = {"curvatures": [1.0, 1.0], "network": LATE, "duration": 100.0} | keys
    scenario = bowl(algorithm=algorithm, parameters={"gain": 1.0} | parameters, **keys)
    assert direct(scenario)[0]["tail_error"] < 0.05
    assert ugas(scenario).summary["verdict"] == "falsified"


def test_damping_that_outweighs_the_delay_is_not_falsified():
    scenario = bowl([1.0, 1.0], "hhb", {"gain": 1.0, "damping": 0.45}, network=LATE, duration=100.0)
    assert ugas(scenario).witness is None


@pytest.mark.parametrize("name", ["hhb", "hihb", "speed-restart", "gradient-restart", "hand-2"])
def test_derived_parameters_hold_a_spiral(name):
    assert ugas(bowl([1.0, 1.0], name, network=LATE, duration=60.0)).witness is None


@pytest.mark.parametrize("spread", [1.0, 10.0, 1000.0])
@pytest.mark.parametrize(
    ("name", "given", "plain"),
    [
        ("hhb", {}, "heavy-ball"),
        ("hhb", {"damping": 0.1}, "heavy-ball"),
        ("hhb", {"gain": 0.3}, "heavy-ball"),
        ("hihb", {}, "heavy-ball"),
        ("hihb", {"damping_low": 0.01}, "heavy-ball"),
        ("hhb-pol", {}, "polyak"),
        ("hihb-nes", {}, "nesterov"),
    ],
)
@pytest.mark.parametrize(
    "lag", [{"network": LATE}, {"plant": {"type": "state-space", "A": -np.ones(3), "B": 1.0}}]
)
def test_derived_parameters_are_stable_with_no_reset_at_all(name, given, plain, spread, lag):
    derived = loop_of(bowl([1.0, spread, spread], name, given, **lag)).parameters
    derived.setdefault("damping", derived.get("damping_low"))
    kept = {k: derived[k] for k in ("gain", *ALGORITHMS[plain].__struct_fields__) if k in derived}
    assert decay_per_sample(loop_of(bowl([1.0, spread, spread], plain, kept, **lag))) < 1


def test_only_a_loop_that_can_spiral_out_is_designed_for_that():
    def derived(curvatures, name, given=None, **keys):
        return loop_of(bowl(curvatures, name, given, **keys)).parameters

    assert "t_max" in derived([1.0, 1.1], "gradient-restart", network=LATE)
    assert "t_max" not in derived([1.0, 4.0], "gradient-restart", network=LATE)
    assert "t_max" not in derived([1.0, 1.1], "gradient-restart")
    low = {"damping": 0.1}
    gains = [derived(each, "hhb", low, network=LATE)["gain"] for each in ([1.0], [1.0, 1.0])]
    assert gains[1] == pytest.approx(0.1 / 2 / 0.4) and gains[0] > 3 * gains[1]
