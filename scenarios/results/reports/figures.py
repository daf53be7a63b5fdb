"""Plots, in one style. Legends and captions are left to the page, where they stay text."""

import io
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import matplotlib
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure as Canvas
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ....controller.arrays import Array
from .blocks import Figure, Key
from .overlap import uncover

Trajectories = Mapping[str, Mapping[str, Array]]

# The first six are Okabe and Ito's, which those with colour blindness can tell apart. There are
# enough for every built-in algorithm.
_COLOURS = (
    *("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7a5c3e", "#6f4bb8"),
    *("#8fb400", "#e7298a", "#00bfb2", "#332288", "#ff8f70", "#1b5e20", "#b39ddb", "#882255"),
    *("#d4c000", "#3d5afe", "#c49a6c", "#00606b", "#d500f9", "#5fd068", "#827717", "#f9a8d4"),
)
_STYLES = ("solid", "dashed", "dotted")
_MOST_POINTS = 1200
_GUIDES = 2.5  # Limits and targets are broken lines, which lie on top of the curves.

WIDTH = 5.2  # Inches.
GREY, INK = "#8a93a2", "#1d2430"
LIMIT = Key("limit", "#b3261e", "dashed")
TOLERANCE = LIMIT._replace(label="tolerance")
TARGET = Key("optimum", INK, "dotted")
SET_POINT = TARGET._replace(label="set-point")
MARKERS = {"dot": "o", "ring": "o", "square": "s", "diamond": "D", "cross": "X", "triangle": "^"}

_shared: ContextVar[Canvas | None] = ContextVar("canvas", default=None)


def key_at(place: int, name: str) -> Key:
    return Key(name, _COLOURS[place % len(_COLOURS)], _STYLES[place // 8 % len(_STYLES)])


def keys(names: Iterable[str]) -> dict[str, Key]:
    return {name: key_at(i, name) for i, name in enumerate(names)}


def optimizer_keys(summary: Mapping[str, Any]) -> dict[str, Key]:
    """By their place in the scenario, so that each keeps its colour on all of its pages."""
    every = keys(summary.get("optimizers", summary["runs"]))
    return {name: every[name] for name in summary["runs"]}


@contextmanager
def drawing_on(canvas: Canvas) -> Iterator[None]:
    """Each new `Plot` becomes a part of this canvas, and not a picture of its own."""
    token = _shared.set(canvas)
    try:
        yield
    finally:
        _shared.reset(token)


class Plot:
    def __init__(self, across: str, up: str, *, log: bool = False, height: float = 3.1) -> None:
        self.canvas = _shared.get() or Canvas(figsize=(WIDTH, height), layout="constrained")
        self.axes: Axes = self.canvas.add_subplot()
        self._height = height
        self._curves: list[Line2D] = []
        self.axes.set_xlabel(across, parse_math=False)
        self.axes.set_ylabel(up, parse_math=False)
        self.axes.spines[["top", "right"]].set_visible(False)
        self.axes.grid(color="#e7eaf0")
        self.axes.set_axisbelow(True)
        self._log, self._unit = log, 1.0
        if log:
            self.axes.set_yscale("log", nonpositive="mask")
        else:
            self.axes.ticklabel_format(axis="y", useOffset=False)

    @classmethod
    def over_time(cls, duration: float, up: str, *, log: bool = False) -> "Plot":
        """A plot that takes seconds, and shows hours if there are many."""
        if duration < 4 * 3600:
            return cls("time [s]", up, log=log)
        plot = cls("time [h]", up, log=log)
        plot._unit = 3600.0
        return plot

    @classmethod
    def by_name(cls, across: str, names: Sequence[str]) -> "Plot":
        """A plot with a row for each name, which count from 0 at the top."""
        plot = cls(across, "", height=max(1.5, 0.9 + 0.21 * len(names)))
        plot.axes.set_yticks(range(len(names)), [name[:30] for name in names], parse_math=False)
        plot.axes.set_ylim(len(names) - 0.3, -0.7)
        return plot

    def line(self, x: Any, y: Any, key: Key, **style: Any) -> None:
        x, y = _thinned(np.asarray(x, dtype=float) / self._unit, np.asarray(y, dtype=float))
        if not self._log or np.any(y > 0):
            (line,) = self.axes.plot(x, y, **{**_style(key), "linewidth": 1.3, **style})
            if key.colour in (LIMIT.colour, INK):
                line.set_zorder(_GUIDES)
            elif key.colour != GREY and "alpha" not in style:
                self._curves.append(line)

    def points(self, x: Any, y: Any, key: Key, size: float = 7) -> None:
        self.axes.plot(x, y, markersize=size, zorder=3, **_style(key))

    def marks(self, x: Array, y: Array, key: Key) -> None:
        every = len(x) // 150 + 1
        ring = key._replace(style="ring")
        self.line(x[::every], y[::every], ring, markersize=3.5, markeredgewidth=0.8)

    def level(self, value: float | None, key: Key) -> None:
        if value is None or (self._log and value <= 0):
            return
        if self._log and not self.axes.dataLim.ymax > 0:
            # Errors of exactly zero leave a logarithmic axis nothing to scale itself by.
            self.axes.set_ylim(value / 10, value * 10)
        self.axes.axhline(value, color=key.colour, linestyle=key.style, linewidth=1, zorder=_GUIDES)

    def span(self, start: float, end: float, key: Key) -> None:
        self.axes.axvspan(
            start / self._unit, end / self._unit, color=key.colour, linewidth=0, zorder=0.6
        )

    def strip(self, spans: Sequence[tuple[float, float]], key: Key) -> None:
        """Spans along the top edge, where they hide neither a curve nor a shaded span."""
        if spans:
            bars = [(start / self._unit, (end - start) / self._unit) for start, end in spans]
            across = self.axes.get_xaxis_transform()
            self.axes.broken_barh(
                bars, (1.0, 0.03), transform=across, clip_on=False, color=key.colour, linewidth=0.5
            )

    def _finish(self) -> None:
        if self._log and self.axes.lines:
            # Rounding noise, or an exact zero, would squeeze all the rest into a corner.
            peak, (low, high) = self.axes.dataLim.ymax, self.axes.get_ylim()
            if low < peak * 1e-16:
                self.axes.set_ylim(peak * 1e-16, peak * 3)
            elif high < low * (1 + 1e-9):
                # A curve that is level but for rounding would fill the plot, with no ticks.
                self.axes.set_ylim(low / 10, high * 10)
        uncover(self.axes, self._curves)
        for axis in (self.axes.xaxis, self.axes.yaxis):
            _tick(axis)

    def figure(self, caption: str) -> Figure:
        with warnings.catch_warnings(action="ignore"):  # A plot may hold only one level.
            self._finish()
        if self.canvas is _shared.get():
            return Figure(caption, b"", axes=self.axes, height=self._height)
        file = io.BytesIO()
        # Text stays text, so that the browser finds a font for any script.
        style: Any = {"svg.fonttype": "none", "svg.hashsalt": "flowjump"}
        with matplotlib.rc_context(style), warnings.catch_warnings(action="ignore"):
            self.canvas.savefig(file, format="svg", metadata={"Date": None, "Creator": None})
        return Figure(caption, file.getvalue())


def show_legend(place: Axes | Canvas, legend: Sequence[Key], **options: Any) -> None:
    """A key inside the picture, for where there is no page around it."""
    handles = [
        Patch(color=key.colour) if key.style == "area" else Line2D([], [], **_style(key))
        for key in legend
    ]
    drawn = place.legend(handles, [""] * len(legend), fontsize=8, **options)
    for text, key in zip(drawn.get_texts(), legend, strict=True):
        text.set(text=key.label[:70], parse_math=False)


def _style(key: Key) -> dict[str, Any]:
    if key.style not in MARKERS:
        return {"color": key.colour, "linestyle": key.style, "label": key.label}
    fill = "none" if key.style == "ring" else "full"
    marker = {"marker": MARKERS[key.style], "fillstyle": fill, "linestyle": "none"}
    return {"color": key.colour, "label": key.label, **marker}


def _tick(axis: Axis) -> None:
    """A short logarithmic axis may hold no power of ten, and so needs other ticks."""
    low, high = axis.get_view_interval()
    if axis.get_scale() == "log" and high < 100 * low:
        if high < 8 * low:
            axis.set_major_locator(ticker.MaxNLocator(5, steps=(1, 2, 5, 10), min_n_ticks=3))
            axis.set_minor_locator(ticker.NullLocator())
        else:
            axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        digits = max(6, 2 - int(np.log10(max(high / low - 1, 1e-15))))
        axis.set_major_formatter(f"{{x:.{digits}g}}")
    elif isinstance(locator := axis.get_major_locator(), ticker.AutoLocator) and high >= 1e5:
        locator.set_params(nbins=5)  # Long numbers would touch.
    axis.set_minor_formatter(ticker.NullFormatter())


def labelled(name: str, unit: str) -> str:
    return f"{name} [{unit}]" if unit else name


def _thinned(x: Array, y: Array) -> tuple[Array, Array]:
    """Fewer points, but every peak and trough."""
    y = np.where(np.abs(y) < 1e250, y, np.nan)
    if len(x) <= _MOST_POINTS:
        return x, y
    size = 2 * len(x) // _MOST_POINTS + 1
    groups = np.nan_to_num(y[: len(y) // size * size]).reshape(-1, size)
    starts = size * np.arange(len(groups))
    extremes = starts + groups.argmin(1), starts + groups.argmax(1)
    rows = np.unique(np.concatenate([[0], *extremes, np.arange(groups.size - 1, len(x))]))
    return x[rows], y[rows]
