"""A result as one self-contained HTML page, or as one figure."""

from typing import TYPE_CHECKING

from . import comparison_page, fit_page, papers_page, run_page, stress_page, sweep_page, tuning_page
from .figures import Trajectories
from .html import document, title_of, users_text
from .tables import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PAGES = {
    "run": run_page.blocks,
    "solve": run_page.blocks,
    "plant": run_page.blocks,
    "stress": stress_page.blocks,
    "sweep": sweep_page.blocks,
    "tune": tuning_page.blocks,
    "compare": comparison_page.blocks,
    "reproduce": papers_page.blocks,
    "fit": fit_page.blocks,
}


def render(summary: Summary, trajectories: Trajectories) -> str:
    blocks = _PAGES[summary["kind"]](summary, trajectories)
    return document(title_of(summary), blocks, users_text(summary))


def plot(summary: Summary, trajectories: Trajectories) -> "Figure":
    from .sheet import sheet  # It needs pyplot, which a page does not.

    return sheet(lambda: _PAGES[summary["kind"]](summary, trajectories))
