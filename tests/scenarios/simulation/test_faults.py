"""Faults of sensors and actuators, against closed forms, in every driver."""

import re
import tomllib
from types import SimpleNamespace

import numpy as np
import pytest

from flowjump.scenarios import Scenario, ScenarioError, run, solve
from flowjump.scenarios.results.scenario_file import as_toml
from flowjump.scenarios.scenario import plan_of
from flowjump.scenarios.simulation import wall_clock
from flowjump.scenarios.simulation.batch import Watch, simulate
from flowjump.scenarios.simulation.recording import recorder
from flowjump.scenarios.simulation.stacking import batch_key
from support import BAD_LINK, NOISE, direct, lagged, loop_of, only

EVERY_FAULT = [
    {"type": "quantised", "resolution": [0.01, 0.002]},
    {"type": "frozen", "entries": ["y2"], "start": 1.0, "end": 2.0},
    {"type": "dropout", "start": 3.0, "end": 4.5},
    {"type": "dead-band", "entries": ["u1"], "width": 0.05},
    {"type": "stuck", "entries": ["u2"], "start": 0.5, "end": 1.5},
]


def integrator(*faults, **keys):
    """On y = u, from zero, each sample adds a tenth of 1 − y to the command."""
    defaults = {
        "duration": 30.0,
        "period": 0.1,
        "u0": [0.0],
        "objective": {"type": "quadratic", "Q": 1.0, "y_ref": 1.0},
        "optimizers": {"a": {"algorithm": "gradient-flow", "gain": 1.0}},
        "faults": faults,
    }
    return Scenario(**defaults | keys)


def judged(scenario, verdict, words):
    summary, _ = direct(scenario)
    assert summary["verdict"] == verdict
    assert words in summary["advice"]
    return summary


def made_smaller(scenario, path, size, summary):
    factor = int(re.search(r"(\d+) times smaller", summary["advice"])[1])
    return direct(scenario.replace({path: size / factor}))[0]["verdict"]


def test_a_quantiser_stops_the_loop_where_the_reading_first_looks_right():
    scenario = integrator({"type": "quantised", "resolution": 0.25}, duration=10.0)
    summary = judged(scenario, "stuck", "the quantised sensor of y1 (faults[0])")
    # The reading turns from 0.75 to 1 at 0.875, which a last step of 0.025 crosses.
    assert 0.875 - 1e-12 <= summary["y_final"][0] <= 0.9 + 1e-12
    assert made_smaller(scenario, "faults.0.resolution", 0.25, summary) == "settled"


def test_a_set_point_between_two_readings_makes_the_loop_hunt_about_their_border():
    scenario = integrator({"type": "quantised", "resolution": 0.3})
    judged(scenario, "oscillating", "u1 hunts on the quantised sensor")
    _, arrays = direct(scenario)
    readings = arrays["reading"][-151:-1]
    assert np.unique(readings) == pytest.approx([0.9, 1.2])
    assert np.abs(arrays["y"][-150:] - 1.05).max() <= 0.02 + 1e-12
    # An integrator that stays bounded makes the mean reading the set-point.
    assert readings.mean() == pytest.approx(1.0, abs=0.03 / 15)


@pytest.mark.parametrize(
    ("keys", "position", "error"),
    [
        ({}, 1.0, 0.0),
        # R·command + y = 1, with y half a width behind the command.
        ({"objective.R": 3.0}, 0.175, 0.075),
        ({"limits.u_max": 0.8}, 0.7, 0.1),
    ],
)
def test_a_dead_band_leaves_the_actuator_half_a_width_behind(keys, position, error):
    scenario = integrator({"type": "dead-band", "width": 0.2}).replace(keys)
    summary, arrays = direct(scenario)
    assert arrays["u"][-1, 0] == arrays["y"][-1, 0] == pytest.approx(position)
    assert arrays["command"][-1, 0] == pytest.approx(position + 0.1)
    assert summary["tail_error"] == pytest.approx(error, abs=1e-9)
    assert summary["verdict"] == ("stuck" if error else "settled")
    assert ("the dead band of u1" in (summary["advice"] or "")) == bool(error)


def test_a_loop_that_hunts_on_a_dead_band_is_cured_either_way():
    scenario = integrator(
        {"type": "dead-band", "width": 0.2},
        plant={"type": "transfer-function", "num": [1.0], "den": [1.0, 2.0, 1.0]},
        duration=200.0,
        period=0.25,
    ).replace({"optimizers.a.gain": 1.3})
    summary = judged(scenario, "oscillating", "u1 hunts on the dead band")
    assert made_smaller(scenario, "faults.0.width", 0.2, summary) == "settled"
    gain = float(re.search(r"gain to ([\d.]*\d)", summary["advice"])[1])
    assert direct(scenario.replace({"optimizers.a.gain": gain}))[0]["verdict"] == "settled"


def test_a_drift_from_the_optimum_to_the_next_reading_is_no_divergence():
    # At 1 it reads 0.9, so the ball gathers speed until the reading turns, at 1.35.
    scenario = integrator(
        {"type": "quantised", "resolution": 0.9},
        u0=[1.0],
        duration=1.0,
        optimizers={"a": {"algorithm": "heavy-ball", "gain": 1.0, "damping": 0.1}},
    )
    summary = judged(scenario, "stuck", "which the quantised sensor of y1 (faults[0]) can cause")
    assert summary["final_error"] == pytest.approx(0.1 / 2, rel=0.1)


def test_a_fault_is_not_blamed_for_what_it_cannot_cause():
    bias = [{"on": "output", "type": "bias", "bound": 0.3}]
    scenario = integrator({"type": "quantised", "resolution": 1e-4}, disturbances=bias)
    assert "faults" not in judged(scenario, "stuck", "take out the disturbances")["advice"]
    unused = lagged(
        duration=3.0,
        objective={"type": "quadratic", "Q": [1.0, 0.0], "R": 0.1, "y_ref": 1.0},
        faults=[{"type": "frozen", "entries": ["y2"]}],
    )
    assert "faults" not in judged(unused, "converging", "on its way")["advice"]


def test_an_integrator_winds_up_on_a_frozen_reading():
    summary, arrays = direct(integrator({"type": "frozen", "start": 0.5, "end": 2.5}))
    # Samples 5 to 24 repeat the reading of sample 4.
    assert arrays["reading"][4:25, 0] == pytest.approx(1 - 0.9**4)
    assert arrays["u"][5:26, 0] == pytest.approx(1 - 0.9**5 + 0.1 * 0.9**4 * np.arange(21))
    assert arrays["reading"][25] == arrays["y"][25]
    assert summary["verdict"] == "settled"


def test_an_integrator_winds_up_behind_a_stuck_actuator():
    _, arrays = direct(integrator({"type": "stuck", "start": 0.5, "end": 2.5}))
    wound = 1 - 0.9**5 + 0.1 * 0.9**5 * np.arange(22)
    assert arrays["command"][5:27, 0] == pytest.approx(wound)
    assert arrays["u"][5:27, 0] == pytest.approx([*[wound[0]] * 21, wound[-1]])
    assert np.array_equal(arrays["y"], arrays["u"])


def test_a_dropout_holds_the_command_as_an_outage_does():
    _, arrays = direct(integrator({"type": "dropout", "start": 0.5, "end": 2.5}))
    taken = np.clip(np.arange(301) - 20, np.minimum(np.arange(301), 5), None)
    assert arrays["u"][:, 0] == pytest.approx(1 - 0.9**taken)
    assert np.flatnonzero(np.isnan(arrays["reading"])).tolist() == [*range(5, 25), 300]
    # With momentum too, which so long a gap resets.
    dropout = lagged(duration=5.0, faults=[{"type": "dropout", "start": 0.5, "end": 2.5}])
    outage = lagged(duration=5.0, network={"outages": [[0.5, 2.5]]})
    assert np.array_equal(direct(dropout)[1]["u"], direct(outage)[1]["u"])


@pytest.mark.parametrize("kind", ["frozen", "dropout", "stuck"])
def test_a_fault_at_the_end_is_named(kind):
    scenario = integrator({"type": kind, "start": 0.5}, duration=10.0)
    assert "(faults[0])" in judged(scenario, "stuck", "an earlier `end`")["advice"]
    assert direct(scenario.replace({"faults.0.end": 1.0}))[0]["verdict"] == "settled"
    just_over = scenario.replace({"faults.0.end": 9.9})
    judged(just_over, "unknown", "which ends at 9.9 s: run for about 20 s")
    assert direct(just_over.replace({"duration": 20.0}))[0]["verdict"] == "settled"


def test_an_open_loop_at_the_optimum_does_not_pass_in_silence():
    judged(integrator({"type": "stuck", "start": 20.0}), "stuck", "the stuck actuator of u1")
    summary, _ = direct(integrator({"type": "frozen", "start": 20.0}))
    assert summary["verdict"] == "settled"
    assert "the frozen sensor of y1" in summary["warnings"][0]


def test_wind_up_does_not_widen_the_band():
    # It winds up to 101, and 0.9⁸⁰ of that is left where the tail begins: twice the band.
    summary, _ = direct(integrator({"type": "frozen", "end": 101.0}, duration=121.1))
    assert summary["tail_error"] == pytest.approx(100 * 0.9**80)
    assert summary["verdict"] == "converging"
    assert "recovering from the frozen sensor" in summary["advice"]


def test_output_limits_are_judged_on_the_true_outputs():
    limits = {"y_max": 0.8}
    frozen = integrator({"type": "frozen", "start": 0.2}, limits=limits)
    summary = judged(frozen, "off-limits", "y1 ends outside its limits under the frozen sensor")
    assert summary["final_violation"] == pytest.approx(summary["y_final"][0] - 0.8)
    coarse = integrator(
        {"type": "quantised", "resolution": 0.25},
        limits=limits,
        optimizers={"a": {"algorithm": "gradient-flow"}},
    )
    summary = judged(coarse, "off-limits", "which the quantised sensor")
    assert made_smaller(coarse, "faults.0.resolution", 0.25, summary) == "settled"


def test_a_command_that_diverges_behind_a_stuck_actuator_does_so_in_a_batch_too():
    scenario = integrator({"type": "stuck"}).replace(
        {"objective.R": 1.0, "optimizers.a.gain": 40.0}
    )
    judged(scenario, "diverged", "under the stuck actuator")
    loop = loop_of(scenario)
    outcomes = simulate([loop, loop.faster(0.1)], Watch())
    assert [outcome.status for outcome in outcomes] == ["diverged", "completed"]
    # The second command comes to rest at 1, but its actuator never leaves 0.
    assert outcomes[1].harm == pytest.approx(0.5)


def test_a_thinned_trajectory_keeps_commands_and_readings_in_step(monkeypatch):
    scenario = lagged(duration=10.0, faults=EVERY_FAULT)
    _, whole = direct(scenario)
    monkeypatch.setattr(recorder, "MAX_ROWS", 15)
    _, thinned = direct(scenario)
    for key in ("t", "command", "reading"):
        assert np.array_equal(thinned[key], whole[key][[*range(0, 100, 7), 100]], equal_nan=True)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"network": BAD_LINK, "limits": {"rate": 0.5, "y_max": 0.6}},
        {"model": {"type": "plant"}},
        {"gradient": {"type": "extremum-seeking", "wait": 0.3}},
        {"parameters": {"nodes": [{"inputs": ["u2"]}, {"inputs": ["u1"]}]}},
    ],
)
def test_a_batch_gives_each_run_the_bits_of_simpy(keys):
    base = lagged(duration=10.0, disturbances=NOISE, faults=EVERY_FAULT, **keys)
    others = {
        "faults.0.resolution": 0.0,
        "faults.1.start": 0.0,
        "faults.2.start": 0.0,
        "faults.2.end": 0.35,
        "faults.3.width": 0.2,
        "faults.4.end": np.inf,
    }
    scenarios = [base, base.replace(others)]
    loops, watch = [loop_of(scenario) for scenario in scenarios], Watch(tuple(range(101)))
    assert batch_key(loops[0]) == batch_key(loops[1])
    for scenario, outcome in zip(scenarios, simulate(loops, watch), strict=True):
        summary, arrays = direct(scenario)
        (alone,) = simulate([loop_of(scenario)], watch)
        assert outcome.commands.tobytes() == alone.commands.tobytes() == arrays["u"].tobytes()
        assert outcome.harm == summary["tail_error"]
        assert outcome.metrics["jumps"] == summary["jumps"]


def test_other_kinds_or_entries_make_another_batch():
    faults = [
        [],
        [{"type": "frozen"}],
        [{"type": "dropout"}],
        [{"type": "frozen", "entries": ["y1"]}],
    ]
    base = lagged()
    assert len({batch_key(loop_of(base.replace({"faults": own}))) for own in faults}) == 4


def test_the_saved_scenario_gives_the_same_bits_on_another_transport(tmp_path):
    (tmp_path / "steps.csv").write_text("0.01\n0.002\n")
    names = ["<b>u1", "u2"]
    changes = {"faults.0.resolution": "steps.csv", "faults.3.entries": names[:1]}
    scenario = lagged(duration=6.0, faults=EVERY_FAULT).replace(
        changes | {"faults.4.end": np.inf, "plant.inputs": names}
    )
    result = run(scenario, transport="direct")
    folder = result.save(tmp_path / "result")
    (tmp_path / "steps.csv").unlink()
    _, again = only(run(folder / "scenario.toml", transport="inproc"))
    for key in ("u", "y", "command", "reading"):
        assert again[key].tobytes() == only(result)[1][key].tobytes()
    page = (folder / "report.html").read_text()
    assert "from 3 s to 4.5 s" in page
    assert "&lt;b&gt;u1" in page
    assert "<b>u1" not in page


def test_a_plant_on_the_wall_clock_sends_nothing_in_a_dropout(monkeypatch):
    monkeypatch.setattr(wall_clock, "time", SimpleNamespace(monotonic=float, sleep=float))
    client = SimpleNamespace(fault=None, answered=True, jumped=False, command=np.zeros(1))
    client.switching = 0.0

    def step(t, gradient, **_):
        client.command, client.answered = client.command - 0.1 * gradient, True
        return client.command

    client.step = step
    scenario = integrator({"type": "dropout", "start": 0.5, "end": 2.5}, duration=4.0)
    link = wall_clock.RealLink(loop_of(scenario), 0, client, wall_clock.OutageLog("the node", 0))
    record = wall_clock.paced(loop_of(scenario), [link], 0.1, lambda *_: None)
    assert record.trajectory["u"] == pytest.approx(direct(scenario)[1]["u"])
    assert record.summary["missed_deadlines"] == record.summary["unanswered"] == 0


def test_an_undisturbed_loop_has_none_and_is_saved_so():
    plan = plan_of(lagged("gradient-flow", faults=EVERY_FAULT))
    loop, quiet = plan.loop(), plan.loop().undisturbed()
    assert (loop.linear_cycle(), quiet.linear_cycle()) == (None, 1)
    saved = [tomllib.loads(as_toml(plan, [each], "").decode()) for each in (loop, quiet)]
    assert [keys.get("faults") for keys in saved] == [EVERY_FAULT, None]


def test_continuous_time_refuses_them():
    with pytest.raises(ScenarioError, match=r"faults\[0\]: 'stuck' .* use `flowjump run`"):
        solve(integrator({"type": "stuck"}))


@pytest.mark.parametrize(
    ("faults", "message"),
    [
        ([{"type": "quantized"}], "faults[0].type: unknown type 'quantized'; did you mean"),
        ([{"type": "dead-band"}], "faults[0].width: is missing"),
        ([{"type": "dead-band", "width": -1}], "faults[0].width: must be zero or more"),
        ([{"type": "quantised", "resolution": [1, 2]}], "faults[0].resolution: needs 1 entries"),
        ([{"type": "stuck", "entries": ["y1"]}], "an actuator: unknown input 'y1'"),
        ([{"type": "stuck", "entries": ["u1", "u1"]}], "faults[0].entries: names 'u1' twice"),
        ([{"type": "frozen", "start": 2, "end": 2}], "faults[0].end: must be later than the start"),
        ([{"type": "frozen", "start": np.inf}], "faults[0].start: must be a finite number"),
        ([{"type": "dead-band", "width": 1}] * 2, "faults[1].entries: faults[0] gives 'u1' this"),
    ],
)
def test_bad_input_is_named(faults, message):
    with pytest.raises(ScenarioError, match=re.escape(message)):
        integrator(*faults)


def test_a_fault_that_no_sample_sees_gets_a_warning():
    late, short = integrator(
        {"type": "stuck", "start": 30.0}, {"type": "frozen", "start": 0.51, "end": 0.52}
    ).warnings
    assert late.startswith("faults[0] begins at 30 s, after the run's last sample")
    assert short.startswith("faults[1] falls between two samples")
