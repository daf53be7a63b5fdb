"""The [supervision] table, and what a result says of its supervisor."""

import tomllib
from types import SimpleNamespace

import numpy as np
import pandas
import pytest
import tomli_w

from flowjump.scenarios import Result, Scenario, ScenarioError, run, solve, stress, sweep, tune
from flowjump.scenarios.results.reports.fault_blocks import supervisor_spans
from flowjump.scenarios.simulation.recording import recorder
from flowjump.scenarios.simulation.recording.event_log import KEPT, EventLog
from support import NOISE, bowl, cli, direct, loop_of, only

KEYS = {
    "duration": 200.0,
    "period": 1.0,
    "u0": [20.0, 20.0],
    "plant": {"type": "static", "H": [1.0, 1.0], "inputs": ["feed", "steam"]},
    "objective": {"type": "quadratic", "Q": 1.0, "y_ref": 50.0},
    "limits": {"u_min": 0.0, "u_max": 100.0, "rate": 5.0},
    "optimizers": {"a": {"algorithm": "gradient-flow", "gain": 0.2}},
    "supervision": {"read_back": True, "safe": [10.0, 30.0]},
}
LEFT_OUT = "[supervision] is left out"


def mixer(**keys):
    return Scenario(**KEYS | keys)


def outage(start, end):
    return {"network": {"outages": [[start, end]]}}


def test_the_table_is_optional_and_so_is_each_key():
    assert loop_of(mixer(supervision=None)).supervision is None
    bare = loop_of(mixer(supervision={})).supervision
    assert (bare.read_back, bare.safe, bare.grace) == (False, None, None)


def test_safe_is_written_as_u0_is(tmp_path):
    (tmp_path / "safe.csv").write_text("steam,feed\n30,10\n")
    labelled = pandas.Series({"steam": 30.0, "feed": 10.0})
    for safe in ([10, 30], np.array([10.0, 30.0]), labelled, tmp_path / "safe.csv"):
        for scenario in (
            mixer(supervision={"safe": safe}),
            mixer(supervision=None).replace({"supervision.safe": safe}),
        ):
            assert loop_of(scenario).supervision.safe.tolist() == [10, 30]
    assert loop_of(mixer(supervision={"safe": 7})).supervision.safe.tolist() == [7, 7]


def test_where_a_bound_excludes_safe_for_a_time_the_command_stops_at_that_bound():
    u_min = {"times": [0.0, 100.0], "values": [15.0, 0.0]}
    scenario = mixer(limits={"u_min": u_min}, **outage(20.0, 300.0))
    assert loop_of(scenario).frozen(0.0).supervision.safe.tolist() == [10, 30]
    assert direct(scenario)[1]["u"][90].tolist() == [15, 30]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"safe": [10, 101]}, "supervision.safe: steam = 101 lies outside its limits [0, 100]"),
        ({"safe": [10, np.nan]}, "supervision.safe[1]: must be a finite number"),
        ({"safe": np.inf}, "supervision.safe: must be a finite number"),
        ({"safe": [1, 2, 3]}, "supervision.safe: needs 2 entries, but has 3"),
        ({"safe": pandas.Series({"feed": 1.0})}, "supervision.safe: needs 2 entries"),
        ({"grace": -1}, "supervision.grace: must be a whole number >= 0"),
        ({"grace": 1.5}, "supervision.grace: must be a whole number"),
        ({"read_back": "yes"}, "supervision.read_back: must be true or false"),
        ({"readback": True}, "supervision: unknown key 'readback'; did you mean 'read_back'"),
    ],
)
def test_a_bad_table_is_refused_by_place_and_cause(table, message):
    with pytest.raises(ScenarioError) as refusal:
        mixer(supervision=table)
    assert message in str(refusal.value)


@pytest.mark.parametrize("table", [{}, {"safe": "safe.csv", "grace": 1, "read_back": True}])
def test_a_saved_result_opens_and_runs_again_with_the_same_bits(tmp_path, monkeypatch, table):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "safe.csv").write_text("steam,feed\n30,10\n")
    result = run(mixer(supervision=table, **outage(20.0, 60.0)), transport="direct")
    folder = result.save(tmp_path / "result", report=False)
    (tmp_path / "safe.csv").unlink()
    for again in (Result.load(folder), run(folder / "scenario.toml", transport="direct")):
        assert only(again)[0]["events"] == only(result)[0]["events"] != []
        for key in ("command", "at_fault"):
            assert only(again)[1][key].tobytes() == only(result)[1][key].tobytes()
    assert result.to_pandas()["at_fault"].sum() == 40


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (outage(150.0, 300.0), "since 150 s: the node did not answer"),
        (outage(150.0, 300.0) | {"supervision": {}}, "since 150 s"),
        (outage(190.0, 300.0) | {"u0": [50.0, 50.0]}, "since 190 s"),
        ({"faults": [{"type": "dropout", "start": 99.0}]}, "the dropout of y1, y2 (faults[0])"),
        ({"faults": [{"type": "stuck", "entries": ["steam"]}]}, "steam"),
    ],
)
def test_a_run_that_ends_at_fault_says_so_and_leaves_the_tuning_alone(keys, words):
    summary, _ = direct(mixer(**keys))
    assert (summary["status"], summary["verdict"]) == ("completed", "fault")
    assert words in summary["advice"]
    assert "gain" not in summary["advice"]
    assert summary["advice"] in summary["warnings"]


def test_the_advice_blames_only_what_the_supervisor_could_notice():
    faults = [{"type": "stuck", "start": 190.0}, {"type": "frozen", "start": 190.0}]
    advice = direct(mixer(supervision={}, faults=faults, **outage(150.0, 300.0)))[0]["advice"]
    assert advice.endswith("To clear it, give the network less loss, jitter or outage.")


@pytest.mark.parametrize(("gain", "verdict"), [(0.2, "settled"), (50.0, "oscillating")])
def test_replies_that_are_lost_at_the_very_end_do_not_decide_the_verdict(gain, verdict):
    scenario = mixer(u0=21.0, **outage(198.0, 300.0)).replace({"optimizers.a.gain": gain})
    summary, arrays = direct(scenario)
    assert (summary["verdict"], arrays["at_fault"][-1]) == (verdict, 1)
    assert direct(scenario.replace({"supervision.grace": 0}))[0]["verdict"] == "fault"


def test_a_loop_that_is_on_its_way_back_says_since_when():
    summary, _ = direct(mixer(**outage(100.0, 170.0)).replace({"optimizers.a.gain": 0.05}))
    assert summary["verdict"] == "converging"
    assert summary["advice"].endswith("The last lasting fault ended at 170 s.")


def test_limits_that_a_fault_leaves_broken_keep_their_verdict():
    summary, _ = direct(mixer(limits={"y_min": 15.0}, **outage(150.0, 300.0)))
    assert summary["verdict"] == "off-limits"
    assert "ends at fault" in summary["advice"]


def test_a_late_fault_that_has_passed_asks_for_a_longer_run_which_then_settles():
    scenario = mixer(**outage(170.0, 195.0))
    summary, _ = direct(scenario)
    assert summary["verdict"] == "unknown"
    assert "at fault for 72% of the last tenth" in summary["advice"]
    assert "run for about 400 s" in summary["advice"]
    assert direct(scenario.replace({"duration": 400.0}))[0]["verdict"] == "settled"


def test_a_trip_to_safe_does_not_widen_the_band():
    # The bias holds it 0.1 off: 10% of its own travel, but under 1% of a tenth of the trip.
    keys = {
        "u0": [49.0, 49.0],
        "limits": {},
        "supervision": {"safe": -500.0},
        "disturbances": [{"on": "output", "type": "bias", "bound": 0.1 * 2**0.5}],
    }
    assert direct(mixer(**keys, **outage(20.0, 40.0)))[0]["verdict"] == "stuck"


def test_no_theorem_covers_a_supervised_run():
    scenario = bowl([1.0, 4.0], "hand-2", supervision={})
    assert "a supervisor that can step in" in direct(scenario)[0]["guarantee"]["reason"]
    assert only(solve(scenario))[0]["guarantee"]["covered"]


def test_the_time_at_fault_can_be_expected_of_a_run_but_not_of_solve():
    expect = {"a": {"fault_time": {"max": 10.0}}}
    for end, met in ((30.0, True), (31.0, False)):
        result = run(mixer(expect=expect, **outage(20.0, end)), transport="direct")
        assert [each["met"] for each in result.summary["expectations"]] == [met]
    assert solve(bowl([1.0], expect=expect, supervision={})).summary["expectations"] == []


def logged(causes):
    log = EventLog(loop_of(mixer(duration=5000.0)), 1)
    for step, cause in enumerate(causes):
        log.note(step, [SimpleNamespace(mode="fault" if cause else "auto", fault=cause)])
    return log.summary()


def test_a_new_value_in_a_cause_is_no_event_but_another_input_is():
    causes = [None, "inputs[0] at 1.5", "inputs[0] at -2e-05", "inputs[1] at 3; outputs[0]", None]
    assert logged([*causes, "inputs[7]"])["events"] == [
        {"time": 1, "mode": "fault", "cause": "feed at 1.5"},
        {"time": 3, "mode": "fault", "cause": "steam at 3; y1"},
        {"time": 4, "mode": "auto", "cause": None},
        {"time": 5, "mode": "fault", "cause": "inputs[7]"},
    ]


def test_events_are_bounded_and_chatter_hides_no_other_cause():
    summary = logged(["late", None] * 500 + ["inputs[1] is stuck"] + ["late", None] * 500)
    times = [event["time"] for event in summary["events"]]
    assert times == [*range(KEPT), 1000, *range(2001 - KEPT, 2001)]
    assert (summary["event_count"], summary["fault_time"]) == (2001, 1001)


def test_a_thinned_trajectory_keeps_a_fault_between_two_of_its_rows(monkeypatch):
    monkeypatch.setattr(recorder, "MAX_ROWS", 29)
    result = run(mixer(**outage(22.0, 24.0)), transport="direct")
    assert len({len(only(result)[1][key]) for key in ("t", "command", "at_fault")}) == 1
    assert supervisor_spans(result.trajectories, 200.0) == [(21, 28)]


def test_the_terminal_and_the_page_show_each_cause_with_the_users_names_as_text(tmp_path):
    name = "<b>`feed`\x1b[31m"
    keys = KEYS | outage(150.0, 160.0) | {"faults": [{"type": "stuck", "end": 90.0}]}
    keys["plant"] = keys["plant"] | {"inputs": [name, "steam"]}
    (tmp_path / "s.toml").write_text(tomli_w.dumps(keys))
    text = cli("run", tmp_path / "s.toml", "--out", tmp_path / "r").stdout
    page = (tmp_path / "r/report.html").read_text()
    assert "<b>`feed`\\x1b[31m" in text
    assert "\x1b" not in text
    assert "<b>" not in page
    table = page.partition("supervisor&#39;s mode")[2].partition("</table>")[0]
    assert "&lt;b&gt;`feed`" in table
    assert all("did not answer within 0.5 s" in each for each in (text, table))
    assert "a supervisor reports a fault" in page


def test_a_dropout_is_blamed_on_its_sensor_by_name():
    faults = [{"type": "dropout", "entries": ["y2"], "start": 10.0, "end": 20.0}]
    summary, _ = only(run(mixer(faults=faults), transport="direct"))
    assert summary["events"][0]["cause"].endswith("but y2 is nan")


def test_many_events_make_a_short_table_that_says_what_it_leaves_out():
    faults = [{"type": "dropout", "start": 900.0, "end": 920.0}]
    result = run(mixer(duration=2000.0, network={"loss": 0.2}, faults=faults), transport="direct")
    assert len(str(result).splitlines()) < 30
    assert f"of the {only(result)[0]['event_count']} events of a" in str(result)
    assert "outputs" in str(result)
    assert "More of the supervisor" in result.html()


@pytest.mark.parametrize(
    "job",
    [solve, lambda s: tune(s, workers=1), lambda s: sweep(s, {"seed": [1, 2]}, workers=1)],
)
def test_other_jobs_leave_the_supervisor_out_and_say_so_once(job):
    plain, watched = (job(bowl([1.0], "hand-2", supervision=table)) for table in (None, {}))
    assert watched.summary["runs"] == plain.summary["runs"]
    assert (str(watched).count(LEFT_OUT), watched.html().count(LEFT_OUT)) == (1, 1)
    assert LEFT_OUT not in str(plain)


def test_the_worst_attack_replays_without_the_supervisor(tmp_path):
    keys = {"disturbances": NOISE, "supervision": {"safe": 5.0}, **outage(2.0, 9.5)}
    result = stress(bowl([1.0], "gradient-flow", **keys), workers=1)
    folder = result.save(tmp_path / "result")
    assert str(result).count(LEFT_OUT) == (folder / "report.html").read_text().count(LEFT_OUT) == 1
    assert tomllib.loads((folder / "scenario.toml").read_text())["supervision"] == {"safe": 5.0}
    found = result.summary["runs"]["a"]
    assert direct(folder / found["worst_scenario"])[0]["tail_error"] == found["worst_error"]


def test_a_sweep_of_the_table_is_refused():
    with pytest.raises(ScenarioError, match=r"supervision.grace: a sweep leaves the supervisor"):
        sweep(mixer(), {"supervision.grace": [0, 5]})
