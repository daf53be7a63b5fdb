"""The first time within an integration step at which a flow must end.

The margins are fitted by Chebyshev polynomials. Where the fit, allowing for its own error, stays
clear of zero, the step is clear; elsewhere the search zooms in. Every test compares a margin with
its own variation, so the scale of the state does not matter.
"""

from collections.abc import Callable
from operator import ge, lt

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.optimize import brentq

from ..arrays import Array, Mask

Bracket = tuple[float, float]
"""The last time at which the flow may go on, and the first at which it may not."""

Margins = Callable[[Array], tuple[Array, Array | None]]
"""From times to the margins of C, and those of D if entering it ends the flow."""

SetMargins = Callable[[Array, Array], Array]
"""From times and states to one set's margins, a row for each."""

_DEGREE, _CELLS = 12, 64
_NODES = (1 - np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)) / 2
_GRID = np.linspace(0.0, 1.0, _CELLS + 1)
_TO_COEFFICIENTS = np.linalg.inv(chebvander(2 * _NODES - 1, _DEGREE))
_TO_GRID = chebvander(2 * _GRID - 1, _DEGREE) @ _TO_COEFFICIENTS
# The last coefficients measure the fit's error. A kink's is up to 20.6 times the last three, where
# aliasing all but cancels them. Second differences measure how far the fit itself can bulge between
# grid points.
_TO_DOUBT = np.vstack([22 * _TO_COEFFICIENTS[-3:], np.diff(_TO_GRID, 2, axis=0)[::8] / 4])

# A margin that is all rounding noise would be zoomed into for ever.
_MOST_FITS = 400
RESOLUTION = 1e-13
"""Times closer than this, relative to their size, are not told apart."""


class EventSearch:
    """The search within one step.

    Attributes:
        near_misses: times at which it zoomed in as far as it can, and yet the flow went on.
    """

    def __init__(self, margins: Margins, start: float, end: float) -> None:
        self._margins = margins
        self._finest = RESOLUTION * max(abs(start), abs(end))
        self._fits, self._start = 0, start
        self._seen: dict[float, tuple[float, float]] = {}
        self.near_misses: list[float] = []

    def first(self, start: float, end: float) -> Bracket | None:
        """The first event in (start, end], given that the flow may go on at the start."""
        if end - start <= self._finest:
            return self._at_finest(start, end)
        self._fits += 1
        times = start + (end - start) * _NODES
        times[-1] = end
        flow, jump = self._margins(times)
        if self._fits > _MOST_FITS:
            return self._at_nodes(times, _ended(flow, jump))
        if (verdicts := _verdicts(flow, jump)) is None:
            return None
        maybe, surely = verdicts

        # The doubtful stretch runs from the last clear point to the next clear or certain one.
        first = int(np.argmax(maybe))
        decided = np.flatnonzero(surely[first:] | ~maybe[first:]) + first
        last = max(int(decided[0]) if len(decided) else _CELLS, 1)
        before = start + (end - start) * _GRID[max(first - 1, 0)]
        after = end if last == _CELLS else start + (end - start) * _GRID[last]
        crossed = first > 0 and surely[last] and last - first <= 2
        if crossed and self._ended_at(after) and not self._ended_at(before):
            return self._crossing(before, after)
        after = min(after, before + (end - start) / 2)
        return self.first(before, after) or (self.first(after, end) if after < end else None)

    def _at_finest(self, start: float, end: float) -> Bracket | None:
        if self._ended_at(end):
            return self._bisected(start, end)
        # A flow often starts on a border, and one border is met in several pieces this short.
        if start - (self.near_misses or [self._start])[-1] > 10 * self._finest:
            self.near_misses.append(end)
        return None

    def _at_nodes(self, times: Array, ended: Mask) -> Bracket | None:
        if not ended[1:].any():
            return None
        i = 1 + int(np.argmax(ended[1:]))
        return self._bisected(times[i - 1], times[i])

    def _crossing(self, before: float, after: float) -> Bracket:
        root = brentq(self._excess, before, after, xtol=1e-300, disp=False)
        width = 8 * np.spacing(max(abs(root), after - before))
        near = np.array([max(root - width, before), min(root + width, after)])
        early, late = _ended(*self._margins(near))
        if late and not early:
            return near[0], near[1]
        return self._bisected(before, near[0]) if early else self._bisected(near[1], after)

    def _bisected(self, before: float, after: float) -> Bracket:
        while after - before > self._finest / 64:
            middle = (before + after) / 2
            before, after = (before, middle) if self._ended_at(middle) else (middle, after)
        return before, after

    def _excess(self, t: float) -> float:
        flow, jump = self._least(t)
        return max(-flow, jump)

    def _ended_at(self, t: float) -> bool:
        flow, jump = self._least(t)
        return flow < 0 or jump >= 0

    def _least(self, t: float) -> tuple[float, float]:
        """The least margin of C, and of D. The root finder asks again for its bracket's ends."""
        if t not in self._seen:
            flow, jump = self._margins(np.array([t]))
            self._seen[t] = _lowest(flow), -np.inf if jump is None else _lowest(jump)
        return self._seen[t]


def _lowest(margins: Array) -> float:
    return float(margins.item() if margins.size == 1 else margins.min())


def _ended(flow: Array, jump: Array | None) -> Mask:
    left: Mask = flow.min(axis=1) < 0
    return left if jump is None else left | (jump.min(axis=1) >= 0)


def _verdicts(flow: Array, jump: Array | None) -> tuple[Mask, Mask] | None:
    """At each grid point: whether the flow may have ended, and whether it surely has.

    None if it goes on at all of them.
    """
    margins = flow if jump is None else np.concatenate([flow, jump], axis=1)
    # Taking out the first value makes a constant margin exactly constant, with no doubt.
    change = margins - margins[0]
    fit, doubt = margins[0] + _TO_GRID @ change, np.add.reduce(np.abs(_TO_DOUBT @ change))
    # Most steps are plainly clear: they stay in C, and one margin keeps them out of D throughout.
    c, doubts = flow.shape[1], doubt.tolist()
    if all(map(ge, np.minimum.reduce(fit).tolist()[:c], doubts)) and (
        jump is None or any(map(lt, doubts[c:], (-np.maximum.reduce(fit)).tolist()[c:]))
    ):
        return None
    low, high = fit - doubt, fit + doubt
    maybe = _ended(low[:, :c], None)
    if jump is not None:
        reached = high[:, c:] >= 0
        maybe |= reached.all(axis=1)
        # A visit may fall between grid points, if one margin rises there while another falls.
        if jump.shape[1] > 1:
            maybe[1:] |= (reached[:-1] | reached[1:]).all(axis=1) & ~maybe[:-1]
    if not maybe.any():
        return None
    return maybe, _ended(high[:, :c], None if jump is None else low[:, c:])
