"""Keeping the two ends of a lock-step simulation on one core.

They take turns, so a second core gives them nothing, while waking it for every message can cost
several times the work itself (docs/performance.md). Only Linux offers the means.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


def current_core() -> int | None:
    try:
        return int(Path("/proc/thread-self/stat").read_bytes().rpartition(b")")[2].split()[36])
    except OSError:
        return None


@contextmanager
def held_on(core: int | None) -> Iterator[None]:
    """Hold this thread on the core for a while, and for good any thread that it starts."""
    if core is None:
        yield
        return
    before = os.sched_getaffinity(0)
    with suppress(OSError):
        os.sched_setaffinity(0, {core})
    try:
        yield
    finally:
        with suppress(OSError):
            os.sched_setaffinity(0, before)
