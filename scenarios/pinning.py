"""A scenario's optimizers, as an operator pins them on a node."""

from functools import partial

from ..bridge.node.hosted_loop import GradientModel
from ..bridge.node.requests import Pinned
from ..bridge.protocol.messages import Limits
from ..controller.algorithm import Algorithm
from .scenario import Scenario, plan_of


def pinned_optimizers(
    scenario: Scenario, catalogue: dict[str, type[Algorithm]]
) -> dict[str, Pinned]:
    """Each with the cost, model and limits as they are at time zero. Adds to the catalogue."""
    pinned = {}
    for name, loop in plan_of(scenario).loops.items():
        catalogue[loop.settings.algorithm] = type(loop.algorithm)
        load, objective = loop.task.at(0.0)
        sensitivity = (
            partial(loop.task.plant.sensitivity, load=load) if loop.follows_plant else None
        )
        widest = Limits(**{key: getattr(loop.task, key) for key in loop.task.moving_bounds})
        pinned[name] = Pinned(loop.named_settings, GradientModel(objective, sensitivity, widest))
    return pinned
