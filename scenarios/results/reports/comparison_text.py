"""What `compare` found, in words and tables."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import tomli_w

from .blocks import Notes, Paragraph, Table
from .tables import Summary, aligned, error_label, margin_text, model_line, number, printable

MEASURES = {"worst_error": "worst error", "delay_margin": "delay margin"}
DELAY = "delay margin [s, each way]"
_MOST_NAMES, _MOST_LEADS = 4, 2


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
    if "worst_error" not in summary["standings"]:
        lines.append("there is no worst error to compare, as the scenario has no disturbances")
    if summary.get("model", {}).get("filter") is not None:
        lines.append("the model's filter was held. `flowjump tune` shows what another one buys")
    runs = summary["runs"].items()
    return Notes(lines + [f"{name}: {text}" for name, run in runs for text in run["warnings"]])


def verdict(summary: Summary) -> str:
    """Who is the fastest at equal robustness, by each measure."""
    runs = summary["runs"]
    settled = [name for name, run in runs.items() if run["points"]]
    if not settled:
        return "No optimizer settled at any gain that was tried, so there is nothing to compare."
    unsettled = [name for name in runs if name not in settled]
    left_out = [f"{_names(unsettled)} settled at no gain that was tried."] if unsettled else []
    if len(settled) == 1:
        points = labelled_points(settled[0], runs[settled[0]])
        label, point = min(points, key=lambda each: each[1]["settling_time"])
        alone = f"{settled[0]} has no rival to compare with. Its fastest point is {label}"
        return " ".join([*left_out, f"{alone}, settled at {number(point['settling_time'], 4)} s."])
    found = summary["standings"]
    sentences = [_sentence(key, each) for key, each in found.items()]
    leaders = [_always_fastest(each) for each in found.values() if each]
    if len(leaders) > 1 and any(leaders) and not set.intersection(*leaders):
        sentences.append("So the winner depends on the measure of robustness.")
    return " ".join([*sentences, *left_out])


def _always_fastest(standing: Mapping[str, Any]) -> set[str]:
    return set.intersection(*(set(stretch["fastest"]) for stretch in standing["stretches"]))


def _sentence(key: str, standing: Mapping[str, Any] | None) -> str:
    measure, unit = MEASURES[key], " s" * (key == "delay_margin")
    if standing is None:
        return f"Fewer than two optimizers have a {measure} to compare."
    stretches, alone = standing["stretches"], standing["most_robust"]
    if not standing["overlap"]:
        return (
            f"The curves do not overlap in {measure}, which is best for {alone}. "
            f"Each at its fastest, {_lead(stretches[0])}."
        )

    def extent(stretch: Mapping[str, Any]) -> str:
        return _range(*map(number, sorted([stretch["from"], stretch["to"]]))) + unit

    if len(stretches) == 1:
        text = f"At equal {measure} ({extent(stretches[0])}), {_lead(stretches[0])}."
    else:
        parts = "; ".join(f"at {extent(stretch)}, {_lead(stretch)}" for stretch in stretches)
        text = f"At equal {measure} the winner changes: {parts}."
    # Any optimizer gains delay margin by slowing down, but its worst error has a floor.
    if alone and key == "worst_error":
        text += f" Only {alone} had a worst error below {number(stretches[0]['from'])}."
    return text


def _lead(stretch: Mapping[str, Any]) -> str:
    fastest, leads = stretch["fastest"], stretch["leads"]
    if not leads:
        return f"{_names(fastest)} tie"
    parts = [f"{_times(lead)} as fast as {lead['over']}" for lead in leads[:_MOST_LEADS]]
    if rest := [lead["over"] for lead in leads[_MOST_LEADS:]]:
        parts.append(f"ahead of {_names(rest)}")
    margins = _listed(parts)
    if len(fastest) > 1:
        return f"{_names(fastest)} tie, and {fastest[0]} is {margins}"
    return f"{fastest[0]} is fastest{' or tied' * (leads[0]['least'] == 1)}, {margins}"


def _times(lead: Mapping[str, Any]) -> str:
    least, most = (number(lead[key], 2) for key in ("least", "most"))
    return f"up to {most} times" if lead["least"] == 1 else f"{_range(least, most)} times"


def _range(low: str, high: str) -> str:
    return low if low == high else f"{low} to {high}"


def _names(names: Sequence[str]) -> str:
    if len(names) > _MOST_NAMES:
        names = [*names[: _MOST_NAMES - 1], f"{len(names) - _MOST_NAMES + 1} others"]
    return _listed(names)


def _listed(parts: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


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
    counted = f" Leads count from the change at {number(origin, 6)} s." * bool(origin)
    yield (
        f"Settled means within {number(summary['tolerance'])} of the optimum, undisturbed.{counted}"
        " * marks the scenario's own gain. The result's points.toml has each point, to paste."
    )
    if "worst_error" in summary["standings"]:
        yield (
            "The tail error is under the disturbances as given, and the worst error under attack "
            "within their bounds. One with ≥ had only the ready-made attacks, as a faster point "
            "was as robust."
        )
