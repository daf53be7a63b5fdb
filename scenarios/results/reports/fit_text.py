"""A fit as text. All but its [model] table is comment, so the whole can go into a scenario."""

import textwrap
from collections.abc import Mapping
from typing import Any

from .blocks import Block, Listing, Notes, Paragraph, Table
from .tables import NONE, Summary, aligned, number, printable


def as_text(summary: Summary) -> str:
    notes = [
        textwrap.fill(f"note: {printable(note)}", 98, subsequent_indent="      ")
        for note in summary["notes"]
    ]
    parts = [aligned(_couplings_table(summary)), aligned(_errors_table(summary)), "\n".join(notes)]
    lines = "\n\n".join(filter(None, parts)).splitlines()
    comment = "\n".join(f"# {line}".rstrip() for line in lines)
    return f"{comment}\n\n{_model_text(summary['model'])}"


def overview(summary: Summary) -> list[Block]:
    return [
        Paragraph(
            f"{summary['description']}. A gain is how far an output moves, once it has settled, "
            "for each unit of an input. Its ± is a 95% interval."
        ),
        _couplings_table(summary),
        _errors_table(summary),
        Notes(summary["notes"]),
        Paragraph("Paste this into a scenario:"),
        Listing(_model_text(summary["model"])),
    ]


def _model_text(model: Mapping[str, Any]) -> str:
    lines = ["[model]"]
    for key, value in model.items():
        line = f"{key} = {_toml(value)}"
        if len(line) > 100 and isinstance(value, list):
            line = f"{key} = [\n" + "".join(f"    {_toml(row)},\n" for row in value) + "]"
        lines.append(line)
    return "\n".join(lines)


def _couplings_table(summary: Summary) -> Table:
    rows = []
    for output, gains, couplings in zip(
        summary["outputs"], summary["gain"], summary["couplings"], strict=True
    ):
        for source, gain, each in zip(summary["inputs"], gains, couplings, strict=True):
            error = each["gain_error"]
            known = "unknown" if error is None else f"{number(gain)} ± {number(error, 2)}"
            times = " and ".join(map(number, each["time_constants"])) or NONE
            if each.get("damping"):
                times = f"{number(each['time_constants'][0])}, damping {each['damping']:.2f}"
            unit = _per(output["unit"], source["unit"])
            rows.append(
                [output["name"], source["name"], known, unit, times, number(each.get("dead_time"))]
            )
    headings = ["output", "input", "gain", "unit", "time constants [s]", "dead time [s]"]
    if not any(row[3] for row in rows):
        headings, *rows = (row[:3] + row[4:] for row in (headings, *rows))
    return Table(headings, rows)


def _errors_table(summary: Summary) -> Table:
    rows = [
        [output["name"], f"{number(rms)} {output['unit']}".strip()]
        for output, rms in zip(summary["outputs"], summary["rms"], strict=True)
    ]
    return Table(["output", "rms error"], rows)


def _per(above: str, below: str) -> str:
    if not below:
        return above
    return f"{above} per {below}".strip()


def _toml(value: Any) -> str:
    """On one line, where a TOML library would give each number a line of its own."""
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(each)}" for key, each in value.items()) + " }"
    if isinstance(value, str):
        signs = (s if s.isprintable() and s not in '"\\' else f"\\U{ord(s):08x}" for s in value)
        return '"' + "".join(signs) + '"'
    return repr(value)
