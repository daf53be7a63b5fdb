"""What `compare` found, in words and tables."""

from collections.abc import Iterator, Mapping
from typing import Any

import tomli_w

from .blocks import Notes, Paragraph, Table
from .tables import Summary, aligned, error_label, margin_text, model_line, number, printable

DELAY = "delay margin [s, each way]"


def as_text(summary: Summary) -> str:
    def text(block: Table | Paragraph | Notes) -> str:
        if isinstance(block, Table):
            return aligned(block)
        if isinstance(block, Paragraph):
            return printable(block.text)
        return "\n".join(printable(f"note: {line}") for line in block.lines)

    return "\n\n".join(filter(None, map(text, comparison_blocks(summary))))


def comparison_blocks(summary: Summary) -> list[Table | Paragraph | Notes]:
    return [*point_blocks(summary), notes(summary), Paragraph(summary["verdict"])]


def point_blocks(summary: Summary) -> list[Table | Paragraph]:
    points = [
        (label, run, point)
        for name, run in summary["runs"].items()
        for label, point in labelled_points(name, run)
    ]
    if not points:
        return []
    disturbed = "worst_error" in summary["standings"]
    rows = [
        [
            label + " *" * (point["factor"] == 1),
            number(point["table"].get(run["pace"]), 4),
            number(point["settling_time"], 4),
            *(_errors(point) if disturbed else ()),
            _delay(point),
        ]
        for label, run, point in points
    ]
    pace = " or ".join(dict.fromkeys(run["pace"] for _, run, _ in points if run["pace"]))
    errors = [error_label(summary, "tail error"), error_label(summary, "worst error found")]
    headings = ["point", pace, "settled [s]", *errors * disturbed, DELAY]
    return [Table(headings, rows), *map(Paragraph, [*_legend(summary), *model_line(summary)])]


def labelled_points(name: str, run: Mapping[str, Any]) -> list[tuple[str, Any]]:
    return [(f"{name}-{place}", point) for place, point in enumerate(run["points"], 1)]


def point_tables(runs: Mapping[str, Any]) -> str:
    """With every digit, so that a pasted point is the very same loop."""
    return "\n".join(
        f"# It settles at {number(point['settling_time'], 4)} s. Delay margin: {_delay(point)}.\n"
        + tomli_w.dumps({"optimizers": {label: point["table"]}})
        for name, run in runs.items()
        for label, point in labelled_points(name, run)
    )


def notes(summary: Summary) -> Notes:
    lines = list(summary["warnings"])
    if summary["held"]:
        lines.append(
            "the scenario has no step to settle after, so its conditions were held, and the loop "
            "started away from the optimum. held.toml is the scenario that was compared"
        )
    if summary.get("model", {}).get("filter") is not None:
        lines.append("the model's filter was held. `flowjump tune` shows what another one buys")
    runs = summary["runs"].items()
    return Notes(lines + [f"{name}: {text}" for name, run in runs for text in run["warnings"]])


def _errors(point: Mapping[str, Any]) -> list[str]:
    tail, worst = point["tail_error"], point["worst_error"]
    return [
        "diverged" if tail is None else number(tail),
        "diverged" if worst is None else "≥ " * (not point["searched"]) + number(worst),
    ]


def _delay(point: Mapping[str, Any]) -> str:
    return margin_text({"passed": point["delay_margin"], "failed": point["delay_failed"]})


def _legend(summary: Summary) -> Iterator[str]:
    origin = summary["counted_from"]
    counted = f" Speeds are compared from the change at {number(origin, 6)} s." * bool(origin)
    yield (
        f"Settled means within {number(summary['tolerance'])} of the optimum, undisturbed.{counted}"
        " * marks the scenario's own gain. The result's points.toml has each point, to paste."
    )
    if "worst_error" in summary["standings"]:
        yield (
            "The tail error is under the disturbances as given, and the worst error under attack "
            "within their bounds. A worst error with ≥ is from the ready-made attacks alone, which "
            "already showed that a faster point is at least as robust."
        )
