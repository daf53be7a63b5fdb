"""Run the gallery's six scenarios, and draw their pictures: `python draw.py FOLDER`."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from flowjump.scenarios import Result, run

HERE = Path(__file__).parent
# Okabe and Ito's colours, which those with colour blindness can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00")
BEST: dict[str, Any] = {"color": "#1d2430", "linestyle": "dotted", "linewidth": 1.2}
LIMIT: dict[str, Any] = {"color": "#b3261e", "linestyle": "dashed", "linewidth": 1.0}
GREY = "#8a93a2"
HOUR = 3600


def panels(figure: Figure, across: str, *labels: str) -> list[Axes]:
    """One above another, on a shared horizontal axis."""
    figure.set_size_inches(8, 0.8 + 1.8 * len(labels))
    column = list(figure.subplots(len(labels), sharex=True))
    for axes, label in zip(column, labels, strict=True):
        axes.set_prop_cycle(color=COLOURS)
        axes.set_ylabel(label)
        axes.margins(x=0.01)
        axes.spines[["top", "right"]].set_visible(False)
    column[-1].set_xlabel(across)
    return column


def reactor(figure: Figure, result: Result) -> None:
    profit, feed, heat = panels(
        figure, "time [h]", "profit [$/s]", "feed of B [kg/s]", "temperature [°C]"
    )
    for name, arrays in result.trajectories.items():
        t = arrays["t"] / HOUR
        profit.plot(t, arrays["y"][:, 0], label=name)
        feed.plot(t, arrays["u"][:, 0])
        heat.plot(t, arrays["u"][:, 1])
    first = result.trajectories["learning"]
    profit.axhline(first["optimal_cost"][0], label="optimum", **BEST)
    feed.axhline(first["optimum"][0, 0], **BEST)
    heat.axhline(first["optimum"][0, 1], **BEST)


def wells(figure: Figure, result: Result) -> None:
    oil, total, gas = panels(figure, "time [h]", "total oil [–]", "total gas [–]", "gas [–]")
    arrays, first = result.trajectories["hhb"], result.trajectories["gradient-flow"]
    t = arrays["t"] / HOUR
    oil.plot(t, arrays["cost"], color=GREY, label="all wells")
    oil.axhline(first["optimal_cost"][0], label="optimum", **BEST)
    total.plot(t, arrays["y"][:, -1], color=GREY, label="all wells")
    total.axhline(200, label="supply", **LIMIT)
    gas.plot(t, arrays["u"], label=[f"well {i}" for i in range(1, 6)])
    gas.hlines(arrays["optimum"][0], 0, t[-1], label="optimum", **BEST)


def building(figure: Figure, result: Result) -> None:
    outdoors, rooms, heat = panels(figure, "time [h]", "outdoors [°C]", "room [°C]", "heat [kW]")
    arrays = result.trajectories["hhb"]
    t = arrays["t"] / HOUR
    outdoors.plot(t, arrays["load"], color=GREY)
    # The west and the east room coincide, so the first is drawn wider.
    for y, name, width in zip(
        arrays["y"].T, ("west", "middle", "east"), (4, 1.5, 1.5), strict=True
    ):
        rooms.plot(t, y, label=name, linewidth=width)
    rooms.axhline(20, label="limits", **LIMIT)
    rooms.axhline(23, **LIMIT)
    heat.plot(t, arrays["u"], label=["west radiator", "heat pump", "east radiator"])
    heat.set_xticks(range(0, 49, 6))


def feeder(figure: Figure, result: Result) -> None:
    voltage, power = panels(figure, "time [s]", "highest voltage [p.u.]", "absorption [Mvar]")
    arrays = result.trajectories["team"]
    t, free = arrays["t"], arrays["y_uncontrolled"].max(axis=1)
    voltage.plot(arrays["t_uncontrolled"], free, color=GREY, label="without control")
    voltage.plot(t, arrays["y"].max(axis=1), color=BEST["color"], label="with the three nodes")
    voltage.axhline(1.05, label="limit", **LIMIT)
    for node, inputs in enumerate(np.split(arrays["u"], [2, 4], axis=1), start=1):
        power.plot(t, -inputs.sum(axis=1), label=f"node {node}")
    voltage.axvspan(30, 90, color="#eeeeee")
    power.axvspan(30, 90, color="#eeeeee", label="node 3 is cut off")


def zero_export(figure: Figure, result: Result) -> None:
    heater, meter = panels(figure, "time [s]", "power [kW]", "import [kW]")
    arrays = result.trajectories["hhb"]
    heater.plot(arrays["t"], arrays["u"], label="heater")
    heater.plot(arrays["t"], -arrays["load"], label="solar surplus", **BEST)
    heater.axhline(3, label="heater's limits", **LIMIT)
    heater.axhline(0, **LIMIT)
    meter.plot(arrays["t"], arrays["y"], color=COLOURS[1], label="meter")
    meter.axhline(0, label="zero", **BEST)


def attack(figure: Figure, result: Result) -> None:
    position, error = panels(figure, "time [s]", "input u [–]", "largest |u| in 25 s [–]")
    for name, arrays in result.trajectories.items():
        position.plot(arrays["t"], arrays["u"], label=name, linewidth=0.7)
        peaks = arrays["error"][1:].reshape(-1, 250).max(axis=1)
        error.semilogy(arrays["t"][250::250], peaks, label=name)


GALLERY: dict[str, tuple[str | Path, Callable[[Figure, Result], None]]] = {
    "reactor": ("reactor", reactor),
    "wells": ("gas-lift", wells),
    "building": (HERE / "building.toml", building),
    "feeder": (HERE / "feeder.toml", feeder),
    "zero-export": (HERE / "zero-export.toml", zero_export),
    "attack": ("adversary", attack),
}


def draw(name: str, result: Result, folder: Path) -> None:
    figure = Figure(layout="constrained")
    GALLERY[name][1](figure, result)
    for axes in figure.axes:
        if axes.get_legend_handles_labels()[0]:
            axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    figure.align_ylabels()
    figure.savefig(folder / f"{name}.png", dpi=100)


if __name__ == "__main__":
    for name, (scenario, _) in GALLERY.items():
        draw(name, run(scenario, transport="direct"), Path(sys.argv[1]))
