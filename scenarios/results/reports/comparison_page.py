"""The page for `compare`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .blocks import Block, Figure, Figures, Folded, Heading, Key, Listing, Paragraph
from .comparison_text import DELAY, notes, point_blocks, point_tables
from .figures import INK, Plot, Trajectories, optimizer_keys
from .tables import Summary, error_label, number

_OWN, _BOUND = Key("the scenario's own gain", INK, "ring"), Key("a lower bound", INK, "triangle")
_METHOD = (
    "Each optimizer's gain is varied, and its other parameters are held. At each level of "
    "robustness, each is credited with its fastest gain that is at least so robust. A tie means "
    "that no lead exceeds what the spacing of the points and the jumps of the settling time leave "
    "open. A better attack may exist, and simulation can falsify stability, but never prove it."
)


def blocks(summary: Summary, _: Trajectories) -> list[Block]:
    runs = {name: run for name, run in summary["runs"].items() if run["points"]}
    page: list[Block] = [Paragraph(summary["description"]), Paragraph(summary["verdict"])]
    if not runs:
        return [*page, notes(summary)]
    legend = {name: key for name, key in optimizer_keys(summary).items() if name in runs}
    figures = [trade_off(summary, key, legend) for key in summary["standings"]]
    return [
        *page,
        Figures([*figures, _scans(summary, legend)], [*legend.values(), _OWN, _BOUND]),
        Paragraph(_METHOD),
        notes(summary),
        Heading("The points"),
        *point_blocks(summary),
        Heading("To paste into the scenario"),
        *(Folded(name, [Listing(point_tables({name: run}))]) for name, run in runs.items()),
    ]


def trade_off(summary: Summary, measure: str, legend: Mapping[str, Key]) -> Figure:
    delay = measure == "delay_margin"
    plot = _settling_plot(summary, DELAY if delay else error_label(summary, "worst error found"))
    for name, key in legend.items():
        points = [point for point in summary["runs"][name]["points"] if point[measure] is not None]
        x = np.array([point[measure] for point in points])
        y = _since_the_change(summary, [point["settling_time"] for point in points])
        known = np.array([_known(point, measure) for point in points], dtype=bool)
        own = np.array([point["factor"] == 1 for point in points], dtype=bool)
        # Bounds from weaker attacks would put kinks in a curve that are not there.
        plot.line(x[known | delay], y[known | delay], key)
        plot.points(x[known], y[known], key._replace(style="dot"), 4)
        plot.points(x[~known], y[~known], _BOUND._replace(colour=key.colour), 5)
        plot.points(x[own], y[own], _OWN._replace(colour=key.colour), 10)
    if delay:
        _from_zero(plot, summary["period"] / 2)
        return plot.figure("Speed against the delay margin. Lower and further right is better.")
    plot.axes.set_xscale("log")
    return plot.figure("Speed against the worst error. Lower and further left is better.")


def _known(point: Mapping[str, Any], measure: str) -> bool:
    return point["searched"] if measure == "worst_error" else point["delay_failed"] is not None


def _from_zero(plot: Plot, step: float) -> None:
    """A logarithmic axis, but for a margin of zero."""
    if plot.axes.dataLim.xmin > 0:
        plot.axes.set_xscale("log")
    elif plot.axes.dataLim.xmax > 20 * step:
        linear = 10 ** np.ceil(np.log10(step))
        plot.axes.set_xscale("symlog", linthresh=linear, linscale=0.5)
        plot.axes.set_xlim(-linear / 5, 1.3 * plot.axes.dataLim.xmax)
        plot.axes.xaxis.set_major_formatter("{x:g}")


def _scans(summary: Summary, legend: Mapping[str, Key]) -> Figure:
    plot = _settling_plot(summary, "factor on the scenario's own gain")
    plot.axes.set_xscale("log")
    for name, key in legend.items():
        run = summary["runs"][name]
        factors, times = np.array(run["settling_times"], dtype=float).T
        tested = [point["factor"] for point in run["points"]]
        shown = (factors >= tested[0] / 2) & (factors <= tested[-1] * 4)
        times, dots = _since_the_change(summary, times), np.isin(factors, tested)
        plot.line(factors[shown], times[shown], key)
        plot.points(factors[dots], times[dots], key._replace(style="dot"), 4)
    return plot.figure("From cautious to bold. A curve ends where the loop no longer settles.")


def _settling_plot(summary: Summary, across: str) -> Plot:
    origin = summary["counted_from"]
    since = f" from {number(origin, 6)} s" * bool(origin)
    return Plot(across, f"settling time{since} [s]", log=True)


def _since_the_change(summary: Summary, times: Any) -> Any:
    """To the first sample within the band, which unlike the last one outside is never at zero."""
    return np.array(times, dtype=float) - summary["counted_from"] + summary["period"]
