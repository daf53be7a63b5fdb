import pandas as pd

from flowjump.bridge import Client
from support import serving


def test_later_labels_are_matched_to_the_first(caplog):
    settings = {"algorithm": "gradient-flow", "period": 0.5, "u0": pd.Series({"a": 0.0, "b": 0.0})}
    with serving() as node, Client(node.endpoint, "rig", settings=settings, timeout=5) as loop:
        assert loop.step(0.0, gradient=pd.Series({"b": -4, "a": -2})).tolist() == [1, 2]
    assert "its inputs to be, in order: a, b" in caplog.text
