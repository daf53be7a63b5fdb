"""The page for `run`, `solve` and `plant`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ....controller.arrays import Array
from ....controller.names import listing
from .blocks import Block, Figure, Figures, Folded, Heading, Key, Paragraph, Table
from .events import further_events
from .fault_blocks import AT_FAULT, DURING, HIDDEN, fault_spans, fault_table, supervisor_spans
from .figures import (
    GREY,
    INK,
    LIMIT,
    SET_POINT,
    TARGET,
    Plot,
    Trajectories,
    labelled,
    optimizer_keys,
)
from .tables import Summary, error_label, number, overview

Spans = Sequence[tuple[float, float]]

_MOST_PANELS, _MOST_ROWS = 6, 12
_CLOSE_UP = 4  # Settling times.
_UNCONTROLLED = Key("without control", GREY)
_PLANT = Key("the plant's own settling time, from the start and from each step", "#d9dde6", "area")


def blocks(summary: Summary, trajectories: Trajectories) -> list[Block]:
    legend = optimizer_keys(summary)
    sampling = (
        "in continuous time"
        if summary["kind"] == "solve"
        else f"sampled every {summary['period']:g} s"
    )
    faults = summary.get("faults", [])
    faulty = fault_spans(faults, summary["duration"])
    judged = "actuators" if any(fault["on"] == "command" for fault in faults) else "command"
    at_fault = supervisor_spans(trajectories, summary["duration"])
    events = further_events(summary["runs"])
    page: list[Block] = [
        Paragraph(summary["description"]),
        *overview(summary),
        *[Folded("More of the supervisor's events", events)] * bool(events),
        Paragraph(
            f"The run lasts {summary['duration']:g} s, {sampling}, with the seed {summary['seed']}."
            + " Where curves coincide, their colours take turns." * (len(trajectories) > 1)
        ),
        _terms(judged),
        *fault_table(summary),
        *_nodes(summary),
        *_shadow_prices(summary),
        Heading("Convergence"),
        Figures(
            _convergence(summary, trajectories, legend, at_fault),
            [
                *legend.values(),
                *[_PLANT] * bool(_settling_spans(summary)),
                *[DURING] * bool(faulty),
                *[AT_FAULT] * bool(at_fault),
            ],
        ),
    ]
    for title, side, letter, target in (
        ("Commands", "inputs", "u", "optimum"),
        ("Outputs", "outputs", "y", "y_ref"),
    ):
        panels = _Panels(summary, side, trajectories, legend, letter, target)
        figures = panels.figures(at_fault)
        page += [Heading(title), Figures(figures, [*legend.values(), *panels.extra_keys])]
    if prices := _prices(summary, max(trajectories.values(), key=lambda each: len(each["t"]))):
        page += [Heading("Prices"), Figures(prices)]
    return [*page, *_theory(summary, trajectories, legend), parameters(summary)]


def parameters(summary: Summary) -> Folded:
    rows = [
        [
            name,
            run["algorithm"],
            ", ".join(f"{k} = {number(v, 5)}" for k, v in run["parameters"].items()),
        ]
        for name, run in summary["runs"].items()
    ]
    return Folded(
        "Parameters, derived ones included", [Table(["optimizer", "algorithm", "parameters"], rows)]
    )


def _terms(judged: str) -> Folded:
    meanings = {
        "verdict": "What became of the run. Each input must end near its optimum, allowing for "
        "noise. A loop that probes, or whose optimum is flat, is judged by its loss instead.",
        "loss": "The share of the possible improvement in the objective that the last tenth of the "
        "run missed. 0% is the optimum, and 100% is no better than the start.",
        "settled": "The time from which the outputs, or the inputs, stay within 1% of their way to "
        "the optimum. A dash means that they never do, as under noise or probing they may not.",
        "violation": "How far an output lay outside its limits, in its own unit. The worst "
        "violation includes the start.",
        "error": f"The distance ‖u − u*‖ from the {judged} to the optimal inputs. The tail error "
        "is its maximum over the last tenth of the run.",
        "resets": "How often the algorithm restarted its momentum or its clock.",
    }
    return Folded("What the figures mean", [Table(["term", "meaning"], list(meanings.items()))])


def _nodes(summary: Summary) -> list[Block]:
    rows = [
        [name, str(place), listing(map(str, node["inputs"])), number(node.get("network"), 6)]
        for name, run in summary["runs"].items()
        for place, node in enumerate(run["parameters"].get("nodes", []), 1)
    ]
    headings = ["optimizer", "node", "the inputs that it commands", "its own network"]
    return [Heading("Nodes"), Table(headings, rows)] if rows else []


def _shadow_prices(summary: Summary) -> list[Block]:
    if not (prices := summary.get("shadow_prices")):
        return []
    rows = [
        [
            f"{each['name']} {'≤' if each['side'] == 'max' else '≥'} "
            f"{number(each['limit'], 6)} {each['unit']}".rstrip(),
            f"{number(each['price'])} per {each['unit'] or 'unit'}",
        ]
        for each in prices
    ]
    table = Table(["active limit", "shadow price"], rows)
    return [
        Heading("Limits that hold the optimum back"),
        Paragraph(
            "A limit's shadow price is how much the objective would improve for each unit by which "
            "that limit is relaxed. It holds for small changes, at the simulated plant's optimum "
            "at the end of the run."
        ),
        table if len(rows) <= _MOST_ROWS else Folded(f"{len(rows)} limits", [table]),
    ]


def _convergence(
    summary: Summary, trajectories: Trajectories, legend: Mapping[str, Key], at_fault: Spans
) -> list[Figure]:
    label = error_label(summary)
    errors = Plot.over_time(summary["duration"], label, log=True)
    costs = Plot.over_time(summary["duration"], "objective")
    for name, arrays in trajectories.items():
        t, error, jumps = arrays["t"], arrays["error"], arrays["jump_times"]
        errors.line(t, error, legend[name])
        errors.marks(jumps, np.interp(jumps, t, error), legend[name])
        costs.line(t, arrays["cost"], legend[name])
    spans = _settling_spans(summary)
    for plot in (errors, costs):
        for span in spans:
            plot.span(*span, _PLANT)
        for span in fault_spans(summary.get("faults", []), summary["duration"]):
            plot.span(*span, DURING)
        plot.strip(at_fault, AT_FAULT)
    best = next((arrays for arrays in trajectories.values() if "optimal_cost" in arrays), None)
    if best:
        costs.line(best["t_optimal"], best["optimal_cost"], TARGET)
    # A run that diverged must not flatten all the others.
    runs = summary["runs"]
    calm = [a["cost"] for name, a in trajectories.items() if runs[name]["status"] != "diverged"]
    _limit_view(costs, calm if len(calm) < len(trajectories) else [])
    measured = any(np.any(arrays["error"] > 0) for arrays in trajectories.values())
    optimal = " Dotted: the best that is possible at rest within the limits." if best else ""
    figures = [costs.figure(f"The objective, at the true outputs.{optimal}")]
    if measured:
        figures.append(errors.figure("The inputs' distance to the optimum. Circles mark resets."))
    if measured and spans and 4 * _CLOSE_UP * np.ptp(spans[-1]) < summary["duration"]:
        figures.append(_close_up(spans[-1], label, trajectories, legend))
    return figures


def _settling_spans(summary: Summary) -> list[tuple[float, float]]:
    model = summary.get("model")
    if not (model and model["plant_settling_time"]):
        return []
    return [
        (t, min(t + model["plant_settling_time"], summary["duration"])) for t in model["upsets"]
    ]


def _close_up(
    span: tuple[float, float], label: str, trajectories: Trajectories, legend: Mapping[str, Key]
) -> Figure:
    start, length = span[0], span[1] - span[0]
    plot = Plot("time since the step [s]" if start else "time [s]", label, log=True)
    plot.span(0.0, length, _PLANT)
    for name, arrays in trajectories.items():
        shown = (start <= arrays["t"]) & (arrays["t"] <= start + _CLOSE_UP * length)
        plot.line(arrays["t"][shown] - start, arrays["error"][shown], legend[name])
    return plot.figure(
        f"The distance again, just after the {f'step at {start:g} s' if start else 'start'}."
    )


def _limit_view(plot: Plot, values: list[Array]) -> None:
    finite = np.concatenate([v[np.isfinite(v)] for v in values]) if values else np.zeros(0)
    if len(finite) and (span := np.ptp(finite)) > 0:
        plot.axes.set_ylim(finite.min() - span / 2, finite.max() + span / 2)


class _Panels:
    """One plot a variable, or, for many variables, their highest and lowest in each unit."""

    def __init__(
        self,
        summary: Summary,
        side: str,
        trajectories: Trajectories,
        legend: Mapping[str, Key],
        letter: str,
        target: str,
    ) -> None:
        self._variables, self._trajectories, self._legend = summary[side], trajectories, legend
        self._duration, self._letter, self._target = summary["duration"], letter, target
        on, self._hidden, self._pale = HIDDEN[side]
        self._faults = [fault for fault in summary.get("faults", []) if fault["on"] == on]
        self.extra_keys: dict[Key, None] = {}

    def figures(self, at_fault: Spans) -> list[Figure]:
        if len(self._variables) <= _MOST_PANELS:
            return [
                self._panel([i], variable["name"], at_fault)
                for i, variable in enumerate(self._variables)
            ]
        units: dict[str, list[int]] = {}
        for i, variable in enumerate(self._variables):
            units.setdefault(variable["unit"], []).append(i)
        return [self._panel(group, None, at_fault) for group in units.values()]

    def _panel(self, group: list[int], name: str | None, at_fault: Spans) -> Figure:
        first, last = self._variables[group[0]], self._variables[group[-1]]
        plot = Plot.over_time(self._duration, labelled(name or "highest and lowest", first["unit"]))

        def draw(t: Array, values: Array, key: Key, **style: Any) -> None:
            for extreme in (np.max, np.min)[: len(group)]:
                plot.line(t, extreme(values[:, group], axis=1), key, **style)

        arrays = next(iter(self._trajectories.values()))
        if self._letter == "y" and "y_uncontrolled" in arrays:
            draw(arrays["t_uncontrolled"], arrays["y_uncontrolled"], self._noted(_UNCONTROLLED))
        names = {self._variables[i]["name"] for i in group}
        faults = [fault for fault in self._faults if names.intersection(fault["entries"])]
        for span in fault_spans(faults, self._duration):
            plot.span(*span, self._noted(DURING))
        if at_fault:
            plot.strip(at_fault, self._noted(AT_FAULT))
        for run, each in self._trajectories.items():
            if faults:
                draw(each["t"], each[self._hidden], self._legend[run], alpha=0.4)
                self._noted(self._pale)
            draw(each["t"], each[self._letter], self._legend[run])
        longest = max(self._trajectories.values(), key=lambda each: len(each["t"]))
        if self._target in longest and np.isfinite(longest[self._target]).any():
            key = TARGET if self._letter == "u" else SET_POINT
            draw(longest["t"], longest[self._target], self._noted(key))
        for end in ("min", "max"):
            self._limit(plot, group, end, longest)
        whole = [
            a[self._letter][:, group]
            for a in self._trajectories.values()
            if a["t"][-1] == longest["t"][-1]
        ]
        _limit_view(plot, whole if len(whole) < len(self._trajectories) else [])
        return plot.figure(
            name or f"The highest and the lowest of {first['name']} to {last['name']}."
        )

    def _limit(self, plot: Plot, group: list[int], end: str, arrays: Mapping[str, Array]) -> None:
        """The outermost of the group's limits, with a gap wherever it has none."""
        outermost = np.fmin if end == "min" else np.fmax
        if (moving := arrays.get(f"{self._letter}_{end}")) is None:
            limits = np.array([self._variables[i][end] for i in group], dtype=float)
            if np.isfinite(limits).any():
                plot.level(outermost.reduce(limits), self._noted(LIMIT))
        elif (finite := np.isfinite(moving[:, group])).any():
            curve = outermost.reduce(np.where(finite, moving[:, group], np.nan), axis=1)
            plot.line(arrays["t"], curve, self._noted(LIMIT), linewidth=1)

    def _noted(self, key: Key) -> Key:
        self.extra_keys[key] = None
        return key


def _prices(summary: Summary, arrays: Mapping[str, Array]) -> list[Figure]:
    """The first few of those that change."""
    changing = [
        (variable["name"], price)
        for key, side in (("r", "inputs"), ("q", "outputs"))
        if key in arrays
        for variable, price in zip(summary[side], arrays[key].T, strict=True)
        if np.ptp(price)
    ]
    figures = []
    for name, price in changing[:_MOST_PANELS]:
        plot = Plot.over_time(summary["duration"], "price")
        plot.line(arrays["t"], price, Key(name, INK))
        figures.append(plot.figure(f"The price of {name}."))
    return figures


def _theory(summary: Summary, trajectories: Trajectories, legend: Mapping[str, Key]) -> list[Block]:
    verdicts: dict[str, list[str]] = {}
    figures, bound = [], Key("the theorem's bound", TARGET.colour, "dashed")
    for name, run in summary["runs"].items():
        guarantee = run["guarantee"]
        if not guarantee["covered"]:
            verdicts.setdefault(f"No theorem covers the run: {guarantee['reason']}.", []).append(
                name
            )
            continue
        outcome = "held in this run" if guarantee["held"] else "WAS EXCEEDED"
        verdicts.setdefault(f"The bound of {guarantee['source']} {outcome}.", []).append(name)
        plot, arrays = Plot.over_time(summary["duration"], "f − f*", log=True), trajectories[name]
        plot.line(arrays["t"], arrays["gap"], legend[name])
        plot.line(arrays["t"], arrays["bound"], bound)
        figures.append(plot.figure(f"{name}, against its bound."))
    rows = [[", ".join(names), verdict] for verdict, names in verdicts.items()]
    return [
        Heading("Theory"),
        Table(["optimizer", "proven rate of convergence"], rows),
        Figures(figures, [bound]),
    ]
