"""The page for `sweep`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ....controller.arrays import Array
from ..fate import Fate
from .blocks import Block, Figure, Figures, Heading, Key, Paragraph
from .figures import GREY, INK, LIMIT, TOLERANCE, Plot, Trajectories, optimizer_keys
from .tables import Summary, error_label, number, overview

_MARKS = {
    Fate.WITHIN: Key("within the tolerance", INK, "square"),
    Fate.SLOW: Key("slow: still closing in", INK, "ring"),
    Fate.OFFSET: Key("offset: kept outside by disturbances or a bias", GREY, "diamond"),
    Fate.UNSTABLE: Key("unstable: diverges, or keeps swinging", LIMIT.colour, "cross"),
    Fate.FAILED: Key("the plant failed", LIMIT.colour, "triangle"),
}
# Earlier releases did not store why a run missed the tolerance.
_OLD_MARKS = _MARKS | {
    Fate.OFFSET: Key("outside the tolerance", GREY, "diamond"),
    Fate.UNSTABLE: Key("diverged or failed", LIMIT.colour, "cross"),
}


def blocks(summary: Summary, arrays: Trajectories) -> list[Block]:
    legend, points, seeds = optimizer_keys(summary), summary["points"], summary["seeds"]
    swept = list(points[0])
    acting = {name: [k for k in swept if _affects(summary, k, name, arrays)] for name in arrays}
    over_time = Plot("share of the run", error_label(summary), log=True)
    for name, each in arrays.items():
        # A run with fewer samples than there are bins leaves some of them empty.
        filled = np.flatnonzero(np.isfinite(each["bands"]).any(axis=0))
        shares = (filled + 0.5) / each["bands"].shape[1]
        _band(over_time, shares, each["bands"][:, filled], legend[name])
    bands = [over_time.figure("The error over time, across all runs.")]
    for key in swept:
        affected = {name: arrays[name] for name in arrays if key in acting[name]}
        bands.append(_against(summary, affected or arrays, legend, key))
    return [
        Paragraph(summary["description"]),
        Paragraph(
            f"{len(points)} point{'s' * (len(points) > 1)} of {', '.join(swept) or 'the scenario'}"
            f", with {seeds} seed{'s' * (seeds > 1)} each. runs.csv has a row for each run. "
            "A run's tail error is the inputs' greatest distance from the optimum in its last "
            "tenth, and the table gives its 10th, 50th and 90th percentiles."
        ),
        *overview(summary),
        Heading("Median, and the band from 10% to 90%"),
        Figures(bands, [*legend.values(), *[TOLERANCE] * bool(swept)]),
        *(_maps(summary, arrays, acting) if swept else []),
    ]


def _affects(summary: Summary, key: str, name: str, arrays: Trajectories) -> bool:
    """Not if it is another optimizer's key, or if each of its values gave the very same errors."""
    path = key.replace("[", ".").replace("]", "").split(".")
    if path[0] == "optimizers" and path[1:2] not in ([], [name]):
        return False
    points, errors = summary["points"], arrays[name]["tail_error"]
    # Runs that diverged, or came down to rounding, are alike for another reason.
    telling = np.any(np.isfinite(errors) & (errors > 1e-6 * summary["tolerance"]))
    if not telling or len(errors) != len(points) * summary["seeds"]:
        return True
    alike: dict[str, set[bytes]] = {}
    for point, row in zip(points, errors.reshape(len(points), -1), strict=True):
        others = repr([value for other, value in point.items() if other != key])
        alike.setdefault(others, set()).add(row.tobytes())
    return len(alike) == len(points) or any(len(rows) > 1 for rows in alike.values())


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
            labels = [label[:30] for label in self.labels]
            slanted = axis.axis_name == "x" and len("".join(labels)) > 45
            style = {"rotation": 25, "ha": "right"} if slanted else {}
            axis.set_ticks(range(len(labels)), labels, parse_math=False, **style)


def _band(plot: Plot, x: Array, quantiles: Array, key: Key) -> None:
    low, median, high = np.where(np.isfinite(quantiles), quantiles, np.nan)
    plot.axes.fill_between(x, low, high, color=key.colour, alpha=0.15, linewidth=0)
    plot.line(x, median, key, marker="." if len(x) < 20 else None)


def _against(
    summary: Summary, arrays: Trajectories, legend: Mapping[str, Key], swept: str
) -> Figure:
    plot, axis = Plot(swept, error_label(summary, "tail error"), log=True), _Axis(summary, swept)
    for name, each in arrays.items():
        cell, errors = axis.cell_of[each["point"].astype(int)], each["tail_error"]
        quantiles = [
            np.quantile(errors[cell == i], (0.1, 0.5, 0.9), method="nearest")
            for i in range(len(axis.cells))
        ]
        _band(plot, axis.cells, np.transpose(quantiles), legend[name])
    plot.level(summary["tolerance"], TOLERANCE)
    axis.dress(plot.axes.xaxis)
    # A value at which every run diverges has no point, but belongs on the axis.
    plot.axes.update_datalim([(x, summary["tolerance"]) for x in axis.cells])
    return plot.figure(f"Tail error against {swept}. A line stops where most runs diverge.")


def _maps(summary: Summary, arrays: Trajectories, acting: Mapping[str, list[str]]) -> list[Block]:
    """A plane for each optimizer that two keys affect, and a row for each that one does."""
    drawing = _Map(summary, arrays)
    figures = [drawing.plane(name, *keys[:2]) for name, keys in acting.items() if len(keys) > 1]
    for key in summary["points"][0]:
        if names := [name for name, keys in acting.items() if keys == [key]]:
            figures.append(drawing.rows(names, key))
    unaffected = ", ".join(name for name, keys in acting.items() if not keys)
    return [
        Heading("Stability map"),
        Paragraph(
            "Each mark is the worst of the runs at that place. An optimizer is shown only against "
            "the keys that affect it." + f" None affects {unaffected}." * bool(unaffected)
        ),
        Figures(figures, [drawing.used[fate] for fate in sorted(drawing.used)]),
    ]


class _Map:
    def __init__(self, summary: Summary, arrays: Trajectories) -> None:
        self._summary, self._arrays = summary, arrays
        self.used: dict[Fate, Key] = {}

    def plane(self, name: str, across: str, up: str) -> Figure:
        plot, x, y = Plot(across, up), _Axis(self._summary, across), _Axis(self._summary, up)
        self._mark(plot, name, x.places, y.places)
        x.dress(plot.axes.xaxis)
        y.dress(plot.axes.yaxis)
        return plot.figure(name)

    def rows(self, names: list[str], across: str) -> Figure:
        plot, x = Plot.by_name(across, names), _Axis(self._summary, across)
        for row, name in enumerate(names):
            self._mark(plot, name, x.places, np.full_like(x.places, row))
        x.dress(plot.axes.xaxis)
        return plot.figure(f"Against {across} alone.")

    def _mark(self, plot: Plot, name: str, x: Array, y: Array) -> None:
        arrays = self._arrays[name]
        point, errors = arrays["point"].astype(int), arrays["tail_error"]
        missed = np.where(np.isfinite(errors), Fate.OFFSET, Fate.UNSTABLE)
        guessed = np.where(errors <= self._summary["tolerance"], Fate.WITHIN, missed)
        marks = _MARKS if "fate" in arrays else _OLD_MARKS
        spots, which = np.unique(np.column_stack([x[point], y[point]]), axis=0, return_inverse=True)
        worst = np.zeros(len(spots), dtype=int)
        np.maximum.at(worst, which, arrays.get("fate", guessed).astype(int))
        size = float(np.clip(90 / np.sqrt(len(spots)), 2.5, 8))
        for fate in map(Fate, np.unique(worst).tolist()):
            self.used[fate] = marks[fate]
            across, up = spots[worst == fate].T
            plot.points(across, up, marks[fate], size)
