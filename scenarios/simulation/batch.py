"""Many runs at once, on the batch axis. Each gets the same bits as it would from SimPy."""

from collections.abc import Sequence
from math import inf
from typing import Literal

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from ...controller.arrays import Array
from ..design.loop import Loop
from ..design.performance import LossScale, tail_rows
from .ensemble import Ensemble
from .plant_side.metrics import Score
from .plant_side.process import Process
from .recording.recorder import kept_steps, plant_failure
from .timetable import BLOCK

STALLED = 0.98
"""An envelope that keeps more than this share of its size has made no progress."""


class Watch(Struct, frozen=True):
    """What a campaign wants to know beyond the usual metrics.

    Attributes:
        steps: the samples at which to keep the commands.
        band: the error within which a run counts as settled.
        enough: an error so small that the batch may stop once all of its runs stay below it.
        loss: whether to work out each run's loss from its `tail_cost`.
    """

    steps: tuple[int, ...] = ()
    band: float | None = None
    enough: float = 0.0
    loss: bool = False


def late_steps(steps: int, count: int) -> tuple[int, ...]:
    """In the last third of a run, at irregular gaps, so that no oscillation falls between them."""
    return tuple(np.unique(steps - np.geomspace(1, max(steps // 3, 1), count).astype(int)).tolist())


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

    @property
    def thirds(self) -> tuple[float, float, float]:
        """The largest error in each third of the run."""
        early, middle, late = np.array_split(np.nan_to_num(self.envelope), 3)
        return early.max(initial=0.0), middle.max(initial=0.0), late.max(initial=0.0)

    @property
    def closes_in(self) -> bool:
        """Whether its error is still falling at the end."""
        _, middle, late = self.thirds
        return self.status == "completed" and late < STALLED * middle

    @property
    def grows(self) -> bool:
        """Whether its error is rising at the end, and is more than rounding."""
        early, middle, late = self.thirds
        return late > 1.1 * middle and late > 1e-6 * early > 0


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
    steps = np.array(watch.steps) if watch.steps else None
    score = Score(loops, steps, watch.band, _costed_steps(loop))
    process = Process(loops, score)
    ensemble = Ensemble(loops, process)
    for step in range(loop.steps):
        y = process.observe()
        if (len(loops) == 1 or step % BLOCK == 0) and _finished(process, score, watch, y):
            break
        ensemble.respond(y)
    else:
        process.observe()
    process.flush()
    commands = np.concatenate([u for _, u, _ in score.kept]) if watch.steps else None
    jumps = ensemble.jumps.ravel().tolist()
    outcomes = [_outcome(score, run, count, commands) for run, count in enumerate(jumps)]
    scale = loss_scale(loop) if watch.loss else None
    for outcome, cost in zip(outcomes, score.mean_costs().tolist(), strict=True):
        outcome.metrics |= {"tail_cost": cost} | ({"loss": scale.loss(cost)} if scale else {})
    return outcomes


def loss_scale(loop: Loop) -> LossScale:
    return LossScale.of(loop, _costed_steps(loop) * loop.period)


def _costed_steps(loop: Loop) -> NDArray[np.intp]:
    """Those from which `run` takes its loss."""
    steps = np.union1d(kept_steps(loop), [loop.steps])
    return steps[tail_rows(loop, steps * loop.period)]


def _finished(process: Process, score: Score, watch: Watch, y: Array) -> bool:
    u = process.command
    if u.ndim == 1 and not (u.dot(u) <= score.limit[0] ** 2 and y.dot(y) < inf):
        return True
    return process.step % BLOCK == 0 and bool(
        np.all(score.diverged | (score.recent < watch.enough))
    )


def _outcome(score: Score, run: int, jumps: float, commands: Array | None) -> Outcome:
    metrics = {k: float(v) for k, v in score.metrics(run).items() if isinstance(v, int | float)}
    metrics["last_unsettled"] = score.time_unsettled(run)
    metrics |= {"excess": float(score.excess[run]), "excess_step": float(score.excess_step[run])}
    diverged = bool(score.diverged[run])
    # A batch carries a diverged run along, so what it counts after that means nothing.
    metrics["jumps"] = np.nan if diverged else jumps
    kept = None if commands is None or not len(commands) else commands[:, run].copy()
    return Outcome(
        "diverged" if diverged else "completed", metrics, score.envelope[:, run].copy(), kept
    )
