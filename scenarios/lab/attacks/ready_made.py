"""The ready-made attacks, each within the bound that the scenario sets on its channel."""

from collections.abc import Iterator, Sequence
from itertools import product
from math import ceil
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from ....controller.arrays import Array, unit
from ....controller.perturbation import CHANNELS, STATE_CHANNELS
from ...design.loop import Loop
from ...design.mismatch import Factors
from ...simulation.batch import Outcome
from ...spec import disturbances as d
from ...spec.disturbances import AnyDisturbance, Channel
from .modes import Modes

_GRIPS = (1.0, 1.4, 2.0, 2.8, 4.0, 8.0, 16.0)
_PARALLEL = 0.999
# A creep covers this share of the bound, in so many time constants that it starts near rounding.
_CREEP, _TIME_CONSTANTS = 0.02, 24
_MOST_LEVELS = 2000


class Budget(NamedTuple):
    """What an adversary may do in one place: the sum of the scenario's bounds there."""

    on: Channel
    entries: tuple[str, ...] | None
    bound: float

    def keys(self) -> dict[str, Any]:
        return {"on": self.on, "bound": self.bound, "entries": self.entries and list(self.entries)}

    def covers(self, spec: d.Disturbance) -> bool:
        return (spec.on, spec.entries and tuple(spec.entries)) == self[:2]

    def pulses(self, levels: Array, start: int, width: int, period: float) -> d.Pulses:
        """Each row of levels for `width` samples, from the sample `start` on."""
        return d.Pulses(
            **self.keys(), start=start * period, width=width * period, levels=levels.tolist()
        )

    def touched(self, loop: Loop) -> list[int]:
        return d.Bias(**self.keys()).touched(loop.entry_names(self.on))


class Attack(NamedTuple):
    """A whole set of disturbances, the family that it belongs to, and what is special about it.

    With `factors` it acts on a plant that differs from the model by those.
    """

    family: str
    detail: str
    disturbances: tuple[AnyDisturbance, ...]
    budget: Budget | None = None
    seed: int = 0
    factors: Factors | None = None

    @property
    def name(self) -> str:
        words = self.family, self.detail, self.budget and f"on {self.budget.on}"
        return ", ".join(
            [" ".join(filter(None, words)), *(self.factors.in_words() if self.factors else ())]
        )

    def on(self, loop: Loop, factor: float = 1.0) -> Loop:
        scaled = tuple(replace(spec, bound=spec.bound * factor) for spec in self.disturbances)
        return replace(loop, disturbances=scaled, seed=loop.seed + self.seed)


class Tried(NamedTuple):
    attack: Attack
    outcome: Outcome


def budgets(disturbances: Sequence[AnyDisturbance]) -> list[Budget]:
    totals: dict[tuple[Channel, tuple[str, ...] | None], float] = {}
    for spec in disturbances:
        place = (spec.on, tuple(spec.entries) if spec.entries else None)
        totals[place] = totals.get(place, 0.0) + spec.bound
    return [Budget(*place, bound) for place, bound in totals.items() if bound > 0]


def in_place_of(loop: Loop, budget: Budget, spec: AnyDisturbance) -> tuple[AnyDisturbance, ...]:
    """The scenario's disturbances, with one budget spent differently."""
    return (*(own for own in loop.disturbances if not budget.covers(own)), spec)


def ready_made(loop: Loop, budget: Budget, modes: Modes, frequencies: int) -> Iterator[Attack]:
    def attack(family: str, spec: AnyDisturbance, detail: str = "", seed: int = 0) -> Attack:
        return Attack(family, detail, in_place_of(loop, budget, spec), budget, seed)

    keys = budget.keys()
    for seed in range(max(1, frequencies // 12)):
        yield attack("noise", d.Uniform(**keys), seed=seed)
    yield attack("anti-damping", d.AntiDamping(**keys))
    groups = [keys]
    if budget.on in STATE_CHANNELS and budget.entries is None:
        groups = [keys | {"entries": [group]} for group in ("clock", "velocity")]
    for group in groups:
        yield attack("reset suppressed", d.SuppressReset(**group))
        yield attack("reset triggered", d.TriggerReset(**group))
    periods = np.geomspace(2 * loop.period, loop.duration, frequencies).tolist()
    for direction in sensitive_directions(loop, budget, modes):
        for sign in (1, -1):
            yield attack("bias", d.Bias(**keys, direction=(sign * direction).tolist()))
        for period in periods:
            square = d.Square(**keys, direction=direction.tolist(), period=period)
            yield attack("resonance", square, f"at {period:.3g} s")
    for orbit in orbits(loop, budget, modes) if budget.on != "clock" else ():
        yield attack("orbit", orbit)


def orbits(loop: Loop, budget: Budget, modes: Modes) -> Iterator[d.Orbit]:
    """In both senses, since a plant that twists the gradient favours one."""
    senses, grips = ((1, -1), _GRIPS) if loop.cheap else ((1,), (2.8,))
    for plane, sense, grip in product(modes.planes(), senses, grips):
        ways = modes.axes[plane[::sense]] * loop.scale
        curvature = float(modes.curvatures[plane].mean()) or None
        yield d.Orbit(**budget.keys(), plane=ways.tolist(), grip=grip, curvature=curvature)


def creeps(loop: Loop, budget: Budget, modes: Modes, count: int) -> Iterator[Attack]:
    """A bias that gives way ever faster, and then reverses where the tail begins.

    The ball follows it downhill and gains speed, so no reset fires while the damping fades.
    """
    windows = np.geomspace(loop.tail_from, min(loop.tail_from, _TIME_CONSTANTS), count)
    for direction, window in product(sensitive_directions(loop, budget, modes), windows):
        hold = ceil(window / _MOST_LEVELS)
        before = int(window // hold)
        after = min(before, ceil((loop.steps - loop.tail_from) / hold))
        rise = _CREEP * np.exp(np.linspace(-_TIME_CONSTANTS, 0, before))
        levels = np.outer(np.append(rise - 1, np.ones(after)), direction)
        spec = budget.pulses(levels, loop.tail_from - before * hold, hold, loop.period)
        yield Attack("creep", "", in_place_of(loop, budget, spec), budget)


def near(attack: Attack, spacing: float, count: int) -> Iterator[Attack]:
    """Square waves between a resonance attack's neighbours in the sweep."""
    *others, wave = attack.disturbances
    assert isinstance(wave, d.Square) and wave.period
    for period in (wave.period * spacing ** np.linspace(-1, 1, count + 2)[1:-1]).tolist():
        yield attack._replace(
            detail=f"at {period:.3g} s", disturbances=(*others, replace(wave, period=period))
        )


def combined(best: Sequence[Attack]) -> Iterator[Attack]:
    """Each budget's best attack at once. They may cancel, so each is also tried reversed."""
    own = [attack.disturbances[-1] for attack in best]
    detail = "(" + ", ".join(attack.name for attack in best) + ")"
    yield Attack("combined", detail, tuple(own))
    for i, spec in enumerate(own):
        if isinstance(spec, d.Directed):
            flipped: AnyDisturbance = replace(
                spec, direction=(-np.asarray(spec.direction)).tolist()
            )
        elif isinstance(spec, d.Pulses):
            flipped = replace(spec, levels=(-np.asarray(spec.levels)).tolist())
        else:
            continue
        yield Attack("combined", detail, (*own[:i], flipped, *own[i + 1 :]))


def sweep_spacing(loop: Loop, frequencies: int) -> float:
    return float((loop.steps / 2) ** (1 / (frequencies - 1)))


def sensitive_directions(loop: Loop, budget: Budget, modes: Modes) -> list[Array]:
    """The directions in a channel that drive the cost's slowest and fastest mode, or the clock."""
    touched, size = budget.touched(loop), len(loop.entry_names(budget.on))
    candidates = [row for rows in modes.drivers(loop, budget.on) for row in rows[[0, -1]]]
    if budget.on in CHANNELS:
        candidates.append(np.eye(size)[-1])
    distinct: list[Array] = []
    for direction in unit(np.array(candidates)[:, touched]):
        if direction.any() and all(abs(direction @ other) < _PARALLEL for other in distinct):
            distinct.append(direction)
    return distinct or [unit(np.ones(len(touched)))]
