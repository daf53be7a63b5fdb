"""What a slower filter buys, and what it costs."""

from functools import partial
from typing import Any

import numpy as np

from ...design.derivation.internal_model import ModelDesign
from ...design.loop import Loop
from ..margins.line_search import run_searches
from ..margins.model_margins import ChangedPlants, sides
from ..runner.campaign import Campaign
from ..stress import scales

_FACTORS = (0.5, 1.0, 2.0, 4.0)
_CUTS = 6
_SHOWN = (("gain", "high"), ("dead_time", "high"))


def filter_choices(campaign: Campaign, loop: Loop, model: ModelDesign) -> list[dict[str, Any]]:
    """For a few filters about the loop's own: its speed, its noise, and two of its margins."""
    filters = [factor * (loop.traits.filter or loop.period) for factor in _FACTORS]
    loops = [loop.with_filter(seconds) for seconds in filters]
    run, tolerance = partial(campaign.run, f"{loop.name}: filter"), scales([loop], None)[1]
    plants = ChangedPlants(loop, model)
    each = [plants.with_filter(seconds) for seconds in filters]
    searches = [
        {
            side.quantity: side.search
            for side in sides(own, _CUTS)
            if (side.quantity, side.end) in _SHOWN
        }
        for own in each
    ]
    run_searches(run, [search for own in searches for search in own.values()], tolerance)
    corners = run([corner for own in each for corner in own.corners()])
    times = np.reshape(
        [outcome.metrics.get("settling_time", np.nan) for outcome in corners], (len(each), -1)
    )
    return [
        {
            "filter": seconds,
            "settling_time": slowest,
            "tail_error": noisy.harm if loop.disturbances else None,
            **{
                name: {"passed": search.passed, "failed": search.failed}
                for name, search in own.items()
            },
        }
        for seconds, slowest, noisy, own in zip(
            filters, times.max(axis=1), run(loops), searches, strict=True
        )
    ]
