"""The beam search: it finds what is known to be there, and its ways replay to the last bit."""

import numpy as np
import pytest
from msgspec.structs import replace

from flowjump.controller import Inertial
from flowjump.scenarios import stress
from flowjump.scenarios.lab.attacks.beam import Pass, explore
from flowjump.scenarios.lab.attacks.ready_made import budgets
from flowjump.scenarios.lab.attacks.survivors import Survivors
from flowjump.scenarios.simulation.batch import Watch, simulate
from support import BAD_LINK, NOISE, PROFIT, bowl, column, lagged, loop_of, only


def noise(*channels):
    return [{"on": on, "type": "uniform", "bound": 1e-2} for on in channels]


def found_and_replayed(scenario, plan):
    loop = loop_of(scenario)
    places = budgets(loop.disturbances)
    explored = explore([loop], places, [np.eye(len(b.touched(loop))) for b in places], plan)
    assert explored.failure == ""
    trace, start = explored.traces[0], loop.steps - plan.window
    pulses = [
        b.pulses(levels, start, plan.hold, loop.period)
        for b, levels in zip(places, trace.levels, strict=True)
    ]
    return trace.error, simulate([replace(loop, disturbances=pulses)], Watch())[0].harm


@pytest.mark.parametrize(
    "scenario",
    [
        lambda: lagged("structure-1", disturbances=noise("gradient", "output", "command")),
        lambda: lagged(disturbances=noise("state", "jump-set", "clock"), network=BAD_LINK),
        lambda: lagged(
            parameters={"nodes": [{"inputs": ["u1"]}, {"inputs": ["u2"]}], "resets": "coordinated"},
            disturbances=NOISE,
        ),
        lambda: lagged(disturbances=NOISE, gradient={"type": "least-squares"}),
        lambda: lagged(disturbances=NOISE, limits={"y_max": 0.5, "rate": 1.0}),
        lambda: lagged(
            disturbances=NOISE,
            faults=[
                {"type": "dead-band", "width": 1e-3},
                {"type": "frozen", "start": 26, "end": 27},
            ],
        ),
        lambda: column(disturbances=NOISE, duration=150.0, **PROFIT),
    ],
    ids=["channels", "bad link", "nodes", "estimator", "limits", "faults", "predictor"],
)
def test_a_way_replays_exactly(scenario):
    found, replayed = found_and_replayed(scenario(), Pass(window=60, hold=2, width=8, number=0))
    assert found == replayed > 0


@pytest.mark.parametrize("network", [{}, {"loss": 0.3}], ids=["ideal", "lossy"])
@pytest.mark.parametrize("kind", ["extremum-seeking", "step-test", "least-squares", "learn"])
def test_it_can_begin_at_the_first_sample_with_any_estimator(kind, network):
    keys = {"disturbances": NOISE, "network": network, "limits": {"u_min": -2, "u_max": 2}}
    keys |= {"gradient": {"type": kind, "wait": 0.2}}
    if kind == "learn":
        keys |= {"model": {"type": "plant", "learn": True}, "gradient": None}
    plan = Pass(window=60, hold=2, width=4, number=0)
    found, replayed = found_and_replayed(lagged(duration=6.0, **keys), plan)
    assert found == replayed > 0


def test_an_error_that_is_not_the_plants_is_not_blamed_on_it(monkeypatch):
    loop = loop_of(lagged(disturbances=NOISE))
    monkeypatch.setattr(Survivors, "among", lambda *_: 1 / 0)
    explored = explore([loop], budgets(loop.disturbances), [np.eye(2)], Pass(60, 2, 4, 0))
    assert explored.failure == "ZeroDivisionError: division by zero"


def test_it_reaches_the_l1_norm_of_a_linear_loop():
    scenario = bowl(
        [1.0],
        "heavy-ball",
        {"gain": 1.0, "damping": 0.5},
        duration=80.0,
        disturbances=noise("gradient"),
    )
    found, _ = found_and_replayed(scenario, Pass(window=300, hold=2, width=32, number=0))
    ratio = np.exp(-np.pi * 0.25 / np.sqrt(1 - 0.25**2))
    assert found == pytest.approx(1e-2 * (1 + ratio) / (1 - ratio), rel=0.02)


class Sideways(Inertial, frozen=True):
    """A user's own ball, which keeps its damping only while its inputs move the same way."""

    def coefficients(self, z, m):
        return np.where(z.v[..., :1] * z.v[..., 1:] >= 0, 3.0, 0.3), 1.0


def test_it_needs_no_insight_into_a_users_own_algorithm():
    scenario = bowl(
        [1.0, 3.0], Sideways, {"gain": 1.0}, duration=60.0, disturbances=noise("gradient")
    )
    errors = {
        row["family"]: row["error"] for row in only(stress(scenario, workers=1))[0]["attacks"]
    }
    errors.pop("evolved", None)
    assert errors.pop("reachable set") > 1.05 * max(errors.values())
