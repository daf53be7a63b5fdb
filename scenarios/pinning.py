"""A scenario's optimizers, as an operator pins them on a node."""

from functools import partial

from msgspec.structs import replace

from ..bridge.node.hosted_loop import GradientModel
from ..bridge.node.requests import Pinned
from ..bridge.protocol.messages import Limits, NamedSettings, names_in
from ..controller.algorithm import Algorithm
from .design.loop import Loop
from .design.nodes import share
from .scenario import Scenario, plan_of
from .simulation.plant_side.process import share_of_bounds


def pinned_optimizers(
    scenario: Scenario, catalogue: dict[str, type[Algorithm]]
) -> dict[str, Pinned]:
    """Each with the cost, model and limits as they are at time zero. Adds to the catalogue.

    One that has `nodes` is pinned whole, and so is each node's share of it.
    """
    whole, shares = {}, {}
    for name, loop in plan_of(scenario).loops.items():
        catalogue[loop.settings.algorithm] = type(loop.algorithm)
        load, objective = loop.task.at(0.0)
        sensitivity = (
            partial(loop.task.plant.sensitivity, load=load) if loop.follows_plant else None
        )
        widest = Limits(**{key: getattr(loop.task, key) for key in loop.task.moving_bounds})
        whole[name] = Pinned(loop.named_settings, GradientModel(objective, sensitivity, widest))
        for i, part in enumerate(loop.parts):
            if not isinstance(part.inputs, slice):
                shares[pinned_name(loop, i)] = _pinned_share(loop, i, widest)
    return whole | {name: each for name, each in shares.items() if name not in whole}


def pinned_name(loop: Loop, node: int) -> str:
    """The name by which a client asks a pinned node for these settings."""
    return loop.name if isinstance(loop.parts[node].inputs, slice) else f"{loop.name}/{node + 1}"


def _pinned_share(loop: Loop, node: int, widest: Limits) -> Pinned:
    """It has no objective, since the cost depends on inputs that this node does not have."""
    inputs, names = loop.parts[node].inputs, names_in(loop.named_settings)
    assert names and not isinstance(inputs, slice)
    names = replace(names, inputs=[names.inputs[i] for i in inputs])
    own = Limits(**share_of_bounds(widest.given(), inputs))
    return Pinned(NamedSettings.of(share(loop.settings, inputs), names), GradientModel(widest=own))
