"""The page for `reproduce`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ....controller.arrays import Array
from .blocks import Block, Figure, Figures, Heading, Paragraph, Table
from .figures import Plot, Trajectories, keys
from .tables import Summary, claims_table


def blocks(summary: Summary, curves: Trajectories) -> list[Block]:
    page: list[Block] = [Paragraph(summary["description"])]
    for name, paper in summary["papers"].items():
        page += [Heading(paper["title"]), claims_table(paper["claims"])]
        page += [Paragraph(f"Erratum {number}. {text}") for number, text in paper["errata"].items()]
        page += [Paragraph(remark) for remark in paper["remarks"]]
        # Results that were stored before there were tables have none.
        page += [Table(table["headings"], table["rows"]) for table in paper.get("tables", [])]
        figures = []
        for i, figure in enumerate(paper["figures"]):
            lines = [curves[name][f"figure{i}_curve{j}"] for j in range(len(figure["curves"]))]
            figures.append(_figure(figure, lines))
        page.append(Figures(figures))
    return page


def _figure(figure: Mapping[str, Any], lines: Sequence[Array]) -> Figure:
    plot, legend = Plot(figure["across"], figure["up"], log=figure["log"]), []
    for j, key in enumerate(keys(figure["curves"]).values()):
        # Methods often tie. A broken line lets those beneath it show.
        hidden = sum(_covers(lines[j], earlier) for earlier in lines[:j])
        legend.append(key._replace(style=("solid", "dashed", "dotted")[min(hidden, 2)]))
        plot.line(lines[j][0], lines[j][1], legend[-1])
    return plot.figure(figure["caption"])._replace(legend=legend)


def _covers(line: Array, other: Array) -> bool:
    shared = min(line.shape[1], other.shape[1])
    return bool(np.isclose(line[:, :shared], other[:, :shared], 0.1, 0).all(axis=0).mean() > 0.8)
