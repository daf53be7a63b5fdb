"""What a gateway is to optimize, and how its readings become what the optimizer is told."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ...controller.algorithm import Algorithm
from ...controller.arrays import Array, dense, times
from ...controller.layers import traits_of
from ...controller.objectives import Objective
from ...controller.settings import Settings
from ..sources import describe

BOUNDS = ("u_min", "u_max", "y_min", "y_max")


class Goal(NamedTuple):
    """The cost and the limits at one time.

    Attributes:
        bounds: each of BOUNDS, which is infinite where there is none.
        sensitivity: H at a command, if the loop follows the plant's.
    """

    objective: Objective
    bounds: Mapping[str, Array]
    sensitivity: Callable[[Array], Array] | None


class Task(NamedTuple):
    """Attributes:
    optimizer: its name on a pinned node.
    inputs, outputs, loads: the variables' names. The loads are the measured ones.
    at: the scenario's goal for the period that begins at one of its times.
    ends: by its key, the last time of each schedule and profile that is followed.
    widest: the inputs' two bounds, as far apart as they ever are.
    limited: the outputs that have a limit at any time.
    safe, grace: those to use unless the gateway file has its own.
    """

    optimizer: str
    algorithm: type[Algorithm]
    settings: Settings
    inputs: list[str]
    outputs: list[str]
    loads: list[str]
    at: Callable[[float], Goal]
    ends: dict[str, float]
    widest: tuple[Array, Array]
    limited: list[str]
    safe: Array | None
    grace: int | None
    warnings: list[str]

    def names(self, key: str) -> list[str]:
        """Of the entries of a set-point, price or limit."""
        return self.outputs if key[0] in "yq" else self.inputs

    def vector(self, goal: Goal, key: str) -> Array:
        own = goal.bounds[key] if key in BOUNDS else getattr(goal.objective, key)
        return np.zeros(len(self.names(key))) if own is None else own

    def adjustable(self, key: str) -> list[str]:
        """The variables whose entry of a set-point, price or limit has any effect."""
        objective, names = self.at(0.0).objective, self.names(key)
        if key in BOUNDS:
            return self.limited if key[0] == "y" else names
        if key in ("q", "r"):
            return names if objective.quadratic else []
        weight = objective.weights[key == "y_ref"]
        return (
            [] if weight is None else [names[i] for i in np.flatnonzero(dense(weight).diagonal())]
        )

    def terms(self, goal: Goal, u: Array, y: Array, unsent: Array) -> dict[str, Any]:
        """The fields of a `Measure`. The node cannot form them: no message carries every cost.

        They are taken as if the `unsent` part of each command had arrived. The optimizer would
        else integrate what rounding leaves of the error, and hunt between two counts for ever.
        Raises ValueError if the scenario's own code fails.
        """
        try:
            with np.errstate(all="ignore"):
                varying = goal.sensitivity(u) if goal.sensitivity else None
                H = self.settings.sensitivity if varying is None else varying
                # A layer that is told the real inputs accounts for the rounding itself.
                if H is not None and not traits_of(self.settings).needs_inputs:
                    u, y = u + unsent, y + times(H, unsent)
                direct, through_outputs = goal.objective.partials(u, y)
                return {
                    "outputs": y,
                    "gradient": direct,
                    "output_gradient": through_outputs,
                    "cost": float(goal.objective.cost(u, y)),
                    "sensitivity": varying,
                }
        except Exception as error:  # A user's cost or plant may raise anything.
            raise ValueError(f"the scenario fails at these readings: {describe(error)}") from None
