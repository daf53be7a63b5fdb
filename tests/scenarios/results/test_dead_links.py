"""A dead link is named, whichever input it displaces most, and ending it is enough."""

import numpy as np
import pytest

from flowjump.scenarios.results.summary import collected
from flowjump.scenarios.scenario import plan_of
from flowjump.scenarios.simulation.recording.recorder import Record
from support import direct, lagged, loop_of

MODEL = {"type": "plant"}
# The optimum of u2 is near its start, so that holding it displaces u1 by more of its own way.
COUPLED = {"plant": {"type": "static", "H": [[0.1, 1.0], [0.0, 1.0]]}}


def pair(first=None, second=None, **keys):
    nodes = [{"inputs": ["u1"], "network": first}, {"inputs": ["u2"], "network": second}]
    return lagged("hhb", {"nodes": nodes}, **{"period": 0.5, "duration": 100.0} | keys)


@pytest.mark.parametrize("keys", [{}, {"model": MODEL}, COUPLED])
@pytest.mark.parametrize(
    ("link", "cause"),
    [
        ({"outages": [[0.5, 100.0]]}, "node 2 has been cut off since t = 0.5 s"),
        ({"outages": [[40.0, np.inf], [0.5, 40.0]]}, "node 2 has been cut off since t = 0.5 s"),
        ({"loss": 1.0}, "100% of the messages to and from node 2 are lost"),
        ({"delay": 200.0}, "a round trip to node 2 takes longer than the run"),
    ],
)
def test_a_dead_link_is_the_verdict(link, cause, keys):
    summary = direct(pair(second=link, **keys))[0]
    assert summary["verdict"] == "cut-off"
    assert summary["advice"].startswith(f"A dead link holds u2, as {cause}: ")
    assert summary["advice"] in summary["warnings"]


def test_all_dead_links_are_named():
    summary = direct(pair(network={"outages": [[1.0, 100.0]]}))[0]
    assert "holds u1, u2, as nodes 1, 2 have been cut off since t = 1 s" in summary["advice"]
    summary = direct(pair({"loss": 1.0}, {"outages": [[1.0, 100.0]]}))[0]
    assert summary["advice"].endswith("end that outage sooner, and give the network less loss.")
    summary = direct(lagged(network={"outages": [[0.2, 30.0]]}))[0]
    assert "the node has been cut off since t = 0.2 s" in summary["advice"]


def test_a_link_that_dies_at_the_optimum_is_a_warning():
    summary = direct(pair(second={"outages": [[60.0, 100.0]]}, model=MODEL))[0]
    assert (summary["verdict"], summary["advice"]) == ("settled", None)
    assert "node 2 has been cut off since t = 60 s" in summary["warnings"][-1]


def test_a_broken_limit_comes_first():
    limits = {"y_max": [np.inf, -0.4]}
    summary = direct(pair(network={"outages": [[0.0, 100.0]]}, limits=limits))[0]
    assert summary["verdict"] == "off-limits"
    assert "A dead link holds" in summary["advice"]


def test_after_a_late_outage_the_advised_time_is_enough():
    late = pair(second={"outages": [[0.0, 98.0]]}, model=MODEL)
    assert direct(late)[0]["advice"] == (
        "The last tenth still shows the outage of node 2, which ends at 98 s: run for about 200 s."
    )
    assert direct(late.replace({"duration": 200.0}))[0]["verdict"] == "settled"


def test_a_link_that_loses_most_is_named_beside_the_usual_advice():
    summary = direct(pair(second={"loss": 0.75}))[0]
    assert "Only 6.2% of the samples get an answer from node 2" in summary["advice"]


def test_real_links_are_not_blamed_for_the_scenarios_outages():
    scenario = pair(second={"outages": [[0.5, 100.0]]})
    summary, arrays = direct(scenario)
    del summary["verdict"], summary["advice"]
    records = {loop_of(scenario).name: Record(summary, arrays)}
    assert (
        "link" not in collected("plant", plan_of(scenario), records).summary["runs"]["a"]["advice"]
    )
