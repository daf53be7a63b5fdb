"""An evolutionary search that sharpens the best attacks, sample by sample.

The worst disturbance is mostly at its bound, and switches now and then. So a mutation flips,
turns, stretches or moves a stretch of samples before the peak, or draws a nearby plant.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import chain, islice
from math import ceil, sqrt
from typing import NamedTuple

import numpy as np

from ....controller.arrays import Array, unit
from ...design.disturbance_sites import placed
from ...design.loop import Loop
from ...design.mismatch import Factors
from ...simulation.batch import Outcome
from ...simulation.plant_side.metrics import BINS
from ...spec.disturbances import OpenLoop, within
from ..runner.campaign import values_per_run
from .ready_made import Attack, Budget, Tried
from .uncertain_plants import UncertainPlants

FAMILY = "evolved"

# Beyond so many numbers in an attack, each level is held for several samples.
_MOST_LEVELS = 8000
_SMALL_LOOP = 400
_MUTATIONS = (
    *["flip"] * 2,
    *["draw"] * 3,
    "turn",
    "delay the past",
    "stretch",
    "shift the rest",
    "repeat",
)
_PARENTS = 8
_PROGRESS = 0.002
_STREAM = 204


class Aim(NamedTuple):
    """What an attack is after: how much harm it did, and at which sample that peaked.

    Attributes:
        plants: those that it may act on, if not only the scenario's own.
        floor: a gain in harm that is not worth another generation.
    """

    harm: Callable[[Tried], float]
    peak: Callable[[Outcome], int]
    plants: UncertainPlants | None = None
    floor: float = 0.0


def error_aim(loop: Loop) -> Aim:
    def peak(outcome: Outcome) -> int:
        """The end of that part of the tail in which the error was largest."""
        first = BINS * 9 // 10
        part = first + int(np.nan_to_num(outcome.envelope[first:]).argmax())
        return min(loop.steps, (part + 1) * (loop.steps + 1) // BINS)

    return Aim(lambda tried: tried.outcome.harm, peak)


class _Genes(NamedTuple):
    """For each budget a row of levels a hold, and the plant."""

    levels: tuple[Array, ...]
    factors: Factors | None


class _Individual(NamedTuple):
    harm: float
    genes: _Genes
    tried: Tried


class Evolution:
    """Ask it for `attacks`, run them, and let it `learn`, until it asks for none.

    Args:
        memory: the samples in which the undisturbed loop forgets an error.
    """

    def __init__(
        self, loop: Loop, budgets: list[Budget], aim: Aim, known: Sequence[Tried], memory: int
    ) -> None:
        self._loop, self._budgets, self._aim = loop, budgets, aim
        entries = sum(len(budget.touched(loop)) for budget in budgets) or 1
        self._rng, self._hold = loop.stream(_STREAM), ceil(loop.steps * entries / _MOST_LEVELS)
        self._memory = max(memory // self._hold, 4)
        self._brood, self._left = _effort(loop)
        self._patience, self._idle = max(2, self._left // 4) if budgets else 1, 0
        self.best = max(known, key=aim.harm)
        self._members = self._founders(known)
        self._asked: list[tuple[_Genes, _Individual | None]] = []
        self._merged: list[_Genes] = []

    def attacks(self) -> list[Attack]:
        searching = self._left and self._idle < self._patience and self._members
        self._asked = self._bred() if searching and np.isfinite(self._aim.harm(self.best)) else []
        return [self._attack(genes) for genes, _ in self._asked]

    def learn(self, results: Sequence[Tried]) -> None:
        harm, record = self._aim.harm, self._aim.harm(self.best)
        children = [
            (_Individual(harm(tried), genes, tried), parent)
            for (genes, parent), tried in zip(self._asked, results, strict=True)
        ]
        lead = self._members[0]
        better = [child for child, parent in children if parent is lead and child.harm > lead.harm]
        self._merged = list(_merged(lead.genes, [child.genes for child in _fittest(better)]))
        # Children come first, so that the search drifts across a plateau.
        self._members = _fittest([child for child, _ in children] + self._members)[:_PARENTS]
        self.best = max(self.best, self._members[0].tried, key=harm)
        gained = self._members[0].harm > lead.harm + _PROGRESS * abs(record) + self._aim.floor
        self._idle, self._left = 0 if gained else self._idle + 1, self._left - 1

    def _founders(self, known: Sequence[Tried]) -> list[_Individual]:
        """The best of each family that does not look at the loop."""
        if not (self._budgets or self._aim.plants):
            return []
        leaders: dict[str, Tried] = {}
        for tried in sorted(known, key=self._aim.harm, reverse=True):
            if all(isinstance(spec, OpenLoop) for spec in tried.attack.disturbances):
                leaders.setdefault(tried.attack.family, tried)
        return [
            _Individual(self._aim.harm(tried), self._genes(tried.attack), tried)
            for tried in leaders.values()
        ]

    def _genes(self, attack: Attack) -> _Genes:
        loop = attack.on(self._loop)
        t = loop.period * np.arange(0, loop.steps + 1, self._hold)
        levels = [np.zeros((len(t), len(budget.touched(loop)))) for budget in self._budgets]
        for spec, _, site in placed(loop):
            assert isinstance(spec, OpenLoop)
            for budget, own in zip(self._budgets, levels, strict=True):
                if budget.covers(spec):
                    own += spec.waveform(site)(t) / budget.bound
        return _Genes(tuple(within(own, 1.0) for own in levels), attack.factors)

    def _attack(self, genes: _Genes) -> Attack:
        pairs = zip(self._budgets, genes.levels, strict=True)
        pulses = tuple(
            budget.pulses(own, 0, self._hold, self._loop.period) for budget, own in pairs
        )
        only = self._budgets[0] if len(self._budgets) == 1 else None
        return Attack(FAMILY if pulses else "no disturbance", "", pulses, only, 0, genes.factors)

    def _bred(self) -> list[tuple[_Genes, _Individual | None]]:
        """The next generation, each with its parent if it has just one."""
        if self._budgets and not self._asked:
            return [(self._waves(), None) for _ in range(self._brood)]
        ranks = len(self._members) * self._rng.random(self._brood - len(self._merged)) ** 2
        parents = (self._members[int(rank)] for rank in ranks)
        bred = [(self._mutant(parent), parent) for parent in parents]
        if not self._budgets:
            return list({genes.factors: (genes, parent) for genes, parent in bred}.values())
        return [*bred, *((genes, None) for genes in self._merged)]

    def _waves(self) -> _Genes:
        """Of a random period, and turning among the entries, as no ready-made attack does."""
        rng, (levels, factors) = self._rng, self._members[0].genes
        angles = np.pi * (3 * self._memory) ** -rng.random() * np.arange(len(levels[0]))[:, None]
        phases = (rng.uniform(0, 2 * np.pi, own.shape[1]) for own in levels)
        return _Genes(tuple(unit(np.sin(angles + own)) for own in phases), factors)

    def _mutant(self, parent: _Individual) -> _Genes:
        rng, (levels, factors), plants = self._rng, parent.genes, self._aim.plants
        if plants and (not levels or rng.random() < 0.15):
            return _Genes(levels, plants.near(factors, rng))
        peak, changed = self._aim.peak(parent.tried.outcome) // self._hold, list(levels)
        for index in rng.integers(len(levels), size=rng.geometric(0.7)).tolist():
            changed[index] = _mutated(changed[index], peak, self._memory, rng)
        return _Genes(tuple(changed), factors)


def evolve(each: Collection[Evolution], attempt: Callable[[list[Attack]], Sequence[Tried]]) -> None:
    """Run them to their ends, with their generations in shared batches."""
    while asked := {own: attacks for own in each if (attacks := own.attacks())}:
        results = iter(attempt(list(chain(*asked.values()))))
        for own, attacks in asked.items():
            own.learn(list(islice(results, len(attacks))))


def _effort(loop: Loop) -> tuple[int, int]:
    """The runs in a generation, and the most generations: fewer, the longer and larger a run."""
    if not loop.stackable:
        return 6, 2
    work = loop.steps * sqrt(max(values_per_run([loop]) / _SMALL_LOOP, 1.0))
    if loop.cheap:
        return 96, int(np.clip(12_000 / work, 4, 120))
    return int(np.clip(12_000 / work, 16, 64)), int(np.clip(6000 / work, 3, 60))


def _fittest(members: list[_Individual]) -> list[_Individual]:
    """The most harmful first, and only one of those that do alike."""
    distinct = {member.harm: member for member in reversed(members)}
    return [distinct[harm] for harm in sorted(distinct, reverse=True)]


def _mutated(levels: Array, peak: int, memory: int, rng: np.random.Generator) -> Array:
    reach = min(memory, peak + 1) if rng.random() < 0.8 else peak + 1
    end = peak + 1 - int(reach * rng.random() ** rng.choice([1, 2]))
    length = min(end, int(reach ** (rng.random() ** 2)))
    switches = 1 + np.flatnonzero(np.vecdot(levels[:peak], levels[1 : peak + 1]) <= 0)
    if len(switches) and rng.random() < 0.6:
        # Just before the nearest switch, or just after it.
        end = int(switches[np.abs(switches - end).argmin()]) + length * int(rng.integers(2))
        end = min(end, len(levels))
    length = min(length, end)
    start, new = end - length, levels.copy()
    way = unit(rng.standard_normal((levels.shape[1],)))
    match rng.choice(_MUTATIONS):
        case "flip":
            new[start:end] = -unit(levels[start:end] + 1e-9 * way)
        case "draw":
            new[start:end] = way * min(1.0, rng.uniform(0, 3))
        case "turn":
            start = max(end - int(reach ** rng.random()), 0)
            new[start:end] = unit(levels[start:end] + 10 ** rng.uniform(-1, 0.2) * way)
        case "delay the past":
            new[:end] = np.roll(levels[:end], length, axis=0)
        case "stretch":
            new[:start], new[start:end] = levels[length:end], levels[end - 1]
        case "shift the rest":
            new[end:] = np.roll(levels, length * rng.choice([-1, 1]), axis=0)[end:]
        case "repeat":
            # All that went before repeats this stretch, as it is or with its sign reversed.
            cycle = min(len(levels) - start, 1 + int(reach ** rng.random()))
            turns, phases = np.divmod(np.arange(-start, 0), cycle)
            new[:start] = levels[start + phases] * rng.choice([-1.0, 1.0]) ** turns[:, None]
    return new


def _merged(parent: _Genes, children: list[_Genes]) -> Iterator[_Genes]:
    """A loop is nearly linear, so the changes that gained alone will mostly gain together."""
    levels, factors, count = parent.levels, parent.factors, 0
    for child in children:
        triples = list(zip(parent.levels, levels, child.levels, strict=True))
        if any(((new != old) & (now != old)).any() for old, now, new in triples):
            continue
        levels = tuple(np.where(new != old, new, now) for old, now, new in triples)
        factors, count = child.factors if factors == parent.factors else factors, count + 1
        if count > 1:
            yield _Genes(levels, factors)
