"""Dividing a plant's inputs among several nodes."""

from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from ...controller.arrays import dense
from ...controller.names import unknown
from ...controller.settings import Settings
from ..spec.network import Network
from ..spec.schema import OptimizerSpec

Inputs = slice | NDArray[np.intp]


class Part(NamedTuple):
    """A node's inputs, and its link if it has one of its own."""

    inputs: Inputs = slice(None)
    network: Network | None = None


def divide(spec: OptimizerSpec, names: list[str], period: float) -> tuple[Part, ...]:
    """One part for each of an optimizer's nodes, given the names of the plant's inputs."""
    if spec.nodes is None:
        if spec.resets != "local":
            raise ValueError("resets: only several `nodes` have anything to coordinate")
        return (Part(),)
    claimed = [name for node in spec.nodes for name in node.inputs]
    for name in {*claimed, *names}:
        if name not in names:
            raise ValueError(f"nodes: {unknown('input', name, names)}")
        if claimed.count(name) != 1:
            raise ValueError(f"nodes: the input {name!r} must belong to exactly one node")
    for node in spec.nodes:
        if node.network:
            node.network.check(period)
    return tuple(
        Part(np.array([names.index(name) for name in node.inputs]), node.network)
        for node in spec.nodes
    )


def share(settings: Settings, inputs: Inputs) -> Settings:
    """The settings of a node that has only some of the inputs."""
    if isinstance(inputs, slice):
        return settings
    changes: dict[str, Any] = {
        name: value[..., inputs]
        for name in ("u0", "u_min", "u_max", "rate", "rate_down", "scale")
        if (value := getattr(settings, name)) is not None
    }
    if settings.sensitivity is not None:
        changes["sensitivity"] = dense(settings.sensitivity)[:, inputs]
    if settings.hessian is not None:
        changes["hessian"] = dense(settings.hessian)[np.ix_(inputs, inputs)]
    if settings.start and settings.start.velocity is not None:
        changes["start"] = replace(settings.start, velocity=settings.start.velocity[..., inputs])
    return replace(settings, **changes)
