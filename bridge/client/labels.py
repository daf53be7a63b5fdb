"""pandas objects among a client's arguments."""

import logging
from collections.abc import Mapping
from typing import Any

from ...controller.labels import AXES, Labels


class LabelOrder:
    """Labels are matched to the loop's `names`. Where it has none, the first labels are those."""

    def __init__(self, loop: str) -> None:
        self._loop, self._labels = loop, Labels()
        self._orders: dict[tuple[str, ...], list[int]] = {}
        self.names: dict[str, list[str]] = {"inputs": [], "outputs": [], "loads": []}

    def name(self, **names: list[str]) -> None:
        self.names |= {side: own for side, own in names.items() if own}
        self._orders.clear()

    def ordered(self, key: str, value: Any) -> Any:
        axes = zip(AXES.get(key, ()), getattr(value, "axes", ()), strict=False)
        for axis, (side, index) in enumerate(axes):
            if len(index) > 1 and all(isinstance(label, str) for label in index):
                value = value.take(self._order(key, side, list(index)), axis=axis)
        return value

    def all_ordered(self, table: Any) -> Any:
        if not isinstance(table, Mapping):
            return table
        return {key: self.ordered(key, value) for key, value in table.items()}

    def _order(self, key: str, side: str, labels: list[str]) -> list[int]:
        if (known := (side, *labels)) not in self._orders:
            note = ""
            if not self.names.get(side):
                self.names[side] = labels
                note = f"takes its {side} to be, in order: {', '.join(labels)}"
            try:
                order, guess = self._labels.order(side, self.names[side], [[n] for n in labels])
            except ValueError as doubt:
                # A running plant is better served by the order as given than by an exception.
                order, guess = list(range(len(labels))), f"takes {key} as it is ordered: {doubt}"
            if note or guess:
                logging.getLogger("flowjump").warning("loop %r %s", self._loop, note or guess)
            self._orders[known] = order
        return self._orders[known]
