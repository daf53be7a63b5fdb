"""Noticing that a flow passed through a set written with ==.

Such a set is False at every state that the solver tries, just as one far away is. So its function
is given arrays that note the gap between the two sides of each ==. A gap that changes its sign
during a flow shows where the equality held.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.optimize import brentq

from ..arrays import Array
from .arc import IntegrationStep
from .system import HybridSystem


def uses_equality(system: HybridSystem, t: Array, x: Array) -> bool:
    """Whether D applies == to anything that differs between these points."""
    with suppress(Exception):  # A user's function may refuse anything but a plain array.
        return len({tuple(_look(system, *point).gaps) for point in zip(t, x, strict=True)}) > 1
    return False


def crosses_an_equality(system: HybridSystem, steps: Iterable[IntegrationStep]) -> bool:
    """Whether a step passes a state that is in D only because two sides of an == meet there."""
    for step in steps:
        # A flow that ends on the border of C stops just short of an equality on that border.
        times = np.array([step.start, step.end + 1e-6 * (step.end - step.start)])
        with suppress(Exception):
            early, late = map(_look, [system] * 2, times, step.piece(times).T)
            for index, gaps in enumerate(zip(early.gaps, late.gaps, strict=False)):
                passed = min(gaps) < 0 < max(gaps) and not (early.inside or late.inside)
                if passed and _decides(system, step, times, index, min(np.abs(gaps))):
                    return True
    return False


def _decides(
    system: HybridSystem, step: IntegrationStep, times: Array, index: int, gap: float
) -> bool:
    def look(t: float, granted: int | None = None) -> _Look:
        return _look(system, t, step.piece(np.array([t]))[:, 0], granted)

    root = brentq(lambda t: look(t).gaps[index], *times, xtol=1e-300, disp=False)
    there = look(root, granted=index)
    # A gap that leaps over zero, as that of a sign or a rounded number may, never closes.
    return there.inside and abs(there.gaps[index]) < gap / 2


@dataclass
class _Look:
    """One call of the set's function. The equality numbered `granted` is taken to hold."""

    granted: int | None
    gaps: list[float] = field(default_factory=list)
    inside: bool = False

    def watch(self, value: Any) -> Any:
        if not isinstance(value, (float, np.ndarray)) or np.result_type(value).kind != "f":
            return value
        watched = np.asarray(value).view(_Watched)
        watched.look = self
        return watched

    def compared(self, left: Any, right: Any, equal: Any) -> Any:
        gap = _plain(left) - _plain(right)
        if (cycle := getattr(left, "cycle", None)) is not None:
            gap = np.sin(np.pi * (cycle[0] - _plain(right)) / cycle[1])
        numbers = len(self.gaps) + np.arange(np.size(gap)).reshape(np.shape(gap))
        self.gaps += np.ravel(gap).tolist()
        return equal if self.granted is None else equal | (numbers == self.granted)


def _look(system: HybridSystem, t: float, x: Array, granted: int | None = None) -> _Look:
    look, function = _Look(granted), system.jump_set
    assert function is not None
    margins = system.margins_of(
        lambda s, y: function(look.watch(s), look.watch(y)), np.array([t]), x[None]
    )
    look.inside = bool(margins.min() >= 0)
    return look


class _Watched(np.ndarray[Any, Any]):
    """An array that computes as any other, and reports to its `look` when it meets ==."""

    look: _Look
    cycle: tuple[Any, Any] | None = None
    """For a remainder, which touches zero without a change of sign: the dividend and divisor."""

    def __array_finalize__(self, source: Any) -> None:
        if isinstance(source, _Watched):
            self.look = source.look

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if "out" in options:
            options["out"] = tuple(map(_plain, options["out"]))
        result = getattr(ufunc, method)(*map(_plain, inputs), **options)
        if ufunc is np.equal:
            return self.look.compared(inputs[0], inputs[1], result)
        result = self.look.watch(result)
        if ufunc is np.remainder:
            result.cycle = _plain(inputs[0]), _plain(inputs[1])
        return result

    def __array_function__(
        self, function: Callable[..., Any], types: Any, inputs: Any, options: Any
    ) -> Any:
        if function is np.isclose:
            close = function(*map(_plain, inputs), **options)
            return self.look.compared(inputs[0], inputs[1], close)
        return self.look.watch(super().__array_function__(function, types, inputs, options))

    def __getitem__(self, key: Any) -> Any:
        return self.look.watch(_plain(self)[key])

    # A component stands in for a number, so it may be rounded, or be the key of a table.
    def __round__(self, digits: int | None = None) -> float:
        return round(float(self), digits)

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(float(self))


def _plain(value: Any) -> Any:
    return value.view(np.ndarray) if isinstance(value, _Watched) else value
