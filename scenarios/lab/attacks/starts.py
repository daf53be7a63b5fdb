"""Starts other than the scenario's own, and a search for the worst of them.

A reset on ⟨g, v⟩ cannot see a ball that circles the optimum, and lag drives such a ball outwards.
Only a start with about the right sideways velocity shows that, or a push that sets it circling.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from ....controller.algorithm import Measurement, State
from ....controller.arrays import TINY, Array, clip, norm, unit
from ....controller.settings import Start
from ...design.loop import Loop
from ...simulation.batch import Outcome
from ...simulation.plant_side.metrics import BINS
from ...simulation.plant_side.orbit import gradient_weight, turn
from ...spec.disturbances import Orbit
from ..runner.campaign import Campaign
from .modes import Modes
from .ready_made import Budget, orbits

_GENERATIONS, _FOUNDERS, _BROOD, _ELITE = 4, 160, 48, 4
_TURNS, _MOST_SAMPLES = 4, 2000


class Shape(NamedTuple):
    """A start of unit size, in the algorithm's scaled inputs. Its velocity is in swings.

    A velocity of one swing keeps an undamped ball on a circle.
    """

    position: Array
    velocity: Array
    mode: float = 0.0


class Starts:
    """Of one loop, which must be frozen and undisturbed."""

    def __init__(self, loop: Loop) -> None:
        optimum = loop.optimum.first.u
        assert optimum is not None
        self.loop, self.optimum, self.modes = loop, optimum, Modes.of(loop)
        self._rng = loop.stream(201)
        self.own_clock, self.clocks = _clocks(loop)
        self._weights = {clock: gradient_weight(loop, clock) for clock in self.clocks}
        # Neither a linear algorithm nor one without a measured gradient needs, or takes, a push.
        pushable = loop.algorithm.cycle(1.0) is None and not loop.traits.estimates
        self._orbits = [*orbits(loop, Budget("gradient", None, 1.0), self.modes)] * pushable

    def plain(self, thorough: bool) -> list[Shape]:
        """At rest, or moving along the error, or circling, in each logic mode."""
        axes, anywhere = self.modes.axes, unit(self._rng.standard_normal(len(self.optimum)))
        # Single modes come first: their envelopes do not beat, so the smallest progress shows.
        positions = [axes[0], -axes[-1], anywhere][: 3 if thorough and len(axes) > 1 else 2]
        kicks = (0.0, 1.0, -1.0) if thorough else (0.0, 1.0)
        moves = [(position, kick * position) for position, kick in product(positions, kicks)]
        moves += [(axes[i], axes[j]) for i, j in self.modes.planes()[: None if thorough else 1]]
        return [Shape(x, v, mode) for (x, v), mode in product(moves, self.loop.algorithm.modes)]

    def drawn(self, plane: list[int] | None) -> Shape:
        """Near a circle in the plane of two modes, or else anyhow."""
        rng, axes = self._rng, self.modes.axes
        mode = float(rng.choice(self.loop.algorithm.modes))
        if plane is None:
            position, way = unit(rng.standard_normal((2, len(axes))))
            return Shape(position, 10 ** rng.uniform(-1, 0.5) * way, mode)
        position = unit(rng.standard_normal(2))
        across = rng.choice([-1, 1]) * np.array([-position[1], position[0]])
        # A little outwards, to make up for the gradient's lag.
        velocity = np.exp(rng.normal(0.03, 0.12)) * across + rng.normal(0.1, 0.15) * position
        return Shape(position @ axes[plane], velocity @ axes[plane], mode)

    def at_random(self, distance: float, steps: int) -> Loop:
        """Mostly circling, on the algorithm's own clock, and often clear of the limits."""
        rng, radius = self._rng, distance * 10 ** self._rng.uniform(-1, 0)
        if self._orbits and rng.random() < 0.5:
            return self._spun(self._orbits[rng.integers(len(self._orbits))], radius / 10, steps)
        planes = [None, *2 * self.modes.planes()]
        shape = self.drawn(planes[rng.integers(len(planes))])
        return replace(self.started(shape, radius, self.own_clock), steps=steps)

    def started(self, shape: Shape, radius: float, clock: float) -> Loop:
        """Its swing is of this size, unless the input limits cut it."""
        task, scale, (curvatures, axes) = self.loop.task, self.loop.scale, self.modes
        size = radius / max(norm(shape.position * scale), norm(unit(shape.velocity) * scale))
        wanted = size * shape.position * scale
        u0 = clip(self.optimum + wanted, task.u_min, task.u_max)
        size = size * norm(u0 - self.optimum) / (norm(wanted) + TINY)
        swings = np.sqrt(self._weights[clock] * curvatures)
        velocity = size * (swings * (axes @ shape.velocity)) @ axes
        return self.loop.with_settings(u0=u0, start=Start(velocity, clock, shape.mode))

    def spun(self, radius: float) -> list[Loop]:
        """Set circling from the optimum by a push that soon ends.

        This finds a spiral whose basin is too thin for a search, or holds no plant at rest.
        """
        return [self._spun(orbit, radius, self.loop.steps) for orbit in self._orbits]

    def worst(self, campaign: Campaign, radius: float) -> list[Shape]:
        """For each plane, and for all space, the start that evolution finds to fade the slowest."""
        niches = (None, *self.modes.planes())
        broods = [[self.drawn(plane) for _ in range(_FOUNDERS)] for plane in niches]
        steps = self._turns(_TURNS)
        for generation in range(_GENERATIONS):
            if generation:
                broods = [[*brood[:_ELITE], *self._offspring(brood[:_ELITE])] for brood in broods]
            loops = [
                replace(self.started(shape, radius, self.own_clock), steps=steps)
                for brood in broods
                for shape in brood
            ]
            outcomes = campaign.run(f"{self.loop.name}: starts", loops)
            ranks = np.reshape([*map(_persistence, outcomes)], (len(broods), -1)).argsort()
            broods = [[own[i] for i in rank[::-1]] for own, rank in zip(broods, ranks, strict=True)]
        return [brood[0] for brood in broods]

    def _spun(self, orbit: Orbit, radius: float, steps: int) -> Loop:
        loop, mode = self.loop, self.loop.algorithm.modes[0]
        bound = radius * float(self.modes.curvatures.max() / loop.scale.max() ** 2)
        end = loop.period * max(1, min(steps // 4, self._turns(2 * _TURNS)))
        pushed = replace(loop, disturbances=(replace(orbit, bound=bound, end=end),), steps=steps)
        # A start written out in full shares its batch with all the others.
        at_rest = Start(0 * self.optimum, self.own_clock, mode)
        return pushed.with_settings(u0=self.optimum, start=at_rest)

    def _turns(self, count: int) -> int:
        """The samples that the slowest mode needs for so many swings, within reason."""
        wanted = 2 * np.pi * count / (turn(self.loop, self.modes.curvatures.min()) + 1e-9)
        return min(self.loop.steps, int(np.clip(wanted, BINS, _MOST_SAMPLES)))

    def _offspring(self, parents: list[Shape]) -> Iterator[Shape]:
        rng, size = self._rng, len(self.optimum)
        for child in range(_BROOD - len(parents)):
            position, velocity, mode = parents[child % len(parents)]
            # Mostly within the plane that the parent moves in, and by steps of many sizes.
            within = rng.standard_normal((2, 2)) @ [position, unit(velocity)]
            change = within + max(rng.uniform(-1, 1), 0.0) ** 2 * rng.standard_normal((2, size))
            change *= 10 ** rng.uniform(-2, -0.5)
            yield Shape(unit(position + change[0]), velocity + change[1], mode)


def _persistence(outcome: Outcome) -> float:
    """How much of its first peak a run keeps. A near miss of a spiral scores nearly as well."""
    if outcome.status != "completed":
        return np.inf if outcome.status == "diverged" else -np.inf
    envelope = outcome.envelope[np.isfinite(outcome.envelope)]
    return float(envelope.mean() / (envelope[: len(envelope) // 5 + 1].max() + TINY))


@np.errstate(all="ignore")
def _clocks(loop: Loop) -> tuple[float, list[float]]:
    """Its own, and decades to far beyond the run's span. Those that call for a reset are none."""
    algorithm, way = loop.algorithm, np.eye(loop.task.size)[0]
    z, m = State.at_rest(way), Measurement(0 * way)
    own = float(algorithm.start(z.x, m).clock[0])
    if not algorithm.continuous:
        return own, [own]
    span = loop.settings.gain * loop.duration
    base = own if own > 0 else span / 1000
    decades = int(np.ceil(np.log10(max(span / base, 1.0)))) + 4
    # The first few are closer together, for clocks that are reset within a decade.
    clocks = [own, *(base * 10 ** np.array([0.2, 0.5, *range(1, decades + 1)])).tolist()]

    def resets(clock: float) -> bool:
        guard = algorithm.guard(z._replace(clock=z.clock + clock), m)
        return guard is not None and bool(np.all(guard > 0))

    if own > span / 10 and algorithm.guard(z, m) is None:
        # Its own clock is late already, and with no reset nothing rules out an earlier one.
        clocks.insert(0, span / 1000)
    return own, clocks if resets(own) else [clock for clock in clocks if not resets(clock)]
