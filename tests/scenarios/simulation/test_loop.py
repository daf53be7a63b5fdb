"""Time, the network and several nodes, in the SimPy loop."""

import numpy as np
import pytest

from flowjump.scenarios import ScenarioError, run, solve
from support import BAD_LINK, NOISE, OPTIMUM, Y_REF, H, bowl, direct, lagged, only, optimizers

HALVES = [{"inputs": ["u1"]}, {"inputs": ["u2"]}]


def counting(**network):
    """A loop whose k-th command is k, so that the trajectory shows which one is in force."""
    objective = {"type": "quadratic", "r": -1.0}
    return direct(
        bowl(
            [0.0],
            "gradient-flow",
            {"gain": 10.0},
            objective=objective,
            u0=[0.0],
            duration=400.0,
            network=network,
        )
    )[1]["u"][:, 0]


@pytest.mark.parametrize(
    ("delay", "late"), [(0.0, 0), (0.01, 1), (0.05, 1), (0.1, 2), (0.15, 3), (0.151, 4)]
)
def test_a_command_is_applied_at_the_first_sample_after_its_round_trip(delay, late):
    assert counting(delay=delay) == pytest.approx(np.maximum(np.arange(4001) - late, 0))


def test_loss_strikes_each_way_and_the_plant_holds():
    u = counting(loss=0.2)
    assert u[-1] / 4000 == pytest.approx(0.8, abs=0.02)
    assert np.mean(np.diff(u) > 0) == pytest.approx(0.8**2, abs=0.025)


def test_a_stale_command_is_never_applied():
    u = counting(jitter=0.5, duplicate=0.5)
    assert np.diff(u).min() == 0
    assert np.diff(u).max() > 1.5  # Some were overtaken.


def test_duplicates_take_no_step():
    assert np.array_equal(counting(duplicate=1.0), counting())


def test_an_outage_holds_the_command():
    u = counting(outages=[[10.0, 10.5]])
    assert u[99:108] == pytest.approx([99, 100, 100, 100, 100, 100, 100, 101, 102])


def test_optimizers_get_the_same_draws():
    result = run(
        lagged(
            optimizers={"a": {"algorithm": "hhb"}, "b": {"algorithm": "hhb"}},
            network=BAD_LINK,
            disturbances=NOISE,
        ),
        transport="direct",
    )
    assert np.array_equal(result.trajectories["a"]["u"], result.trajectories["b"]["u"])


def test_divergence_ends_one_run_and_the_others_go_on():
    both = {
        "wild": {"algorithm": "gradient-flow", "gain": 50.0},
        "wilder": {"algorithm": "gradient-flow", "gain": 1e300},
    } | optimizers("hhb")
    result = run(bowl([1.0], optimizers=both), transport="direct")
    runs = result.summary["runs"]
    assert [each["status"] for each in runs.values()] == ["diverged", "diverged", "completed"]
    assert runs["wild"]["steps"] == 10  # 4¹⁰ is the first power beyond a million.
    assert runs["wild"]["settling_time"] is None
    assert result.summary["ending"] == "finished"
    assert "diverged" in result.html()


def test_metrics_follow_their_definitions():
    summary, arrays = direct(bowl([1.0], "gradient-flow", {"gain": 1.0}, u0=[3.0]))
    assert arrays["error"] == pytest.approx(3 * 0.9 ** np.arange(101))
    assert summary["settling_time"] == pytest.approx(0.1 * np.floor(np.log(0.01) / np.log(0.9)))
    assert (summary["final_error"], summary["tail_error"]) == pytest.approx(
        (3 * 0.9**100, 3 * 0.9**90)
    )
    assert summary["cost_final"] == pytest.approx(summary["final_error"] ** 2 / 2)


@pytest.mark.parametrize("limits", [{}, {"u_max": [1.2, 9]}])
def test_the_error_is_measured_against_the_moving_optimum(limits):
    objective = {
        "type": "quadratic",
        "Q": 1.0,
        "R": 0.1,
        "y_ref": {"times": [0, 30], "values": [Y_REF, 2 * Y_REF], "interpolation": "linear"},
    }
    _, arrays = direct(lagged(objective=objective, limits=limits))
    expected = (1 + arrays["t"][:, None] / 30) * OPTIMUM
    if limits:
        cut = expected[:, 0] > 1.2
        expected[cut, 0] = 1.2
        expected[cut, 1] = (
            (arrays["y_ref"][cut] - 1.2 * H[:, 0]) @ H[:, 1] / (H[:, 1] @ H[:, 1] + 0.1)
        )
    assert arrays["optimum"] == pytest.approx(expected)
    assert arrays["error"] == pytest.approx(np.linalg.norm(arrays["u"] - expected, axis=1))


def test_a_load_moves_the_optimum():
    plant = {"type": "static", "load": {"times": [0, 5], "values": [0.0, [1.0, -2.0]]}}
    summary, arrays = direct(bowl([1.0, 1.0], plant=plant))
    assert arrays["optimum"][49:51] == pytest.approx(np.array([[0, 0], [-1, 2]]))
    assert summary["u_final"] == pytest.approx([-1, 2], abs=1e-6)


def test_long_trajectories_are_thinned_but_scored_in_full(monkeypatch):
    whole = direct(lagged(disturbances=NOISE))
    monkeypatch.setattr("flowjump.scenarios.simulation.recording.recorder.MAX_ROWS", 45)
    summary, arrays = direct(lagged(disturbances=NOISE))
    # These two are worked out afterwards, from the rows that are kept.
    rough = {"loss": {"abs": 1e-4}, "output_settling_time": {"abs": 0.7}}
    assert summary == whole[0] | {k: pytest.approx(whole[0][k], **v) for k, v in rough.items()}
    assert np.array_equal(arrays["u"], whole[1]["u"][[*range(0, 300, 7), 300]])


@pytest.mark.parametrize("name", ["gradient-flow", "hand-1", "hand-2"])
def test_with_timed_resets_several_nodes_equal_one(name):
    keys = {"disturbances": NOISE, "limits": {"u_min": -0.9, "rate": 0.3}}
    single, several = (
        direct(lagged(name, **keys)),
        only(run(lagged(name, {"nodes": HALVES}, **keys), transport="inproc")),
    )
    assert np.array_equal(single[1]["u"], several[1]["u"])
    assert single[0]["jump_times"] == several[0]["jump_times"]


def test_coordinated_resets_come_one_sample_after_a_single_nodes():
    def resets(**keys):
        parameters = {"gain": 1.0, "damping": 0.1, "dwell": 0.05} | keys
        summary = direct(bowl([1.0, 9.0], "hhb", parameters, period=0.01, duration=30.0))[0]
        assert summary["final_error"] < 1e-4
        return summary["jump_times"]

    assert resets(nodes=HALVES, resets="coordinated")[0] == pytest.approx(resets()[0] + 0.01)
    # Left alone, the stiff input resets after its own quarter swing.
    assert resets(nodes=HALVES)[0] == pytest.approx(np.pi / 6, abs=0.02)


def test_a_node_behind_a_dead_link_holds_while_the_other_goes_on():
    nodes = [HALVES[0] | {"network": {"outages": [[1.0, np.inf]]}}, HALVES[1]]
    _, arrays = direct(lagged("hhb", {"nodes": nodes, "resets": "coordinated"}, duration=90.0))
    held, free = arrays["u"][-1]
    assert set(arrays["u"][10:, 0]) == {held}
    assert free == pytest.approx(
        (Y_REF - held * H[:, 0]) @ H[:, 1] / (H[:, 1] @ H[:, 1] + 0.1), abs=1e-4
    )


def test_a_guard_that_is_no_sum_cannot_be_coordinated():
    with pytest.raises(ScenarioError, match="no sum over the inputs"):
        lagged("uniting", {"nodes": HALVES, "resets": "coordinated"})


@pytest.mark.parametrize(
    ("keys", "place"),
    [
        ({"network": {"loss": 0.1}}, "network"),
        ({"disturbances": NOISE}, r"disturbances\[0\]"),
        ({"optimizers": optimizers("polyak")}, r"optimizers\.polyak\.algorithm"),
        ({"plant": {"type": "state-space", "A": 0.5, "B": 1.0, "dt": 0.1}}, "plant"),
    ],
)
def test_solve_refuses_what_needs_samples(keys, place):
    with pytest.raises(ScenarioError, match=f"{place}: .* no meaning in continuous time"):
        solve(lagged(**keys))


def test_solve_with_plant_dynamics_and_a_sine_matches_the_closed_form():
    plant = {"type": "transfer-function", "num": 1.0, "den": [0.5, 1.0]}
    sine = [{"on": "output", "type": "sine", "bound": 0.3, "period": 2 * np.pi}]
    _, arrays = only(
        solve(
            bowl(
                [1.0], "gradient-flow", {"gain": 1.0}, plant=plant, disturbances=sine, duration=40.0
            )
        )
    )
    response = -1 / (1j + 1 / (0.5j + 1))
    assert arrays["u"][-50:, 0] == pytest.approx(
        0.3 * (response * np.exp(1j * arrays["t"][-50:])).imag, abs=1e-8
    )


def test_solve_names_a_blow_up_as_divergence():
    plant = {"type": "transfer-function", "num": 1.0, "den": [1.0, 0.1, 1.0]}
    assert (
        only(solve(bowl([1.0], "gradient-flow", {"gain": 5.0}, plant=plant, duration=100.0)))[0][
            "status"
        ]
        == "diverged"
    )
