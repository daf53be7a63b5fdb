"""How much a loop takes before its lasting error exceeds the tolerance."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from ....controller.arrays import Array, dense, norm, unit
from ...design.loop import Loop
from ...spec.network import MAX_DELAY_PERIODS
from ..attacks.modes import Modes
from ..attacks.ready_made import Attack
from ..attacks.starts import Starts
from .line_search import GridRefinement, LineSearch, MonteCarloSearch, Trial, rounded

_LOSS_STEP = 0.05
_SHORT_RUN = 1000


class Effort(NamedTuple):
    """How many runs a margin gets. A loop that is not `cheap` pays for every one."""

    cuts: int
    grid: int
    variants: int
    seeds: int

    @classmethod
    def of(cls, loop: Loop) -> "Effort":
        if not loop.cheap:
            return cls(cuts=4, grid=6, variants=3, seeds=14)
        if loop.steps > _SHORT_RUN:
            return cls(cuts=20, grid=60, variants=30, seeds=100)
        return cls(cuts=20, grid=120, variants=60, seeds=300)


class OtherStarts:
    """Draws starts of the undisturbed loop, up to a distance from its optimum."""

    def __init__(self, loop: Loop, distance: float) -> None:
        self._starts, self._distance = Starts(least_held(loop).undisturbed()), distance
        self._steps = loop.steps

    def shorten(self, memory: int) -> None:
        """To runs just long enough to show whether they close in."""
        self._steps = min(self._steps, max(3 * memory, _SHORT_RUN))

    def __call__(self) -> Loop:
        return self._starts.at_random(self._distance, self._steps)


def bound_search(
    loop: Loop, attacks: Sequence[Attack], bound: float, expected: float
) -> LineSearch:
    """All bounds grow together. `bound` is the largest of them, and `expected` a first guess."""
    cuts = Effort.of(loop).cuts
    # The error is often in proportion to the bound, and then these two points settle the matter.
    around = [0.99, 1.01]
    points = np.unique([0.0, bound, *expected * np.array([*np.geomspace(0.01, 90, cuts), *around])])
    return LineSearch(
        lambda value: [attack.on(loop, value / bound) for attack in attacks], points.tolist(), cuts
    )


def changed_search(
    loop: Loop,
    change: Callable[[Loop, float], Loop],
    points: list[float],
    other_start: OtherStarts,
    quantum: float = 0.0,
) -> GridRefinement:
    """The changed loop must settle from its own start, and close in from any other."""
    cuts, grid, variants, _ = Effort.of(loop)
    return GridRefinement(
        lambda value: [change(loop, value)],
        points,
        cuts,
        quantum,
        grid=grid,
        variant=lambda value: Trial(value, change(other_start(), value), close_in=True),
        variants=variants,
    )


def fault_searches(loop: Loop, modes: Modes, other_start: OtherStarts) -> dict[str, LineSearch]:
    """Delay, loss, gain and sensitivity error, each alone, with the parameters held as they are."""
    quiet, effort, half = replace(loop, disturbances=()), Effort.of(loop), loop.period / 2
    longest = max(min(loop.steps // 4, MAX_DELAY_PERIODS), 2)
    delays = rounded([0, *half * np.geomspace(1, longest, effort.cuts)], half)
    searches: dict[str, LineSearch] = {
        "delay": changed_search(
            quiet, lambda own, value: own.with_network(delay=value), delays, other_start, half
        ),
        "loss": MonteCarloSearch(
            lambda value: [
                replace(quiet.with_network(loss=value), seed=loop.seed + i)
                for i in range(1 + effort.cuts // 8)
            ],
            rounded(np.linspace(0, 1 - _LOSS_STEP, effort.cuts), _LOSS_STEP),
            effort.cuts,
            _LOSS_STEP,
            seeds=effort.seeds,
        ),
    }
    if loop.pace:
        factors = np.geomspace(1, 1000, effort.cuts).tolist()
        searches["gain"] = changed_search(quiet, Loop.faster, factors, other_start)
    if not loop.traits.estimates and (loop.derivation.response.any() or loop.task.limits_outputs):
        searches["sensitivity"] = _sensitivity_search(quiet, modes, effort)
    return searches


def least_held(loop: Loop) -> Loop:
    """The loop frozen at the moment when its limits hold it least."""
    task = loop.task

    def free_inputs(t: float) -> int:
        u = loop.optimum.at(t).u
        return -1 if u is None else int(task.bounds(t).inside(u).sum())

    return loop.frozen(max(task.extremes(loop.duration), key=free_inputs))


def excited(loop: Loop) -> Loop:
    """The loop when it is `least_held`, started away from its optimum."""
    still = least_held(loop)
    task = still.task
    goal, u0, step = still.optimum.first.u, still.settings.u0, 0.1 * task.spans()
    if goal is None or norm((u0 - goal) / task.spans()) > 1e-3:
        return still
    moved = np.where(u0 + step <= task.u_max, u0 + step, np.maximum(u0 - step, task.u_min))
    return still.with_settings(u0=moved)


def _sensitivity_search(loop: Loop, modes: Modes, effort: Effort) -> GridRefinement:
    H, errors = _sensitivity_errors(loop, modes)
    rng, size = loop.stream(203), np.linalg.norm(H, 2)

    def wrong(error: Array, value: float) -> Loop:
        return replace(loop, sensitivity=H + value * size * error)

    def variant(value: float) -> Trial:
        """As large as may be in every direction, and anywhere from near a known error to random."""
        blend = 10 ** rng.uniform(-1.5, 1) * rng.standard_normal(H.shape)
        left, _, right = np.linalg.svd(errors[rng.integers(len(errors))] + blend, False)
        return Trial(value, wrong(left @ right, value))

    return GridRefinement(
        lambda value: [wrong(error, value) for error in errors],
        [0.0, *np.geomspace(1e-3, 10, effort.cuts).tolist()],
        effort.cuts,
        grid=effort.grid // 6,
        variant=variant if H.size > 1 else None,
        variants=2 * effort.variants,
    )


def _sensitivity_errors(loop: Loop, modes: Modes) -> tuple[Array, list[Array]]:
    """H, and the errors of norm one that are known to hurt."""
    task, optimum = loop.task, loop.optimum.at(loop.duration).u
    assert optimum is not None
    load, objective = task.at(loop.duration)
    H = task.plant.sensitivity(optimum, load) if loop.sensitivity is None else loop.sensitivity
    left, gains, right = np.linalg.svd(H := dense(H), full_matrices=False)
    # Too large, too small, against its weakest direction, and across its two extremes.
    errors = [H, -H, -np.outer(left[:, -1], right[-1]), np.outer(left[:, 0], right[-1])]
    # What the outputs still pull at the optimum, a wrong H turns into an offset.
    pull = objective.partials(optimum, task.plant.steady_output(optimum, load))[1]
    flattest = unit(modes.axes[0] * loop.scale)
    errors += [sign * np.outer(pull, flattest) for sign in (1, -1)]
    # And this is the least error that flattens the cost.
    across, _, along = np.linalg.svd(
        np.linalg.pinv(loop.derivation.response @ H) @ loop.derivation.response
    )
    errors.append(-np.outer(along[0], across[:, 0]))
    distinct: list[Array] = []
    for error in (each / np.linalg.norm(each, 2) for each in errors if each.any()):
        if not any(np.allclose(error, other) for other in distinct):
            distinct.append(error)
    return H, distinct if gains[0] else [0 * H]
