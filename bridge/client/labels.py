"""pandas objects, for a client that does not know its plant's names."""

import logging
from collections.abc import Mapping
from typing import Any

from ..protocol.messages import Names

_IN, _OUT = ("inputs",), ("outputs",)
_AXES = {
    **dict.fromkeys(("u0", "u_min", "u_max", "rate", "scale", "u_ref", "r"), _IN),
    **dict.fromkeys(("gradient", "inputs", "manual", "safe"), _IN),
    **dict.fromkeys(("y_min", "y_max", "y_ref", "q", "outputs", "output_gradient"), _OUT),
    **dict.fromkeys(("R", "hessian"), _IN * 2),
    "Q": _OUT * 2,
    "sensitivity": _OUT + _IN,
}


class Labels:
    """The first labels of the inputs, and of the outputs, fix their order for all that follow."""

    def __init__(self, loop: str) -> None:
        self._loop = loop
        self._orders: dict[str, list[str]] = {}

    @property
    def names(self) -> Names:
        return Names(self._orders.get("inputs", []), self._orders.get("outputs", []))

    def ordered(self, key: str, value: Any) -> Any:
        if not hasattr(value, "axes"):
            return value
        for axis, (side, index) in enumerate(zip(_AXES.get(key, ()), value.axes, strict=False)):
            labels = list(index)
            if len(labels) < 2 or not all(isinstance(label, str) for label in labels):
                continue
            if side not in self._orders:
                self._orders[side] = labels
                logging.getLogger("flowjump").warning(
                    "loop %r takes its %s to be, in order: %s", self._loop, side, ", ".join(labels)
                )
            if labels != (order := self._orders[side]) and sorted(labels) == sorted(set(order)):
                value = value.take([labels.index(label) for label in order], axis=axis)
        return value

    def all_ordered(self, table: Any) -> Any:
        if not isinstance(table, Mapping):
            return table
        return {key: self.ordered(key, value) for key, value in table.items()}
