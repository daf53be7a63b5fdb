from pathlib import Path
from typing import get_args

import numpy as np
import pytest
from scipy import stats

from flowjump.scenarios import solve
from flowjump.scenarios.simulation.plant_side.adversary import Adversary
from flowjump.scenarios.spec.disturbances import AnyDisturbance, Channel, Feedback
from support import bowl, direct, lagged, loop_of, only

TYPES = {kind.__struct_config__.tag: kind for kind in get_args(AnyDisturbance)}
T = 0.1 * np.arange(4000)


def values(spec, runs=1):
    """As many as T has times. Those that do not depend on the time can be spread over runs."""
    loop, batch = loop_of(lagged(disturbances=[spec])), (runs,) * (runs > 1)
    adversary, rng = Adversary([loop] * runs, batch), np.random.default_rng(0)
    adversary.prepare(T)
    shape = (len(T) // runs, 3, *batch)
    sizes = 10 ** rng.uniform(-170, 5, (len(T) // runs, 1, *batch, 1))
    moves = rng.standard_normal((*shape, loop.task.size)) * sizes
    return np.vstack([adversary.value(spec["on"], i, *seen) for i, seen in enumerate(moves)])


@pytest.mark.parametrize("on", get_args(Channel))
@pytest.mark.parametrize("kind", TYPES)
def test_every_type_keeps_within_its_bound_on_every_channel(kind, on):
    size = len(loop_of(lagged()).entry_names(on))
    wild = 50 * np.random.default_rng(1).standard_normal((30, size))
    np.savetxt("p.csv", np.column_stack([10.0 * np.arange(30), wild]), delimiter=",")
    keys = {
        "profile": {"file": "p.csv"},
        "pulses": {"width": 3.0, "levels": wild},
        "gaussian": {"sigma": 0.3},
    }
    spec = {"on": on, "type": kind, "bound": 0.37, **keys.get(kind, {})}
    lengths = np.linalg.norm(values(spec, 50 if issubclass(TYPES[kind], Feedback) else 1), axis=1)
    assert 0.3 < lengths.max() <= 0.37


def test_noise_has_its_distribution():
    radii = np.linalg.norm(values({"on": "output", "type": "uniform", "bound": 2.0}), axis=1)
    assert stats.kstest((radii / 2) ** 2, "uniform").pvalue > 0.01
    normal = values({"on": "clock", "type": "gaussian", "bound": 1.0, "sigma": 0.8})[:, 0]
    assert stats.kstest(normal, stats.truncnorm(-1.25, 1.25, scale=0.8).cdf).pvalue > 0.01


def test_waves_and_steps():
    def wave(kind, **keys):
        return values(
            {"on": "gradient", "type": kind, "bound": 5.0, "direction": [3.0, -4.0], **keys}
        )

    assert wave("sine", period=8.0, phase=1.0) == pytest.approx(
        np.outer(np.sin(np.pi / 4 * T + 1), [3, -4])
    )
    assert wave("square", period=0.6)[:12, 0] == pytest.approx([3, 3, 3, -3, -3, -3] * 2)
    assert wave("step", time=0.3)[:5, 1] == pytest.approx([0, 0, 0, -4, -4])
    assert not values({"on": "output", "type": "uniform", "bound": 1.0, "entries": ["y2"]})[
        :, 0
    ].any()


@pytest.mark.parametrize(
    "job", [direct, lambda scenario: only(solve(scenario))], ids=["run", "solve"]
)
@pytest.mark.parametrize(
    ("on", "entries", "offset"),
    [
        ("gradient", None, -0.1 / 18),
        ("output", None, -0.1 / 3),
        ("command", None, -0.1),
        ("plant", None, -0.1 / 3),
        ("flow", ["velocity"], 0.1 / 18),
        ("state", ["velocity"], 0.0),
    ],
)
def test_a_bias_moves_the_rest_point_as_its_channel_says(job, on, entries, offset):
    bias = {"on": on, "type": "bias", "bound": 0.1, "entries": entries}
    scenario = bowl(
        [2.0],
        "heavy-ball",
        {"gain": 1.0, "damping": 6.0},
        plant={"type": "static", "H": 3.0},
        disturbances=[bias],
        period=0.001,
    )
    assert job(scenario)[0]["u_final"] == pytest.approx([offset], abs=2e-5)


@pytest.mark.parametrize(
    "job", [direct, lambda scenario: only(solve(scenario))], ids=["run", "solve"]
)
@pytest.mark.parametrize(
    ("on", "flows"),
    [
        ("clock", [2, 2]),
        ("flow", [2, 2]),
        ("flow-set", [2.5, 2.5]),
        ("jump-set", [2.5, 2.5]),
        ("jump-result", [3, 2.5]),
        ("jump", [3, 3]),
    ],
)
def test_each_perturbation_of_the_clock_moves_the_resets(job, on, flows):
    bias = {"on": on, "type": "bias", "bound": 0.5, "entries": ["clock"]}
    parameters = {"gain": 1.0, "c": 0.25, "t_min": 1.0, "t_max": 4.0}
    times = job(bowl([1.0], "hand-2", parameters, disturbances=[bias], period=0.01))[0][
        "jump_times"
    ]
    assert np.diff([0, *times[:2]]) == pytest.approx(flows, abs=0.011)


def test_the_jump_map_reads_a_perturbed_state():
    shove = {"on": "jump", "type": "bias", "bound": 0.5, "entries": ["position"]}
    u = direct(
        bowl(
            [1.0],
            "hand-2",
            {"gain": 1.0, "t_min": 1.0, "t_max": 4.0, "c": 0.25},
            u0=[0.0],
            disturbances=[shove],
        )
    )[1]["u"]
    assert u[30:32, 0] == pytest.approx([0.0, 0.5])


def test_resets_can_be_suppressed_and_triggered():
    def resets(kind):
        attack = [{"on": "gradient", "type": kind, "bound": 0.5}]
        return direct(
            bowl(
                [1.0],
                "hhb",
                {"gain": 1.0, "damping": 0.1, "dwell": 0.1},
                disturbances=attack,
                period=0.01,
            )
        )[0]["jump_times"]

    # The gradient must really reach −0.5 to be seen as uphill; or it looks uphill at +0.5 already.
    assert resets("trigger-reset")[0] == pytest.approx(np.pi / 2, abs=0.05)
    assert len(resets("trigger-reset")) > 5 * len(resets("suppress-reset"))


def test_a_profile_beyond_its_bound_is_cut_with_a_warning():
    Path("p.csv").write_text("0,0.5\n10,4\n")
    scenario = bowl(
        [1.0], disturbances=[{"on": "gradient", "type": "profile", "file": "p.csv", "bound": 1.0}]
    )
    assert scenario.warnings == ["disturbances[0] reaches 4, and is cut to its bound 1"]
