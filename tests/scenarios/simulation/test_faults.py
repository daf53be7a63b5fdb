"""Faults of sensors and actuators, against closed forms, in every driver."""

import numpy as np
import pytest

from flowjump.scenarios import Scenario
from flowjump.scenarios.simulation.batch import Watch, simulate
from flowjump.scenarios.simulation.stacking import batch_key
from support import BAD_LINK, NOISE, direct, lagged, loop_of

EVERY_FAULT = [
    {"type": "quantised", "resolution": [0.01, 0.002]},
    {"type": "frozen", "entries": ["y2"], "start": 1.0, "end": 2.0},
    {"type": "dropout", "start": 3.0, "end": 4.5},
    {"type": "dead-band", "entries": ["u1"], "width": 0.05},
    {"type": "stuck", "entries": ["u2"], "start": 0.5, "end": 1.5},
]


def integrator(*faults, **keys):
    """On y = u, from zero, each sample adds a tenth of 1 − y to the command."""
    defaults = {
        "duration": 30.0,
        "period": 0.1,
        "u0": [0.0],
        "objective": {"type": "quadratic", "Q": 1.0, "y_ref": 1.0},
        "optimizers": {"a": {"algorithm": "gradient-flow", "gain": 1.0}},
        "faults": faults,
    }
    return Scenario(**defaults | keys)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"network": BAD_LINK, "limits": {"rate": 0.5, "y_max": 0.6}},
        {"model": {"type": "plant"}},
        {"gradient": {"type": "extremum-seeking", "wait": 0.3}},
        {"parameters": {"nodes": [{"inputs": ["u2"]}, {"inputs": ["u1"]}]}},
    ],
)
def test_a_batch_gives_each_run_the_bits_of_simpy(keys):
    base = lagged(duration=10.0, disturbances=NOISE, faults=EVERY_FAULT, **keys)
    others = {
        "faults.0.resolution": 0.0,
        "faults.1.start": 0.0,
        "faults.2.start": 0.0,
        "faults.2.end": 0.35,
        "faults.3.width": 0.2,
        "faults.4.end": np.inf,
    }
    scenarios = [base, base.replace(others)]
    loops, watch = [loop_of(scenario) for scenario in scenarios], Watch(tuple(range(101)))
    assert batch_key(loops[0]) == batch_key(loops[1])
    for scenario, outcome in zip(scenarios, simulate(loops, watch), strict=True):
        summary, arrays = direct(scenario)
        (alone,) = simulate([loop_of(scenario)], watch)
        assert outcome.commands.tobytes() == alone.commands.tobytes() == arrays["u"].tobytes()
        assert outcome.harm == summary["tail_error"]
        assert outcome.metrics["jumps"] == summary["jumps"]


def test_other_kinds_or_entries_make_another_batch():
    faults = [
        [],
        [{"type": "frozen"}],
        [{"type": "dropout"}],
        [{"type": "frozen", "entries": ["y1"]}],
    ]
    base = lagged()
    assert len({batch_key(loop_of(base.replace({"faults": own}))) for own in faults}) == 4
