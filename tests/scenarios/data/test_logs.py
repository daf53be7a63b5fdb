"""Logs as loggers and databases export them, and as pandas holds them."""

import io
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from flowjump.scenarios.data.log import read_log
from flowjump.scenarios.data.profile import read_profile
from flowjump.scenarios.data.tables.table import DataTable

U, Y = [0, 1, 1, 0, 1], [20.5, 21.25, -2.5, 23.75, 24.5]
START, HOUR = datetime(2025, 1, 15, 22), timedelta(hours=1)
EU, ISO = "%d.%m.%Y %H:%M", "%Y-%m-%dT%H:%MZ"


def export(heading, row, words=("0", "1")):
    """The same five hours in any layout. Y is the output with a decimal comma."""
    lines = [heading] * bool(heading)
    for i, (u, y) in enumerate(zip(U, Y, strict=True)):
        at, end, commas = START + i * HOUR, START + (i + 1) * HOUR, str(y).replace(".", ",")
        lines.append(row.format(i=i, s=3600 * i, at=at, end=end, u=words[u], y=y, Y=commas))
    return ("\n".join(lines) + "\n").encode()


def assert_read(log, units=("", "")):
    assert log.times.tolist() == [3600 * i for i in range(5)]
    assert (log.values.T.tolist(), log.units) == ([U, Y], list(units))


@pytest.mark.parametrize(
    "words", ["off on", "FALSE TRUE", "No Yes", "Aus Ein", "FALSCH WAHR", "Stopped Running", "0 on"]
)
@pytest.mark.parametrize(
    ("heading", "row"),
    [
        ("time,u,y", "{at},{u},{y}"),
        ("u;Zeit;y", "{u};{s};{Y}"),
        ("time,y,time,u", "{at},{y},{at},{u}"),
        ("entity_id,state,last_changed", "u,{u},{at}\ny,{y},{at}"),
        ("entity_id,state,last_changed,min,max", "u,{u},{at},,\ny,{y},{at},7,35"),
    ],
)
def test_states_are_zero_and_one(heading, row, words):
    log = read_log(export(heading, row, words.split()), ["u", "y"])
    assert_read(log)
    assert log.notes == []


def test_open_and_closed_are_read_with_a_note():
    log = read_log(export("t,u,y", "{s},{u},{y}", ["Closed", "Open"]), ["u", "y"])
    assert_read(log)
    assert log.notes == ["in 'u', open is read as 1 and closed as 0"]


def test_a_state_may_be_missing_or_flagged_and_a_word_among_numbers_is_no_state():
    text = "t,u,y,quality\n0,unknown,off,Good\n1,on,2.5,Good\n2,unavailable,3,Good\n3,off,4,Bad\n"
    log = read_log(text.encode(), ["u", "y"])
    nan = np.nan
    np.testing.assert_array_equal(log.values.T, [[nan, 1, nan, nan], [nan, 2.5, 3, nan]])


def test_a_first_row_of_states_is_no_heading():
    log = read_log(b"u,y\noff,unavailable\non,1\non,2\n", ["u", "y"], period=1)
    assert (log.values[:, 0].tolist(), log.units) == ([0, 1, 1], ["", ""])


@pytest.mark.parametrize(
    ("heading", "row", "units"),
    [
        ("Time,u,y", "{at},{u}%,{y} °C", ["%", "°C"]),
        ("Zeit;u;y", "{at:" + EU + "};{u} m³/h;{Y}\xa0℃", ["m3/h", "°C"]),
        ('sep=,\n"Time","u","y"', "{at},{u}.0 kW,{y} Deg C", ["kW", "Deg C"]),
        ("time,u,y", "{i} h,{u}e0V,{y}E+00 W m-2", ["V", "W m-2"]),
        ("time,u,y", "{s},{u} 1/min,{y} l/s", ["1/min", "l/s"]),
        ("tag,time,value", "u,{at},{u} %\ny,{at},{y} bar", ["%", "bar"]),
        ("time,u [%],y", "{at},{u} %,{y}", ["%", ""]),
        ("Plant 3\nu,y,time", "{u}%,{y}K,{at}", ["%", "K"]),
    ],
)
def test_a_unit_in_the_cells_is_the_columns(heading, row, units):
    log = read_log(export(heading, row), ["u", "y"])
    assert_read(log, units)
    assert log.notes == []


def test_cells_outweigh_a_heading_and_zero_needs_no_unit():
    log = read_log(b"t,P [kW]\n0,0\n1,500 W\n2,-\n3,700 W\n", ["P"])
    np.testing.assert_array_equal(log.values.T, [[0, 500, np.nan, 700]])
    assert log.units == ["W"] and "are in W" in " ".join(log.notes)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["950 W", "1.2 kW", "980 W"], "mixes units: '950 W' in line 2, and '1.2 kW' in line 3"),
        (["950", "1.2 K", "980"], "mixes units: '1.2 K' in line 3, and '950' in line 2"),
        (["5 mW", "5 MW", "5 mW"], "mixes units"),
        (["off", "heat", "off"], "neither on nor off: 'heat' in line 3"),
        (["low", "high"], "line 2, column 2: 'low' is not a finite number, and 'u' holds no other"),
        (["open", "closing", "closed"], "neither on nor off: 'closing'"),
    ],
)
def test_cells_that_do_not_agree_are_refused(cells, message):
    text = "t,u\n" + "".join(f"{i},{cell}\n" for i, cell in enumerate(cells))
    with pytest.raises(ValueError, match=message):
        read_log(text.encode(), ["u"])


@pytest.mark.parametrize(
    "interval",
    [
        "{at:EU} - {end:EU}",
        "{at:EU} - {end:EU} (CET/CEST)",
        "{at:%d/%m/%Y %X} (CET) - {end:%d/%m/%Y %X} (CET)",
        "{at:EU} - {end:%H:%M}",
        "{at:EU}–{end:%H:%M}",
        "{at:%F %H:%M}-{end:%H:%M}",
        "{at:ISO}/{end:ISO}",
        "{at:%m/%d/%Y %I:%M %p} to {end:%m/%d/%Y %I:%M %p}",
        '{at:%d.%m.%Y}","{at:%H:%M}-{end:%H:%M}',
        '{at:%F}","{at:%H:%M} - {end:%H:%M}',
    ],
)
def test_an_interval_counts_from_its_start(interval):
    heading = "Date," * ("," in interval) + '"MTU (CET/CEST)",u,y'
    data = export(heading, '"' + interval.replace("EU", EU).replace("ISO", ISO) + '",{u},{y}')
    assert_read(read_log(data, ["u", "y"]))
    assert read_profile(DataTable(data), ["u", "y"], None).values.T.tolist() == [U, Y]


def test_intervals_of_unequal_length_and_a_first_one_without_a_value():
    text = "MTU,y\n10:00 - 10:15,n/e\n10:15 - 11:00,-\n11:00 - 13:00,2\n13:00 - 13:05,3\n"
    assert read_log(text.encode(), ["y"]).times.tolist() == [0, 900, 3600, 10800]


def test_an_offset_from_utc_is_no_interval():
    text = "time,y\n2024-11-03 01:30-04:00,1\n2024-11-03 01:30-05:00,2\n2024-11-03 02:30-05:00,3\n"
    assert read_log(text.encode(), ["y"]).times.tolist() == [0, 3600, 7200]


INFLUX = (
    "#group,false,false,true,true,false,false,true,true\n"
    "#datatype,string,long,dateTime:RFC3339,dateTime:RFC3339,dateTime:RFC3339,{},string,string\n"
    "#default,mean,,,,,,,\n,result,table,_start,_stop,_time,_value,_field,_measurement"
)
RANGE = "2025-01-01T00:00:00Z,2025-02-01T00:00:00.001Z"
TOA5 = (
    '"TOA5","Site","CR1000","1","Std.32","CPU:a.CR1","7","Hourly"\n"TIMESTAMP","RECORD","u","y"\n'
)


@pytest.mark.parametrize(
    ("heading", "row", "units"),
    [
        ("# time u y", "{s} {u} {y}", ["", ""]),
        ("# time,u,y", "{s},{u},{y}", ["", ""]),
        ("# time u y", "{s},{u},{y}", ["", ""]),
        ("# t, y, u", "{s}\t{y}\t{u}", ["", ""]),
        ("# a step test\n# time [h] u [%] y (deg C)\n# by the book", "{i} {u} {y}", ["%", "deg C"]),
        ("# columns: time u y\n# h % K", "{i} {u} {y}", ["%", "K"]),
        ("# time_h u y", "{i} {u} {y}", ["", ""]),
        ("#\ttime\tu\ty", "{s}\t{u}\t{y}", ["", ""]),
        ("#time u y", "{s} {u} {y}", ["", ""]),
        ("% time u y", "{s} {u} {y}", ["", ""]),
        ("time [h]   u [%]   y [K]", "{i} {u} {y}", ["%", "K"]),
        ("#datatype,string,long,dateTime:RFC3339,long,double\n,result,table,_time,u,y",
         ",,0,{at:%FT%XZ},{u},{y}", ["", ""]),
        (TOA5 + '"TS","RN","kW","Deg C"\n"","","Smp","Avg"', '"{at}",{i},{u},{y}', ["kW", "Deg C"]),
        (TOA5 + '"TS","RN","","furlong"\n"","","Min","Tot"', '"{at}",{i},{u},{y}', ["", "furlong"]),
        (TOA5 + '"TS","RN","",""\n"","","Smp","Smp"', '"{at}",{i},{u},{y}', ["", ""]),
        ("time,u,y\n,Valve,Outlet\n,%,°C", "{at},{u},{y}", ["%", "°C"]),
        ("time,u,y\n,%,°C\n,Valve,Outlet", "{at},{u},{y}", ["%", "°C"]),
        ("time,u,y\nUnit,,bbl\nSource,PLC,Lab", "{at},{u},{y}", ["", "bbl"]),
        ("time,u,y\n,kW,bar\n,Float32,Float32", "{at},{u},{y}", ["kW", "bar"]),
        (",Oven,Oven\ntime,u,y", "{at},{u},{y}", ["", ""]),
    ],
)  # fmt: skip
def test_names_and_units_come_from_the_right_rows(heading, row, units):
    data = export(heading, row)
    log = read_log(data, ["u", "y"])
    assert_read(log, units)
    assert log.notes == []
    cells = DataTable(data).find
    assert read_log(data, [str(cells(name)[0] + 1) for name in "uy"])[2:4] == (["u", "y"], units)


def test_influxdb_repeats_its_annotations_for_each_type():
    tables = (
        export(INFLUX.format(kind), ",,0," + RANGE + ",{at:%FT%XZ}," + cells, ["false", "true"])
        for kind, cells in (("boolean", "{u},u,rig"), ("double", "{y},y,rig"))
    )
    assert_read(read_log(b"\n".join(tables), ["u", "y"]))


def test_the_entries_of_a_loggers_array_keep_their_numbers():
    heading = TOA5.replace('"u","y"', '"T(1)","T(2)"') + '"TS","RN","V","K"\n"","","Avg","Avg"'
    log = read_log(export(heading, '"{at}",{i},{u},{y}'), ["T(1)", "T(2)"])
    assert_read(log, ["V", "K"])
    assert log.names == ["T 1", "T 2"]


@pytest.mark.parametrize(
    ("comment", "values"), [("# y against u", [U, Y]), ("# time y u", [Y, U]), ("# t a b", [U, Y])]
)
def test_a_profile_takes_a_comment_for_its_heading_only_if_the_time_comes_first(comment, values):
    table = DataTable(export(comment, "{s} {u} {y}"))
    assert read_profile(table, ["u", "y"], None).values.T.tolist() == values


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("Q_set [kvar]", "20 -50"),
        ("Q_set", "0 -50"),
        ("Q1", "192 100"),
        ("Heat Q", "0 -1"),
        ("u Q", "0 -20"),
        ("Q", "192 0"),
        ("Battery status", "0 -1"),
        ("Mode flag", "1 -1"),
    ],
)
def test_an_unused_column_of_few_integers_is_no_flag(heading, cells):
    first, second = cells.split()
    log = read_log(f"t,u,{heading}\n0,1,{first}\n1,2,{second}\n2,3,{first}\n".encode(), ["u"])
    assert log.values.T.tolist() == [[1, 2, 3]]


@pytest.mark.parametrize(
    ("heading", "cells"),
    [("u.Q", "192 0"), ("u_Q", "0 2150760448"), ("Status", "0 -253"), ("u status", "0 -246")],
)
def test_codes_are_flags_under_a_heading_that_says_so(heading, cells):
    first, second = cells.split()
    log = read_log(f"t,u,{heading}\n0,1,{first}\n1,2,{second}\n2,3,{first}\n".encode(), ["u"])
    np.testing.assert_array_equal(log.values.T, [[1, np.nan, 3]])


SECONDS = 3600 * np.arange(5)
FRAME = pd.DataFrame({"u": U, "y": Y})


@pytest.mark.parametrize(
    "frame",
    [
        FRAME.set_axis(SECONDS),
        FRAME.set_axis(SECONDS.astype("uint32") + 7),
        FRAME.set_axis(SECONDS).iloc[::-1],
        FRAME.set_axis(SECONDS + 1_736_978_400),
        FRAME.set_axis(range(0, 18000, 3600)),
        FRAME.assign(sample=range(5))[["sample", "u", "y"]].set_axis(SECONDS),
        FRAME.rename_axis("time [h]"),
        FRAME.assign(**{"time constant": 5}).set_axis(SECONDS),
        FRAME.assign(**{"# of pumps": 2, "t": SECONDS}).iloc[:, [2, 3, 0, 1]],
        FRAME.assign(run="a", time=SECONDS).set_index(["run", "time"]),
        FRAME.assign(time=SECONDS).set_axis([10, 20, 30, 40, 50]),
        FRAME.assign(x=SECONDS)[["x", "u", "y"]].set_axis([3, 4, 6, 7, 8]),
        FRAME.astype({"u": bool}).set_axis(pd.to_timedelta(SECONDS, "s")),
    ],
)
def test_an_integer_index_is_the_time_unless_a_column_is(frame):
    assert_read(read_log(frame, ["u", "y"]))


def test_an_index_that_may_only_number_the_rows_gets_a_note():
    log = read_log(FRAME.iloc[1:], ["u", "y"])
    assert log.times.tolist() == [0, 1, 2, 3] and "--period" in log.notes[0]


@pytest.mark.parametrize(
    ("source", "columns", "names"),
    [
        (export("", "  {s}.0e+000\t  {u}\t  {y}\t"), "2 3", ["column 2", "column 3"]),
        (export("", "{at};{Y};{u}"), "3 2", ["column 3", "column 2"]),
        (export("time,u,y", "{s},{u},{y}"), "2 y", ["u", "y"]),
        (export("time,y,2", "{s},{y},{u}"), "2 y", ["2", "y"]),
        (export("time,101,102", "{s},{u},{y}"), "2 102", ["101", "102"]),
        (export("time,batch,u,y", "{s},lot {i},{u},{y}"), "3 4", ["u", "y"]),
        (FRAME.set_axis(SECONDS * 1.0), "1 2", ["u", "y"]),
        (pd.DataFrame(np.c_[SECONDS, U, Y]), "1 2", ["1", "2"]),
        (pd.DataFrame(np.c_[U, Y], SECONDS), "0 1", ["0", "1"]),
    ],
)
def test_columns_go_by_number_unless_one_is_called_so(source, columns, names):
    log = read_log(source, columns.split())
    assert_read(log)
    assert log.names == names


@pytest.mark.parametrize(
    ("source", "columns", "message"),
    [
        (export("", "{s} {u} {y}"), "u y", "no headings, so give the columns by number"),
        (export("", "{s} {u} {y}"), "2 4", "unknown column '4'.*from 1 to 3"),
        (export("", "{s} {u} {y}"), "0 2", "unknown column '0'.*from 1 to 3"),
        (export("", "{u} {y}"), "1 2", "no time column.*--period"),
        (export("u,y", "{u},{y}"), "u y", "no time column.*--period"),
        (export("a,u,y", "{y},{u},{y}"), "u y", "no time column.*--period"),
        (export("lot,u,y", "A,{u},{y}"), "u y", "no time column.*--period"),
        (export("time,u,y", "{s},{u},{y}"), "1 2", "'time' is read as the time.*--period"),
        (export("time,u,y", "10:00,{u},{y}"), "u y", "does not increase.*--period"),
        (FRAME, "u y", "no time column.*--period"),
        (pd.DataFrame(np.c_[SECONDS, U, Y]), "2 3", "unknown column '3'"),
    ],
)  # fmt: skip
def test_a_refusal_names_what_would_help(source, columns, message):
    with pytest.raises(ValueError, match=message):
        read_log(source, columns.split())


def test_a_workbook_has_states_too():
    FRAME.astype({"u": bool}).to_excel(book := io.BytesIO(), index=False)
    assert_read(read_log(book.getvalue(), ["u", "y"], period=3600))
