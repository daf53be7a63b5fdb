"""How a long job, such as the study of a slow plant, tells how far it has got."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import count

Progress = Callable[[str, int, int], None]
"""Called now and then with what is being done, how much of it is done, and how much there is."""

_listener: ContextVar[Callable[[], None] | None] = ContextVar("listener", default=None)


def silent(task: str, done: int, total: int) -> None:
    """The progress that nobody watches."""


@contextmanager
def watched(progress: Progress) -> Iterator[None]:
    """Report each trial of a plant meanwhile. How many there will be is unknown, and given as 0."""
    trials = count(1)
    token = _listener.set(lambda: progress("studying the plant", next(trials), 0))
    try:
        yield
    finally:
        _listener.reset(token)


def note_trial() -> None:
    if listener := _listener.get():
        listener()
