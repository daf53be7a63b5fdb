"""A report advises `solve` only where it takes the scenario, and a theorem may then apply."""

import pytest

from flowjump.scenarios import ScenarioError, run, solve
from support import NOISE, bowl, lagged, only, optimizers

REFUSED = {
    "noise": {"disturbances": NOISE},
    "a network": {"network": {"loss": 0.1}},
    "a rate limit": {"limits": {"rate": 5.0}},
    "a fault": {"faults": [{"type": "quantised", "resolution": 0.01}]},
    "a predictor": {"model": {"type": "static", "H": 1.0}},
    "a dead time": {"plant": {"type": "transfer-function", "num": [1], "den": [1, 1], "delay": 1}},
    "an iteration beside it": {"optimizers": optimizers("hand-2", "polyak")},
}


def advises_solve(scenario):
    return "flowjump solve" in run(scenario, transport="direct").html()


def test_the_advice_leads_to_a_theorem():
    scenario = bowl([1.0], "hand-2", duration=2.0)
    assert advises_solve(scenario)
    assert only(solve(scenario))[0]["guarantee"]["covered"]


@pytest.mark.parametrize("keys", REFUSED.values(), ids=REFUSED)
def test_it_is_not_given_where_solve_refuses(keys):
    scenario = bowl([1.0], "hand-2", duration=2.0, **keys)
    with pytest.raises(ScenarioError, match="flowjump run"):
        solve(scenario)
    assert not advises_solve(scenario)


def test_it_is_not_given_where_no_theorem_would_apply_anyway():
    scenario = lagged("hand-2", duration=2.0)
    assert not only(solve(scenario))[0]["guarantee"]["covered"]
    assert not advises_solve(scenario)
