"""A fit as text. All but its [model] table is comment, so the whole can go into a scenario."""

import textwrap
from collections.abc import Mapping
from typing import Any

from .blocks import Block, Listing, Notes, Paragraph, Table
from .tables import NONE, Summary, aligned, number, printable

_ZEROS = (
    "A zero is given as the time T in a factor 1 + T·s of the numerator. A negative one is an "
    "inverse response: the output first moves the wrong way."
)


def as_text(summary: Summary) -> str:
    notes = [
        textwrap.fill(f"note: {printable(note)}", 98, subsequent_indent="      ")
        for note in summary["notes"]
    ]
    tables = [_couplings_table(summary), _errors_table(summary), *_next_test_tables(summary)]
    parts = [*map(aligned, tables), "\n".join(notes)]
    lines = "\n\n".join(filter(None, parts)).splitlines()
    comment = "\n".join(f"# {line}".rstrip() for line in lines)
    return f"{comment}\n\n{_model_text(summary['model'])}"


def overview(summary: Summary) -> list[Block]:
    couplings = _couplings_table(summary)
    return [
        Paragraph(
            f"{summary['description']}. A gain is how far an output moves, once it has settled, "
            "for each unit of an input. Its ± is a 95% interval."
            + " The held-out fit is 100% for a perfect prediction of rows that were kept out of "
            "the fit, and 0 where the error is as large as the output's standard deviation."
            * ("held_out" in summary)
        ),
        couplings,
        *[Paragraph(_ZEROS)] * ("zeros [s]" in couplings.headings),
        _errors_table(summary),
        Notes(summary["notes"]),
        *_next_test_tables(summary),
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
            unit = _per(output["unit"], source["unit"])
            zeros = " and ".join(dict.fromkeys(map(number, each.get("zeros", []))))
            shape = [_time_constants(each), zeros, number(each.get("dead_time"))]
            rows.append([output["name"], source["name"], known, unit, *shape])
    headings = ["output", "input", "gain", "unit", "time constants [s]", "zeros [s]"]
    return _without_blanks([*headings, "dead time [s]"], rows)


def _time_constants(coupling: Mapping[str, Any]) -> str:
    """A ringing pair has one between them."""
    times, damping = map(number, coupling["time_constants"]), coupling.get("damping")
    if damping:
        return f"{' and '.join(dict.fromkeys(times))}, damping {damping:.2f}"
    return " and ".join(times) or NONE


def _errors_table(summary: Summary) -> Table:
    fits = summary.get("held_out", [None] * len(summary["rms"]))
    rows = [
        [output["name"], _with_unit(rms, output), "" if fit is None else f"{round(fit)}%"]
        for output, rms, fit in zip(summary["outputs"], summary["rms"], fits, strict=True)
    ]
    return _without_blanks(["output", "rms error", "held-out fit"], rows)


def _next_test_tables(summary: Summary) -> list[Table]:
    rows = [
        [source["name"], _with_unit(each["step"], source), number(each["hold"])]
        for source, each in zip(summary["inputs"], summary.get("next_test", []), strict=False)
    ]
    return [Table(["in the next test, step", "by at least", "and hold [s]"], rows)] * bool(rows)


def _with_unit(value: float | None, variable: Mapping[str, str]) -> str:
    return NONE if value is None else f"{number(value)} {variable['unit']}".strip()


def _without_blanks(headings: list[str], rows: list[list[str]]) -> Table:
    """Without the columns that are empty throughout."""
    kept = [k for k in range(len(headings)) if any(row[k] for row in rows)]
    return Table([headings[k] for k in kept], [[row[k] for k in kept] for row in rows])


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
