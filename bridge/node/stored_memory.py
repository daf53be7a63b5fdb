"""An optimizer's memory as node state 1 lays it out: the layers' arrays, each under a name."""

from typing import NamedTuple, Self

from msgspec.structs import asdict

from ...controller.algorithm import State
from ...controller.arrays import Array
from ...controller.layers.layer import LayerState
from ...controller.optimizer import Memory, Optimizer

# The format gives these names of their own. Any other is stored in `notes`, as CLASS.FIELD.
_ESTIMATOR = {
    **{f"{kind}.count": "next" for kind in ("Seeking", "FinalFit", "Regression")},
    **{f"Seeking.{name}": name for name in ("gram", "cross", "plane")},
    **{f"FinalFit.{name}": name for name in ("gram", "cross", "plane", "known")},
    **{f"Regression.{name}": name for name in ("total", "last", "slopes", "information")},
}
_NOTES = {
    **{f"GovernorState.{n}": f"Outlook.{n}" for n in ("command", "transient", "lead", "waited")},
    "Duals.values": "multipliers",
    "Chord.x": "secant_x",
    "Chord.gradient": "secant_g",
    "Chord.seen": "secant_seen",
    "Chord.excess": "secant",
}


class StoredMemory(NamedTuple):
    state: State
    command: Array
    estimator: dict[str, Array]
    notes: dict[str, Array]

    @classmethod
    def of(cls, memory: Memory) -> Self:
        stored = cls(memory.state, memory.command, {}, {})
        for layer in filter(None, memory.layers):
            for field, array in asdict(layer).items():
                table, name = stored._place(layer, field)
                table[name] = array
        return stored

    def recalled(self, optimizer: Optimizer) -> Memory:
        """An array that was not stored is as it is at the start."""
        layers = tuple(first and self._recalled(first) for first in optimizer.start().layers)
        return Memory(self.state, self.command, layers)

    def _recalled(self, first: LayerState) -> LayerState:
        arrays = asdict(first)
        for field in arrays:
            table, name = self._place(first, field)
            arrays[field] = table.get(name, arrays[field])
        return type(first)(**arrays)

    def _place(self, layer: LayerState, field: str) -> tuple[dict[str, Array], str]:
        name = f"{type(layer).__name__}.{field}"
        if name in _ESTIMATOR:
            return self.estimator, _ESTIMATOR[name]
        return self.notes, _NOTES.get(name, name)
