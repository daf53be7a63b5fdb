"""What `tune` found, in words and tables."""

from typing import Any

import tomli_w

from .blocks import Paragraph, Table
from .tables import UNSUPERVISED, Summary, aligned, margin_text, model_line, number


def as_text(found: Summary) -> str:
    """All of it is valid TOML, so it can be pasted whole."""
    parts = (aligned(b) if isinstance(b, Table) else b.text for b in tuning_blocks(found))
    comments = "\n".join(f"# {line}".rstrip() for line in "\n\n".join(parts).splitlines())
    return f"{comments}\n\n{recommended_tables(found)}"


def recommended_tables(found: Summary) -> str:
    tables = {
        name: {k: _rounded(v) for k, v in run["recommended"].items()}
        for name, run in found["runs"].items()
    }
    return tomli_w.dumps({"optimizers": tables}).rstrip()


def tuning_blocks(found: Summary) -> list[Paragraph | Table]:
    rows = [
        [
            name,
            run["key"] or "",
            number(run["current"], 4),
            number(run["limit"], 4),
            run["method"],
            number(run["recommended"].get(run["key"]), 4),
        ]
        for name, run in found["runs"].items()
    ]
    return [
        Paragraph(
            "The cost's least and greatest curvature are "
            f"μ = {number(found['mu'], 4)}, L = {number(found['lipschitz'], 4)}.\n"
            f"The plant's time scale is {number(found['time_scale'])} s, "
            f"and the period {number(found['period'])} s.\n"
            f"The gradient lags by {number(found['plant_lag'])} s in the plant "
            f"and {number(found['network_lag'])} s in the network."
        ),
        Table(["optimizer", "key", "now", "largest stable", "how found", "recommended"], rows),
        Paragraph(
            "The recommendation is about the fastest value, up to half of the largest stable one.\n"
            "A limit found by simulation is no proof: a longer run may show instability below it."
        ),
        *map(Paragraph, model_line(found)),
        *_filters(found),
        *[Paragraph(f"{UNSUPERVISED}.")] * (UNSUPERVISED in found["warnings"]),
    ]


def _filters(found: Summary) -> list[Paragraph | Table]:
    rows = [
        [
            name,
            *(number(choice[key]) for key in ("filter", "settling_time", "tail_error")),
            *(margin_text(choice[key]) for key in ("gain", "dead_time")),
        ]
        for name, run in found["runs"].items()
        for choice in run.get("filters", [])
    ]
    if not rows:
        return []
    margins = ["gain margin", "dead time margin [s]"]
    headings = ["optimizer", "filter [s]", "settled [s]", "tail error", *margins]
    return [
        Paragraph("A slower filter in [model] gives less noise and wider margins, but less speed:"),
        Table(headings, rows),
        Paragraph(
            "The settling time is that of the slowest corner of the model's uncertainty, and the\n"
            "tail error that under this scenario's disturbances. The margins say by what factor\n"
            "the plant's gain may exceed the model's, and how much more dead time it may have."
        ),
    ]


def _rounded(value: Any) -> Any:
    # Enough digits that parameters which meet a condition with equality still meet it.
    return float(f"{value:.11g}") if isinstance(value, float) else value
