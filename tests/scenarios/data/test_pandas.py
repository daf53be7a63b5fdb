"""pandas objects among a scenario's keys, against the same scenario written with lists."""

import numpy as np
import pandas as pd
import pytest

from flowjump.scenarios import Scenario, ScenarioError, run, sweep
from flowjump.scenarios.scenario import plan_of
from support import direct, lagged

GAINS = pd.DataFrame([[1.0, 0.5], [0.2, 2.0]], index=["level", "temp"], columns=["flow", "heat"])
PLANT = {
    "type": "static",
    "H": GAINS.to_numpy(),
    "inputs": ["flow [l/s]", "heat [W]"],
    "outputs": ["level", "temp"],
}
BACKWARDS = pd.Series({"temp": -0.5, "level": 1.0})


def tank(**keys):
    return lagged(**{"plant": PLANT, "duration": 2.0} | keys)


def set_points(scenario, *times):
    return plan_of(scenario).task.at(np.array(times)).objective.y_ref.tolist()


def test_labels_in_another_order_are_matched_everywhere():
    listed = tank(
        u0=[0.1, 3.0],
        objective={"type": "quadratic", "Q": [[2, 0.5], [0.5, 1]], "y_ref": [1, -0.5], "r": [0, 1]},
        limits={"u_min": [-1, 2], "u_max": [1, 4], "rate": [1, 2]},
        optimizers={"a": {"algorithm": "hhb", "scale": [1, 2]}},
        disturbances=[{"on": "output", "type": "bias", "bound": 0.1, "direction": [1, 0]}],
        faults=[{"type": "quantised", "entries": ["temp", "level"], "resolution": [0.01, 0.2]}],
    )
    weights = pd.DataFrame([[0.5, 1], [2, 0.5]], ["temp", "level"], ["level", "temp"])

    def inputs(flow, heat):
        return pd.Series({"heat [W]": heat, "Flow": flow})

    push, steps = pd.Series({"temp": 0, "level": 1}), pd.Series({"level": 0.2, "temp": 0.01})
    labelled = tank(
        plant=PLANT | {"H": GAINS.iloc[::-1, ::-1]},
        u0=pd.Series({"cost": 9.0, "heat": 3.0, "flow": 0.1}),
        objective={"type": "quadratic", "Q": weights, "y_ref": BACKWARDS, "r": inputs(0, 1)},
        limits={
            "u_min": inputs(-1, 2),
            "u_max": inputs(1, 4).to_frame(),
            "rate": pd.Series([1, 2]),
        },
        optimizers={"a": {"algorithm": "hhb", "scale": inputs(1, 2).to_frame().T}},
        disturbances=[{"on": "output", "type": "bias", "bound": 0.1, "direction": push}],
        faults=[{"type": "quantised", "entries": ["temp", "level"], "resolution": steps}],
    )
    assert direct(labelled)[0] == direct(listed)[0]
    assert labelled.warnings == listed.warnings


def test_a_matrix_names_a_plant_that_has_no_names():
    scenario = tank(plant={"type": "static", "H": GAINS}).replace({"objective.y_ref": BACKWARDS})
    assert "inputs flow, heat; outputs level, temp" in repr(scenario)
    assert set_points(scenario, 0.0) == [[1.0, -0.5]]


def test_a_class_names_its_outputs_and_keeps_its_arguments():
    class Tank:
        inputs, outputs = ("flow", "heat"), ("level", "temp")

        def __init__(self, gains):
            self.gains = gains.loc[list(self.outputs)].to_numpy()

        def step(self, u, dt):
            assert u[1] > 1, "the heat must be on"
            return self.gains @ u

    scenario = tank(
        plant={"type": "python", "source": Tank, "arguments": {"gains": GAINS}},
        u0=pd.Series({"heat": 3.0, "flow": 0.0}),
        limits={"u_min": pd.Series({"heat": 2.0, "flow": -1.0}), "u_max": 4.0},
        objective={"type": "quadratic", "Q": 1.0, "y_ref": BACKWARDS},
    )
    assert set_points(scenario, 0.0) == [[1.0, -0.5]]


def test_unknown_labels_get_a_note_and_agree_with_each_other():
    limits = {"u_min": pd.Series({"a": -1, "b": -2}), "u_max": pd.Series({"b": 2, "a": 1})}
    scenario = tank(limits=limits)
    assert scenario.settings().u_max.tolist() == [1, 2]
    assert "limits.u_max: reads 'a' as flow, 'b' as heat" in (scenario.warnings)


RAMP = pd.DataFrame({"temp": [0.0, 4.0], "level": [1.0, 3.0]})
MINUTES = pd.date_range("2024-03-31 01:59", periods=2, freq="min", tz="Europe/Paris")


@pytest.mark.parametrize(
    "profile",
    [
        RAMP.set_axis([0, 60]),
        RAMP.set_axis([0.0, 60.0]),
        RAMP.set_axis(MINUTES),
        RAMP.set_axis(MINUTES).iloc[::-1],
        RAMP.set_axis(pd.to_timedelta([0, 1], unit="min")),
        RAMP.set_axis(pd.period_range("2024-01-01", periods=2, freq="min")),
        RAMP.set_axis(["2024-06-21 13:30:00", "2024-06-21 13:31:00"]),
        RAMP.rename_axis("time [min]"),
        RAMP.rename_axis("min"),
        RAMP.set_axis([0, 60]).assign(**{"day-ahead price": [7, 8]}),
        RAMP.assign(time=[0, 60], remark="x"),
        {"times": MINUTES, "values": RAMP, "interpolation": "linear"},
    ],
)
def test_a_time_index_makes_a_profile(profile):
    scenario = tank().replace({"objective.y_ref": profile})
    assert set_points(scenario, 0.0, 30.0, 90.0) == [[1, 0], [2, 2], [3, 4]]


def test_profiles_are_saved_with_the_result():
    steps = {"file": RAMP.set_axis([0.0, 1.0]), "interpolation": "hold"}
    scenario = tank(
        objective={"type": "quadratic", "Q": 1.0, "y_ref": steps},
        limits={"u_max": pd.Series([5, 1 / 3, 5], index=[0, 1, 2.0])},
        disturbances=[
            {"on": "command", "type": "profile", "bound": 1, "entries": ["heat"]}
            | {"file": pd.Series([0.0, 0.1], index=[0, 2])}
        ],
    )
    assert set_points(scenario, 0.5, 1.5) == [[1, 0], [3, 4]]
    result = run(scenario, transport="direct")
    assert result.trajectories["a"]["u_max"][10].tolist() == [1 / 3, 1 / 3]
    again = run(result.save("out", report=False) / "scenario.toml", transport="direct")
    assert again.summary["runs"] == result.summary["runs"]


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("u0", pd.Series({"heat": 1, "flw": 0}), "which is which of flow, heat"),
        ("u0", BACKWARDS, "must name the inputs"),
        ("u0", pd.Series([1, 2], MINUTES), "cannot change over time"),
        ("u0", pd.Series({"flow": "open", "heat": 1}), "only numbers"),
        ("u0", pd.Series([1, None], dtype="Float64"), "finite"),
        ("plant.H", GAINS.T, "must name the outputs"),
        ("objective.y_ref", RAMP.set_axis(MINUTES).replace(3, np.nan), "'level' at time .* 60"),
        ("objective.y_ref", RAMP.stack(), "MultiIndex"),
        ("objective.y_ref", RAMP, "has no times"),
        ("objective.y_ref", pd.Series([1, 2], [0, 60]), "may be times"),
        (
            "objective.y_ref",
            RAMP.set_axis(MINUTES)["temp"],
            "a column for each of level",
        ),
    ],
)
def test_what_would_be_misread_is_refused(key, value, cause):
    with pytest.raises(ScenarioError, match=f"^{key}.*{cause}"):
        tank().replace({key: value})


def test_a_sweep_takes_a_series_of_values_and_a_frame_of_vectors():
    result = sweep(tank(), {"objective.y_ref": RAMP, "seed": pd.Series([3])}, workers=1)
    assert result.summary["points"] == [
        {"objective.y_ref": [1, 0], "seed": 3},
        {"objective.y_ref": [3, 4], "seed": 3},
    ]


def test_observations_may_be_a_frame():
    data = pd.DataFrame({"a": [1.0, 0, 1], "b": [0, 1.0, 1], "target": [1.0, 2, 4]})
    scenario = Scenario(
        duration=1,
        period=1,
        objective={"type": "least-squares", "data": data},
        optimizers={"a": {"algorithm": "hhb"}},
    )
    assert direct(scenario)[0]["optimum"] == pytest.approx([4 / 3, 7 / 3])
