"""The pieces of which a page is made. Their strings are plain text, with `code` in backticks."""

from collections.abc import Sequence
from typing import Any, NamedTuple


class Heading(NamedTuple):
    text: str


class Paragraph(NamedTuple):
    text: str


class Listing(NamedTuple):
    """Lines to be copied as they are."""

    text: str


class Notes(NamedTuple):
    lines: Sequence[str]


class Table(NamedTuple):
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]


class Key(NamedTuple):
    """One entry of a legend. Its style is a line's, "area", or one of `figures.MARKERS`."""

    label: str
    colour: str
    style: str = "solid"


class Figure(NamedTuple):
    """A plot: as SVG for a page, or as axes of this height, in inches, on a shared canvas."""

    caption: str
    svg: bytes
    legend: Sequence[Key] = ()
    axes: Any = None
    height: float = 0.0


class Figures(NamedTuple):
    figures: Sequence[Figure]
    legend: Sequence[Key] = ()


class Folded(NamedTuple):
    """Detail that most readers can skip."""

    title: str
    blocks: Sequence["Block"]


Block = Heading | Paragraph | Listing | Notes | Table | Figures | Folded
