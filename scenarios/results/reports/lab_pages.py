"""The pages for `stress` and `sweep`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.colors import LinearSegmentedColormap

from ....controller.arrays import Array
from .blocks import Block, Figure, Figures, Folded, Heading, Key, Paragraph, Table
from .fault_blocks import fault_table
from .figures import GREY, LIMIT, TARGET, Plot, Trajectories, keys
from .run_page import parameters
from .tables import Summary, bound_label, number, overview, ranked

_TOLERANCE = LIMIT._replace(label="tolerance")
_BLUE, _RED = "#0072b2", "#d55e00"
_MOST_LINES = 6


def stress_blocks(summary: Summary, envelopes: Trajectories) -> list[Block]:
    order = dict(ranked(summary))
    falsified = [name for name, run in order.items() if not run["uniform"]]
    best = next(iter(order))
    page: list[Block] = [
        Paragraph(summary["description"]),
        Paragraph(
            f"Under attack, {best} stayed closest to the optimum: "
            f"within {number(order[best]['worst_error'])}. "
            f"UGAS was falsified for {', '.join(falsified) or 'none'}. "
            "Simulation can falsify stability, but never prove it, and a better attack may exist "
            "wherever no worst possible error is given."
        ),
    ]
    if len(order) > 1:
        page.append(Figures([ranking(summary), _settling_times(order)]))
    shown = [
        list(order)[i]
        for i in np.unique(np.linspace(0, len(order) - 1, _MOST_LINES).round().astype(int))
    ]
    legend = keys(shown)
    curves = [
        _envelopes(summary, envelopes, legend),
        _curves(summary, legend),
        *_uniformity(summary, legend),
    ]
    crowded = len(shown) < len(order)
    page += [Folded("All figures and margins", overview(summary))] if crowded else overview(summary)
    page += [*fault_table(summary), Heading("Attacks and starts")]
    if crowded:
        page.append(Paragraph(f"{_MOST_LINES} optimizers, evenly spaced along the ranking."))
    page += [Figures(curves, [*legend.values(), _TOLERANCE]), Heading("Each optimizer")]
    return [*page, *(_details(name, run) for name, run in order.items()), parameters(summary)]


def ranking(summary: Summary) -> Figure:
    order = ranked(summary)[::-1]
    plot = Plot("worst lasting error found", "", height=max(2.2, 0.9 + 0.21 * len(order)))
    errors = np.array([run["worst_error"] or np.nan for _, run in order], dtype=float)
    colours = [_BLUE if run["uniform"] else _RED for _, run in order]
    plot.axes.scatter(errors, range(len(order)), color=colours, zorder=3)
    plot.axes.set_yticks(range(len(order)), [name[:30] for name, _ in order], parse_math=False)
    plot.axes.set_ylim(-0.7, len(order) - 0.3)
    plot.axes.axvline(summary["tolerance"], color=LIMIT.colour, linestyle="dashed", linewidth=1)
    plot.axes.set_xscale("log")
    return plot.figure("The ranking. Orange: UGAS falsified. Dashed: the tolerance.")


def _settling_times(order: Mapping[str, Any]) -> Figure:
    runs = list(order.items())[::-1]
    plot = Plot("settling time, undisturbed [s]", "", height=max(2.2, 0.9 + 0.21 * len(runs)))
    times = [run["settling_time"] for _, run in runs]
    plot.axes.barh(range(len(runs)), [t or 0 for t in times], height=0.6, color=GREY)
    for row in (row for row, time in enumerate(times) if time is None):
        plot.axes.annotate(" never", (0, row), va="center", color=TARGET.colour, fontsize=9)
    plot.axes.set_yticks(range(len(runs)), [name[:30] for name, _ in runs], parse_math=False)
    plot.axes.set(ylim=(-0.7, len(runs) - 0.3), xlim=(0, None))
    return plot.figure("Their speed, in the same order.")


def _envelopes(summary: Summary, envelopes: Trajectories, legend: Mapping[str, Key]) -> Figure:
    plot = Plot.over_time(summary["duration"], "error", log=True)
    for name, key in legend.items():
        known = np.isfinite(envelopes[name]["worst"])
        plot.line(envelopes[name]["t"][known], envelopes[name]["worst"][known], key)
    plot.level(summary["tolerance"], _TOLERANCE)
    if plot.axes.get_ylim()[0] < (floor := 1e-3 * summary["tolerance"]):
        plot.axes.set_ylim(floor, 3 * max(plot.axes.dataLim.ymax, summary["tolerance"]))
    return plot.figure("The error's envelope under each optimizer's worst attack.")


def _curves(summary: Summary, legend: Mapping[str, Key]) -> Figure:
    plot = Plot(bound_label(summary), "worst lasting error found", log=True)
    plot.axes.set_xscale("log")
    for name, key in legend.items():
        curve = np.array(summary["runs"][name]["margins"]["bound"]["curve"], dtype=float)
        plot.line(curve[1:, 0], curve[1:, 1], key)
    plot.level(summary["tolerance"], _TOLERANCE)
    return plot.figure(
        "Error against bound. The margin is where a curve first meets the tolerance."
    )


def _uniformity(summary: Summary, legend: Mapping[str, Key]) -> list[Figure]:
    by_clock, by_radius = (
        Plot("initial clock", "T(r, ε) [s]", log=True),
        Plot("initial distance r", "overshoot / r", log=True),
    )
    for name, key in legend.items():
        rows = summary["runs"][name]["uniformity"]["table"]
        radius, clock, time, overshoot = (
            np.array([list(row.values()) for row in rows], dtype=float).reshape(-1, 4).T
        )
        nearest = (radius == radius.min(initial=np.inf)) & (clock > 0)
        by_clock.line(clock[nearest], time[nearest], key, marker="o", markersize=3)
        never = nearest & np.isnan(time)
        by_clock.line(
            clock[never], 0 * clock[never] + summary["duration"], key, marker="^", linestyle="none"
        )
        radii = np.unique(radius)
        by_radius.line(
            radii, [overshoot[radius == r].max() for r in radii], key, marker="o", markersize=3
        )
    for plot in (by_clock, by_radius):
        if plot.axes.lines:
            plot.axes.set_xscale("log")
    timed = by_clock.figure(
        "The time to stay within 1%, by initial clock. Triangles: not within the run."
    )
    return [timed] * bool(by_clock.axes.lines) + [
        by_radius.figure("The largest error, over all starts at a distance.")
    ]


def _details(name: str, run: Mapping[str, Any]) -> Folded:
    uniformity = run["uniformity"]
    attacks = sorted(run["attacks"], key=lambda a: -np.inf if a["error"] is None else -a["error"])
    witness = f" `flowjump run {run['witness']}` replays it." if "witness" in run else ""
    return Folded(
        name,
        [
            Paragraph(f"UGAS {uniformity['verdict']}: {uniformity['reason']}.{witness}"),
            Paragraph(f"`flowjump run {run['worst_scenario']}` replays the worst attack."),
            Table(
                ["the worst of each kind of attack", "lasting error"],
                [
                    [a["attack"], "diverged" if a["error"] is None else number(a["error"], 4)]
                    for a in attacks
                ],
            ),
        ],
    )


def sweep_blocks(summary: Summary, arrays: Trajectories) -> list[Block]:
    legend, points = keys(arrays), summary["points"]
    swept = list(points[0])
    over_time = Plot("share of the run", "error", log=True)
    for name, key in legend.items():
        bins = arrays[name]["bands"].shape[1]
        _band(over_time, (np.arange(bins) + 0.5) / bins, arrays[name]["bands"], key)
    bands = [over_time.figure("The error over time, across all runs.")]
    bands += [_against(summary, arrays, legend, key) for key in swept]
    page: list[Block] = [
        Paragraph(summary["description"]),
        Paragraph(
            f"{len(points)} points of {', '.join(swept) or 'the scenario'}, "
            f"{summary['seeds']} seeds each. runs.csv has one row a run."
        ),
        *overview(summary),
        Heading("Median, and the band from 10% to 90%"),
        Figures(bands, [*legend.values(), _TOLERANCE]),
    ]
    if swept:
        maps = [_map(summary, name, arrays[name], swept[:2]) for name in arrays]
        page += [
            Heading("Stability map"),
            Paragraph(
                "The share of runs that ended within the tolerance: blue is all, orange none."
            ),
            Figures(maps),
        ]
    return page


class _Axis:
    """A swept key's values as positions. Many distinct numbers are grouped into bins."""

    def __init__(self, summary: Summary, key: str) -> None:
        values = [point[key] for point in summary["points"]]
        self.numeric = all(
            isinstance(value, int | float) and not isinstance(value, bool) for value in values
        )
        self.labels = list(dict.fromkeys(map(number, values)))
        self.places: Array = np.array(
            values if self.numeric else [self.labels.index(number(v)) for v in values], dtype=float
        )
        self.log = (
            self.numeric and self.places.min() > 0 and self.places.max() >= 30 * self.places.min()
        )
        self.cells, self.cell_of = np.unique(self.places, return_inverse=True)
        if self.numeric and len(self.cells) > 40:
            self.cell_of = np.argsort(np.argsort(self.places)) * 12 // len(values)
            self.cells = np.array([np.median(self.places[self.cell_of == i]) for i in range(12)])

    def dress(self, axis: Any) -> None:
        if self.log:
            axis.axes.set(**{f"{axis.axis_name}scale": "log"})
        if not self.numeric:
            axis.set_ticks(range(len(self.labels)), self.labels, parse_math=False)


def _band(plot: Plot, x: Array, quantiles: Array, key: Key) -> None:
    low, median, high = np.where(np.isfinite(quantiles), quantiles, np.nan)
    plot.axes.fill_between(x, low, high, color=key.colour, alpha=0.15, linewidth=0)
    plot.line(x, median, key, marker="." if len(x) < 20 else None)


def _against(
    summary: Summary, arrays: Trajectories, legend: Mapping[str, Key], swept: str
) -> Figure:
    plot, axis = Plot(swept, "tail error", log=True), _Axis(summary, swept)
    for name, key in legend.items():
        cell, errors = axis.cell_of[arrays[name]["point"].astype(int)], arrays[name]["tail_error"]
        quantiles = [
            np.quantile(errors[cell == i], (0.1, 0.5, 0.9), method="nearest")
            for i in range(len(axis.cells))
        ]
        _band(plot, axis.cells, np.transpose(quantiles), key)
    plot.level(summary["tolerance"], _TOLERANCE)
    axis.dress(plot.axes.xaxis)
    return plot.figure(f"Tail error against {swept}. A line stops where most runs diverge.")


def _map(summary: Summary, name: str, arrays: Mapping[str, Array], swept: list[str]) -> Figure:
    axes, point = [_Axis(summary, key) for key in swept], arrays["point"].astype(int)
    stable = (arrays["tail_error"] <= summary["tolerance"]).astype(float)
    places = np.column_stack([axis.places[point] for axis in axes] + [0 * point] * (len(axes) == 1))
    spots, which = np.unique(places, axis=0, return_inverse=True)
    share = np.bincount(which, stable) / np.bincount(which)
    plot = Plot(swept[0], swept[1] if len(swept) > 1 else "", height=3.1 if len(swept) > 1 else 1.3)
    colours = LinearSegmentedColormap.from_list("stability", [_RED, "#e8e4dc", _BLUE])
    plot.axes.scatter(
        spots[:, 0],
        spots[:, 1],
        c=share,
        cmap=colours,
        vmin=0,
        vmax=1,
        marker="s",
        s=np.clip(12_000 / len(spots), 6, 110),
    )
    for axis, drawn in zip(axes, (plot.axes.xaxis, plot.axes.yaxis), strict=False):
        axis.dress(drawn)
    if len(swept) == 1:
        plot.axes.set_yticks([])
    return plot.figure(name)
