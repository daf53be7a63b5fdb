"""How a long job, such as the study of a slow plant, tells how far it has got."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

Progress = Callable[[str, int, int], None]
"""Called now and then with what is being done, how much of it is done, and how much there is."""


@dataclass
class _Stage:
    """What is being set up, if anything, and how many trials of the plant that has taken."""

    progress: Progress
    name: str = ""
    trials: int = 0

    def report(self) -> None:
        self.progress(self.name, self.trials, 0)


_current: ContextVar[_Stage | None] = ContextVar("stage", default=None)


def silent(task: str, done: int, total: int) -> None:
    """The progress that nobody watches."""


@contextmanager
def watched(progress: Progress) -> Iterator[None]:
    """Report each stage of a set-up meanwhile, and each trial of a plant within it.

    How many trials there will be is unknown, and given as 0. An empty name ends the set-up.
    """
    token = _current.set(_Stage(progress))
    try:
        yield
    finally:
        _current.reset(token)


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Name a part of the set-up that may take long. It serves as a decorator too."""
    if (outer := _current.get()) is None:
        yield
        return
    token = _current.set(inner := _Stage(outer.progress, name))
    try:
        inner.report()
        yield
    finally:
        _current.reset(token)
        outer.report()


def note_trial() -> None:
    if (current := _current.get()) and current.name:
        current.trials += 1
        current.report()
