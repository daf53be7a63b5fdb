"""The page for `fit`."""

from base64 import b64encode
from collections.abc import Mapping
from importlib.resources import files

import jinja2
import numpy as np

from ....controller.arrays import Array
from .blocks import Block, Figure, Figures, Heading, Key, Notes, Paragraph
from .figures import GREY, Plot, Trajectories, keys, labelled
from .fit_text import couplings_table, errors_table
from .tables import Summary, number

_DATA = Key("logged", GREY)
_MODEL = keys(["model"])["model"]


def render(summary: Summary, trajectories: Trajectories) -> str:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True)
    environment.filters["base64"] = lambda data: b64encode(data).decode()
    template = environment.from_string(files(__package__).joinpath("page.html").read_text("utf-8"))
    title = f"flowjump fit: {summary['scenario']}"
    return template.render(title=title, blocks=blocks(summary, trajectories))


def blocks(summary: Summary, trajectories: Trajectories) -> list[Block]:
    arrays, uncertainty = trajectories["fit"], summary["model"]["uncertainty"]
    return [
        Paragraph(
            f"Lags with dead times, fitted to {summary['rows']:,} rows over "
            f"{number(summary['duration'])} s. The gains are known to {uncertainty['gain']:.0%}, "
            f"and the times to {uncertainty['time']:.0%}. The table to paste into a scenario is "
            "in model.toml."
        ),
        couplings_table(summary),
        errors_table(summary),
        Notes(summary["notes"]),
        Heading("Fit against data"),
        Paragraph(
            "The model is simulated from the inputs alone. Its error should look like noise: "
            "a pattern that follows the inputs is something that it has missed."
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
        dots = {"linestyle": "none", "marker": "o", "markersize": 3, "markeredgewidth": 0}
        both.line(t[known], y[known], _DATA, **dots)
        both.line(t, fitted, _MODEL)
        error.line(t[known], (y - fitted)[known], _DATA, **dots)
        error.level(0.0, _MODEL)
        figures += [both.figure(name), error.figure(f"The error in {name}")]
    return figures


def _inputs(summary: Summary, arrays: Mapping[str, Array]) -> list[Figure]:
    figures = []
    for source, u in zip(summary["inputs"], arrays["u"].T, strict=True):
        plot = Plot.over_time(arrays["t"][-1], labelled(source["name"], source["unit"]))
        plot.line(np.repeat(arrays["t"], 2)[1:], np.repeat(u, 2)[:-1], _DATA)
        figures.append(plot.figure(source["name"]))
    return figures
