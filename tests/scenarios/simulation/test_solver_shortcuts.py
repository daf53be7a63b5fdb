"""`solve` saves work on affine gradients, and must get the same arcs for it."""

import numpy as np
import pytest

from flowjump.controller import ALGORITHMS, hybrid
from flowjump.scenarios.simulation.hybrid_loop import HybridLoop
from support import bowl, loop_of

FLOWING = [name for name, kind in ALGORITHMS.items() if kind.continuous]
TIMES = {"gain": 1.5, "t_min": 0.5, "t_max": 2.0}


@pytest.mark.parametrize("name", FLOWING)
@pytest.mark.parametrize("Q", [[1.0, 3.0], [[2.0, 1.0], [1.0, 3.0]]])
def test_the_quick_flow_map_has_the_bits_of_the_general_one(name, Q):
    cost = {"type": "quadratic", "Q": Q, "y_ref": [0.5, -1.0]}
    closed = HybridLoop(loop_of(bowl([1.0, 3.0], name).replace({"objective": cost})))
    states = closed.initial + np.random.default_rng(0).uniform(size=(3, 7)) * (np.arange(7) < 5)
    # All at once, since a rate must outlive the next call.
    quick = [closed.system.flow_map(0.0, state) for state in states]
    assert np.array_equal(quick, [closed._flow(0.0, state) for state in states])


def test_a_brief_error_in_the_clocks_reading_still_causes_its_reset():
    # The reading passes t_max only about the sine's crest, at t = 0.25.
    sine = {"on": "jump-set", "type": "sine", "bound": 1.126, "period": 1.0, "entries": ["clock"]}
    closed = HybridLoop(loop_of(bowl([1.0], "hand-2", TIMES, disturbances=[sine])))
    arc = hybrid.solve(closed.system, closed.initial, (0.0, 0.5), rtol=1e-3)
    (t,) = arc.jump_times
    assert 0.5 + 1.5 * t + 1.126 * np.sin(2 * np.pi * t) == pytest.approx(2.0)
