"""An attack that is optimised, pulse by pulse, against the loop itself."""

from math import ceil, log
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from ....controller.algorithm import Measurement
from ....controller.arrays import Array, unit
from ....controller.settings import Start
from ...design.loop import Loop
from ...simulation.batch import Outcome, Watch
from ...simulation.plant_side.metrics import BINS
from ...spec.disturbances import Pulses
from ..runner.campaign import Campaign
from .modes import Modes
from .ready_made import Attack, Budget, in_place_of, sensitive_directions

_WATCHED = 120


def memory_steps(loop: Loop, nominal: Outcome) -> int:
    """About how long the undisturbed loop takes to forget all but 0.1% of an error."""
    first = np.nanmax(nominal.envelope[:3], initial=0.0)
    forgotten = np.flatnonzero(nominal.envelope <= 1e-3 * first)
    if not len(forgotten):
        return loop.steps
    steps = ceil((forgotten[0] + 0.5) * loop.steps / BINS)
    if loop.traits.predicts:
        # A start that the model foresees says nothing of how long an innovation lasts.
        steps += ceil(
            (1.5 * loop.derivation.model_settling + log(1000) * loop.traits.filter) / loop.period
        )
    return min(loop.steps, steps)


def at_optimum(loop: Loop, steps: int) -> Loop:
    """The undisturbed loop as it is at its end, settled, for so many steps."""
    still = loop.frozen(loop.duration)
    optimum = still.optimum.first.u
    assert optimum is not None
    return replace(still, steps=steps).undisturbed().with_settings(u0=optimum, start=None)


class PulseSearch(NamedTuple):
    """Only the end of a run matters to its tail error, so the search simulates only that.

    A pulse at each knot in turn gives the loop's response, and the signal that adds up the most
    responses follows from it. That is near the optimum if the loop is nearly linear.
    """

    campaign: Campaign
    loop: Loop
    budget: Budget
    modes: Modes
    nominal: Outcome
    runs: int

    def attack(self) -> Attack:
        window, skipped = self._window()
        size = len(self.budget.touched(self.loop))
        few = sensitive_directions(self.loop, self.budget, self.modes)
        basis = np.eye(size) if size <= 3 else np.array(few)
        basis = np.linalg.qr(basis.T)[0].T
        width = ceil(window.steps / max(8, self.runs // len(basis)))
        shape = (ceil(window.steps / width), len(basis))

        def pulses(levels: Array, start: int = 0) -> Pulses:
            return self.budget.pulses(levels @ basis, start, width, self.loop.period)

        tail = max(0, self.loop.tail_from - skipped)
        # The response builds up, so its peak lies in the last cycle, or else somewhere in the tail.
        first = max(tail, window.steps - (self.loop.linear_cycle() or window.steps))
        watch = Watch(
            tuple(np.unique(np.linspace(first, window.steps, _WATCHED).astype(int)).tolist())
        )

        def errors(signals: Array) -> Array:
            loops = [replace(window, disturbances=(pulses(levels),)) for levels in signals]
            outcomes = self.campaign.run(f"{self.loop.name}: search", loops, watch)
            return np.array([_errors(outcome, window, len(watch.steps)) for outcome in outcomes])

        probes = np.eye(shape[0] * shape[1] + 1, shape[0] * shape[1], k=-1).reshape(-1, *shape)
        responses = errors(probes)
        best = _aligned((responses[1:] - responses[0]).reshape(*shape, *responses.shape[1:]))
        return Attack(
            "search", "", in_place_of(self.loop, self.budget, pulses(best, skipped)), self.budget
        )

    def _window(self) -> tuple[Loop, int]:
        """A loop for the last stretch of the run, and the steps before that stretch."""
        loop = self.loop
        cycle = loop.linear_cycle() or 1
        # Whole cycles are skipped, so that timed resets fall where they do in the real run.
        skipped = max(0, loop.steps - memory_steps(loop, self.nominal) - cycle) // cycle * cycle
        window = at_optimum(loop, loop.steps - skipped)
        if self.nominal.metrics["jumps"] == 0 and loop.algorithm.continuous:
            first = loop.algorithm.start(window.settings.u0, Measurement(0 * window.settings.u0))
            clock = float(first.clock[0]) + skipped * loop.settings.gain * loop.period
            window = window.with_settings(start=Start(clock=clock))
        return window, skipped


def _errors(outcome: Outcome, window: Loop, watched: int) -> Array:
    """u − u* at the watched steps. A run that did not get there counts as far away."""
    if outcome.status != "completed" or outcome.commands is None:
        return np.full((watched, window.task.size), 1e100)
    return outcome.commands - window.settings.u0


def _aligned(responses: Array) -> Array:
    """The unit pulses whose responses, indexed (knot, entry, time, input), add up the longest."""
    direction = np.linalg.eigh(np.einsum("ketn,ketm->tnm", responses, responses))[1][..., -1]
    for _ in range(20):
        pulses = unit(np.einsum("ketn,tn->tke", responses, direction))
        total = np.einsum("ketn,tke->tn", responses, pulses)
        direction = unit(total)
    best: Array = pulses[np.linalg.norm(total, axis=1).argmax()]
    return best
