"""Blocks as HTML."""

from base64 import b64encode
from collections.abc import Iterable, Sequence
from importlib.resources import files

import jinja2

from .blocks import Block
from .tables import Summary


def title_of(summary: Summary) -> str:
    return f"flowjump {summary['kind']}: {summary['scenario']}"


def users_text(summary: Summary) -> list[str]:
    variables = [*summary.get("inputs", []), *summary.get("outputs", [])]
    own = [summary["description"]] * (summary["kind"] != "reproduce")
    return [*own, *summary["runs"], *(v[key] for v in variables for key in ("name", "unit"))]


def document(
    title: str, blocks: Sequence[Block], verbatim: Iterable[str] = (), *, fragment: bool = False
) -> str:
    """A page that needs no other file, or a fragment for a notebook. `verbatim` is users' text."""
    environment = jinja2.Environment(autoescape=True, trim_blocks=True)
    environment.filters["base64"] = lambda data: b64encode(data).decode()
    template = environment.from_string(files(__package__).joinpath("page.html").read_text("utf-8"))
    own = [text for text in verbatim if "`" in text]
    return template.render(title=title, blocks=blocks, verbatim=own, fragment=fragment)
