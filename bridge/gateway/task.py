"""What a gateway is to optimize, and how its readings become what the optimizer is told."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from ...controller.algorithm import Algorithm
from ...controller.arrays import Array, dense, times
from ...controller.layers import traits_of
from ...controller.objectives import Objective
from ...controller.settings import Settings
from ..sources import describe


class Task(NamedTuple):
    """Attributes:
    optimizer: its name on a pinned node.
    inputs, outputs, loads: the variables' names. The loads are the measured ones.
    sensitivity: H at a command, if the loop follows the plant's.
    safe, grace: those to use unless the gateway file has its own.
    """

    optimizer: str
    algorithm: type[Algorithm]
    settings: Settings
    inputs: list[str]
    outputs: list[str]
    loads: list[str]
    objective: Objective
    sensitivity: Callable[[Array], Array] | None
    safe: Array | None
    grace: int | None
    warnings: list[str]

    def set_points(self) -> dict[str, tuple[str, int]]:
        """For each variable that has a set-point, the cost's vector and the entry that holds it."""
        R, Q = self.objective.weights
        sides = ("u_ref", R, self.inputs), ("y_ref", Q, self.outputs)
        return {
            names[i]: (key, int(i))
            for key, weight, names in sides
            if weight is not None
            for i in np.flatnonzero(dense(weight).diagonal())
        }

    def terms(
        self, u: Array, y: Array, set_points: Mapping[str, float], unsent: Array
    ) -> dict[str, Any]:
        """The fields of a `Measure`. The node cannot form them: no message carries every cost.

        They are taken as if the `unsent` part of each command had arrived. The optimizer would
        else integrate what rounding leaves of the error, and hunt between two counts for ever.
        Raises ValueError if the scenario's own code fails.
        """
        objective, entries = self.objective, self.set_points() if set_points else {}
        for name, value in set_points.items():
            key, i = entries[name]
            old = getattr(objective, key)
            new = np.zeros_like(u if key == "u_ref" else y) if old is None else old.copy()
            new[i] = value
            objective = replace(objective, **{key: new})
        try:
            with np.errstate(all="ignore"):
                varying = self.sensitivity(u) if self.sensitivity else None
                H = self.settings.sensitivity if varying is None else varying
                # A layer that is told the real inputs accounts for the rounding itself.
                if H is not None and not traits_of(self.settings).needs_inputs:
                    u, y = u + unsent, y + times(H, unsent)
                direct, through_outputs = objective.partials(u, y)
                return {
                    "outputs": y,
                    "gradient": direct,
                    "output_gradient": through_outputs,
                    "cost": float(objective.cost(u, y)),
                    "sensitivity": varying,
                }
        except Exception as error:  # A user's cost or plant may raise anything.
            raise ValueError(f"the scenario fails at these readings: {describe(error)}") from None
