"""The page for `reproduce`."""

from .blocks import Block, Figures, Heading, Paragraph
from .figures import Plot, Trajectories, keys
from .tables import Summary, claims_table


def blocks(summary: Summary, curves: Trajectories) -> list[Block]:
    page: list[Block] = [Paragraph(summary["description"])]
    for name, paper in summary["papers"].items():
        page += [Heading(paper["title"]), claims_table(paper["claims"])]
        page += [Paragraph(f"Erratum {number}. {text}") for number, text in paper["errata"].items()]
        page += [Paragraph(remark) for remark in paper["remarks"]]
        legend = keys(
            dict.fromkeys(label for figure in paper["figures"] for label in figure["curves"])
        )
        figures = []
        for i, figure in enumerate(paper["figures"]):
            plot = Plot(figure["across"], figure["up"], log=figure["log"])
            for j, label in enumerate(figure["curves"]):
                x, y = curves[name][f"figure{i}_curve{j}"]
                plot.line(x, y, legend[label])
            figures.append(plot.figure(figure["caption"]))
        page.append(Figures(figures, list(legend.values())))
    return page
