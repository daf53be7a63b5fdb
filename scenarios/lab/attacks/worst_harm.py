"""The worst error, the worst violation of the output limits, and the worst loss of one loop."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from math import inf, isnan

import numpy as np
from msgspec.structs import replace

from ...design.derivation.internal_model import ModelDesign
from ...design.loop import Loop
from ...design.performance import LossScale
from ...simulation.batch import Outcome, loss_scale
from .evolution import Aim, Evolution, error_aim, evolve
from .pulse_search import memory_steps
from .ready_made import Attack, Tried, budgets
from .uncertain_plants import UncertainPlants

_STREAM = 205
_SLIGHT_LOSS = 1e-7


class HarmSearch:
    """Goes on from attacks that have been tried on the scenario's own plant, the first being none.

    The error is that under the disturbances alone. The other two range over the model's
    uncertainty as well.
    """

    def __init__(
        self,
        loop: Loop,
        model: ModelDesign | None,
        known: Sequence[Tried],
        simulate: Callable[[list[Loop]], Sequence[Outcome]],
    ) -> None:
        self._loop, self._simulate, self._known = loop, simulate, list(known)
        self._budgets = budgets(loop.disturbances)
        plants = UncertainPlants(loop, model) if model else None
        self._plants = None if plants is None or plants.empty else plants
        self._scales: dict[tuple[float, ...] | None, LossScale] = {}
        self._aims = {"loss": Aim(self._loss, lambda _: loop.steps, self._plants, _SLIGHT_LOSS)}
        if loop.task.limits_outputs:
            self._aims["violation"] = Aim(_excess, _excess_step, self._plants)
        self.failures: list[str] = []

    def search(self, error_too: bool) -> dict[str, Tried]:
        """The worst attack for each harm. Without output limits there is no violation."""
        loop, own = self._loop, list(self._known)
        memory = memory_steps(loop, own[0].outcome)
        if self._plants:
            self._try_plants(self._plants, own)
        evolutions = {
            name: Evolution(loop, self._budgets, aim, self._known, memory)
            for name, aim in self._aims.items()
        }
        if error_too:
            evolutions["error"] = Evolution(loop, self._budgets, error_aim(loop), own, memory)
        evolve(evolutions.values(), self._attempt)
        return {name: evolution.best for name, evolution in evolutions.items()}

    def loss(self, tried: Tried) -> float:
        """Against the optimum of the plant that it was tried on."""
        attack, outcome = tried
        if (gains := attack.factors.gain if attack.factors else None) not in self._scales:
            self._scales[gains] = LossScale(np.nan, np.nan)
            with suppress(Exception):  # A user's plant or cost may raise anything.
                self._scales[gains] = loss_scale(self.replay(attack))
        return self._scales[gains].loss(outcome.metrics.get("tail_cost", np.nan))

    def replay(self, attack: Attack) -> Loop:
        loop, plants = attack.on(self._loop), self._plants
        return plants.family.loop(loop, attack.factors) if plants and attack.factors else loop

    def _try_plants(self, plants: UncertainPlants, own: list[Tried]) -> None:
        """The corners under the scenario's own disturbances, and the worst of them under attack."""
        loop = self._loop
        corners = plants.corners(64 if loop.stackable else 12, loop.stream(_STREAM))
        given = Attack("as given" if self._budgets else "no disturbance", "", loop.disturbances)
        tried = self._attempt([given._replace(factors=factors) for factors in corners])
        self._known += tried
        if not self._budgets:
            return
        few_plants, few_attacks = (4, 40) if loop.cheap else (1, 6)
        attacks = [
            attack._replace(factors=plant.attack.factors)
            for aim in self._aims.values()
            for plant in sorted(tried, key=aim.harm)[-few_plants:]
            for attack in _varied(sorted(own[1:], key=aim.harm, reverse=True))[:few_attacks]
        ]
        self._known += self._attempt(attacks)

    def _attempt(self, attacks: list[Attack]) -> list[Tried]:
        # Errors from another plant's optimum are not needed, so all can share the loop's own.
        loops = [attack.on(self._loop) for attack in attacks]
        for i, attack in enumerate(attacks):
            if self._plants and attack.factors:
                loops[i] = replace(loops[i], task=self._plants.family.task(attack.factors))
        outcomes = self._simulate(loops)
        self.failures += [outcome.failure for outcome in outcomes if outcome.failure]
        return [*map(Tried, attacks, outcomes)]

    def _loss(self, tried: Tried) -> float:
        if tried.outcome.status == "diverged":
            return inf
        return -inf if isnan(loss := self.loss(tried)) else loss


def _excess(tried: Tried) -> float:
    """Negative inside the limits, so that an attack which only comes near them has a way on."""
    return inf if tried.outcome.status == "diverged" else tried.outcome.metrics.get("excess", -inf)


def _excess_step(outcome: Outcome) -> int:
    return int(outcome.metrics.get("excess_step", 0))


def _varied(ranked: list[Tried]) -> list[Attack]:
    """The best of each family on each budget first, then the second best, and so on."""
    kinds: dict[object, list[Attack]] = {}
    for attack, _ in ranked:
        kinds.setdefault((attack.budget, attack.family), []).append(attack)
    places = ((place, attack) for own in kinds.values() for place, attack in enumerate(own))
    return [attack for _, attack in sorted(places, key=lambda pair: pair[0])]
