"""new, list, report, export and schema."""

import json
import tomllib
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from .options import Json
from .output import ExitStatus, complain

Folder = Annotated[Path, Argument(metavar="DIR", help="A result's folder.")]


class Format(StrEnum):
    csv = "csv"
    mat = "mat"


def new(
    file: Annotated[Path, Argument(metavar="[FILE]", help="The file to write.")] = Path(
        "scenario.toml"
    ),
    like: Annotated[
        str, Option("--from", metavar="NAME", help="The built-in to start from.")
    ] = "template",
) -> None:
    """Write a commented scenario to start from."""
    from ..scenarios.builtin import copy_builtin

    written = copy_builtin(like, file if file.suffix else file.with_suffix(".toml"))
    print(f"wrote {', '.join(map(str, written))}; try: flowjump run {written[0]}")


def list_(as_json: Json = False) -> None:
    """List the built-in scenarios and algorithms."""
    from ..controller import ALGORITHMS
    from ..scenarios.builtin import builtins
    from ..scenarios.results.reports.blocks import Table
    from ..scenarios.results.reports.tables import aligned

    listed = {
        "scenarios": {
            name: tomllib.loads(path.read_text("utf-8"))["description"]
            for name, path in builtins().items()
        },
        "algorithms": {
            name: (kind.__doc__ or "").splitlines()[0] for name, kind in ALGORITHMS.items()
        },
    }
    tables = (aligned(Table([kind, ""], list(entries.items()))) for kind, entries in listed.items())
    print(json.dumps(listed, indent=2) if as_json else "\n\n".join(tables))


def report(folder: Folder) -> None:
    """Print a saved result, and write its report.html again."""
    from ..scenarios.results.result import Result, write_atomically

    result = Result.load(folder)
    try:
        text, page = str(result), result.html()
    except (LookupError, TypeError, AttributeError) as error:
        complain(f"{folder} holds an incomplete result: {error!r}", ExitStatus.BAD_INPUT)
    write_atomically(folder / "report.html", page.encode())
    print(f"{text}\n\nreport: {folder / 'report.html'}")


def export(
    folder: Folder,
    to: Annotated[Format, Option(help="For spreadsheets, or for MATLAB.")] = Format.csv,
    force: Annotated[bool, Option("--force", help="Replace files from an earlier export.")] = False,
) -> None:
    """Write a saved result's trajectories as CSV or .mat files."""
    from ..scenarios.results.export import exported
    from ..scenarios.results.result import Result, write_atomically

    result = Result.load(folder)
    files = {
        folder / "trajectories" / name: data
        for name, data in exported(result.summary, result.trajectories, to.value).items()
    }
    for path in files:
        if path.exists() and not force:
            complain(f"{path} exists; --force would replace it", ExitStatus.BAD_INPUT)
    for path, data in files.items():
        write_atomically(path, data)
        print(path)


def schema() -> None:
    """Print the JSON Schema of scenario files, for editors."""
    from ..scenarios.spec.json_schema import json_schema

    print(json.dumps(json_schema(), indent=1))
