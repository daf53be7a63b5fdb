"""Keeping curves visible where they coincide."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.path import Path
from matplotlib.transforms import Affine2D

_STRIPE = 0.025  # Of the plot's width.
_NEAR = 0.004  # Of its height: about a line's thickness.
_SAMPLES = np.linspace(0, 1, 200)


def uncover(axes: Axes, lines: list[Line2D]) -> None:
    """Curves that coincide take turns on top, and markers that do are nested.

    A curve is drawn again, in its own vertical stripes. Where it runs alone, that changes nothing.
    """
    axes.autoscale_view()
    on_page = axes.transData + axes.transAxes.inverted()
    with np.errstate(all="ignore"):
        points = {line: on_page.transform(line.get_xydata()) for line in lines}
    points = {line: xy[np.isfinite(xy).all(axis=1)] for line, xy in points.items()}
    _nest([(line, xy) for line, xy in points.items() if line.get_marker() not in ("None", "")])
    heights = {
        line: np.interp(_SAMPLES, xy[:, 0], xy[:, 1], left=np.nan, right=np.nan)
        for line, xy in points.items()
        if len(xy) > 1 and line.get_linestyle() != "None"
    }
    tied = [
        line
        for line, own in heights.items()
        if any(
            np.mean(abs(own - theirs) < _NEAR) > 0.05
            for other, theirs in heights.items()
            if other.get_color() != line.get_color()
        )
    ]
    colours = list(dict.fromkeys(line.get_color() for line in tied))
    width = min(_STRIPE, 0.15 / max(len(colours), 1))
    for line in tied:
        line.set_linewidth(1.3 * line.get_linewidth())
        again = Line2D(*line.get_data())
        again.update_from(line)
        again.set(marker="None", label="_again", zorder=line.get_zorder() + 0.01)
        axes.add_artist(again)
        starts = np.arange(colours.index(line.get_color()) * width, 1 - width, len(colours) * width)
        box = Path.unit_rectangle()
        stripes = (box.transformed(Affine2D().scale(width, 1).translate(x, 0)) for x in starts)
        again.set_clip_path(Path.make_compound_path(*stripes), axes.transAxes)


def _nest(marked: list[tuple[Line2D, np.ndarray]]) -> None:
    for i, (line, own) in enumerate(marked):
        covering = sum(
            np.mean((abs(own[:, None] - theirs).max(axis=2) < _NEAR).any(axis=1)) > 0.5
            for other, theirs in marked[i + 1 :]
            if len(own) and other.get_marker() == line.get_marker()
        )
        line.set_markersize(line.get_markersize() + 2.5 * min(int(covering), 5))
