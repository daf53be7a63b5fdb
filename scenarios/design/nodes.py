"""Dividing a plant's inputs among several nodes."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...controller.names import unknown
from ...controller.settings import Settings, Team
from ...controller.team import share_of_settings
from ..spec.network import Network
from ..spec.schema import Document, NodeSpec, OptimizerSpec
from ..spec.validation import convert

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
    return settings if isinstance(inputs, slice) else share_of_settings(settings, inputs)


def team_of(lag: float, predicts: bool, follows: bool) -> Team:
    """For commands that are `lag` periods late.

    Without a predictor a step starts from the measured inputs. With one it runs ahead of them, and
    tracking drags on it by tracking·lag, which is kept below a quarter.
    """
    return Team(1 / (4 * (lag + 1)) if predicts else 1.0, follows)


def longest_round_trip(document: Document) -> int:
    """In periods, over the links of all nodes that may run the model."""
    networks = [document.network]
    for name, table in document.optimizers.items():
        if table.get("nodes") and table.get("predict") is not False:
            nodes = convert(table["nodes"], list[NodeSpec], f"optimizers.{name}.nodes")
            networks += [node.network for node in nodes if node.network]
    return max(network.round_trip(document.period) for network in networks)
