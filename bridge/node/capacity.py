"""How many loops, and how much memory, a node grants: in all, and to each key."""

import os
import sys
from collections.abc import Iterable
from contextlib import suppress
from math import inf
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np

from ...controller.layers import traits_of
from ...controller.optimizer import Memory, Optimizer
from ...controller.settings import Settings
from ..protocol.messages import Open, RefusedError

MIB = 2**20

# Python's objects around the arrays, and the set-points and limits that may come later.
_OVERHEAD, _LATER_VECTORS = 16_384, 12
_KEPT_TEXT, _MOST_KEPT = 4096, 2**19
# The rest is for messages on their way, and for the work of a step.
_FOR_LOOPS = 0.25
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class Capacity(NamedTuple):
    """A number of loops, and their bytes."""

    loops: float = inf
    memory: float = inf

    def admit(self, holder: str, size: int, others: Iterable[int]) -> None:
        """Raise `full` unless a loop of this size fits beside the others."""
        sizes = list(others)
        if len(sizes) >= self.loops:
            raise RefusedError("full", f"{holder} already runs {len(sizes)} loops, its most")
        if sum(sizes) + size > self.memory:
            raise RefusedError(
                "full",
                f"this loop needs {size / MIB:.3g} MiB of memory, and {holder} has only "
                f"{max(self.memory - sum(sizes), 0) / MIB:.3g} of its {self.memory / MIB:.0f} left",
            )


def footprint(opening: Open, optimizer: Optimizer, memory: Memory) -> int:
    """The bytes that a loop may come to hold."""
    settings, seen = optimizer.settings, set[int]()
    n, p = len(settings.u0), settings.outputs
    given = _bytes((opening, settings), seen)
    # Twice, since a loop under adjusted limits has a second chain of layers.
    derived = 2 * _bytes((vars(optimizer), memory), seen)
    later = _LATER_VECTORS * (n + (p or 0)) + traits_of(settings).growth
    return _OVERHEAD + given + derived + 8 * later + kept_bytes(settings)


def kept_bytes(settings: Settings) -> int:
    """The size up to which a loop keeps its last measurement, to show it and explain its step."""
    n = len(settings.u0)
    p = settings.outputs or n
    # A loop that has no H of its own may be sent one each time.
    numbers = _LATER_VECTORS * (n + p) + n * p * (settings.sensitivity is None)
    return min(_KEPT_TEXT + 8 * numbers, _MOST_KEPT)


def default_budget() -> float:
    """A share of what this process may use, by the machine, its container and its `ulimit`."""
    if sys.platform == "win32":
        return 1024.0 * MIB
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    limits = [page * os.sysconf("SC_PHYS_PAGES")]
    for path in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    mapped = 0
    with suppress(OSError):
        mapped = page * int(Path("/proc/self/statm").read_text().split()[0])
    for kind, used in ((resource.RLIMIT_AS, mapped), (resource.RLIMIT_DATA, 0)):
        if (soft := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            limits.append(soft - used)
    return _FOR_LOOPS * min(limits)


def _bytes(value: object, seen: set[int]) -> int:
    """Those of the text and the arrays within. An array counts once, whatever views it has."""
    if isinstance(value, str):
        return len(value)
    if isinstance(value, np.ndarray):
        whole = value.base if isinstance(value.base, np.ndarray) else value
        if id(whole) in seen:
            return 0
        seen.add(id(whole))
        return whole.nbytes
    if isinstance(value, msgspec.Struct):
        value = msgspec.structs.astuple(value)
    elif isinstance(value, dict):
        value = list(value.values())
    return sum(_bytes(part, seen) for part in value) if isinstance(value, tuple | list) else 0
