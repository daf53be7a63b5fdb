"""The scenario's cost, from a real plant's readings to what its optimizer is told."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from msgspec.structs import replace

from ...bridge.sources import describe
from ...controller.arrays import Array, dense, times
from ...controller.objectives import Quadratic
from ..design.loop import Loop
from ..simulation.rig import Sensitivity


def adjustable(loop: Loop) -> dict[str, tuple[str, int]]:
    """For each variable that has a set-point, the cost's vector and the entry that holds it."""
    objective, plant, found = loop.task.at(0.0).objective, loop.task.plant, {}
    if isinstance(objective, Quadratic):
        for key, weight, variables in (
            ("u_ref", objective.R, plant.inputs),
            ("y_ref", objective.Q, plant.outputs),
        ):
            for i in () if weight is None else np.flatnonzero(dense(weight).diagonal()):
                found[variables[i].name] = key, int(i)
    return found


class Cost:
    """It is worked out here and not on the node, since a message cannot carry every cost."""

    def __init__(self, loop: Loop) -> None:
        self._load, self._objective = loop.task.at(0.0)
        self._entries = adjustable(loop)
        self._sensitivity = Sensitivity([loop]) if loop.follows_plant else None
        self._fixed = loop.sensitivity
        # A dynamic model and an estimator work from the inputs that the plant really has.
        self._static = not (loop.settings.model or loop.settings.estimator)

    def terms(
        self, u: Array, y: Array, set_points: Mapping[str, float], unsent: Array
    ) -> dict[str, Any]:
        """As fields of a `Measure`. Raises ValueError if the scenario's own code fails.

        They are taken as if the `unsent` part of each command had arrived. The optimizer would
        else integrate what rounding leaves of the error, and hunt between two counts for ever.
        """
        objective = self._objective
        for name, value in set_points.items():
            key, i = self._entries[name]
            old = getattr(objective, key)
            new = np.zeros_like(u if key == "u_ref" else y) if old is None else old.copy()
            new[i] = value
            objective = replace(objective, **{key: new})
        try:
            with np.errstate(all="ignore"):
                varying = self._sensitivity.at(u, self._load) if self._sensitivity else None
                if self._static and (H := self._fixed if varying is None else varying) is not None:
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
