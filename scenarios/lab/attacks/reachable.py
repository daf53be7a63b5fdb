"""Attacks from beam searches, which look further back for as long as that pays."""

from functools import partial
from math import ceil
from typing import NamedTuple

import numpy as np

from ....bridge.protocol.messages import decoder
from ....controller.arrays import Array, unit
from ....plants.nonlinear.ode import OdePlant
from ...design.loop import Loop
from ..runner.campaign import Campaign, values_per_run
from .beam import CHILDREN, Explored, Pass, Trace, explore
from .modes import Modes
from .ready_made import Attack, Budget, sensitive_directions

FAMILY = "reachable set"

_MOST_PASSES = 4
_GAIN = 1.02
_USUAL_HOLDS, _MOST_HOLDS = 150, 2000
_WIDEST, _NARROWEST = 256, 16
# What one pass may spend, in states of the beam: so many selected, and so many stepped.
_SELECTED, _STEPPED = _WIDEST * _USUAL_HOLDS, 1_200_000 // CHILDREN
_explored = decoder(Explored)


class PassResult(NamedTuple):
    """One pass: the largest error that it met at any time, its attacks, and any mishap."""

    plan: Pass
    error: float
    attacks: list[Attack]
    failure: str


class Reach(NamedTuple):
    """Searches all budgets at once. The loop must be able to batch."""

    campaign: Campaign
    loop: Loop
    budgets: list[Budget]
    modes: Modes

    def findings(self, memory: int, swing: float, known: float) -> list[PassResult]:
        """Each pass looks three times as far back as the last, until one gains nothing.

        Args:
            memory: the samples in which the undisturbed loop forgets an error.
            swing: the period of its worst resonance, in samples.
            known: an error that a first pass must beat to be worth a second.
        """
        found: list[PassResult] = []
        # At a vertex the limits absorb a small disturbance, and there is only rounding to find.
        known = max(known, 1e-12 * float(np.linalg.norm(self.loop.task.spans())))
        for number in range(_MOST_PASSES):
            window = min(self.loop.steps, max(2 * memory, 64) * 3**number)
            found.append(self.search(self._sized(window, swing, number)))
            repeated = number > 1 and found[-2].plan.window == window
            if repeated or not _GAIN * known < found[-1].error < np.inf:
                break
            known = found[-1].error
        return found

    def search(self, plan: Pass, factor: float = 1.0) -> PassResult:
        """With all bounds times a factor. The attacks are stated within the scenario's own."""
        budgets = [budget._replace(bound=budget.bound * factor) for budget in self.budgets]
        job = partial(explore, [self.loop], budgets, [*map(self._axes, budgets)], plan)
        (explored,) = self.campaign.work(f"{self.loop.name}: {FAMILY}", [job], _explored)
        traces, start = explored.traces, self.loop.steps - plan.window
        attacks = [self._attack(trace, start, plan.hold) for trace in traces]
        if traces and traces[-1].step < self.loop.tail_from:
            # A settled loop is much the same later on, at the same phase of its timed resets.
            cycle = self.loop.algorithm.cycle(self.loop.settings.gain * self.loop.period) or 1
            later = (self.loop.steps - traces[-1].step) // cycle * cycle
            attacks.append(self._attack(traces[-1], start + later, plan.hold))
        return PassResult(plan, traces[-1].error if traces else 0.0, attacks, explored.failure)

    def _sized(self, window: int, swing: float, number: int) -> Pass:
        hold = max(int(min(window / _USUAL_HOLDS, swing / 16)), ceil(window / _MOST_HOLDS))
        stepped = _STEPPED // (window * _cost(self.loop))
        width = min(_WIDEST, _SELECTED // ceil(window / hold), stepped)
        return Pass(window, hold, max(width, _NARROWEST), number)

    def _axes(self, budget: Budget) -> Array:
        """The directions that drive the slowest few modes, and the fastest."""
        slowest = [row for rows in self.modes.drivers(self.loop, budget.on) for row in rows[:3]]
        touched = budget.touched(self.loop)
        extreme = sensitive_directions(self.loop, budget, self.modes)
        return unit(np.array([*extreme, *(row[touched] for row in slowest)]))

    def _attack(self, trace: Trace, start: int, hold: int) -> Attack:
        pulses = tuple(
            budget.pulses(levels, start, hold, self.loop.period)
            for budget, levels in zip(self.budgets, trace.levels, strict=True)
        )
        return Attack(FAMILY, "", pulses, self.budgets[0] if len(self.budgets) == 1 else None)


def _cost(loop: Loop) -> int:
    """About how many times as dear a step is as that of a small linear loop."""
    plant, cost = loop.task.plant, ceil(values_per_run([loop]) / 16)
    if isinstance(plant, OdePlant) and plant.max_step:
        cost *= ceil(0.4 * loop.period / plant.max_step)
    return cost * (3 if loop.traits.predicts else 1)
