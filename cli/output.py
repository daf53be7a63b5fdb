"""Printing: progress, results and errors."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from enum import IntEnum
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

if TYPE_CHECKING:
    from ..scenarios import Result


class ExitStatus(IntEnum):
    DONE = 0
    EXPECTATION_FAILED = 1
    BAD_INPUT = 2
    PEER_FAILED = 3
    INTERRUPTED = 130


def complain(message: str, status: ExitStatus) -> NoReturn:
    from ..scenarios.results.reports.tables import printable

    print(f"error: {printable(' '.join(message.splitlines()))}", file=sys.stderr)
    sys.exit(status)


@contextmanager
def working() -> Iterator[Callable[[str, int, int], None]]:
    """Shows progress of a long job or set-up, and keeps standard output for the result.

    Whatever a user's plant or a library prints meanwhile goes to standard error.
    """
    from .progress import Bar, Lines, shown

    # A plant may have swapped sys.stderr for another stream just when there is something to show.
    errors = sys.stderr
    display = Bar(errors) if errors.isatty() else Lines(lambda line: print(line, file=errors))
    sys.stdout.flush()
    real = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(errors), redirect_stderr(errors), shown(display) as progress:
            yield progress
    finally:
        os.dup2(real, 1)
        os.close(real)


def destination(out: Path | None, name: str, force: bool) -> Path:
    """The result's folder, known to be writable before the work starts."""
    from ..scenarios.results.result import require_free

    out = out or _unused(name)
    require_free(out, force)
    return out


def deliver(
    result: "Result", folder: Path, *, as_json: bool, force: bool, report: bool = True
) -> NoReturn:
    """Save a result, print it, and exit with its status."""
    from ..scenarios.results.result import require_free

    try:
        require_free(folder, force)
    except ValueError as error:
        # The folder was free at the start. Neither the newcomer nor this work may be lost.
        print(f"note: {error}", file=sys.stderr)
        folder, force = _unused(folder.name, folder.parent), False
    print(result.json() if as_json else f"{result}\n\n", end="", flush=True)
    result.save(folder, force=force, report=report)
    where = f"report: {folder / 'report.html'}" if report else f"result: {folder}"
    print(where, file=sys.stderr if as_json else sys.stdout)

    summary = result.summary
    if summary.get("ending") == "interrupted":
        complain("interrupted; the results so far are saved", ExitStatus.INTERRUPTED)
    if summary.get("ending") == "failed":
        failed = (
            f"{name}: {run['status']}"
            for name, run in summary["runs"].items()
            if "failed" in run["status"]
        )
        complain("; ".join(failed), ExitStatus.PEER_FAILED)
    if unmet := [
        f"{e['run']}.{e['metric']}" for e in summary.get("expectations", []) if not e["met"]
    ]:
        complain(f"expectations not met: {', '.join(unmet)}", ExitStatus.EXPECTATION_FAILED)
    sys.exit(ExitStatus.DONE)


def _unused(name: str, parent: Path = Path("results")) -> Path:
    names = (f"{name}-{i}" if i > 1 else name for i in count(1))
    return next(parent / each for each in names if not (parent / each).exists())
