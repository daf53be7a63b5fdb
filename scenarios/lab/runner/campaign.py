"""Spreading batches over workers, and keeping their results so that a campaign can resume."""

import hashlib
import os
import threading
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import contextmanager, suppress
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from msgspec import DecodeError
from msgspec.msgpack import Decoder

from ....bridge.protocol.messages import decoder, encode
from ....plants.progress import Progress, silent
from ...design.loop import Loop
from ...design.mismatch import Mismatched
from ...design.plan import Plan
from ...results.result import write_atomically
from ...results.scenario_file import as_toml
from ...results.stored import FORMAT
from ...simulation.batch import Outcome, Watch, simulate
from ...simulation.stacking import batch_key
from ...spec.errors import ScenarioError
from .workers import executor, pack, work

MAX_BATCH = 1000
_MAX_BATCH_VALUES = 50_000
_USUAL = Watch()
_outcomes = decoder(list[Outcome])

T = TypeVar("T")


class Resources(NamedTuple):
    """Where a campaign runs, where it keeps finished batches, and whom it tells."""

    workers: int | None = None
    scheduler: str | None = None
    checkpoints: Path | None = None
    progress: Progress = silent


class AbandonedError(Exception):
    """Ends a study whose campaign has been interrupted."""


class Campaign:
    """Runs loops for one scenario. Several threads may share it."""

    def __init__(self, plan: Plan, pool: Executor | None, width: int, resources: Resources) -> None:
        self._pool, self._width = pool, width
        self._checkpoints, self._progress = resources.checkpoints, resources.progress
        self.parallel = pool is not None
        self._fingerprint = _fingerprint(plan) if self._checkpoints else b""
        self._lock = threading.Lock()
        self._done = self._asked = self.expected = 0
        self.abandoned = threading.Event()

    def run(self, stage: str, loops: Sequence[Loop], watch: Watch = _USUAL) -> list[Outcome]:
        """Each loop's outcome, in order."""
        batches = list(_batches(loops))
        jobs = [partial(simulate, [loops[row] for row in rows], watch) for rows in batches]
        found = self.work(stage, jobs, _outcomes)
        by_row = dict(zip(chain(*batches), chain(*found), strict=True))
        return [by_row[row] for row in range(len(loops))]

    def work(self, stage: str, jobs: Sequence[partial[T]], reader: Decoder[Any]) -> list[T]:
        """Each job's result, in order. A job's first argument is its loops, and the rest data."""
        with self._lock:
            self._asked += sum(len(job.args[0]) for job in jobs)
        results: dict[int, T] = {}
        pending: dict[Future[bytes], tuple[int, Path | None]] = {}

        def take(index: int, data: bytes, path: Path | None = None) -> None:
            results[index] = reader.decode(data)
            if path:
                write_atomically(path, data)
            with self._lock:
                self._done += len(jobs[index].args[0])
                self._progress(stage, self._done, max(self._asked, self.expected))

        def collect(until: int) -> None:
            while len(pending) > until:
                for future in wait(pending, timeout=0.2, return_when=FIRST_COMPLETED).done:
                    index, path = pending.pop(future)
                    take(index, future.result(), path)
                self._check()

        for index, job in enumerate(jobs):
            self._check()
            path = self._checkpoint(*job.args)
            if stored := _stored(path, reader):
                take(index, stored)
            elif self._pool is None:
                take(index, encode(job()), path)
            else:
                pending[self._pool.submit(work, pack(job))] = index, path
                collect(until=2 * self._width)
        collect(until=0)
        return [results[index] for index in range(len(jobs))]

    def _check(self) -> None:
        if self.abandoned.is_set():
            raise AbandonedError

    def _checkpoint(self, loops: list[Loop], *data: object) -> Path | None:
        if self._checkpoints is None:
            return None
        digest = hashlib.sha256(self._fingerprint + encode((data, loops[0].task.origin)))
        for loop in loops:
            plant = loop.task.plant.numbers if isinstance(loop.task.plant, Mismatched) else None
            world = loop.sensitivity, loop.disturbances, loop.faults, loop.networks, plant
            digest.update(encode((loop.settings, *world, str(loop.seed), loop.steps)))
        return self._checkpoints / digest.hexdigest()


@contextmanager
def campaign(plan: Plan, resources: Resources) -> Iterator[Campaign]:
    workers, scheduler, checkpoints, _ = resources
    if checkpoints:
        checkpoints.mkdir(parents=True, exist_ok=True)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    try:
        pack(partial(simulate, list(plan.loops.values()), _USUAL))
    except ScenarioError:
        if workers not in (None, 1) or scheduler:
            raise
        workers = 1
    with executor(workers or cores or 1, scheduler) as (pool, width):
        running = Campaign(plan, pool, width, resources)
        try:
            yield running
        finally:
            running.abandoned.set()


def _fingerprint(plan: Plan) -> bytes:
    files = plan.folder.used | plan.folder.imported()
    digests = {name: hashlib.sha256(data).hexdigest() for name, data in files.items()}
    return as_toml(plan, list(plan.loops.values()), repr((FORMAT, digests)))


def _batches(loops: Sequence[Loop]) -> Iterator[list[int]]:
    groups: dict[Hashable, list[int]] = defaultdict(list)
    for row, loop in enumerate(loops):
        groups[batch_key(loop)].append(row)
    for rows in groups.values():
        size = 1
        if loops[rows[0]].stackable:
            values = values_per_run([loops[row] for row in rows])
            size = max(1, min(MAX_BATCH, _MAX_BATCH_VALUES // values))
        yield from (rows[first : first + size] for first in range(0, len(rows), size))


def values_per_run(batch: Sequence[Loop]) -> int:
    """About how many numbers a run works on in a step. Those that it only keeps count for less."""
    loop = batch[0]
    flight = max(n.round_trip(loop.period) for each in batch for n in each.networks) // 100
    return (1 + flight) * loop.task.size + len(loop.task.plant.outputs) + _history(loop) // 100


def _history(loop: Loop) -> int:
    """The numbers that a run keeps of its past. Like commands in flight, dead times make many."""
    task = loop.task
    return loop.traits.history + len(task.plant.start(task.u0, task.load.at(0.0)))


def _stored(path: Path | None, reader: Decoder[Any]) -> bytes | None:
    """A checkpoint, if there is one and it can be read."""
    if path:
        with suppress(OSError, DecodeError):
            reader.decode(data := path.read_bytes())
            return data
    return None
