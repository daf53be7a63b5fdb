import pandas as pd

from flowjump.bridge import Client
from flowjump.scenarios import Scenario
from support import serving


def test_later_labels_are_matched_to_the_first(caplog):
    settings = {"algorithm": "gradient-flow", "period": 0.5, "u0": pd.Series({"a": 0.0, "b": 0.0})}
    with serving() as node, Client(node.endpoint, "rig", settings=settings, timeout=5) as loop:
        assert loop.step(0.0, gradient=pd.Series({"b": -4, "a": -2})).tolist() == [1, 2]
    assert "its inputs to be, in order: a, b" in caplog.text


def test_labels_are_matched_to_the_names_that_a_scenario_gave(caplog):
    plant = {"type": "static", "H": [1.0, 1.0], "inputs": ["reflux", "steam"]}
    settings = Scenario(
        duration=1,
        period=0.5,
        plant=plant,
        objective={"type": "quadratic", "Q": 1},
        optimizers={"a": {"algorithm": "gradient-flow", "gain": 1}},
    ).settings()
    with serving() as node, Client(node.endpoint, "rig", settings=settings, timeout=5) as loop:
        assert loop.step(0.0, gradient=pd.Series({"Steam": -4, "reflux": -2})).tolist() == [1, 2]
        assert not caplog.text
        assert loop.step(0.5, gradient=pd.Series({"steam": -2, "L": 0})).tolist() == [2, 2]
    assert "takes gradient as it is ordered" in caplog.text
