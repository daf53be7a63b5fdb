"""The page for `fit`."""

from collections.abc import Mapping

import numpy as np

from ....controller.arrays import Array
from .blocks import Block, Figure, Figures, Heading, Key, Paragraph
from .figures import GREY, Plot, Trajectories, keys, labelled
from .fit_text import overview
from .tables import Summary

_DATA = Key("logged", GREY, "dot")
_HELD = Key("input", GREY)
_MODEL = keys(["model"])["model"]


def blocks(summary: Summary, trajectories: Trajectories) -> list[Block]:
    arrays = trajectories["fit"]
    return [
        *overview(summary),
        Heading("Fit against data"),
        Paragraph(
            "The model is simulated from the logged inputs alone. Its error should look like "
            "noise: a pattern that follows the inputs is something that it has missed."
        ),
        Figures(_outputs(summary, arrays), [_DATA, _MODEL]),
        Heading("Inputs"),
        Figures(_inputs(summary, arrays)),
    ]


def _outputs(summary: Summary, arrays: Mapping[str, Array]) -> list[Figure]:
    figures, t = [], arrays["t"]
    for output, y, fitted in zip(
        summary["outputs"], arrays["y"].T, arrays["fitted"].T, strict=True
    ):
        name, known = output["name"], np.isfinite(y)
        both = Plot.over_time(t[-1], labelled(name, output["unit"]))
        error = Plot.over_time(t[-1], labelled("logged − model", output["unit"]))
        dots = {"markersize": 3.5, "markeredgewidth": 0}
        both.line(t[known], y[known], _DATA, **dots)
        both.line(*_broken(t, fitted), _MODEL)
        error.line(t[known], (y - fitted)[known], _DATA, **dots)
        error.level(0.0, _MODEL)
        figures += [both.figure(name), error.figure(f"The error in {name}")]
    return figures


def _inputs(summary: Summary, arrays: Mapping[str, Array]) -> list[Figure]:
    figures = []
    for source, u in zip(summary["inputs"], arrays["u"].T, strict=True):
        plot = Plot.over_time(arrays["t"][-1], labelled(source["name"], source["unit"]))
        plot.line(np.repeat(arrays["t"], 2)[1:], np.repeat(u, 2)[:-1], _HELD)
        figures.append(plot.figure(source["name"]))
    return figures


def _broken(t: Array, y: Array) -> tuple[Array, Array]:
    """The model is known only at the rows, so no line crosses a long gap between them."""
    steps = np.diff(t)
    gaps = 1 + np.flatnonzero(steps > max(5 * np.median(steps), np.ptp(t) / 50))
    return np.insert(t, gaps, t[gaps]), np.insert(y, gaps, np.nan)
