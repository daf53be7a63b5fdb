"""The tables of a summary, which the terminal and the page share."""

from collections.abc import Mapping, Sequence
from math import ceil
from typing import Any

from ....controller.names import listing
from .blocks import Notes, Paragraph, Table
from .events import main_events

Summary = Mapping[str, Any]

NONE = "–"
UGAS = (
    "UGAS, uniform global asymptotic stability, means that the loop stays near the optimum if it "
    "starts near, and reaches it within a time that depends only on how far away it starts."
)
UNSUPERVISED = "[supervision] is left out here: only `run` and `plant` go through the supervisor"

_MARGINS = {
    "delay": "delay [s, each way]",
    "loss": "loss [share of messages]",
    "gain": "gain [factor]",
    "sensitivity": "error in H [share of ‖H‖]",
}
_MODEL_MARGINS = {
    "gain": "factor on its gain",
    "time_constants": "factor on its time constants",
    "dead_time": "more dead time [s]",
}


def number(value: Any, digits: int = 3) -> str:
    if value is None:
        return NONE
    if isinstance(value, list):
        return f"[{listing(number(v, digits) for v in value)}]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {number(v, digits)}" for key, v in value.items()) + "}"
    if isinstance(value, float):
        return f"{value:.0f}" if 10**digits <= abs(value) < 1e6 else f"{value:.{digits}g}"
    return str(value)


def overview(summary: Summary) -> list[Table | Paragraph | Notes]:
    """What a reader wants first."""
    tables = {"stress": _stress, "sweep": _sweep, "reproduce": _claims}.get(summary["kind"], _runs)
    return [
        *tables(summary),
        *map(Paragraph, model_line(summary)),
        _expectations(summary),
        Notes(_notes(summary)),
    ]


def model_line(summary: Summary) -> list[str]:
    if (model := summary.get("model")) is None:
        return []
    line = f"The plant itself settles in {number(model['plant_settling_time'])} s."
    if model["filter"] is not None:
        line += f" The model's filter is {number(model['filter'])} s."
    return [line]


def digest(summary: Summary) -> list[Table | Paragraph | Notes]:
    """The overview, for where no page around it explains its terms."""
    return [*overview(summary), *[Paragraph(UGAS)] * (summary["kind"] == "stress")]


def as_text(summary: Summary) -> str:
    parts = []
    for block in digest(summary):
        if isinstance(block, Table):
            parts.append(aligned(block))
        else:
            lines = (
                [block.text]
                if isinstance(block, Paragraph)
                else [f"note: {n}" for n in block.lines]
            )
            parts.append("\n".join(map(printable, lines)))
    return "\n\n".join(filter(None, parts))


def one_line(summary: Summary) -> str:
    def gist(run: Mapping[str, Any]) -> str:
        if "worst_error" in run:
            return "diverged" if run["diverged"] else f"worst error {number(run['worst_error'])}"
        if "within_tolerance" in run:
            return f"{run['within_tolerance']} of {run['runs']} within the tolerance"
        if run.get("key"):
            return f"{run['key']} {number(run['recommended'].get(run['key']))}"
        return str(run.get("verdict") or run.get("status") or "")

    runs = listing([f"{name} {gist(run)}".rstrip() for name, run in summary["runs"].items()])
    return printable(f"<Result of {summary['kind']} {summary['scenario']!r}: {runs}>")


def aligned(table: Table) -> str:
    if not table.rows:
        return ""
    rows = [[printable(cell) for cell in row] for row in (table.headings, *table.rows)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def printable(text: str) -> str:
    """Text that cannot steer a terminal."""
    return "".join(sign if sign.isprintable() else repr(sign)[1:-1] for sign in text)


def ranked(summary: Summary) -> list[tuple[str, Any]]:
    """A stress test's optimizers, the most robust first."""

    def harm(item: tuple[str, Any]) -> tuple[bool, float]:
        worst = item[1]["worst_error"]
        return item[1]["uniform"] is False, float("inf") if worst is None else worst

    return sorted(summary["runs"].items(), key=harm)


def _runs(summary: Summary) -> list[Table | Paragraph]:
    runs = summary["runs"]
    columns = {
        "loss": "loss",
        "output_settling_time": "outputs settled [s]",
        "worst_violation": "worst violation",
        "final_violation": "final violation",
        "settling_time": "inputs settled [s]",
        "tail_error": "tail error",
        "jumps": "resets",
        "fault_time": "at fault [s]",
        "missed_deadlines": "missed deadlines",
    }
    shown = [key for key in columns if any(key in run for run in runs.values())]
    # Results from before there were verdicts have none.
    judged = all("verdict" in run for run in runs.values())
    digits = dict.fromkeys(("settling_time", "output_settling_time", "fault_time"), 4)
    rows = [
        [
            name,
            *[run.get("verdict")] * judged,
            run["status"].partition(":")[0],
            *(
                _percent(run.get(key))
                if key == "loss"
                else number(run.get(key), digits.get(key, 3))
                for key in shown
            ),
        ]
        for name, run in runs.items()
    ]
    headings = ["optimizer", *["verdict"] * judged, "status", *map(columns.__getitem__, shown)]
    return [Table(headings, rows), *map(Paragraph, _advice(runs)), *main_events(runs)]


def _percent(share: float | None) -> str:
    return NONE if share is None else f"{round(100 * share, 2) + 0.0:.4g}%"


def _advice(runs: Mapping[str, Any]) -> list[str]:
    """Each sentence once, with the optimizers that it is for."""
    names: dict[tuple[str, str], list[str]] = {}
    for name, run in runs.items():
        if run.get("advice"):
            names.setdefault((run["verdict"], run["advice"]), []).append(name)
    return [f"{', '.join(each)} ({verdict}): {text}" for (verdict, text), each in names.items()]


def _stress(summary: Summary) -> list[Table | Paragraph]:
    attacks, margins = [], []
    for name, run in ranked(summary):
        exact = run["exact"] and f"{number(run['exact']['value'], 4)} ({run['exact']['kind']})"
        worst = "diverged" if run["diverged"] else number(run["worst_error"], 4)
        attacks.append(
            [name, worst, run["worst_attack"], exact or NONE, run["uniformity"]["verdict"]]
        )
        margins.append(
            [name, *(margin_text(run["margins"].get(key)) for key in ("bound", *_MARGINS))]
        )
    unit, others = _unit(summary, "input"), ["by the attack", "worst possible", "UGAS"]
    return [
        Table(["optimizer", f"worst error found [{unit}]", *others], attacks),
        *(
            Paragraph(f"{name}: {run['uniformity']['reason']}.")
            for name, run in ranked(summary)
            if "rests_at" in run["uniformity"]
        ),
        *_harms(summary),
        Paragraph(
            "Margins: the largest disturbance, delay, message loss, optimizer gain and error in "
            "the plant's gains H, one at a time, that kept the lasting error within "
            f"{number(summary['tolerance'])}." + _loss_confidence(summary)
        ),
        Table(["optimizer", bound_label(summary), *_MARGINS.values()], margins),
        *_model_margins(summary),
    ]


def _harms(summary: Summary) -> list[Table | Paragraph]:
    """Earlier releases did not look for these."""
    rows = [
        [name, words, text(run[key]), run[f"{key}_attack"]]
        for key, words, text in (
            ("worst_violation", f"violation [{_unit(summary, 'output')}]", number),
            ("worst_loss", "loss", _percent),
        )
        for name, run in ranked(summary)
        if f"{key}_attack" in run
    ]
    heading = "The loss is the share of the possible improvement in the objective that was missed"
    if any("worst_violation_attack" in run for run in summary["runs"].values()):
        heading += ", and a violation is how far an output lay outside its limits"
    if summary.get("model"):
        heading += ". Attacks may also change the plant within the model's uncertainty, by input"
    table = Table(["optimizer", "harm", "worst found", "by the attack"], rows)
    return [Paragraph(f"{heading}."), table] if rows else []


def bound_label(summary: Summary) -> str:
    channel = next(iter(summary["runs"].values()))["margin_on"]
    units = {
        "gradient": f"cost per {_unit(summary, 'input')}",
        "output": _unit(summary, "output"),
        "command": _unit(summary, "input"),
        "plant": "unit of load",
        "clock": "share of its rate",
    }
    return f"bound on {channel} [{units.get(channel, 'unit of state')}]"


def error_label(summary: Summary, words: str = "error") -> str:
    units = {variable["unit"] for variable in summary.get("inputs", [])}
    return f"{words} [{units.pop()}]" if len(units) == 1 and "" not in units else words


def _unit(summary: Summary, side: str) -> str:
    units = {variable["unit"] for variable in summary.get(f"{side}s", [])}
    return (len(units) == 1 and units.pop()) or f"unit of {side}"


def _loss_confidence(summary: Summary) -> str:
    """The weakest of the optimizers' statements. Older results make none."""
    losses = [run["margins"]["loss"] for run in summary["runs"].values()]
    if not (drawn := [loss for loss in losses if "seeds" in loss]):
        return ""
    loss = min(drawn, key=lambda each: each["seeds"])
    return (
        f" At a loss margin all of {loss['seeds']} seeds passed, so with {loss['confidence']:.0%} "
        f"confidence fewer than {ceil(100 * loss['failure_rate'])}% of all seeds fail there."
    )


def _model_margins(summary: Summary) -> list[Table | Paragraph]:
    def between(low: Mapping[str, Any], high: Mapping[str, Any]) -> str:
        return (
            "none" if low["passed"] is None else f"{number(low['passed'])} to {margin_text(high)}"
        )

    rows = [
        [name, row["input"] or "all", *(between(**row[key]) for key in _MODEL_MARGINS)]
        for name, run in ranked(summary)
        for row in run.get("model_margins", [])
    ]
    heading = (
        "How far the plant may differ from the model, one at a time. Factors go from 0.1 to 10."
    )
    table = Table(["optimizer", "input", *_MODEL_MARGINS.values()], rows)
    return [Paragraph(heading), table] if rows else []


def margin_text(margin: Mapping[str, Any] | None) -> str:
    if margin is None:
        return NONE
    return (
        "none"
        if margin["passed"] is None
        else "≥ " * (margin["failed"] is None) + number(margin["passed"])
    )


def _sweep(summary: Summary) -> list[Table | Paragraph]:
    runs = summary["runs"]
    # Earlier releases did not say why a run missed the tolerance.
    causes = ["slow", "offset", "unstable"] * all("slow" in run for run in runs.values())
    loss = ["median loss"] * all("loss" in run for run in runs.values())
    counts = ["runs", "within_tolerance", *causes, "diverged", "failed"]
    rows = [
        [
            name,
            *(str(run[key]) for key in counts),
            *(_percent(run["loss"][1]) for _ in loss),
            *map(number, run["tail_error"]),
        ]
        for name, run in runs.items()
    ]
    within = f"within {number(summary['tolerance'])}"
    headings = ["optimizer", "runs", within, *counts[2:], *loss, "tail error: 10%", "median", "90%"]
    meanings = Paragraph(
        "Of the runs that miss the tolerance, those counted as slow are still converging. Offset "
        "means that disturbances or a bias keep the error up. Unstable means that a run diverged, "
        "or grows or oscillates even when undisturbed."
    )
    missed = any(run[cause] for run in runs.values() for cause in causes)
    return [Table(headings, rows), *[meanings] * missed]


def claims_table(claims: Sequence[Mapping[str, Any]]) -> Table:
    columns = ("claim", "published", "computed", "verdict")
    return Table(columns, [[claim[key] for key in columns] for claim in claims])


def _claims(summary: Summary) -> list[Table | Paragraph]:
    return [
        block
        for paper in summary["papers"].values()
        for block in (Paragraph(paper["title"]), claims_table(paper["claims"]))
    ]


def _expectations(summary: Summary) -> Table:
    def wanted(low: float | None, high: float | None) -> str:
        if low is None or high is None:
            return f"≤ {number(high, 6)}" if low is None else f"≥ {number(low, 6)}"
        return f"{number(low, 6)} to {number(high, 6)}"

    rows = [
        [
            f"{e['run']}: {e['metric']}",
            wanted(e["min"], e["max"]),
            number(e["value"], 6),
            "met" if e["met"] else "NOT MET",
        ]
        for e in summary.get("expectations", [])
    ]
    return Table(["expectation", "wanted", "got", ""], rows)


def _notes(summary: Summary) -> list[str]:
    notes = list(summary.get("warnings", []))
    for name, run in summary["runs"].items():
        notes += [f"{name}: {run['status']}"] if ":" in run.get("status", "") else []
        notes += [
            f"{name}: {warning}"
            for warning in run.get("warnings", [])
            if warning != run.get("advice")
        ]
        if run.get("feasible") is False and set(summary["warnings"]) <= {UNSUPERVISED}:
            notes.append(f"{name}: at the end the output limits cannot be met")
        if run.get("guarantee", {}).get("held") is False:
            notes.append(f"{name}: the run exceeds the bound of {run['guarantee']['source']}")
    return notes
