"""A stress test: attacks, margins and the UGAS test, for each optimizer of a scenario."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from math import sqrt
from typing import Any

import numpy as np
from msgspec.structs import replace

from ...controller.arrays import Array
from ...plants.plant import PlantError
from ..design.derivation.internal_model import ModelDesign
from ..design.loop import Loop
from ..design.performance import PROBING_LOSS
from ..design.plan import Plan
from ..results.result import Result
from ..results.scenario_file import as_toml
from ..results.stored import file_stems
from ..results.summary import result_of
from ..simulation.batch import Outcome
from ..simulation.plant_side.metrics import BINS
from ..spec.disturbances import Bias
from ..spec.errors import ScenarioError
from .attacks import evolution
from .attacks import ready_made as attacks
from .attacks.modes import Modes
from .attacks.pulse_search import memory_steps
from .attacks.ready_made import Tried
from .attacks.worst_attack import AttackSearch
from .attacks.worst_harm import HarmSearch
from .margins import loop_margins as margins
from .margins import model_margins
from .margins.line_search import LineSearch, advance_searches, run_searches
from .runner.campaign import Campaign, Resources, campaign
from .ugas.uniformity import uniformity

# An attack far beyond the tolerance tells little of where failure begins. So the margin retreats
# to these shares of itself in turn, and is attacked anew each time.
_RETREATS = (0.97, 0.8, 0.5)


def stress_test(plan: Plan, tolerance: float | None, resources: Resources) -> Result:
    loops = plan.loops
    distance, tolerance = scales(list(loops.values()), tolerance)
    with ThreadPoolExecutor(16) as threads, campaign(plan, resources) as shared:
        studies = [_Study(shared, loop, plan.model, distance, tolerance) for loop in loops.values()]
        # Each study waits for one batch before it plans the next, so they take turns.
        list((threads.map if shared.parallel else map)(_Study.run, studies))
    files = {}
    for study, stem in zip(studies, file_stems(loops).values(), strict=True):
        for key, (kind, heading, loop) in study.replays.items():
            study.summary[key] = f"{kind}-{stem}.toml"
            # It was found without the supervisor, which `run` would otherwise put in.
            files[study.summary[key]] = as_toml(plan, [replace(loop, supervision=None)], heading)
    runs = {study.name: study.summary for study in studies}
    envelopes = {study.name: study.envelopes for study in studies}
    return result_of("stress", plan, runs, envelopes, files, tolerance=tolerance)


def scales(loops: Sequence[Loop], tolerance: float | None) -> tuple[float, float]:
    """The distance from the first command to the optimum, and the tolerance, of one task's loops.

    One that explores is judged by its loss. On a quadratic cost that is the error's share, squared.
    """
    loop = loops[0]
    if tolerance is not None and not 0 < tolerance < np.inf:
        raise ScenarioError("tolerance: must be a positive number")
    ends = [loop.optimum.at(t) for t in (0.0, loop.duration)]
    if trouble := next((end.trouble for end in ends if end.u is None), None):
        raise ScenarioError(f"a campaign measures errors from the optimum, but {trouble}")
    goals = loop.optimum.landmarks(loop.duration)
    distance = float(np.nanmax(np.linalg.norm(loop.settings.u0 - goals, axis=1)))
    if distance <= 1e-9 * np.linalg.norm(loop.task.spans()):
        distance = 0.1 * float(np.linalg.norm(loop.task.spans()))
    usual = [
        max(sqrt(PROBING_LOSS) * distance, float(np.linalg.norm(each.traits.dither)))
        for each in loops
        if each.derivation.explores and each.traits.dither is not None
    ]
    return distance, tolerance or max(usual, default=0.01 * distance)


class _Study:
    """One optimizer's stress test. Runs that can share a batch are asked for together."""

    def __init__(
        self,
        campaign: Campaign,
        loop: Loop,
        model: ModelDesign | None,
        distance: float,
        tolerance: float,
    ) -> None:
        self._campaign, self._distance, self._tolerance = campaign, distance, tolerance
        self._given, self._model = loop, model
        self._bounded = bool(attacks.budgets(loop.disturbances))
        if not self._bounded:
            # There is nothing to attack within, but the margin still needs a channel.
            on: Any = "output" if loop.traits.estimates else "gradient"
            loop = replace(loop, disturbances=(Bias(on=on, bound=tolerance * loop.problem.mu),))
        self._loop, modes = loop, Modes.of(loop)
        self._attacker = AttackSearch(campaign, loop, modes, self._with_line_searches)
        self._other_start = margins.OtherStarts(loop, distance)
        self._searches = margins.fault_searches(loop, modes, self._other_start)
        self._sides = []
        # An optimum that the loop has to explore for is not one of any linear model.
        if model and not loop.derivation.explores:
            self._sides = model_margins.all_sides(model_margins.ChangedPlants(loop, model))
        self._notes: list[str] = []
        self.name = loop.name
        self.summary: dict[str, Any] = {}
        self.envelopes: dict[str, Array] = {}
        self.replays: dict[str, tuple[str, str, Loop]] = {}

    def run(self) -> None:
        loop, attacker = self._loop, self._attacker
        attacker.sweep()
        nominal = attacker.nominal
        if nominal.status == "failed":
            raise PlantError(f"{self.name}, undisturbed: {nominal.failure.partition(': ')[2]}")
        self._other_start.shorten(memory_steps(loop, nominal))
        if nominal.status == "completed":
            attacker.search()
        harms = self._find_harms()
        self._find_margins()
        tested = uniformity(self._campaign, loop, self._distance)

        attack, outcome = attacker.worst(family=None if self._bounded else "no disturbance")
        heading = f"The worst attack found: {attack.name}."
        self.replays["worst_scenario"] = "worst", heading, attack.on(loop)
        if tested.witness:
            heading = f"Not UGAS: {tested.summary['reason']}."
            self.replays["witness"] = "witness", heading, tested.witness
        self.envelopes = {
            "t": (np.arange(BINS) + 0.5) * loop.duration / BINS,
            "undisturbed": nominal.envelope,
            "worst": outcome.envelope if len(outcome.envelope) else np.full(BINS, np.nan),
        }
        limit = attacker.limit if self._bounded else None
        self.summary = {
            "algorithm": loop.settings.algorithm,
            "worst_error": outcome.metrics.get("tail_error"),
            "worst_attack": attack.name,
            **harms,
            "diverged": outcome.status != "completed",
            "exact": limit and {"value": limit.value, "kind": limit.kind},
            "attacks": [*map(_row, attacker.by_kind())] if self._bounded else [],
            "settling_time": nominal.metrics["settling_time"],
            "margin": self._searches["bound"].passed or 0.0,
            "margin_on": max(attacker.budgets, key=lambda budget: budget.bound).on,
            "margins": {name: search.summary() for name, search in self._searches.items()},
            **({"model_margins": model_margins.summary(self._sides)} if self._sides else {}),
            "uniform": tested.witness is None,
            "uniformity": tested.summary,
            "parameters": loop.parameters,
            "warnings": [*loop.derivation.warnings, *self._warnings(nominal, outcome)],
        }

    def _all_searches(self) -> list[LineSearch]:
        return [*self._searches.values(), *(side.search for side in self._sides)]

    def _with_line_searches(self, loops: list[Loop]) -> Sequence[Outcome]:
        """Run these loops, and in the same batch the next points of every line search."""
        run = partial(self._campaign.run, f"{self.name}: attacks")
        return advance_searches(run, self._all_searches(), self._tolerance, loops)

    def _find_harms(self) -> dict[str, Any]:
        """Sharpen the worst error's attack, and return the summary's fields on the other harms."""
        attacker, bounded = self._attacker, self._bounded
        known = attacker.tried if bounded else attacker.tried[:1]
        search = HarmSearch(self._given, self._model, known, self._with_line_searches)
        worst = search.search(error_too=bounded and not attacker.limit)
        if (sharper := worst.pop("error", None)) and sharper.attack.family == evolution.FAMILY:
            attacker.tried.append(sharper)
        fields: dict[str, Any] = {"worst_violation": 0.0}
        for harm, (attack, outcome) in worst.items():
            key = f"worst_{harm}"
            fields[key] = search.loss(worst[harm]) if harm == "loss" else outcome.metrics.get(key)
            fields[f"{key}_attack"] = attack.name
            heading = f"The attack with the worst {harm} found: {attack.name}."
            self.replays[f"{key}_scenario"] = harm, heading, search.replay(attack)
            if outcome.status == "diverged" and attack.factors:
                self._notes[:1] = [f"within the model's `uncertainty` it diverges: {attack.name}"]
        self._notes += [f"under an attack the {text}" for text in search.failures[:1]]
        return fields

    def _find_margins(self) -> None:
        """The bound's margin is that of the three most harmful families, at every bound."""
        run, tolerance = partial(self._campaign.run, f"{self.name}: margins"), self._tolerance
        leaders = self._attacker.leaders()[: 3 if self._loop.cheap else 1]
        bound, harm = max(b.bound for b in self._attacker.budgets), leaders[0].outcome.harm
        expected = bound * (tolerance / harm if 0 < harm < np.inf else 1.0)
        if 0 < harm < 1e-9 * tolerance:
            # At a vertex a small error leaves only rounding, which is no guide to a large one.
            expected = 1e3 * bound
        chosen = [attack for attack, _ in leaders]
        search = self._searches["bound"] = margins.bound_search(self._loop, chosen, bound, expected)
        run_searches(run, self._all_searches(), tolerance)
        for retreat in _RETREATS:
            # Where the error has not grown in proportion, the attack may have lost its timing.
            if not search.passed or abs(search.passed / expected - 1) < 0.02:
                return
            margin, factor = search.passed, search.passed / bound
            fresh = self._attacker.at_other_bounds(factor)
            harm = max((o.harm for o in run([a.on(self._loop, factor) for a in fresh])), default=0)
            if harm <= tolerance:
                return
            chosen += fresh
            # Only those weaker attacks have vouched for the points just below.
            lower = 0.99 * margin * (tolerance / harm if harm < 2 * tolerance else retreat)
            search.reopen(lower, (margin, harm))
            run_searches(run, [search], tolerance)
            expected = lower if harm < 2 * tolerance else expected

    def _warnings(self, nominal: Outcome, worst: Outcome) -> list[str]:
        warnings = [f"under its worst attack the {worst.failure}"] if worst.failure else []
        warnings += [f"a search ended early: {text}" for text in self._attacker.failures]
        if nominal.harm > self._tolerance:
            warnings.append("even undisturbed it does not end within the tolerance")
        if self._loop.traits.learns:
            warnings.append(
                "it learns, and the noise that misleads it most is hard to find. Its worst error "
                "may be several times greater, and its margin on the bound smaller"
            )
        return warnings + self._notes


def _row(tried: Tried) -> dict[str, Any]:
    attack, outcome = tried
    return {"family": attack.family, "attack": attack.name, "error": outcome.harm}
