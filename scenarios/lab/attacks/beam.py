"""A beam search through the states that bounded disturbances can reach.

Each state of the beam is stepped under several extreme disturbances, and the most extreme results
go on. The beam is thus an inner estimate of the reachable set. It needs no insight into the
algorithm, and works as well on a user's own.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from msgspec import Struct
from msgspec.structs import replace
from numpy.typing import NDArray

from ....bridge.sources import describe
from ....controller.arrays import Array, dot, norm, unit
from ....plants.plant import PlantError
from ...design.loop import Loop
from ...simulation.ensemble import Ensemble
from ...simulation.plant_side.adversary import Adversary, entry_mask
from ...simulation.plant_side.metrics import Score
from ...simulation.plant_side.orbit import Circle, lead
from ...simulation.plant_side.process import Process
from ...simulation.recording.recorder import plant_failure
from ...spec.disturbances import AntiDamping, within
from .ready_made import Budget
from .survivors import Survivors

CHILDREN = 9
"""The disturbances that are tried on each state."""

_STREAM = 202


class Pass(Struct, frozen=True):
    """One search, over the last `window` samples of the run.

    Attributes:
        hold: the samples for which each disturbance is held.
        width: the states in the beam.
        number: which pass this is. Each draws anew, and judges extremes in its own way.
    """

    window: int
    hold: int
    width: int
    number: int


class Trace(Struct, frozen=True):
    """The way to one state: its error, its sample, and each budget's levels, a row a hold."""

    error: float
    step: int
    levels: list[Array]


class Explored(Struct, frozen=True):
    """The worst way found into the run's tail, the worst of all, and any reason to stop early."""

    traces: list[Trace]
    failure: str


class _Record(NamedTuple):
    error: float = 0.0
    step: int = 0
    generation: int = -1
    parent: int = 0
    levels: Sequence[Array] = ()


class _Generation(NamedTuple):
    """For each state of the beam, which one it came from, and under which level of each budget."""

    parents: NDArray[np.intp]
    levels: list[Array]


def explore(loops: list[Loop], budgets: list[Budget], axes: list[Array], plan: Pass) -> Explored:
    """Run one pass on the one loop.

    The search starts from the run's true state, so that its way replays to the last bit. Resets
    make anything less go astray. `axes` holds, for each budget, some directions worth trying.
    """
    beam, failure = _Beam(loops[0], budgets, axes, plan), ""
    try:
        with np.errstate(all="ignore"):
            beam.run()
    except Exception as error:  # A user's plant or cost may raise anything when pushed so far.
        failure = plant_failure(error, None) if isinstance(error, PlantError) else describe(error)
    records = (record for record in (beam.in_tail, beam.of_all) if record.levels)
    return Explored([*map(beam.trace, records)], failure)


class _Steered(Adversary):
    """Applies the levels that the beam has chosen, exactly as `Pulses` would."""

    def __init__(self, loop: Loop, budgets: list[Budget]) -> None:
        watching = tuple(AntiDamping(**budget.keys()) for budget in budgets)
        super().__init__([replace(loop, disturbances=watching)], ())
        self._budgets, self.touched = budgets, [budget.touched(loop) for budget in budgets]
        self.orbits = loop.task.size > 1
        self.steer([np.zeros(len(touched)) for touched in self.touched])

    def steer(self, levels: list[Array]) -> None:
        self._now = {on: np.zeros((*levels[0].shape[:-1], n)) for on, n in self._sizes.items()}
        for (on, _, bound), touched, level in zip(self._budgets, self.touched, levels, strict=True):
            self._now[on][..., touched] += within(bound * level, bound)

    def value(self, channel: str, i: int, move: Array, gradient: Array, slope: Array) -> Array:
        return self._now[channel]


class _Beam:
    def __init__(self, loop: Loop, budgets: list[Budget], axes: list[Array], plan: Pass) -> None:
        self._loop, self._budgets, self._axes, self._plan = loop, budgets, axes, plan
        self._rng = loop.stream(_STREAM, plan.number)
        self._adversary = _Steered(loop, budgets)
        self._process = Process([loop], None, self._adversary)
        self._ensemble = Ensemble([loop], self._process)
        self._leads = [float(lead(loop, own)) for own in (loop.problem.mu, loop.problem.lipschitz)]
        self._lineage: list[_Generation] = []
        self.in_tail = self.of_all = _Record()

    def run(self) -> None:
        loop, process, plan = self._loop, self._process, self._plan
        while process.step < loop.steps - plan.window:
            self._ensemble.respond(process.observe())
        path = loop.optimum.path(loop.period * np.arange(process.step + 1, loop.steps + 1))
        survivors = Survivors(plan.width, self._rng, restless=plan.number % 2 == 1)
        kept, diverged_at = np.zeros(plan.width, dtype=np.intp), Score([loop]).limit[0]
        for first in range(0, plan.window, plan.hold):
            self._ensemble.branch(np.repeat(kept, CHILDREN))
            levels = [self._children(index) for index in range(len(self._budgets))]
            self._adversary.steer(levels)
            for optimum in path[first : first + plan.hold]:
                self._ensemble.respond(y := process.observe())
                self._note(gap := process.position - optimum, levels)
            if self.of_all.error > diverged_at:
                return
            kept = survivors.among(gap, self._ensemble.states, y)
            self._lineage.append(_Generation(kept // CHILDREN, [own[kept] for own in levels]))

    def trace(self, record: _Record) -> Trace:
        way, row = [record.levels], record.parent
        for parents, levels in reversed(self._lineage[: record.generation]):
            way.append([own[row] for own in levels])
            row = parents[row]
        return Trace(record.error, record.step, [np.array(w[::-1]) for w in zip(*way, strict=True)])

    def _note(self, gap: Array, levels: list[Array]) -> None:
        # Where the optimum is unknown nothing is scored.
        errors = np.nan_to_num(norm(gap)[:, 0], nan=0.0, posinf=np.inf)
        row, step = int(errors.argmax()), self._process.step
        chosen = [own[row] for own in levels]
        record = _Record(float(errors[row]), step, len(self._lineage), row // CHILDREN, chosen)
        if record.error > self.of_all.error:
            self.of_all = record
        if step >= self._loop.tail_from and record.error > self.in_tail.error:
            self.in_tail = record

    def _children(self, index: int) -> Array:
        """One budget's next levels. Among several entries a blind draw is seldom the best one."""
        rng, width, axes = self._rng, self._plan.width, self._axes[index]
        blind = unit(rng.standard_normal((4, width, axes.shape[1])))
        before, last = ([*blind[:2]] + [each.levels[index] for each in self._lineage[-2:]])[-2:]
        nudge = 10 ** rng.uniform(-1.3, 0, (width, 1)) * blind[:3]
        sign, share = rng.choice([-1.0, 1.0], (width, 1)), rng.uniform(0, 2, (width, 1))
        children = [
            last,
            -last,
            unit(last + nudge[0]),
            unit(2 * last - before + 0.3 * nudge[1]),
            self._onward(index, on_resets=False),
            unit(self._onward(index, on_resets=True) + nudge[2]),
            self._circling(index),
            sign * axes[rng.integers(len(axes), size=width)],
            # A reset may be dodged by less than the whole bound.
            np.minimum(share, 1.0) * blind[3],
        ]
        return np.stack(children, axis=1).reshape(width * CHILDREN, -1)

    def _onward(self, index: int, on_resets: bool) -> Array:
        """The level that drives each state on, or that keeps its reset off."""
        move, gradient = self._process.move[::CHILDREN], self._process.gradient[::CHILDREN]
        aim = self._adversary.aim(self._budgets[index].on, on_resets, move, gradient)
        return -unit(np.nan_to_num(aim[..., self._adversary.touched[index]]))

    def _circling(self, index: int) -> Array:
        """The level that keeps each state on an orbit, in the plane that it now moves in."""
        move, gradient = self._process.move[::CHILDREN], self._process.slope[::CHILDREN]
        budget, touched = self._budgets[index], self._adversary.touched[index]
        outward, motion = unit(gradient * self._loop.scale), move / self._loop.scale
        plane = np.stack([outward, unit(motion - dot(motion, outward) * outward)], axis=-2)
        grip = 2 ** self._rng.uniform(0.5, 3, (len(move), 1))
        ahead = self._rng.uniform(min(self._leads), max(self._leads), grip.shape)
        mask = entry_mask(len(self._loop.entry_names(budget.on)), touched)
        aim = Circle(plane, grip, ahead, self._loop.scale).push(
            self._adversary.adjoint(budget.on, mask), np.asarray(budget.bound), move, gradient
        )
        return -np.nan_to_num(aim[..., touched])
