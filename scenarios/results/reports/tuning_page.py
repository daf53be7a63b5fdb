"""The page for `tune`."""

from typing import Any

from .blocks import Block, Figure, Figures, Heading, Key, Listing, Paragraph
from .figures import INK, Plot, Trajectories, optimizer_keys
from .tables import Summary
from .tuning_text import recommended_tables, tuning_blocks

_NOW, _BEST = Key("now", INK, "ring"), Key("recommended", INK, "dot")
_LIMIT = Key("largest stable", INK, "cross")


def blocks(summary: Summary, _: Trajectories) -> list[Block]:
    paced = {name: run for name, run in summary["runs"].items() if run["key"]}
    return [
        Paragraph(summary["description"]),
        *tuning_blocks(summary),
        Figures([_gains(summary, paced)] if paced else [], [_NOW, _BEST, _LIMIT]),
        Heading("To paste into the scenario"),
        Listing(recommended_tables(summary)),
    ]


def _gains(summary: Summary, runs: dict[str, Any]) -> Figure:
    label = " or ".join(dict.fromkeys(run["key"] for run in runs.values()))
    plot, legend = Plot.by_name(label, list(runs)), optimizer_keys(summary)
    plot.axes.set_xscale("log")
    for row, (name, run) in enumerate(runs.items()):
        values = run["current"], run["recommended"].get(run["key"]), run["limit"]
        for value, key, size in zip(values, (_NOW, _BEST, _LIMIT), (11, 6, 8), strict=True):
            if value:
                plot.points([value], [row], key._replace(colour=legend[name].colour), size)
    return plot.figure(f"Each optimizer's {label}.")
