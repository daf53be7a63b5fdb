"""What each command's register holds, judged against what was written to it.

A register may round what it is sent, or show it late. Anything else was put there by someone else.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ....controller.arrays import Array, Mask
from ....controller.limits import InputLimits
from .actuators import PATIENCE
from .causes import NamedRegister

# As shares of an input's range: how far a register may be off at rest, and after a move.
_NEAR, _COARSEST = 0.01, 0.05
# The periods between writes to an input that is stuck, in case it has been released.
_RETRY = 5


class Layout(NamedTuple):
    """The registers of a plant's inputs.

    Attributes:
        limits: the bounds and the rates that their types can keep.
        counts: the least change of each, which is zero for a float.
        alone: whether a register is all that is read back of its input.
        refresh: the periods after which it must be written again, changed or not.
    """

    tags: Sequence[NamedRegister]
    limits: InputLimits
    counts: Array
    alone: Mask
    refresh: Array


class RegisterReport(NamedTuple):
    """Attributes:
    shown: what each register holds, or NaN if that is not known.
    foreign: whether someone else has just written it.
    awaited: whether it is to be left alone, since it is too soon to tell.
    stuck: whether it does not take what it is sent.
    reach: a move that is long enough to show when it does again.
    """

    shown: Array
    foreign: Mask
    awaited: Mask
    stuck: Mask
    reach: Array

    @property
    def known(self) -> Mask:
        return ~np.isnan(self.shown)


class Registers:
    """Attributes:
    fresh: whether nothing has been written to it yet.
    failures: by input, why its last write may not have arrived.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout, size = layout, len(layout.tags)
        self.failures: Mapping[int, str] = {}
        self.fresh = self._to_take_over = np.ones(size, dtype=bool)
        self._gradual = self._differs = self._step_pending = np.zeros(size, dtype=bool)
        self._moved = self._coarse = self._gradual
        self._last = self._heard = np.full(size, np.nan)
        # Oldest first, the values that a register may yet come to show.
        self._history = np.full((PATIENCE, size), np.nan)
        self._age = self._pending_for = self._awaited = np.zeros(size)
        self._back_off = np.full(size, 2.0)

    def observe(
        self, shown: Array, command: Array, away: Mask, unreachable: Mask, span: Array, room: Array
    ) -> RegisterReport:
        """`away` marks the inputs that are not the loop's. `room` is a period's fall and rise."""
        # Where only changes are heard, the last one stands until something is written.
        shown = np.where(np.isnan(shown) & ~(away | unreachable), self._heard, shown)
        self._heard = np.where(away, np.nan, shown)
        room = np.where(command < shown, room[0], room[1])
        reach = np.maximum(np.minimum(room, _COARSEST * span), self.layout.counts)
        near = np.minimum(_NEAR * span, reach) + 1e-6 * span
        self._remember(np.where(unreachable, np.nan, command), ~unreachable)
        changed = np.abs(shown - self._last) > 0
        foreign = changed & ~away & self._unexplained(shown, near, reach)

        gap = np.abs(command - shown) * ~(away | foreign)
        self._gradual = self._gradual | ((self._awaited > 0) & changed & ~foreign)
        # With no rate limit, to write it again might be a jump from someone else's value.
        self._awaited = (self._awaited + 1) * (np.isinf(room) & ~self._gradual & (gap > reach))
        foreign |= self._awaited >= PATIENCE
        self._awaited = self._awaited * ~foreign
        self._differs, self._step_pending = gap > 1e-6 * span, (gap >= 0.99 * reach) & (gap > 0)
        lasts = self._step_pending | ((self._pending_for >= PATIENCE) & (gap > near / 2))
        self._pending_for = (self._pending_for + 1) * (lasts & ~changed & ~foreign & ~self.failed)
        self._moved, stuck = self._moved | (changed & ~away), self._pending_for >= PATIENCE
        self._coarse = self._coarse | (stuck & ~self._moved)

        self._last = np.where(np.isnan(shown), np.where(unreachable, self._last, command), shown)
        self._forget(near, away | foreign | (np.isnan(shown) & ~unreachable & ~self.failed))
        self._to_take_over, self._age = self._to_take_over | away | unreachable, self._age + 1
        return RegisterReport(shown, foreign, self._awaited > 0, stuck, reach)

    def least_steps(self, span: Array) -> Array:
        """A register that has never moved may be rounding shorter steps away."""
        return np.maximum(self.layout.counts, np.where(self._coarse, _COARSEST * span, 0.0))

    def due(self, steering: bool, stuck: Mask) -> Mask:
        """Those to write even if their command has not changed. Flash memory takes few writes."""
        wait = np.where(self._differs, self._back_off, np.inf)
        wait = np.minimum(np.where(self._step_pending | stuck, _RETRY, wait), self.layout.refresh)
        again: Mask = self.failed | (~self.fresh & (self._age >= wait))
        return again | (self._to_take_over & steering)

    def record(self, sent: Array, changed: Mask, failures: Mapping[int, str]) -> None:
        """Take what was written, with NaN where nothing was."""
        tried = ~np.isnan(sent)
        kept = {i: cause for i, cause in self.failures.items() if not tried[i]}
        self.failures = kept | dict(failures)
        self._remember(sent, tried & self.failed)
        self._heard = np.where(tried, np.nan, self._heard)
        done = tried & ~self.failed
        self.fresh, self._to_take_over, self._age = (
            self.fresh & ~done,
            self._to_take_over & ~done,
            self._age * ~done,
        )
        self._back_off = np.where(changed, 2.0, self._back_off * (1 + done))

    @property
    def failed(self) -> Mask:
        return np.isin(np.arange(len(self._last)), list(self.failures))

    def _remember(self, values: Array, inputs: Mask) -> None:
        self._history = np.where(inputs, np.vstack([self._history[1:], values]), self._history)

    def _unexplained(self, shown: Array, near: Array, reach: Array) -> Mask:
        """Whether it is not on the way to anything that was written. Rounding may overshoot."""
        low, high = (pick.reduce([self._last, *self._history]) for pick in (np.fmin, np.fmax))
        low = low - np.where(low < self._last, reach, near)
        high = high + np.where(high > self._last, reach, near)
        return np.asarray((shown < low) | (shown > high))

    def _forget(self, near: Array, entirely: Mask) -> None:
        """A register that is late still shows the commands in their order."""
        matches = np.abs(self._history - self._last) <= near
        passed = matches.any(axis=0) & ~np.logical_or.accumulate(matches, axis=0)
        self._history = np.where(passed | entirely, np.nan, self._history)
