"""Many runs at once, on the batch axis. Each gets the same bits as it would from SimPy."""

from collections.abc import Sequence
from math import inf
from typing import Any, Literal

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from ...controller.algorithm import Algorithm
from ...controller.arrays import Array, anywhere
from ...controller.optimizer import Optimizer
from ...controller.sample import Sample
from ...controller.settings import Settings
from ..design.loop import Loop
from ..design.nodes import share
from .metrics import Score
from .recorder import plant_failure
from .rig import Rig, share_of
from .stacking import stacked
from .timetable import BLOCK, timetables


class Watch(Struct, frozen=True):
    """What a campaign wants to know beyond the usual metrics.

    Attributes:
        steps: the samples at which to keep the commands.
        band: the error within which a run counts as settled.
        enough: an error so small that the batch may stop once all of its runs stay below it.
    """

    steps: tuple[int, ...] = ()
    band: float | None = None
    enough: float = 0.0


class Outcome(Struct):
    """One run. NaN stands for unknown."""

    status: Literal["completed", "diverged", "failed"]
    metrics: dict[str, float]
    envelope: Array
    commands: Array | None = None
    failure: str = ""

    @property
    def harm(self) -> float:
        """The tail error, which is infinite for a run that did not get to its end."""
        return self.metrics["tail_error"] if self.status == "completed" else inf


class _Node:
    """One node and its link, in every run of a batch."""

    def __init__(
        self, loops: Sequence[Loop], index: int, settings: Settings, algorithm: Algorithm
    ) -> None:
        loop = loops[0]
        self._inputs, self._size, self._period = (
            loop.parts[index].inputs,
            loop.task.size,
            loop.period,
        )
        self._optimizer = Optimizer(share(settings, self._inputs), algorithm)
        self._memory = self._optimizer.start()
        self._column = (*settings.u0.shape[:-1], 1)
        self._last_time: Any = -inf
        self._ideal = all(each.ideal_link(index) for each in loops)
        if not self._ideal:
            self._timetables = [timetables(each, index) for each in loops]
            depth = max(each.networks[index].round_trip(loop.period) for each in loops) + 1
            # The commands in flight, each followed by its share of the guard.
            self._flight = np.zeros((depth, len(loops), self._memory.command.shape[-1] + 1))
            self._runs = np.arange(len(loops))

    def exchange(self, step: int, sample: Sample, rig: Rig) -> tuple[Any, Any]:
        """Pass a sample to the node and any command to the rig. Return the jumps and the share."""
        t = step * self._period
        sample, elapsed = share_of(sample, self._inputs, self._size), t - self._last_time
        if self._ideal:
            memory, jumped, switching = self._optimizer.step(
                self._memory, replace(sample, elapsed=elapsed)
            )
            self._memory, self._last_time = memory, t
            rig.accept(self._inputs, memory.command)
            return jumped, 0.0 if switching is None else switching

        if step % BLOCK == 0:
            accepted, delivered = zip(*map(next, self._timetables), strict=True)
            self._accepted, self._delivered = (
                np.stack(accepted, axis=1),
                np.stack(delivered, axis=1),
            )
        taken = self._accepted[step % BLOCK].reshape(self._column)
        # The step of a run whose sample is lost is thrown away, so it may as well be a cheap one.
        sample = replace(sample, elapsed=np.where(taken, elapsed, self._period))
        memory, jumped, switching = self._optimizer.step(self._memory, sample)
        self._memory = memory.where(taken, self._memory) if anywhere(~taken) else memory
        self._last_time = np.where(taken, t, self._last_time)
        slot = self._flight[step % len(self._flight)]
        slot[:, :-1], slot[:, -1:] = memory.command, 0.0 if switching is None else switching

        source = self._delivered[step % BLOCK]
        fresh = (source >= 0).reshape(self._column)
        arrived = self._flight[source % len(self._flight), self._runs].reshape(
            *self._column[:-1], -1
        )
        rig.accept(self._inputs, arrived[..., :-1], fresh)
        return None if jumped is None else jumped & taken, arrived[..., -1:] * fresh


def simulate(loops: Sequence[Loop], watch: Watch) -> list[Outcome]:
    """Run loops that have the same `batch_key`."""
    with np.errstate(all="ignore"):
        try:
            return _simulate(loops, watch)
        except Exception as error:  # A user's plant or cost may raise anything.
            if len(loops) == 1:
                return [Outcome("failed", {}, np.zeros(0), failure=plant_failure(error, None))]
    # Halving finds the runs that fail, and spares the others.
    return simulate(loops[: len(loops) // 2], watch) + simulate(loops[len(loops) // 2 :], watch)


def _simulate(loops: Sequence[Loop], watch: Watch) -> list[Outcome]:
    loop = loops[0]
    score = Score(loops, np.array(watch.steps) if watch.steps else None, watch.band)
    rig = Rig(loops, score)
    settings, algorithm = stacked(loops)
    nodes = [_Node(loops, i, settings, algorithm) for i in range(len(loop.parts))]
    jumps = np.zeros((*rig.command.shape[:-1], 1))
    summed = 0 * jumps if settings.coordinated else None
    for step in range(loop.steps):
        y = rig.observe()
        if (len(loops) == 1 or step % BLOCK == 0) and _finished(rig, score, watch, y):
            break
        sample = rig.measure(y)
        if summed is not None:
            sample, summed = replace(sample, summed=summed), 0 * jumps
        any_jumped = None
        for node in nodes:
            jumped, switching = node.exchange(step, sample, rig)
            if jumped is not None:
                any_jumped = jumped if any_jumped is None else any_jumped | jumped
            if summed is not None:
                summed = summed + switching
        if any_jumped is not None:
            jumps += any_jumped
        rig.advance()
    else:
        rig.observe()
    rig.flush()
    commands = np.concatenate([u for _, u, _ in score.kept]) if watch.steps else None
    return [_outcome(score, run, float(count), commands) for run, count in enumerate(jumps.ravel())]


def _finished(rig: Rig, score: Score, watch: Watch, y: Array) -> bool:
    u = rig.command
    if u.ndim == 1 and not (u.dot(u) <= score.limit[0] ** 2 and y.dot(y) < inf):
        return True
    return rig.step % BLOCK == 0 and bool(np.all(score.diverged | (score.recent < watch.enough)))


def _outcome(score: Score, run: int, jumps: float, commands: Array | None) -> Outcome:
    metrics = {k: float(v) for k, v in score.metrics(run).items() if isinstance(v, int | float)}
    metrics["last_unsettled"] = score.time_unsettled(run)
    diverged = bool(score.diverged[run])
    # A batch carries a diverged run along, so what it counts after that means nothing.
    metrics["jumps"] = np.nan if diverged else jumps
    kept = None if commands is None or not len(commands) else commands[:, run].copy()
    return Outcome(
        "diverged" if diverged else "completed", metrics, score.envelope[:, run].copy(), kept
    )
