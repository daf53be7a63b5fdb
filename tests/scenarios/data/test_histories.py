"""Profiles and logs, as historians and spreadsheets export them."""

import random
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from flowjump.scenarios.data.log import read_log
from flowjump.scenarios.data.profile import read_profile
from flowjump.scenarios.data.tables.table import DataTable
from support import bowl

HOURS, FLOW, TEMP = [0, 1, 2, 4], [1200.5, 1300.25, 900.5, 1000.75], [20.5, 21.5, -2.5, 23.25]
START = datetime(2024, 3, 14, 22)


def profile(text, columns=None, names=("flow", "temp"), linear=True):
    data = text if isinstance(text, bytes) else text.encode()
    times, values, notes = read_profile(DataTable(data), names, columns, linear)
    return times.tolist(), values.T.tolist(), " ".join(notes)


def export(heading, row, start=START):
    """The same four rows in any layout. F and T are the values with decimal commas."""
    lines = [heading] * bool(heading)
    for i, (h, f, t) in enumerate(zip(HOURS, FLOW, TEMP, strict=True)):
        at = start + timedelta(hours=h)
        unix = round(at.replace(tzinfo=UTC).timestamp())
        commas = {"F": str(f).replace(".", ","), "T": str(t).replace(".", ",")}
        serial = 25569 + unix / 86400
        lines.append(
            row.format(i=i, h=h, s=3600 * h, at=at, f=f, t=t, unix=unix, serial=serial, **commas)
        )
    return "\n".join(lines) + "\n"


LABVIEW = (
    "LabVIEW Measurement\t\nWriter_Version\t2\nDate\t2024/03/14\nTime\t22:00:00.1234\n"
    "***End_of_Header***\n\nChannels\t2\nSamples\t4\t4\nDate\t2024/03/14\t2024/03/14\n"
    "Time\t22:00:00.12\t22:00:00.12\nY_Unit_Label\tVolts\tVolts\nX_Dimension\tTime\tTime\n"
    "X0\t0.0E+0\t0.0E+0\nDelta_X\t1.0\t1.0\n***End_of_Header***\nX_Value\tflow\ttemp\tComment"
)


@pytest.mark.parametrize(
    ("heading", "row", "note"),
    [
        ("", "{s},{f},{t}", ""),
        ("Day 1\ntime [h];flow;temp", "{h};{F};{T}", ""),
        ("t,flow,temp\nh,l/s,", "{h},{f},{t}", ""),
        ("Time (hrs),flow,temp", "{h},{f},{t}", ""),
        ("Hours since start,flow,temp", "{h},{f},{t}", ""),
        ("Nr;Zeit [Std];flow;temp", "{i};{h};{F};{T}", ""),
        ("Record,Elapsed Time,flow,temp", "{i},{s},{f},{t}", ""),
        ("Record,LocalTime,flow,temp", "{i},{at},{f},{t}", ""),
        ("Temp [K],remark,Time,FLOW", "{t},cloudy,{h}:00,{f}", ""),
        (",flow,temp", "0 days 0{h}:00:00,{f},{t}", ""),
        (",time,flow,temp", "{i},{at}+01:00,{f},{t}", ""),
        ("Date,Time,flow,temp", "{at:%F,%H:%M},{f},{t}", ""),
        ("Time,Date,flow,temp", "{at:%I:%M:%S %p,%m/%d/%Y},{f},{t}", ""),
        ("Date,Hour,flow,temp", "{at:%F},{at.hour},{f},{t}", ""),
        ("Datum;Uhrzeit;flow;temp", "{at:%d.%m.%y;%H:%M:%S},000;{F};{T}", ""),
        ("Zeit;flow;temp", "{at:%d}. März 2024 {at:%H:%M};{F};{T}", ""),
        ("time,flow,temp", "{at:%d/%m/%Y %H:%M},{f},{t}", ""),
        ("time,flow,temp", "{at:%Y/%m/%d %H:%M:%S}.0000000,{f},{t}", ""),
        ("TS\tflow\ttemp", "{at:%d-%b-%y %H:%M:%S}.0\t{f}\t{t}", ""),
        ("t_stamp,flow,temp", '"{at:%b %d, %Y, %I:%M:%S %p}",{f},{t}', ""),
        ("t_stamp,flow,temp", "{at:%a %b %d %H:%M:%S} PDT 2024,{f},{t}", ""),
        ("time,flow,temp", '"{at:%A, %B %d, %Y %I %p}",{f},{t}', ""),
        ("time,flow,temp", "{at:%d%b%Y:%H:%M:%S},{f},{t}", ""),
        ("Exported,2024-05-01", "{at},{f},{t}", "column 2 as flow"),
        ("time,flow,temp,exported", "{h}:00,{f},{t},2024-05-01", ""),
        ("time,flow,temp,tag", "{at},{f},{t},batch {i}", "read as one series"),
        ("x,flow,temp,residence time", "{s},{f},{t},{i}", "'x' is taken for the time"),
        ("Year,Month,Day,Hour,Minute,flow,temp", "{at:%Y,%m,%d,%H,%M},{f},{t}", ""),
        ("Date,Time,,flow,temp", "{at:%m/%d/%Y,%I:%M,%p},{f},{t}", ""),
        ("Date,Time,flow,temp", "{at:%Y%m%d,%H%M},{f},{t}", ""),
        ("Row,when,flow,temp", "{i},{unix},{f},{t}", "Unix times"),
        ("", "{i},{at} Europe/Berlin,{f},{t}", ""),
        ("time|flow|temp", "{at}|{f}|{t}", ""),
        ("Local,UTC,flow,temp", "{at},{at}Z,{f},{t}", ""),
        ("Interval,60,Tags,2\nFrom,2024-03-14\ntime,flow,temp", "{at},{f},{t}", ""),
        (LABVIEW, "{s}.000000\t{f}\t{t}", ""),
        ("temp Time;temp ValueY;flow Time;flow ValueY", "{at};{T};{at};{F}", ""),
        ("Tag,Timestamp,Value,Status", "temp,{at},{t},Good\nflow,{at},{f},Good", ""),
        ("NAME,IP_TREND_TIME,IP_TREND_VALUE", "flow,{at},{f}\ntemp,{at},{t}", ""),
        (
            '"VarName";"TimeString";"VarValue";"Validity";"Time_ms"',
            '"temp";"{at:%d.%m.%Y %X}";{T};1;4536{i},5\n"flow";"{at:%d.%m.%Y %X}";{F};1;4536{i},5',
            "",
        ),
        ("timestamp,flow,temp", "{unix},{f},{t}", "Unix times in s"),
        ("t_stamp,flow,temp", "{unix}000,{f},{t}", "Unix times in ms"),
        ("time,flow,temp", "{unix}000000000,{f},{t}", "Unix times in ns"),
        ("time,flow,temp", "{serial},{f},{t}", "Excel's day numbers"),
        ("time,flow,temp", "{at:%Y%m%d%H%M},{f},{t}", "as the date 2024-03-14 22:00"),
        ("x,flow,temp", "{s},{f},{t}", "'x' is taken for the time in seconds"),
        ("time,temp.PV,flow.PV", "{at},{t},{f}", "'flow.PV' as flow, 'temp.PV' as temp"),
        ("time,Temperature,level,Area1/FlowRate", "{at},{t},1,{f}", "'Area1/FlowRate' as flow"),
        ("time,101,102", "{s},{f},{t}", "'101' as flow, '102' as temp"),
        ("time flow temp", "{at} {f} {t}", "column 3 as flow"),
        ("time,flow,temp", "{at},{f},{t}\n{at},{f},{t}", "read once: line 3 and 3 more"),
        ("time,flow,temp,status", "{at},{f},{t},{i}", "the codes in 'status' are not known"),
    ],
)
def test_one_history_in_many_layouts(heading, row, note):
    times, values, notes = profile(export(heading, row))
    assert (times, values) == ([3600 * h for h in HOURS], [FLOW, TEMP])
    assert note in notes and bool(note) == bool(notes)


def test_rows_newest_first_joined_exports_and_footers():
    heading, *rows = export("time,flow,temp", "{at:%m/%d/%Y %I:%M %p},{f},{t}").splitlines()
    for lines in (
        [heading, *rows[::-1]],
        [heading, *rows[:3], heading, *rows[1:]],
        [heading, *rows, "Average,1100.5,15.7", "4 rows exported"],
    ):
        assert profile("\n".join(lines))[:2] == ([3600 * h for h in HOURS], [FLOW, TEMP])


def hours(*stamps, heading="time"):
    text = "".join(f"{stamp},{i}\n" for i, stamp in enumerate(stamps))
    times, _, notes = profile(f"{heading},flow\n{text}", names=["flow"])
    return [time / 3600 for time in times], notes


@pytest.mark.parametrize(
    ("stamps", "expected", "note"),
    [
        (("22:00", "23:00", "00:00", "02:00"), [22, 23, 24, 26], "in line 4 is taken to be"),
        (("11:30 PM", "12:30 AM", "12:00 PM"), [23.5, 24.5, 36], "next day"),
        (("14:00", "12:00", "11:00"), [11, 12, 14], "from the last to the first"),
        (("03/04/2024 10:00", "03/04/2024 11:00"), [0, 1], ""),
        (("03/04/2024 23:00", "04/04/2024"), [0, 1], "the day is taken to come first"),
        (("03/04/2024 23:00", "03/05/2024 00:00"), [0, 1], "the month is taken to come first"),
        (("24-03-04 23:00", "24-03-05 00:00"), [0, 1], "the year is taken to come first"),
        (("01.02.2023", "01.03.2023"), [0, 28 * 24], "the day is taken to come first"),
        (("12/01/2024", "13/01/2024"), [0, 24], ""),
        (("2024-06-21 23:00", "2024-06-21 24:00"), [0, 1], ""),
        (("27.10.2024 02:30 MESZ", "27.10.2024 02:30 MEZ"), [0, 1], ""),
        (("11/3/2024 1:30 AM -0400", "11/3/2024 1:30 AM -05:00"), [0, 1], ""),
        (("2024-03-31 01:00", "2024-03-31 01:30", "2024-03-31 03:00", "2024-03-31 03:30"),
         [0, 0.5, 2, 2.5], "an hour is missing before line 4"),
    ],
)  # fmt: skip
def test_times(stamps, expected, note):
    found, notes = hours(*stamps)
    assert found == expected
    assert note in notes and bool(note) == bool(notes)


@pytest.mark.parametrize(
    ("heading", "stamps", "expected"),
    [
        ("Day,Time", ("1,22:00", "2,23:00"), [22, 47]),
        ("Hour,Minute", ("10,0", "11,30"), [10, 11.5]),
        ("Date,Time", ("45355,22:00", "45356,01:00"), [0, 3]),
        ("Date,Time", ("2024-03-04,22:00", ",23:00", "2024-03-05,00:00"), [0, 1, 2]),
        ("Date,Time,Millitm", ("3/14/2024,11:00:00,50", "3/14/2024,11:00:01,850"), [0, 0.0005]),
    ],
)
def test_a_time_in_several_columns(heading, stamps, expected):
    assert hours(*stamps, heading=heading) == (pytest.approx(expected), "")


def test_minutes_and_seconds_are_told_from_hours_by_the_heading():
    assert hours("0:00", "30:00", "90:00", heading="time (mm:ss)")[0] == [0, 0.5, 1.5]


@pytest.mark.parametrize(
    ("zone", "step"), [("Europe/Berlin", 0.5), ("America/Chicago", 1), ("Australia/Sydney", 1)]
)
def test_a_year_on_a_wall_clock_is_as_long_as_in_utc(zone, step):
    elapsed = np.arange(0, 24 * 320, step).tolist()
    start = datetime(2023, 1, 1, tzinfo=UTC)
    local = ((start + timedelta(hours=h)).astimezone(ZoneInfo(zone)) for h in elapsed)
    found, notes = hours(*(str(at)[:19] for at in local))
    assert found == elapsed and "daylight saving" in notes


def test_dates_in_any_form_are_read_right_or_said_to_be_in_doubt():
    draw, plain = random.Random(1), 0
    dates = ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m-%d-%y", "%d %B %Y", "%b %d %Y", "%d-%b-%y"]
    for _ in range(300):
        form = f"{draw.choice(dates)} {draw.choice(['%H:%M', '%I:%M:%S %p'])}"
        start = datetime(2020, 1, 1) + timedelta(hours=draw.randrange(50_000))
        elapsed = (draw.choice([1, 7, 24, 240]) * np.arange(draw.randint(2, 8))).tolist()
        try:
            found, notes = hours(*(format(start + timedelta(hours=h), form) for h in elapsed))
        except ValueError as error:
            assert "whether the day or the month comes first" in str(error)
        else:
            assert found == elapsed, (form, start, notes)
            plain += 1
    assert plain > 250


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,1,2\n0,3,4", "line 2: the time '0' does not increase. Line 1 has it too"),
        ("0,1,2\n5,3,4\n3,1,1\n9,1,1", "line 3: the time '3' does not increase. Sort"),
        ("12:30,1,2\n12:59,1,2\n01:00,3,4", "line 3: the time '01:00' does not increase"),
        ("t,a,b,c\n0,1,2,3", "do not say which is which"),
        ("b,a,time\n2,1,0", "do not say which is which"),
        ("t,temp,load\n0,1,2", "do not say which is which"),
        ("t,temp.PV,FC1\n0,1,2", "do not say which is which"),
        ("t,flow.SP,flow.PV,temp.PV\n0,1,2,3", "do not say which is which"),
        ("t,a,b\n01/02/2024,1,2", "the time '01/02/2024' is ambiguous"),
        ("t,a,b\n01/02/2024,1,2\n01/03/2024,1,2", "line 2: .* whether the day or the month"),
        ("t,a,b\n13/02/2024,1,2\n02/14/2024,1,2", "line 3: .* in another order"),
        ("t,a,b\n2024-01-01 10:00Z,1,2\n2024-01-01 11:00,1,2", "line 3: .* another time zone"),
        ("t,a,b\n2024-02-28,1,2\n2024-02-30,1,2", "line 3: the time '2024-02-30'"),
        ("t,a,b\nnoon,1,2\n13:00,1,2\n14:00,1,2", "line 2: the time 'noon'"),
        ("t,a,b\n1O:00,Bad,Bad\n11:00,1,2\n12:00,1,2", "line 2: the time '1O:00'"),
        ("t,a,b\n10:00,,\n11:00,1,2", "line 2, column 2: the cell is empty"),
        ("t,a,b\n10:00,off,off\n11:00,1,2", "line 2, column 2: 'off'"),
        ("t,a,b\n0,1,2\n,1,2\n2,1,2", "line 3: the time '' is missing"),
        ("t,flow,temp\n0,Bad,2\n1,Bad,2", "'flow' has no good value"),
        ("t [fortnights],a,b\n0,1,2", "time unit"),
    ],
)
def test_a_doubtful_profile_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        profile(text)


@pytest.mark.parametrize(
    ("heading", "good", "bad"),
    [
        ("quality", "Good", "Bad"),
        ("", "Good", "Uncertain_LastUsableValue"),
        ("Status", "Good", "Stale"),
        ("Quality", "192", "24"),
        ("Quality", "0x00000000", "0x80320000"),
        ("Status", "OK", "Timeout"),
        ("Q", "G", "B"),
        ("Validity", "1", "2"),
        ("Questionable", "False", "True"),
    ],
)
def test_a_flagged_row_is_left_out_and_shifts_nothing(heading, good, bad):
    rows = f"2024-03-04 10:00,0,0,{bad}\n2024-03-04 11:00,1,2,{good}\n2024-03-04 12:00,3,4,{good}"
    times, values, notes = profile(f"time,flow,temp,{heading}\n{rows}")
    assert (times, values) == ([3600, 7200], [[1, 3], [2, 4]]) and "flagged bad: line 2" in notes


@pytest.mark.parametrize(
    "text",
    [
        "t,flow,temp\n0,1,5\n1,I/O Timeout,6\n2,3,7",
        "t,flow,quality,temp,quality\n0,1,Good,5,Good\n1,0,Bad,6,Good\n2,3,Good,7,Good",
        "t,flow,temp,temp quality,flow quality\n0,1,5,192,192\n1,0,6,192,0\n2,3,7,192,192",
        "t,flow,t,temp\n0,1,0,5\n2,3,1,6\n,,2,7",
        "tag,t,value\nflow,0,1\nflow,2,3\ntemp,0,5\ntemp,1,6\ntemp,2,7",
    ],
)
def test_a_gap_in_one_column_is_bridged_and_costs_the_other_nothing(text):
    assert profile(text)[:2] == ([0, 1, 2], [[1, 2, 3], [5, 6, 7]])
    assert profile(text, linear=False)[1] == [[1, 1, 3], [5, 6, 7]]
    np.testing.assert_array_equal(read_log(text.encode(), ["flow"]).values[[0, -1], 0], [1, 3])


def test_a_variable_called_quality_is_no_flag():
    assert profile("t,flow,quality\n0,1,192\n1,2,0", names=["flow", "quality"]) == (
        [0, 1],
        [[1, 2], [192, 0]],
        "",
    )


def test_a_log_keeps_its_gaps_names_and_units():
    text = "Zeit;Rückfluss [m³/h];T;T\n;;°C;K\n10:00:00;1,5;;1\n10:00:10;Bad;2;1\n10:00:30;3;x;1\n"
    log = read_log(text.replace("T;T", "T;t").encode("cp1252"), ["T", "rückfluss"])
    assert (log.times.tolist(), log.names) == ([0, 10, 30], ["T", "Rückfluss"])
    assert log.units == ["°C", "m3/h"]
    np.testing.assert_array_equal(log.values.T, [[np.nan, 2, np.nan], [1.5, np.nan, 3]])


def test_a_log_lists_its_columns_for_a_name_that_fits_none_or_two():
    data = b"t,flow [l/s],flow [kg/h]\n0,1,2\n"
    assert read_log(data, ["flow [kg/h]"]).values.tolist() == [[2]]
    for name in ("flow", "level"):
        with pytest.raises(ValueError, match=rf"'{name}'.*'flow \[l/s\]', 'flow \[kg/h\]'"):
            read_log(data, [name])


def test_a_log_keeps_the_last_of_a_few_rows_that_share_a_time():
    log = read_log(b"t,a\n0,1\n1,2\n1,3\n2,4\n", ["a"])
    assert log.values.T.tolist() == [[1, 3, 4]] and "the last is read: line 4" in log.notes[0]
    with pytest.raises(ValueError, match="with their seconds"):
        read_log(b"t,a\n10:00,1\n10:00,2\n10:00,3\n10:01,4\n10:01,5\n", ["a"])


def test_notes_are_warnings_for_as_long_as_the_scenario_reads_the_file():
    for name in ("ref", "load", "noise"):
        Path(f"{name}.csv").write_text("t,a\n0,0.1\n0,0.1\n1,0.2\n")
    scenario = bowl(
        [1.0],
        plant={"type": "state-space", "A": -1.0, "B": 1.0, "E": 1.0, "load": {"file": "load.csv"}},
        objective={"type": "quadratic", "Q": 1.0, "y_ref": {"file": "ref.csv"}},
        disturbances=[{"on": "output", "type": "profile", "file": "noise.csv", "bound": 1.0}],
    )

    def noted(scenario):
        return {w.split()[1] for w in scenario.warnings if "repeated rows are read once" in w}

    assert noted(scenario) == {"ref.csv:", "load.csv:", "noise.csv:"}
    assert noted(scenario.replace({"disturbances": []})) == {"ref.csv:", "load.csv:"}


@pytest.mark.parametrize(
    ("piece", "count", "message"),
    [
        (b"1,2\n", 3_000_001, "3,000,001 rows"),
        (b"1,", 12_000_001, "cells, and the limit"),
        (b"1,", 100_001, "100,001 columns"),
    ],
)
def test_a_huge_file_is_refused(piece, count, message):
    with pytest.raises(ValueError, match=message):
        DataTable(piece * count)


def test_one_long_row_does_not_widen_all_the_others():
    with pytest.raises(ValueError, match="cells, and the limit"):
        DataTable(b"1,2\n" * 5000 + b"1," * 5000)
