"""The page for `stress`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .blocks import Block, Figure, Figures, Folded, Heading, Key, Paragraph, Table
from .fault_blocks import fault_table
from .figures import INK, LIMIT, TOLERANCE, Plot, Trajectories, optimizer_keys, show_legend
from .run_page import parameters
from .tables import UGAS, Summary, bound_label, error_label, number, overview, ranked

_HELD, _FALSIFIED = Key("UGAS not falsified", INK, "dot"), Key("UGAS falsified", INK, "cross")
_CLOCK = (
    "The initial clock is the time that an algorithm's own timer shows at the start. Its damping "
    "may depend on that, but under UGAS the time to reach the optimum has a bound that does not."
)
_LASTING = (
    "The lasting error is the inputs' greatest distance from the optimum in a run's last tenth."
)
_WORST = "worst lasting error found"
_REPLAYS = {
    "worst_scenario": "error",
    "worst_violation_scenario": "violation",
    "worst_loss_scenario": "loss",
}
_MOST_LINES = 6


def blocks(summary: Summary, envelopes: Trajectories) -> list[Block]:
    order = dict(ranked(summary))
    falsified = [name for name, run in order.items() if not run["uniform"]]
    best = next(iter(order))
    page: list[Block] = [
        Paragraph(summary["description"]),
        Paragraph(
            f"Under attack, {best} stayed closest to the optimum: "
            f"within {number(order[best]['worst_error'])}. "
            f"UGAS was falsified for {', '.join(falsified) or 'no optimizer'}. "
            "Simulation can falsify stability, but never prove it, and a better attack may exist "
            "wherever no worst possible error is given."
        ),
        Paragraph(f"{_LASTING} {UGAS}"),
    ]
    if len(order) > 1:
        page.append(Figures([ranking(summary), _settling_times(summary)]))
    shown = [
        list(order)[i]
        for i in np.unique(np.linspace(0, len(order) - 1, _MOST_LINES).round().astype(int))
    ]
    colours = optimizer_keys(summary)
    legend = {name: colours[name]._replace(style="solid") for name in shown}
    starts = _uniformity(summary, legend)
    curves = [_envelopes(summary, envelopes, legend), _curves(summary, legend), *starts]
    crowded = len(shown) < len(order)
    page += [Folded("All figures and margins", overview(summary))] if crowded else overview(summary)
    page += [*fault_table(summary), Heading("Attacks and starts")]
    if crowded:
        page.append(Paragraph(f"{_MOST_LINES} optimizers, evenly spaced along the ranking."))
    page += [Paragraph(_CLOCK)] * (len(starts) > 1)
    page += [Figures(curves, [*legend.values(), TOLERANCE]), Heading("Each optimizer")]
    return [*page, *(_details(name, run) for name, run in order.items()), parameters(summary)]


def ranking(summary: Summary) -> Figure:
    """It carries its own key, since it also stands alone, in the README."""
    order, legend = dict(ranked(summary)), optimizer_keys(summary)
    plot = Plot.by_name(error_label(summary, _WORST), list(order))
    plot.axes.set_xscale("log")
    plot.axes.axvline(summary["tolerance"], color=LIMIT.colour, linestyle="dashed", linewidth=1)
    for row, (name, run) in enumerate(order.items()):
        if run["diverged"] or not run["worst_error"]:
            word = "diverged" if run["diverged"] else number(run["worst_error"])
            _write(plot, row, word + ", UGAS falsified" * (not run["uniform"]))
        else:
            key = _HELD if run["uniform"] else _FALSIFIED
            plot.points([run["worst_error"]], [row], key._replace(colour=legend[name].colour))
    above = {"loc": "lower right", "bbox_to_anchor": (1, 1), "frameon": False, "borderaxespad": 0}
    show_legend(plot.axes, [_HELD, _FALSIFIED, TOLERANCE], ncols=3, columnspacing=0.8, **above)
    return plot.figure("The ranking, by the worst attack found.")


def _settling_times(summary: Summary) -> Figure:
    order, legend = dict(ranked(summary)), optimizer_keys(summary)
    plot = Plot.by_name("settling time, undisturbed [s]", list(order))
    for row, (name, run) in enumerate(order.items()):
        plot.axes.barh(row, run["settling_time"] or 0, height=0.6, color=legend[name].colour)
        if run["settling_time"] is None:
            _write(plot, row, "not within the run")
    plot.axes.set_xlim(0, None)
    plot.axes.locator_params(axis="x", nbins=5)
    return plot.figure("Their speed, in the same order.")


def _write(plot: Plot, row: int, words: str) -> None:
    """In place of a mark."""
    across = plot.axes.get_yaxis_transform()
    plot.axes.text(0.02, row, words, transform=across, va="center", color=INK, fontsize=9)


def _envelopes(summary: Summary, envelopes: Trajectories, legend: Mapping[str, Key]) -> Figure:
    plot = Plot.over_time(summary["duration"], error_label(summary), log=True)
    for name, key in legend.items():
        known = np.isfinite(envelopes[name]["worst"])
        plot.line(envelopes[name]["t"][known], envelopes[name]["worst"][known], key)
    plot.level(summary["tolerance"], TOLERANCE)
    if plot.axes.get_ylim()[0] < (floor := 1e-3 * summary["tolerance"]):
        plot.axes.set_ylim(floor, 3 * max(plot.axes.dataLim.ymax, summary["tolerance"]))
    return plot.figure("The error's envelope under each optimizer's worst attack.")


def _curves(summary: Summary, legend: Mapping[str, Key]) -> Figure:
    plot = Plot(bound_label(summary), error_label(summary, _WORST), log=True)
    plot.axes.set_xscale("log")
    for name, key in legend.items():
        curve = np.array(summary["runs"][name]["margins"]["bound"]["curve"], dtype=float)
        plot.line(curve[1:, 0], curve[1:, 1], key)
    plot.level(summary["tolerance"], TOLERANCE)
    return plot.figure(
        "The error as the disturbance grows. The margin is where it first meets the tolerance."
    )


def _uniformity(summary: Summary, legend: Mapping[str, Key]) -> list[Figure]:
    by_clock, by_radius = (
        Plot("initial clock", "time to stay within 1% [s]", log=True),
        Plot("initial distance r", "largest error / r", log=True),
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
        "The time to reach the optimum, by initial clock. Triangles: not within the run."
    )
    return [timed] * bool(by_clock.axes.lines) + [
        by_radius.figure("The overshoot: the largest error from any start at the distance r.")
    ]


def _details(name: str, run: Mapping[str, Any]) -> Folded:
    uniformity = run["uniformity"]
    attacks = sorted(run["attacks"], key=lambda a: -np.inf if a["error"] is None else -a["error"])
    witness = f" `flowjump run {run['witness']}` replays it." if "witness" in run else ""
    return Folded(
        name,
        [
            Paragraph(f"UGAS {uniformity['verdict']}: {uniformity['reason']}.{witness}"),
            *(
                Paragraph(f"`flowjump run {run[key]}` replays the attack with the worst {harm}.")
                for key, harm in _REPLAYS.items()
                if key in run
            ),
            Table(
                ["the worst of each kind of attack", "lasting error"],
                [
                    [a["attack"], "diverged" if a["error"] is None else number(a["error"], 4)]
                    for a in attacks
                ],
            ),
        ],
    )
