"""Showing progress: a bar on a terminal, and a line now and then in a log."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from typing import TextIO

from ..plants.progress import Progress, watched
from ..scenarios.results.reports.tables import printable

_TICK = 0.1


class Display:
    """Says nothing of a quick job.

    A job reports its own steps. A set-up may spend minutes in one call of a library or of a
    user's plant, so a thread speaks for it.
    """

    set_up_delay: float
    job_delay: float
    interval: float

    def __init__(self) -> None:
        self._start = time.monotonic()
        self._shown: float | None = None
        self._stage = "", 0
        self._lock, self._closed = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._follow_set_up, daemon=True)
        self._thread.start()

    def update(self, task: str, done: int, total: int) -> None:
        if not total:
            self._stage = task, done
        elif time.monotonic() - self._start >= self.job_delay:
            self._show_if_due(task, done, total)

    def close(self) -> None:
        self._closed.set()
        self._thread.join()

    def _follow_set_up(self) -> None:
        spent, last = 0.0, self._start
        with suppress(OSError):  # Nobody is reading any more.
            while not self._closed.wait(_TICK):
                (task, trials), now = self._stage, time.monotonic()
                spent, last = spent + (now - last if task else 0.0), now
                if task and spent >= self.set_up_delay:
                    self._show_if_due(task, trials, 0)

    def _show_if_due(self, task: str, done: int, total: int) -> None:
        with self._lock:
            now = time.monotonic()
            if self._shown is None or now - self._shown >= self.interval:
                self._shown = now
                self._show(printable(task), done, total)

    def _show(self, task: str, done: int, total: int) -> None:
        raise NotImplementedError


class Lines(Display):
    set_up_delay, job_delay, interval = 3.0, 10.0, 10.0

    def __init__(self, write: Callable[[str], None]) -> None:
        self._write = write
        super().__init__()

    def _show(self, task: str, done: int, total: int) -> None:
        if total:
            self._write(f"{task}: {done} of {total}")
        elif done:
            self._write(f"{task}: {done} so far")
        else:
            self._write(f"{task}: still at work after {time.monotonic() - self._start:.0f} s")


class Bar(Display):
    set_up_delay, job_delay, interval = 1.0, 1.0, _TICK

    def __init__(self, terminal: TextIO) -> None:
        from rich import console, progress

        self._bar = progress.Progress(
            progress.BarColumn(),
            progress.TextColumn("{task.fields[count]}"),
            progress.TimeElapsedColumn(),
            progress.TextColumn("{task.description}", markup=False),
            console=console.Console(file=terminal),
            transient=True,
        )
        self._task = self._bar.add_task("", count="")
        super().__init__()

    def close(self) -> None:
        super().close()
        if self._bar.live.is_started:
            self._bar.stop()

    def _show(self, task: str, done: int, total: int) -> None:
        count = f"{done}/{total}" if total else str(done or "")
        self._bar.update(
            self._task, description=task, count=count, completed=done, total=total or done + 1
        )
        self._bar.start()


@contextmanager
def shown(display: Display) -> Iterator[Progress]:
    with closing(display), watched(display.update):
        yield display.update


@contextmanager
def logged() -> Iterator[None]:
    """For the set-up of a service, whose standard error is a log of JSON lines."""
    from ..bridge.logbook import Logbook

    with (
        closing(Logbook()) as logbook,
        shown(Lines(lambda line: logbook.write("setting up", progress=line))),
    ):
        yield
