"""Printing: progress, results and errors."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from enum import IntEnum
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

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
    """Shows progress once a job has taken a second, and keeps standard output for the result.

    Whatever a user's plant or a library prints meanwhile goes to standard error.
    """
    display = _Progress()
    sys.stdout.flush()
    real = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield display.update
    finally:
        display.close()
        os.dup2(real, 1)
        os.close(real)


class _Progress:
    """A bar on a terminal, and a line every ten seconds in a log."""

    def __init__(self) -> None:
        self._terminal = sys.stderr.isatty()
        self._next = time.monotonic() + (1 if self._terminal else 10)
        self._bar: Any = None

    def update(self, task: str, done: int, total: int) -> None:
        if time.monotonic() < self._next:
            return
        from ..scenarios.results.reports.tables import printable

        self._next = time.monotonic() + (0.1 if self._terminal else 10)
        if not self._terminal:
            print(
                f"{printable(task)}: {done} {f'of {total}' if total else 'so far'}", file=sys.stderr
            )
            return
        if self._bar is None:
            from rich import console, progress

            self._bar = progress.Progress(
                progress.BarColumn(),
                progress.MofNCompleteColumn(),
                progress.TimeElapsedColumn(),
                progress.TextColumn("{task.description}", markup=False),
                console=console.Console(stderr=True),
                transient=True,
            )
            self._task = self._bar.add_task("")
            self._bar.start()
        self._bar.update(
            self._task, description=printable(task), completed=done, total=total or done + 1
        )

    def close(self) -> None:
        if self._bar:
            self._bar.stop()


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
