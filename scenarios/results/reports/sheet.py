"""A page's plots as one matplotlib figure, for notebooks and scripts."""

import textwrap
from collections.abc import Callable
from math import ceil

import matplotlib
from matplotlib import pyplot
from matplotlib.figure import Figure as Canvas

from ...spec.errors import ScenarioError
from .blocks import Block, Figures
from .figures import WIDTH, drawing_on, show_legend

_TITLE_HEIGHT, _LEGEND_ROW = 0.5, 0.25  # Inches.


def sheet(blocks: Callable[[], list[Block]]) -> Canvas:
    canvas = pyplot.figure(layout="constrained")
    try:
        with drawing_on(canvas):
            groups = [block for block in blocks() if isinstance(block, Figures) and block.figures]
        _arrange(canvas, groups)
    except BaseException:
        pyplot.close(canvas)
        raise
    if "inline" in matplotlib.get_backend():
        # A notebook shows both a cell's value and each figure that is still open.
        pyplot.close(canvas)
    return canvas


def _arrange(canvas: Canvas, groups: list[Figures]) -> None:
    figures = [figure for group in groups for figure in group.figures]
    for unused in set(canvas.axes) - {figure.axes for figure in figures}:
        unused.remove()
    if not figures:
        raise ScenarioError("this result has nothing to plot; print it instead")
    columns = min(len(figures), 2)
    heights = [
        max(figure.height for figure in figures[i : i + columns]) + _TITLE_HEIGHT
        for i in range(0, len(figures), columns)
    ]
    grid = canvas.add_gridspec(len(heights), columns, height_ratios=heights)
    for i, figure in enumerate(figures):
        figure.axes.set_subplotspec(grid[divmod(i, columns)])
        title = textwrap.fill(figure.caption, 62)
        pad = 20 if figure.axes.get_legend() else 6  # A plot's own key stands above it.
        figure.axes.set_title(title, loc="left", fontsize=9, pad=pad, parse_math=False)
        if figure.legend:
            show_legend(figure.axes, figure.legend)
    shared = list(dict.fromkeys(key for group in groups for key in group.legend))
    if shared:
        show_legend(canvas, shared, loc="outside upper center", ncols=2 * columns)
    legend = _LEGEND_ROW * ceil(len(shared) / (2 * columns))
    canvas.set_size_inches(WIDTH * columns, sum(heights) + legend)
