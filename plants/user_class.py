"""A user's own simulator: any class with a `step(u, dt)` that returns the outputs."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .black_box import BlackBox, Simulator
from .plant import Array, PlantError, Variable, numbered


class UserPlant(BlackBox):
    """Wraps instances from `create`, of which docs/plants.md lists the optional extras.

    The load adds to the input.
    """

    def __init__(self, create: Callable[[], Any], period: float, inputs: int | None) -> None:
        super().__init__(period)
        self._create = create
        self._model = create()
        if not callable(getattr(self._model, "step", None)):
            raise ValueError("the class needs a method step(u, dt) that returns the outputs")
        declared = getattr(self._model, "inputs", inputs)
        if declared is None:
            raise ValueError("give the class an attribute `inputs`, or the scenario a list u0")
        self.inputs = _variables(declared, "u")
        self.loads = tuple(Variable(f"load on {v.name}", v.unit) for v in self.inputs)
        self.modelled = hasattr(self._model, "steady_state") or hasattr(self._model, "sensitivity")

    def find_outputs(self, u: Array) -> None:
        """Learn the outputs from one step, at an input that the plant is known to accept."""
        count = np.size(self._create().step(u.copy(), self._period))
        self.outputs = _variables(getattr(self._model, "outputs", count), "y")

    def simulator(self) -> Simulator:
        instance = self._create()
        return lambda u, load, dt: self._checked(instance.step(u + load, dt), "step")

    def steady_output(self, u: Array, load: Array) -> Array:
        if hasattr(self._model, "steady_state"):
            return self._checked(self._model.steady_state(u + load), "steady_state")
        return super().steady_output(u, load)

    def sensitivity(self, u: Array, load: Array) -> Array:
        if not hasattr(self._model, "sensitivity"):
            return super().sensitivity(u, load)
        H = np.atleast_2d(np.array(self._model.sensitivity(u + load), dtype=float))
        if H.shape != (shape := (len(self.outputs), len(self.inputs))):
            raise PlantError(f"sensitivity returned the shape {H.shape} instead of {shape}")
        return H

    def _checked(self, returned: Any, method: str) -> Array:
        if returned is None:
            raise PlantError(f"{method} returned None instead of the outputs")
        y = np.array(returned, dtype=float).ravel()
        if len(y) != len(self.outputs):
            raise PlantError(f"{method} returned {len(y)} outputs instead of {len(self.outputs)}")
        return y


def _variables(declared: Any, prefix: str) -> tuple[Variable, ...]:
    """From a count, a name or a list of them, or a mapping from names to units."""
    if isinstance(declared, int):
        return numbered(prefix, declared)
    if isinstance(declared, str):
        return (Variable(declared),)
    if isinstance(declared, dict):
        return tuple(Variable(str(name), str(unit)) for name, unit in declared.items())
    return tuple(v if isinstance(v, Variable) else Variable(str(v)) for v in declared)
