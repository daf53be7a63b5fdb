"""Plots, in one style. Legends and captions are left to the page, where they stay text."""

import io
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure as Canvas

from ...controller.arrays import Array
from .blocks import Figure, Key

Trajectories = Mapping[str, Mapping[str, Array]]

# Okabe and Ito's colours, which those with colour blindness can tell apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7a5c3e", "#6f4bb8")
_STYLES = ("solid", "dashed", "dotted")
_MOST_POINTS = 1200

LIMIT = Key("limit", "#b3261e", "dashed")
TARGET = Key("optimum or set-point", "#1d2430", "dotted")
GREY = "#8a93a2"


def keys(names: Iterable[str]) -> dict[str, Key]:
    return {
        name: Key(name, _COLOURS[i % len(_COLOURS)], _STYLES[i // len(_COLOURS) % len(_STYLES)])
        for i, name in enumerate(names)
    }


class Plot:
    def __init__(self, across: str, up: str, *, log: bool = False, height: float = 3.1) -> None:
        self.canvas = Canvas(figsize=(5.2, height), layout="constrained")
        self.axes: Axes = self.canvas.subplots()
        self.axes.set_xlabel(across, parse_math=False)
        self.axes.set_ylabel(up, parse_math=False)
        self.axes.spines[["top", "right"]].set_visible(False)
        self.axes.grid(color="#e7eaf0")
        self.axes.set_axisbelow(True)
        self._log = log
        if log:
            self.axes.set_yscale("log", nonpositive="mask")
        else:
            self.axes.ticklabel_format(axis="y", useOffset=False)

    def line(self, x: Any, y: Any, key: Key, **style: Any) -> None:
        x, y = _thinned(np.asarray(x, dtype=float), np.asarray(y, dtype=float))
        if not self._log or np.any(y > 0):
            self.axes.plot(
                x, y, **{"color": key.colour, "linestyle": key.style, "linewidth": 1.3, **style}
            )

    def marks(self, x: Array, y: Array, key: Key) -> None:
        every = len(x) // 150 + 1
        self.line(
            x[::every],
            y[::every],
            key,
            linestyle="none",
            marker="o",
            markersize=3.5,
            fillstyle="none",
            markeredgewidth=0.8,
        )

    def level(self, value: float | None, key: Key) -> None:
        if value is not None:
            self.axes.axhline(value, color=key.colour, linestyle=key.style, linewidth=1)

    def figure(self, caption: str) -> Figure:
        low, high = self.axes.get_ylim()
        if self._log and low < high * 1e-18:
            self.axes.set_ylim(high * 1e-18, high)
        file = io.BytesIO()
        # Text stays text, so that the browser finds a font for any script.
        style: Any = {"svg.fonttype": "none", "svg.hashsalt": "flowjump"}
        with matplotlib.rc_context(style), warnings.catch_warnings(action="ignore"):
            self.canvas.savefig(file, format="svg", metadata={"Date": None, "Creator": None})
        return Figure(caption, file.getvalue())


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
    chosen = [
        [0],
        starts + groups.argmin(1),
        starts + groups.argmax(1),
        np.arange(groups.size - 1, len(x)),
    ]
    rows = np.unique(np.concatenate(chosen))
    return x[rows], y[rows]
