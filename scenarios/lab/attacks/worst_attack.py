"""The search for one loop's worst attack: sweeps first, and then the searches that they inform."""

from collections.abc import Callable, Sequence
from math import inf

from ....controller.algorithm import Measurement, State
from ...design.loop import Loop
from ...simulation.batch import Outcome
from ...spec.disturbances import Square
from ..runner.campaign import Campaign
from . import ready_made as attacks
from .evolution import Evolution, error_aim, evolve
from .modes import Modes
from .pulse_search import PulseSearch, memory_steps
from .reachable import PassResult, Reach
from .ready_made import Attack, Budget, Tried
from .worst_case import WorstCase, worst_case

_MOST_REFINEMENTS = 3


class AttackSearch:
    """`simulate` runs some loops, and may put others of its own into the same batch."""

    def __init__(
        self,
        campaign: Campaign,
        loop: Loop,
        modes: Modes,
        simulate: Callable[[list[Loop]], Sequence[Outcome]],
    ) -> None:
        self._campaign, self._loop, self._modes, self._simulate = campaign, loop, modes, simulate
        self._frequencies, self._probes = (48, 320) if loop.cheap else (6, 8)
        self.budgets = attacks.budgets(loop.disturbances)
        self._reach = Reach(campaign, loop, self.budgets, modes)
        self.tried: list[Tried] = []
        self._findings: list[PassResult] = []
        self.limit: WorstCase | None = None

    @property
    def nominal(self) -> Outcome:
        return self.tried[0].outcome

    @property
    def failures(self) -> list[str]:
        return list(dict.fromkeys(found.failure for found in self._findings if found.failure))

    def sweep(self) -> None:
        """Try no disturbance, the scenario's own, and all that are ready-made."""
        loop, count = self._loop, self._frequencies
        ready = [a for b in self.budgets for a in attacks.ready_made(loop, b, self._modes, count)]
        for budget in self.budgets if _switches(loop) else ():
            ready += attacks.creeps(loop, budget, self._modes, max(1, count // 8))
        given = Attack("as given", "", loop.disturbances)
        self._try([Attack("no disturbance", "", ()), given, *ready])

    def search(self) -> None:
        """After `sweep`, if the undisturbed loop got to its end."""
        self.limit = worst_case(self._campaign, self._loop, self.budgets, self.nominal)
        found = self.limit.attacks if self.limit else self._searched()
        spacing = attacks.sweep_spacing(self._loop, self._frequencies)
        sharp, count = self.budgets, self._frequencies // 2
        for _ in range(1 if self.limit else _MOST_REFINEMENTS):
            peaks = [self.worst(budget, "resonance") for budget in sharp]
            self._try([*found, *(a for p in peaks for a in attacks.near(p.attack, spacing, count))])
            # A peak that is still rising may be sharper yet. It matters if it could take the lead.
            lead = self.worst().outcome.harm
            sharp = [
                budget
                for budget, (_, old) in zip(sharp, peaks, strict=True)
                if self.worst(budget, "resonance").outcome.harm > max(1.02 * old.harm, lead / 2)
            ]
            found, spacing = [], spacing ** (2 / (count + 1))
            if not sharp:
                break
        if len(self.budgets) > 1:
            self._try(list(attacks.combined([self.worst(b).attack for b in self.budgets])))

    def at_other_bounds(self, factor: float) -> list[Attack]:
        """The best beam search again, or else an evolution: their attacks are too fine to scale."""
        loop = self._loop
        if self._findings:
            best = max(self._findings, key=lambda found: found.error)
            return self._reach.search(best.plan, factor).attacks
        if self.limit or not loop.batched:
            return []

        def attempt(new: list[Attack]) -> list[Tried]:
            return [*map(Tried, new, self._simulate([each.on(loop, factor) for each in new]))]

        known = attempt([attack for attack, _ in self.leaders()])
        memory = memory_steps(loop, self.nominal)
        evolve([found := Evolution(loop, self.budgets, error_aim(loop), known, memory)], attempt)
        return [found.best.attack]

    def worst(self, budget: Budget | None = None, family: str | None = None) -> Tried:
        return max(self._of(budget, family), key=lambda tried: tried.outcome.harm)

    def leaders(self) -> list[Tried]:
        """The worst of each family, the most harmful first."""
        families = sorted({tried.attack.family for tried in self.tried[1:]})
        return sorted((self.worst(None, f) for f in families), key=lambda t: -t.outcome.harm)

    def by_kind(self) -> list[Tried]:
        """The worst of each family on each budget."""
        kinds = dict.fromkeys((attack.budget, attack.family) for attack, _ in self.tried)
        return [self.worst(*kind) for kind in kinds]

    def _searched(self) -> list[Attack]:
        loop, known = self._loop, self.worst().outcome.harm
        found = [
            PulseSearch(
                self._campaign, loop, budget, self._modes, self.nominal, self._probes
            ).attack()
            for budget in self.budgets
        ]
        if loop.cheap and known < inf:
            wave = self.worst(None, "resonance").attack.disturbances[-1]
            assert isinstance(wave, Square) and wave.period
            self._findings = self._reach.findings(
                memory_steps(loop, self.nominal),
                wave.period / loop.period,
                0.0 if _switches(loop) else known,
            )
        return found + [attack for finding in self._findings for attack in finding.attacks]

    def _of(self, budget: Budget | None, family: str | None) -> list[Tried]:
        return [
            tried
            for tried in self.tried
            if budget in (None, tried.attack.budget) and family in (None, tried.attack.family)
        ]

    def _try(self, new: list[Attack]) -> None:
        outcomes = self._simulate([attack.on(self._loop) for attack in new])
        self.tried += map(Tried, new, outcomes)


def _switches(loop: Loop) -> bool:
    """Whether its state decides how it goes on. One search then easily misses the worst way."""
    algorithm, z = loop.algorithm, State.at_rest(loop.settings.u0, clock=1.0)
    guards = (algorithm.guard(z, Measurement(z.v)), algorithm.switching(z, Measurement(z.v)))
    return algorithm.cycle(1.0) is None and any(guard is not None for guard in guards)
