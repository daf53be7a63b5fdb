"""The page for `reproduce`."""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import count
from typing import Any

from ....controller.arrays import Array
from .blocks import Block, Figure, Figures, Heading, Key, Paragraph, Table
from .figures import Plot, Trajectories, key_at
from .tables import Summary, claims_table


def blocks(summary: Summary, curves: Trajectories) -> list[Block]:
    page: list[Block] = [Paragraph(summary["description"])]
    papers = summary["papers"].values()
    legend = _legend([figure["curves"] for paper in papers for figure in paper["figures"]])
    for name, paper in summary["papers"].items():
        page += [Heading(paper["title"]), claims_table(paper["claims"])]
        page += [Paragraph(f"Erratum {number}. {text}") for number, text in paper["errata"].items()]
        page += [Paragraph(remark) for remark in paper["remarks"]]
        # Results that were stored before there were tables have none.
        page += [Table(table["headings"], table["rows"]) for table in paper.get("tables", [])]
        figures = []
        for i, figure in enumerate(paper["figures"]):
            lines = [curves[name][f"figure{i}_curve{j}"] for j in range(len(figure["curves"]))]
            figures.append(_figure(figure, lines, legend))
        page.append(Figures(figures))
    return page


def _legend(figures: Sequence[Sequence[str]]) -> dict[str, Key]:
    """One colour for each name on the page. Names that never meet in a figure may share one."""
    places: dict[str, int] = {}
    # The names that recur choose first, and so get the clearest colours.
    for name, _ in Counter(name for names in figures for name in names).most_common():
        taken = {places.get(other) for names in figures if name in names for other in names}
        places[name] = next(place for place in count() if place not in taken)
    return {name: key_at(place, name) for name, place in places.items()}


def _figure(figure: Mapping[str, Any], lines: Sequence[Array], legend: Mapping[str, Key]) -> Figure:
    plot = Plot(figure["across"], figure["up"], log=figure["log"])
    shown = [legend[name] for name in figure["curves"]]
    for (x, y), key in zip(lines, shown, strict=True):
        plot.line(x, y, key)
    return plot.figure(figure["caption"])._replace(legend=shown)
