"""The full record of a single run: its summary and its trajectory."""

from collections.abc import Callable, Sequence
from math import ceil
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....bridge.sources import describe
from ....controller.arrays import Array
from ....plants.plant import PlantError
from ...design.analysis.optimum import INFEASIBLE
from ...design.loop import Loop
from ..plant_side.metrics import Score
from ..plant_side.process import Process
from .event_log import EventLog, Watched
from .fault_log import FaultLog

MAX_ROWS = 100_000
MAX_VALUES = 4_000_000
"""Beyond either of these a trajectory keeps only every k-th sample. Metrics still use all."""

Ending = Literal["finished", "failed", "interrupted"]


class DivergedError(Exception):
    """Ends a run that has left all bounds."""


class Record(NamedTuple):
    summary: dict[str, Any]
    trajectory: dict[str, Array]
    ending: Ending = "finished"


class Recorder:
    def __init__(self, loop: Loop) -> None:
        self._loop = loop
        self._score = Score([loop], keep=kept_steps(loop))
        self._log = FaultLog(loop, _stride(loop)) if loop.faults or loop.supervision else None
        self._events = EventLog(loop, _stride(loop)) if loop.supervision else None
        self._limit2 = float(self._score.limit[0]) ** 2
        self._jumps, self._jump_steps = 0, set[int]()
        self._last_jump = -1
        self._status = "completed"
        self._ending: Ending = "finished"

    def run(self, drive: Callable[[Process], None]) -> None:
        """Drive a new process. Whatever ends the run early is its status, and loses nothing."""
        process = None
        with np.errstate(all="ignore"):
            try:
                self._process = process = Process(
                    [self._loop], self._score, None, self._loop.supervision
                )
                drive(process)
            except DivergedError:
                self._status = "diverged"
            except KeyboardInterrupt:
                self._status = self._ending = "interrupted"
            except Exception as error:  # A user's plant or cost may raise anything.
                self.fail(
                    plant_failure(error, process.step * self._loop.period if process else 0.0)
                )
            if process:
                process.flush()

    def observe(self) -> Array:
        u, y = self._process.command, self._process.observe()
        if self._log:
            self._log.note(self._process.step, u, self._process.faults)
        if not (u.dot(u) <= self._limit2 and y.dot(y) < np.inf):
            raise DivergedError
        return y

    def jumped(self, step: int) -> None:
        """Nodes that reset at the same sample count as one reset."""
        if step not in self._jump_steps and step != self._last_jump:
            self._jumps, self._last_jump = self._jumps + 1, step
            if self._jumps <= MAX_ROWS:
                self._jump_steps.add(step)

    def supervised(self, step: int, supervisors: Sequence[Watched]) -> None:
        """Note how each node's supervisor has left this sample, once its command is accepted."""
        self._process.supervised([(each.answered, bool(each.fault)) for each in supervisors])
        if self._events:
            self._events.note(step, supervisors)

    def nodes_failed(self, failures: Sequence[str | None]) -> None:
        for i, failure in enumerate(failures, 1):
            if failure:
                node = f"node {i}" if len(failures) > 1 else "node"
                self.fail(f"{node} failed: {failure}")

    def fail(self, status: str) -> None:
        if self._ending != "interrupted":
            self._status = status if self._ending == "finished" else f"{self._status}; {status}"
            self._ending = "failed"

    def record(self) -> Record:
        jump_times = self._loop.period * np.array(sorted(self._jump_steps), dtype=float)
        with np.errstate(all="ignore"):
            summary = summarise(
                self._loop, self._status, self._jumps, jump_times, self._score.metrics()
            )
            arrays = trajectory(self._loop, self._score, jump_times)
        if self._log:
            arrays |= self._log.arrays(len(arrays["t"]))
        if self._events:
            summary |= self._events.summary()
            arrays |= self._events.arrays(len(arrays["t"]))
        return Record(summary, arrays, self._ending)


def kept_steps(loop: Loop) -> NDArray[np.intp]:
    return np.arange(0, loop.steps + 1, _stride(loop))


def _stride(loop: Loop) -> int:
    width = 2 * loop.task.size + 2 * len(loop.task.plant.outputs)
    return ceil(loop.steps / min(MAX_ROWS, MAX_VALUES // width))


def plant_failure(error: Exception, t: float | None) -> str:
    cause = str(error) if isinstance(error, PlantError) else describe(error)
    return f"plant failed: {cause}" if t is None else f"plant failed: at t = {t:g} s, {cause}"


def summarise(
    loop: Loop, status: str, jumps: int, jump_times: Array, metrics: dict[str, Any]
) -> dict[str, Any]:
    summary = {
        "algorithm": loop.settings.algorithm,
        "status": status,
        "jumps": jumps,
        "jump_times": jump_times,
        **metrics,
    }
    if loop.task.limits_outputs:
        summary["feasible"] = loop.optimum.at(loop.duration).trouble != INFEASIBLE
    return summary | {"parameters": loop.parameters, "warnings": list(loop.derivation.warnings)}


def trajectory(loop: Loop, score: Score, jump_times: Array) -> dict[str, Array]:
    last = int(score.last[0])
    blocks = [(s[s < last], u[s < last, 0], y[s < last, 0]) for s, u, y in score.kept]
    blocks.append((np.array([last]), score.u, score.y))
    steps, u, y = (np.concatenate(part) for part in zip(*blocks, strict=True))
    t = steps * loop.period
    load, objective = loop.task.at(t)
    optimum = np.array(loop.optimum.path(t))
    arrays = {
        "t": t,
        "u": u,
        "y": y,
        "optimum": optimum,
        "error": np.linalg.norm(u - optimum, axis=1),
        "cost": loop.task.cost(objective, u, y)
        if np.isfinite(y).all()
        else np.full(len(t), np.nan),
        "jump_times": jump_times,
    }
    for key, series in loop.task.terms.items():
        if key == "y_ref" or (key in ("q", "r") and series.varies):
            arrays[key] = series.at(t)
    bounds = loop.task.bounds(t)
    arrays |= {key: getattr(bounds, key) for key in loop.task.moving_bounds}
    return arrays | ({"load": load} if loop.task.load.varies else {})
