"""fit."""

import csv
import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from .options import Force, Json, Out
from .output import destination, working


def fit(
    log: Annotated[Path, Argument(metavar="LOG", help="A logged test, as a CSV or .xlsx file.")],
    inputs: Annotated[
        list[str],
        Option(metavar="A,B", help="The columns that drive the plant, by name or number from 1."),
    ],
    outputs: Annotated[list[str], Option(metavar="C,D", help="The columns that answer.")],
    loads: Annotated[
        list[str] | None,
        Option(metavar="E,F", help="The columns that drive it too, but are only measured."),
    ] = None,
    period: Annotated[
        float | None,
        Option(metavar="SECONDS", help="The time between rows, for a log with no time column."),
    ] = None,
    skip: Annotated[
        list[str] | None,
        Option(
            metavar="FROM..TO",
            help="Leave out this stretch, in the log's own times. An end may be open. Repeatable.",
        ),
    ] = None,
    interpolated: Annotated[
        list[str] | None,
        Option(metavar="A,B", help="The inputs or loads that ramp from each value to the next."),
    ] = None,
    before: Annotated[
        list[str] | None,
        Option(metavar="A=0,B=50", help="Where inputs or loads rested before the log began."),
    ] = None,
    out: Out = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Fit transfer functions to a logged test, and print a [model] table to paste."""
    from ..scenarios import fit

    folder = destination(out, f"{log.stem}-fit", force)
    with working() as progress:
        result = fit(
            log,
            _names(inputs),
            _names(outputs),
            loads=_names(loads or []),
            period=period,
            skip=skip or [],
            interpolated=_names(interpolated or []),
            before=_values(_names(before or [])),
            progress=progress,
        )
    print(result.json() if as_json else f"{result}\n", end="", flush=True)
    result.save(folder, force=force)
    # Standard output stays valid TOML, so that it can be appended to a scenario.
    print(f"report: {folder / 'report.html'}", file=sys.stderr)


def _names(lists: list[str]) -> list[str]:
    """A name with a comma in it goes in double quotes, as in a CSV file."""
    rows = csv.reader(lists, skipinitialspace=True)
    return [name.strip() for row in rows for name in row if name.strip()]


def _values(entries: list[str]) -> Any:
    """By name, or a bare one."""
    if len(entries) == 1 and "=" not in entries[0]:
        return entries[0]
    values = {
        name.strip(): value.strip() for name, _, value in (e.rpartition("=") for e in entries)
    }
    if "" in values or len(values) < len(entries):
        raise ValueError(f"--before takes NAME=VALUE once for each input, not {','.join(entries)}")
    return values
