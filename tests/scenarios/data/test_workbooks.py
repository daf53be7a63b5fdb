"""Workbooks, written by another library than the one that reads them."""

import io
import zipfile
from datetime import datetime, time, timedelta
from pathlib import Path

import numpy as np
import pytest
from openpyxl import Workbook

from flowjump.scenarios import Scenario, ScenarioError, run
from flowjump.scenarios.data.log import read_log
from flowjump.scenarios.data.tables import workbook
from flowjump.scenarios.scenario import plan_of
from support import bowl


def book(**sheets):
    made = Workbook()
    made.remove(made.active)
    for name, rows in sheets.items():
        sheet = made.create_sheet(name)
        for row in rows:
            sheet.append(row)
    made.save(file := io.BytesIO())
    return file.getvalue()


def edited(data, old, new):
    with (
        zipfile.ZipFile(io.BytesIO(data)) as source,
        zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as target,
    ):
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(old, new))
    return file.getvalue()


@pytest.mark.parametrize(
    "times",
    [
        [datetime(2024, 3, 4, 23), datetime(2024, 3, 5), datetime(2024, 3, 5, 2, 0, 0, 500_000)],
        [time(23), time(0), time(2, 0, 0, 500_000)],
        [timedelta(hours=23), timedelta(hours=24), timedelta(hours=26, seconds=0.5)],
        ["14.03.2024 23:00", "15.03.2024 00:00", "15.03.2024 02:00:00,5"],
        [0, 3600, 10800.5],
    ],
)
def test_a_log_in_a_workbook(times):
    rows = [
        [None, *row] for row in zip(times, [1.234, "#N/A", 1e-7], ["1,5", 2, None], strict=True)
    ]
    data = book(Cover=[["Step test"]], Data=[[], ["Oven 2"], [None, "Time", "a [K]", "b"], *rows])
    log = read_log(data, ["a", "b"])
    assert (log.times.tolist(), log.units) == ([0, 3600, 10800.5], ["K", ""])
    np.testing.assert_array_equal(log.values.T, [[1.234, np.nan, 1e-7], [1.5, 2, np.nan]])


def test_stored_numbers_do_not_settle_a_comma_in_text():
    with pytest.raises(ValueError, match="line 4: '1,234' is ambiguous"):
        read_log(book(Data=[[], ["t", "a"], [0, 0.5], [1, "1,234"]]), ["a"])


def test_sheets_are_chosen_and_a_result_carries_its_workbook():
    day = [["t", "y1", "y2"], [0, 1, 2], [1, 3, 4]]
    Path("plant.xlsx").write_bytes(book(**{"Q": [[5, 6]], "H": [[2, 0], [1, 3]], "Day 2": day}))
    objective = {"type": "quadratic", "Q": "plant.xlsx", "y_ref": {"file": "plant.xlsx:Day 2"}}
    scenario = bowl([1, 1], plant={"type": "static", "H": "plant.xlsx"}, objective=objective)
    assert not any("xlsx" in warning for warning in scenario.warnings)
    assert "'Q' is read" in " ".join(scenario.replace({"u0": "plant.xlsx"}).warnings)
    with pytest.raises(ScenarioError, match="unknown sheet 'Day 3'; did you mean 'Day 2'"):
        scenario.replace({"objective.y_ref.file": "plant.xlsx:Day 3"})

    run(scenario.replace({"duration": 2.0})).save("out")
    Path("plant.xlsx").unlink()
    again = plan_of(Scenario.load("out/scenario.toml"))
    assert again.analysis.start.sensitivity.tolist() == [[2, 0], [1, 3]]
    assert again.task.at(0.5).objective.y_ref.tolist() == [2, 3]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b'r="B2"', b'r="XFD1048576"', "too far apart"),
        (b'<c r="B2" t="n">', b'<c r="XFD1048576"/><c>', "too far apart"),
        (b"</sheetData>", b" " * 2**20 + b"</sheetData>", "unpacks to more than"),
        (b"</row></sheetData>", b"<c", r"not a readable \.xlsx workbook"),
    ],
    ids=["stray", "unplaced", "bomb", "damaged"],
)
def test_a_workbook_that_would_exhaust_memory_or_is_damaged(old, new, message, monkeypatch):
    monkeypatch.setattr(workbook, "_MAX_UNPACKED", 2**20)
    with pytest.raises(ValueError, match=message):
        read_log(edited(book(Data=[["t", "a"], [0, 1]]), old, new), ["a"])


def test_an_objective_takes_its_data_from_a_sheet():
    sheets = {"Old": [["a", "b"], [1, 2], [2, 4]], "New": [["a", "b"], [1, 3], [2, 6]]}
    Path("data.xlsx").write_bytes(book(**sheets))
    guessed, named = (
        bowl([1], objective={"type": "least-squares", "data": name})
        for name in ("data.xlsx", "data.xlsx:New")
    )
    assert "'Old' is read" in " ".join(guessed.warnings)
    assert plan_of(named).analysis.optimum.first.u == pytest.approx([3])
