"""A solution on hybrid time."""

from collections.abc import Callable, Sequence
from enum import StrEnum
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Piece = Callable[[Array], Array]
"""From times within one integration step to states, one column for each."""

_ALL = (-np.inf, np.inf)


class IntegrationStep(NamedTuple):
    """One integration step."""

    start: float
    end: float
    piece: Piece


class Stop(StrEnum):
    """Why the solver stopped."""

    TIME = "time"
    JUMPS = "jumps"
    LEFT_SETS = "left C and D"
    BLOW_UP = "blow-up"
    ZENO = "Zeno"
    SOLVER_FAILURE = "solver failure"


class HybridArc:
    """The state x[i] at each hybrid time (t[i], j[i]). A jump is two rows with the same t.

    Attributes:
        stop: why the arc ends, if it came from the solver.
        message: that cause in words, with a remedy where there is one.
    """

    def __init__(self, t: ArrayLike, j: ArrayLike, x: ArrayLike) -> None:
        self.t, self.j = np.asarray(t, dtype=float), np.asarray(j, dtype=int)
        self.x = np.asarray(x, dtype=float).reshape(len(self.t), -1)
        self.stop: Stop | None = None
        self.message = ""
        # Piece i leads from row i − 1 to row i. Without one, that stretch is a straight line.
        self._pieces: Sequence[Piece | None] = [None] * len(self.t)

    def __repr__(self) -> str:
        return f"<HybridArc to (t, j) = ({self.t[-1]:g}, {self.j[-1]}); stop: {self.stop}>"

    @property
    def jump_times(self) -> Array:
        return self.t[1:][np.diff(self.j) > 0]

    @property
    def flow_lengths(self) -> Array:
        """How long each flow lasts, with zero between jumps at the same time."""
        return np.diff([self.t[0], *self.jump_times, self.t[-1]])

    def __call__(self, t: ArrayLike, j: int | None = None) -> Array:
        """The state at any times. At a jump it is the one after, unless j says otherwise."""
        first, last = (0, len(self.t)) if j is None else np.searchsorted(self.j, [j, j + 1])
        times, known = np.asarray(t, dtype=float), self.t[first:last]
        if not len(known) or np.any(times < known[0]) or np.any(times > known[-1]):
            raise ValueError(f"the arc's domain does not hold t = {times}, j = {j}")
        flat = times.ravel()
        rows = first + np.searchsorted(known, flat, side="right") - 1
        states = self.x[rows]
        between = np.flatnonzero(flat > self.t[rows])
        between = between[np.argsort(rows[between], kind="stable")]
        for group in np.split(between, np.flatnonzero(np.diff(rows[between])) + 1):
            if len(group):
                states[group] = self._between(rows[group[0]], flat[group])
        return states.reshape(*times.shape, -1)

    def restrict(self, t: tuple[float, float] = _ALL, j: tuple[float, float] = _ALL) -> "HybridArc":
        """The part of the arc within these closed ranges of t and of j."""
        rows: list[tuple[float, int, Array, Piece | None]] = []
        for i in np.flatnonzero((self.j >= j[0]) & (self.j <= j[1])).tolist():
            flows = i > 0 and self.j[i - 1] == self.j[i]
            for cut in sorted(set(t)):
                if flows and self.t[i - 1] < cut < self.t[i]:
                    rows.append(
                        (cut, self.j[i], self._between(i - 1, np.array([cut]))[0], self._pieces[i])
                    )
            if t[0] <= self.t[i] <= t[1]:
                rows.append((self.t[i], self.j[i], self.x[i], self._pieces[i]))
        if not rows:
            raise ValueError(f"the arc has no point with t in {t} and j in {j}")
        times, jumps, states, pieces = zip(*rows, strict=True)
        part = HybridArc(times, jumps, states)
        part._pieces = pieces
        return part

    def plot_flows(self, component: int = 0, ax: "Axes | None" = None) -> "Axes":
        """One component against t. Flows are solid and jumps dashed."""
        return self._plot(ax, "t", f"x[{component}]", lambda t, j, x: (t, x[:, component]))

    def plot_jumps(self, component: int = 0, ax: "Axes | None" = None) -> "Axes":
        """One component against j."""
        return self._plot(ax, "j", f"x[{component}]", lambda t, j, x: (j, x[:, component]))

    def plot_phase(self, components: tuple[int, int] = (0, 1), ax: "Axes | None" = None) -> "Axes":
        """One component against another."""
        a, b = components
        return self._plot(ax, f"x[{a}]", f"x[{b}]", lambda t, j, x: (x[:, a], x[:, b]))

    def _between(self, row: int, t: Array) -> Array:
        if piece := self._pieces[row + 1]:
            return piece(t).T
        share = (t[:, None] - self.t[row]) / (self.t[row + 1] - self.t[row])
        line: Array = self.x[row] + share * (self.x[row + 1] - self.x[row])
        return line

    def _plot(
        self,
        ax: "Axes | None",
        across: str,
        up: str,
        coordinates: Callable[[Array, Array, Array], tuple[Array, Array]],
    ) -> "Axes":
        if ax is None:
            from matplotlib.pyplot import gca

            ax = gca()
        # Steps are long, so each is drawn through several points. NaN breaks a line.
        gap = np.full((1, 2), np.nan)
        flows, jumps = [gap], [gap]
        for i in range(1, len(self.t)):
            t, j, x = self.t[i - 1 : i + 1], self.j[i - 1 : i + 1] + 0.0, self.x[i - 1 : i + 1]
            if j[0] < j[1]:
                jumps += [np.column_stack(coordinates(t, j, x)), gap]
                flows.append(gap)
            elif t[0] < t[1]:
                t = np.linspace(t[0], t[1], 17)
                flows.append(np.column_stack(coordinates(t, 0 * t + j[0], self._between(i - 1, t))))
        (line,) = ax.plot(*np.vstack(flows).T)
        ax.plot(*np.vstack(jumps).T, "--.", color=line.get_color(), linewidth=0.8)
        ax.set(xlabel=across, ylabel=up)
        return ax
