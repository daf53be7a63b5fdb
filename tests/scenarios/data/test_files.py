import io
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from flowjump.scenarios import Scenario, ScenarioError
from flowjump.scenarios.data.matrix import read_matrix
from flowjump.scenarios.scenario import plan_of
from support import COLUMN_GAINS, bowl, loop_of, optimizers

MATRIX = [[1234.5, 0.25], [-0.125, 2.0]]


def matrix(text):
    return read_matrix(
        text if isinstance(text, bytes) else text.encode(), "m.csv", None, "H"
    ).values.tolist()


@pytest.mark.parametrize(
    "text",
    [
        "1234.5,0.25\n-0.125,2",
        "1234,5;0,25\r\n-0,125;2\r\n",
        "Gains; measured in May\n\n1.234,5;0,25\n;\n-0,125;2\n;\n;\n",
        "sep=;\nu1;u2\n1\xa0234,5;0,25\n−0,125;2",
        '"1,234.5","0.25",\n"-0.125","2",\n',
        '"1234,5","0,25"\n"-0,125",2\n',
        ",u1,u2\ny1,1234.5,0.25\ny2,-0.125,2\n",
        ",u1,u2\n0,1234.5,0.25\n1,-0.125,2\n",
        "Exported,2024-05-01\nu1,u2\n1234.5,0.25\n-0.125,2",
        "Exported,2024-05-01\ny1,1234.5,0.25\ny2,-0.125,2",
        "# saved by numpy\n1.2345e+03 2.5e-01\n-1.25e-01 2.0e+00\n",
        "1234.5\t0.25\r\n-0.125\t2\r\n".encode("utf-16"),
        "Größe\n1234.5,0.25\n-0.125,2".encode("cp1252"),
    ],
)
def test_matrices_as_spreadsheets_save_them(text):
    assert matrix(text) == MATRIX


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,234;2\n3;4", "line 1: '1,234' is ambiguous"),
        ("1.234;2\n3;4", "line 1: '1.234' is ambiguous"),
        ("1,5;2\n3.5;4", "mixes decimal points"),
        ("n/a,2\n3,4", "line 1, column 1: 'n/a' is not a finite number"),
        ("about 1,2\n3,4", "line 1, column 1"),
        ("1,2\n3\n", "line 2, column 2: the cell is empty"),
        ("1,2\n(3),4", r"line 2, column 1: '\(3\)'"),
        ("1,2\n3,1e999", "not a finite number"),
        ("1,2\nsecond table\n3,4", "line 2, column 1"),
        ("y,a,b\ntop,12.8 K,1\nend,6.6 K,2", "line 2, column 2: '12.8 K'.*unit in the heading"),
        ("12.8%,1\n6.6%,2", "line 1, column 1"),
        ("a,b\nBad,Bad\n1,2", "line 2, column 1"),
        ("a,b\n", "holds no numbers"),
        (b"PK\x03\x04", "save it as CSV"),
    ],
)
def test_what_is_ambiguous_or_broken_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        matrix(text)


def test_numpy_and_matlab_files():
    np.save("H.npy", MATRIX)
    savemat("model.mat", {"H": MATRIX, "G": np.eye(2)})
    Path("diagonal.csv").write_text("2\n3\n")
    for file, expected in (("H.npy", MATRIX), ("model.mat", MATRIX), ("model.mat:G", [1, 1])):
        assert (
            bowl([1, 1], plant={"type": "static", "H": file}).settings().sensitivity.tolist()
            == expected
        )
    assert (
        loop_of(
            bowl([1, 1], objective={"type": "quadratic", "Q": "diagonal.csv"})
        ).problem.lipschitz
        == 3
    )
    with pytest.raises(ScenarioError, match=r"plant\.H: in model\.mat: unknown variable 'K'"):
        bowl([1, 1], plant={"type": "static", "H": "model.mat:K"})


def test_a_pickle_in_a_numpy_file_is_not_loaded():
    file = io.BytesIO()
    np.save(file, np.array([{}], dtype=object), allow_pickle=True)
    with pytest.raises(ValueError, match=r"not a \.npy file of numbers"):
        read_matrix(file.getvalue(), "m.npy", None, "H")


def gains(text, **plant):
    Path("H.csv").write_text(text)
    objective = {"type": "quadratic", "Q": 1.0, "R": 1.0} | plant.pop("objective", {})
    scenario = Scenario(
        duration=1.0,
        period=0.1,
        plant={"type": "static", "H": "H.csv", **plant},
        objective=objective,
        optimizers=optimizers("hhb"),
    )
    return plan_of(scenario).analysis.start.sensitivity.tolist(), " ".join(scenario.warnings)


NAMES = {"inputs": ["reflux [lb/min]", "steam"], "outputs": ["top", "bottom"]}


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (",steam,reflux\ntop,-18.9,12.8\nbottom,-19.4,6.6", ""),
        ("y,Reflux (lb/min),Steam\nbottom,6.6,-19.4\ntop,12.8,-18.9", ""),
        ('"steam" "reflux"\n"top" -18.9 12.8\n"bottom" -19.4 6.6', ""),
        ("steam,reflux\n,lb/min\n-18.9,12.8\n-19.4,6.6", ""),
        (",0,1\n0,12.8,-18.9\n1,6.6,-19.4", ""),
        ("0,1\n12.8,-18.9\n6.6,-19.4", ""),
        ("Unnamed: 0,u0,u1\n0,12.8,-18.9\n1,6.6,-19.4", ""),
        (",101,102\ntop,12.8,-18.9\nbottom,6.6,-19.4", "'101' as reflux, '102' as steam"),
        ("steam.OP,reflux.OP\n-18.9,12.8\n-19.4,6.6", "'reflux.OP' as reflux"),
        (",top,bottom\nsteam,-18.9,-19.4\nreflux,12.8,6.6", "it is transposed"),
        ("reflux,feed,steam\n12.8,tbd,-18.9\n6.6,tbd,-19.4", "'feed' is passed over"),
        ("reflux,steam,feed\n12.8,-18.9,\n6.6,-19.4,", "'feed' is passed over"),
    ],
)
def test_a_matrix_follows_its_headings(text, note):
    found, warnings = gains(text, **NAMES)
    assert found == COLUMN_GAINS.tolist()
    assert note in warnings and bool(note) == bool(warnings)


def test_headings_that_contradict_the_order_are_refused():
    with pytest.raises(ScenarioError, match=r"plant\.H: in H\.csv: its labels are 'steam'"):
        gains("steam,L\n1,2\n3,4", **NAMES)


def test_a_first_row_that_counts_is_a_heading_if_the_size_says_so():
    text, rows = "0,1,2\n12.8,-18.9,1.0\n6.6,-19.4,2.0", [[12.8, -18.9, 1], [6.6, -19.4, 2]]
    assert gains(text, objective={"y_ref": [1.0, 2.0]}) == (rows, "")
    assert gains(text, outputs=["a", "b", "c"]) == ([[0, 1, 2], *rows], "")
    found, warnings = gains(text)
    assert found == [[0, 1, 2], *rows] and "in H.csv: its first row" in warnings


def test_a_companion_matrix_keeps_its_first_row():
    Path("A.csv").write_text("0,1\n-2,-3\n")
    plant = {"type": "state-space", "A": "A.csv", "B": [[0.0], [1.0]], "C": [[1.0, 0.0]]}
    scenario = bowl([1.0], plant=plant)
    assert plan_of(scenario).analysis.start.sensitivity.item() == pytest.approx(0.5)
    assert not any("A.csv" in warning for warning in scenario.warnings)


def test_vectors_follow_the_names_that_only_the_plant_knows():
    Path("u0.csv").write_text("u2,5\nu1,7\n")
    assert bowl([1, 1], u0="u0.csv").settings().u0.tolist() == [7, 5]
