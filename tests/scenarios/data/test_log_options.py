"""What a user can say of a log: its period, stretches to skip, and how its inputs moved."""

import os
import subprocess
import tomllib
from datetime import UTC, date, datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import signal

from flowjump.scenarios import ScenarioError, fit
from flowjump.scenarios.data.log import read_log
from support import FLOWJUMP, cli, cli_json


def lines(*rows):
    return "\n".join(rows).encode()


@pytest.mark.parametrize(
    ("source", "times", "note"),
    [
        (lines("u,y", "1,5", "2,6", "3,7"), [0, 2, 4], ""),
        (lines("u,y", "", "1,5", "", "2,6", ",", "3,7"), [0, 2, 6], ""),
        (lines("Record,u,y", "1,1,5", "2,2,6", "3,3,7", "6,4,8"), [0, 2, 4, 10], ""),
        (lines("u,y,run time", "1,5,3", "2,6,1", "3,7,2"), [0, 2, 4], ""),
        (lines("time,u,y", "0,1,5", "10,2,6", "20,3,7"), [0, 2, 4], "where 'time' says 10 s"),
        (lines("time,u,y", "20,3,7", "10,2,6", "0,1,5"), [0, 2, 4], "where 'time' says 10 s"),
        (lines("time,u,y", "10:00,1,5", "10:00,2,6", "10:01,3,7"), [0, 2, 4], "whatever 'time'"),
        (lines("time,u,y", "0,1,5", "soon,2,6", "2,3,7"), [0, 2, 4], "whatever 'time' says"),
        (lines("t,u,y", "0,1,5", "1,2,6", "2,3,7", "9,4,8"), [0, 2, 4, 18], "gaps are kept"),
        (pd.DataFrame({"u": [1, 2, 3], "y": [5, 6, 7]}), [0, 2, 4], ""),
        (pd.DataFrame({"u": [1, None, 2, 3], "y": [5, None, 6, 7]}), [0, 4, 6], ""),
        (pd.DataFrame({"u": [1, 2, 3, 4], "y": [5, 6, 7, 8]}, [0, 1, 2, 5]), [0, 2, 4, 10], ""),
    ],
)
def test_a_period_spaces_the_rows(source, times, note):
    log = read_log(source, ["u", "y"], period=2)
    assert log.times.tolist() == times and log.values[:3].T.tolist() == [[1, 2, 3], [5, 6, 7]]
    assert note in " ".join(log.notes) and bool(note) == bool(log.notes)


def test_a_period_is_refused_where_each_tag_has_its_own_times():
    with pytest.raises(ValueError, match="leave out --period"):
        read_log(lines("tag,t,value", "u,0,1", "y,0,2", "u,1,3", "y,1,4"), ["u", "y"], period=1)


def timed(heading, times):
    return lines(f"{heading},y", *(f"{time},{i}" for i, time in enumerate(times)))


HOURS = pd.date_range("2025-01-12 21:00", periods=8, freq="h")
MINUTES = timed("time [min]", range(600, 1080, 60))
DATED = timed("time", HOURS.strftime("%d/%m/%Y %H:%M"))
ZONED = timed("time", HOURS.tz_localize("Europe/Berlin"))


@pytest.mark.parametrize(
    ("data", "stretch"),
    [
        *((MINUTES, s) for s in ("720..840", "720:840", "720,840", "720-840", " 7.2e2 .. 840.0")),
        (MINUTES, (720, np.float64(840))),
        (timed("t", range(-14400, 14400, 3600)), "-7200-0"),
        (timed("t", range(25200, -1, -3600)), "7200..14400"),
        (timed("time", range(1736715600, 1736744400, 3600)), "1736722800..1736730000"),
        (timed("time", HOURS.strftime("%Y%m%d%H%M")), "202501122300..202501130100"),
        (timed("time", HOURS.strftime("%H:%M")), "23:00..01:00"),
        (timed("time (mm:ss)", [f"{60 * h}:00" for h in range(8)]), "120:00..240:00"),
        (DATED, "7200..14400"),
        (DATED, "12/01/2025 23:00..13/01/2025 01:00"),
        (DATED, "2025-01-12T23:00..2025-01-13 01:00"),
        (DATED, (datetime(2025, 1, 12, 23), np.datetime64("2025-01-13T01:00"))),
        (ZONED, "2025-01-12 23:00..2025-01-13 01:00"),
        (ZONED, (datetime(2025, 1, 12, 22, tzinfo=UTC), "2025-01-13T00:00Z")),
        (pd.DataFrame({"y": range(8)}, HOURS), (HOURS[2], HOURS[4])),
    ],
)
def test_a_stretch_is_in_the_logs_own_times(data, stretch):
    log = read_log(data, ["y"], skip=[stretch])
    assert log.skipped == [(7200, 14400)] and len(log.times) == 8
    assert "leaves out 3 rows" in log.notes[-1]


def test_stretches_may_be_open_or_reach_beyond_the_log():
    log = read_log(MINUTES, ["y"], skip=["..630", (960, None), "0..600", "1000:"])
    assert log.skipped == [(0, 1800), (21600, 25200), (0, 0), (24000, 25200)]
    assert read_log(DATED, ["y"], skip=[(None, date(2025, 1, 13))]).skipped == [(0, 10800)]
    assert read_log(lines("y", "1", "2", "3"), ["y"], period=5, skip=["5..7"]).skipped == [(5, 7)]
    tenths = read_log(lines("y", *"12345"), ["y"], period=0.1, skip=["0.1..0.3"])
    assert "leaves out 3 rows" in tenths.notes[0]


def test_a_stretch_follows_daylight_saving():
    local = pd.date_range("2025-10-26", periods=14, freq="30min", tz="Europe/Berlin")
    log = read_log(timed("time", local.tz_localize(None)), ["y"], skip=["2025-10-26 04:00.."])
    assert log.skipped == [(5 * 3600, 6.5 * 3600)]


@pytest.mark.parametrize(
    ("data", "stretch", "message"),
    [
        (MINUTES, "840..720", "840..720 ends before it starts"),
        (MINUTES, "10..20", "holds no row. The log runs from 600 to 1020$"),
        (MINUTES, "610..620", "holds no row"),
        (MINUTES, "..", "the whole log"),
        (MINUTES, "720", "takes FROM..TO"),
        (MINUTES, "-720", "takes FROM..TO"),
        (MINUTES, "0...720", "takes FROM..TO"),
        (MINUTES, 720, r"a list of \(from, to\)"),
        (MINUTES, (np.nan, 720), "cannot read 'nan'"),
        (MINUTES, "1,200..1,500", "cannot read '1,200'"),
        (MINUTES, "12:00..13:00", "cannot read '12:00'.* such as 600$"),
        (DATED, "23:00..01:00", "such as 12/01/2025 21:00, or seconds from its first row"),
        (DATED, "2025-01-12T23:00Z..", "cannot read"),
        (DATED, "2025-02-30..", "cannot read"),
        (DATED, "2026-01-01..", "holds no row.* which is 0 to 25200 s"),
    ],
)
def test_a_bad_stretch_is_refused(data, stretch, message):
    with pytest.raises(ValueError, match=f"^--skip .*{message}"):
        read_log(data, ["y"], skip=[stretch])


STEP = lines("t,y,a [%],b", "0,20,0,5", "0,20,1,5", "1,21,1,5", "2,22,1,5")


def test_inputs_are_marked_by_name_or_number():
    log = read_log(STEP, ["b", "a", "y"], 2, interpolated=["A"], before={"4": 3, "a [%]": 7})
    assert (log.interpolated, log.before) == ({1}, {0: 3, 1: 7})


@pytest.mark.parametrize(
    "data",
    [
        STEP,
        lines("t,y,a,b", "2,22,1,5", "1,21,1,5", "0,20,1,5", "0,20,0,5"),
        lines("tag,t,value", "a,0,0", "a,0,1", "b,0,5", "y,0,20", "y,1,21", "a,2,1"),
    ],
)
def test_two_rows_at_the_first_time_are_a_step(data):
    log = read_log(data, ["b", "a", "y"], 2)
    assert log.before == {1: 0} and log.values[0].tolist() == [5, 1, 20]


@pytest.fixture
def frame():
    u = np.repeat([0.0, 1, 0, 1], 40)
    y = 20 + signal.lfilter([0, 2 * (1 - np.exp(-1 / 6))], [1, -np.exp(-1 / 6)], u)
    return pd.DataFrame({"u": u, "y": y + np.random.default_rng(0).normal(0, 0.005, len(u))})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"period": 0}, "--period must be above 0"),
        ({"period": np.nan}, "--period must be a number"),
        ({"period": "5 min"}, "--period must be a number"),
        ({"skip": (10, 20)}, r"a list of \(from, to\)"),
        ({"interpolated": "y"}, "--interpolated names 'y', which is none of the inputs"),
        ({"before": {"v": 0}}, "--before names 'v'"),
        ({"before": {"u": "low"}}, "--before u must be a number"),
        ({"before": 0, "inputs": ["u", "y"]}, "which input it means, as in u=0"),
    ],
)
def test_a_bad_option_is_named(frame, options, message):
    with pytest.raises(ScenarioError, match=message):
        fit(frame, **{"inputs": "u", "outputs": "y", "period": 5} | options)


def test_a_frame_without_times_or_names(frame):
    found = fit(pd.DataFrame(frame.to_numpy()), 0, [1], period=5)
    assert found.model["den"] == [[[pytest.approx(30, rel=0.02), 1]]]


def test_the_command_takes_each_option(frame):
    np.savetxt("log.dat", frame)
    words = ["fit", "log.dat", "--inputs", "1", "--outputs", "2", "--period", "5"]
    found = cli_json(*words, "--skip", "..20", "--skip", "780-800", "--before", "1=off")
    assert found["model"]["den"] == [[[pytest.approx(30, rel=0.02), 1]]]
    assert sum("leaves out" in note for note in found["notes"]) == 2
    assert "--interpolated names '2'" in cli(*words, "--interpolated", "2", status=2).stderr
    assert "NAME=VALUE" in cli(*words, "--before", "1=0,5", status=2).stderr


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_what_is_redirected_is_utf_8(frame, encoding):
    frame.set_axis(["Δp [Ω]", "y [°C]"], axis=1).to_csv("log.csv", index=False)
    fitting = ["fit", "log.csv", "--inputs", "1", "--outputs", "2", "--period", "5"]
    with Path("scenario.toml").open("ab") as file:
        env = os.environ | {"PYTHONIOENCODING": encoding}
        subprocess.run([FLOWJUMP, *fitting], stdout=file, env=env, check=True)
    model = tomllib.loads(Path("scenario.toml").read_text("utf-8"))["model"]
    assert (model["inputs"], model["outputs"]) == (["Δp [Ω]"], ["y [°C]"])
