"""The tables of what each run's supervisor went through."""

from collections.abc import Mapping, Sequence
from typing import Any

from .blocks import Paragraph, Table

Runs = Mapping[str, Mapping[str, Any]]
Events = Sequence[Mapping[str, Any]]

_MOST_ROWS = 12


def main_events(runs: Runs) -> list[Table | Paragraph]:
    """Nothing, unless a supervisor has changed its mode."""
    shown = {name: _main(run["events"]) for name, run in runs.items() if run.get("events")}
    return _blocks(runs, shown) if shown else []


def further_events(runs: Runs) -> list[Table | Paragraph]:
    """All that were kept, for the runs that have more than the main ones."""
    every = {name: run.get("events", []) for name, run in runs.items()}
    shown = {name: events for name, events in every.items() if len(events) > _MOST_ROWS}
    return _blocks(runs, shown) if shown else []


def _main(events: Events) -> Events:
    """Of many, the first with each cause, and the last."""
    if len(events) <= _MOST_ROWS:
        return events
    firsts: dict[str | None, Mapping[str, Any]] = {}
    for event in events[:-1]:
        firsts.setdefault(event["cause"], event)
    return [*list(firsts.values())[: _MOST_ROWS - 1], events[-1]]


def _blocks(runs: Runs, shown: Mapping[str, Events]) -> list[Table | Paragraph]:
    rows = [
        [name, f"{event['time']:.10g}", event["mode"], event["cause"] or ""]
        for name, events in shown.items()
        for event in events
    ]
    parts = [
        f"{len(events)} of the {runs[name]['event_count']} events of {name}"
        for name, events in shown.items()
        if len(events) < runs[name]["event_count"]
    ]
    table = Table(["optimizer", "time [s]", "supervisor's mode", "cause"], rows)
    return [table, *[Paragraph(f"These are {', '.join(parts)}.")] * bool(parts)]
